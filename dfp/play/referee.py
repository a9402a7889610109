"""Watches the stages: the paper's stopping rule, and the final status."""

from dataclasses import astuple, dataclass, field, fields

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.learning.residual import Distance
from dfp.play.motion import Motion
from dfp.problem.game import Game, describe_player
from dfp.problem.options import Play

ACCEPTABLE = 0.05
"""The largest relative distance from a best response that can count as converged."""
SIGMAS = (-3, 0, 2)
"""The standard errors in a `Distance`. Its low side is wider, as it is a maximum over players."""
COST_FLOOR = 1e-4
"""Below this share of its largest value so far, a cost's changes are rounding."""
SPREAD_FLOOR = 0.25
"""A cost below this share of its deviation over paths is a difference of larger terms."""
SIZE_FLOOR, SIZE_FADE = 0.02, 0.9
"""A control that shrinks to zero is measured against this share of its earlier size. That floor
fades with each stage, so that a passing overshoot is forgotten."""
REACH = 1.2
"""The check against present play may exceed the learner's own error by this, from noise."""
PATIENCE = 3
"""Quiet stages before play is called stalled. Fewer can be a pause between two rounds."""
PROMISING = 0.7
"""Doing nothing is at a distance of 1 from a best response. This is clearly nearer."""
SEEN_SWINGING = 2
"""Swings in a row for which the reason speaks of an oscillation."""


def relative_change(cost: Array, previous: Array, floor: Array) -> Array:
    """The paper's relative change in cost, made safe for negative and zero costs."""
    scale = np.maximum(np.abs(previous), floor)
    return np.abs(cost - previous) / np.maximum(scale, np.finfo(np.float32).tiny)


@dataclass
class Referee:
    """Its arrays are saved in checkpoints.

    Attributes:
        cost: Each player's last validation cost.
        cost_floor: A size below which that cost counts as zero.
        size: The size against which her controls' errors are measured.
        size_floor: A size below which her controls count as zero.
        limits: The worst distance from a best response to the belief, as in `Distance`.
        change: The largest relative change in cost.
        quiet: Consecutive stages that met the paper's rule.
        motion: How play moves.
    """

    cost: Array = field(default_factory=lambda: np.array(np.nan))
    cost_floor: Array = field(default_factory=lambda: np.array(0.0))
    size: Array = field(default_factory=lambda: np.array(0.0))
    size_floor: Array = field(default_factory=lambda: np.array(0.0))
    limits: Array = field(default_factory=lambda: np.ones(3))
    change: float = np.nan
    quiet: int = 0
    motion: Motion = field(default_factory=Motion)

    @property
    def error(self) -> Distance:
        """How well the last best responses were learned."""
        return Distance(*self.limits.tolist())

    def take(self, rules: Play, report: Arrays) -> Array:
        """Take in a stage's report, and return each player's relative change in cost."""
        floor = np.maximum(self.cost_floor, COST_FLOOR * np.abs(report["cost"]))
        least = np.maximum(floor, SPREAD_FLOOR * report["spread"])
        change = relative_change(report["cost"], self.cost, least)
        self.cost, self.cost_floor = report["cost"], floor
        self.change = float(change.max())
        self.quiet = self.quiet + 1 if self.change < rules.tolerance else 0
        self.size_floor = np.maximum(SIZE_FADE * self.size_floor, SIZE_FLOOR * report["size"])
        self.size = np.maximum(np.maximum(report["size"], report["floor"]), self.size_floor)
        self.limits = np.array(astuple(self.worst(report)))
        return change

    def distances(self, report: Arrays, sigmas: float = 0.0) -> Array:
        """Each player's relative distance from a best response, moved by standard errors."""
        square = np.maximum(report["distance2"] + sigmas * report["distance2_se"], 0)
        return np.sqrt(square) / np.maximum(self.size, np.finfo(np.float32).tiny)

    def worst(self, report: Arrays) -> Distance:
        """The worst player's distance."""
        return Distance(*(float(self.distances(report, s).max()) for s in SIGMAS))

    @property
    def promising(self) -> bool:
        """Whether the last stage's play is a better start than the initial belief."""
        return self.error.value < PROMISING and self.motion.swings < SEEN_SWINGING

    def hopeful(self, rules: Play, exhausted: bool, doubted: bool) -> bool:
        """Whether play may have ended, so that a check against present play is worth its time."""
        return bool(self.quiet) and (
            exhausted or (self.error.high <= rules.accuracy and not doubted)
        )

    def status(
        self, rules: Play, gain: Distance, exhausted: bool, last: bool, doubted: bool = False
    ) -> str | None:
        """How play has ended, or None if it goes on.

        ``gain`` is the distance from a best response to the others' present play. It cannot
        fall below `error`, which is as far as the learner got. A result that the learner itself
        has ``doubted`` is never converged.
        """
        at_its_best = exhausted and self.settled(rules, gain)
        if self.quiet and not doubted and (self.accurate(rules, gain) or at_its_best):
            return "converged"
        if self.quiet >= (1 if last else PATIENCE) and exhausted and (doubted or self.stuck(gain)):
            return "stalled"
        return "max_stages" if last else None

    def accurate(self, rules: Play, gain: Distance) -> bool:
        """Whether the whole way to the equilibrium is shown to be within the accuracy."""
        return gain.high * max(1.0, self._slowness(rules)) <= rules.accuracy

    def settled(self, rules: Play, gain: Distance) -> bool:
        """Whether play is as near to rest as the learner can bring it, and that is acceptable."""
        reachable = max(rules.accuracy, REACH * self.error.value)
        still_to_go = (self._slowness(rules) - 1) * self.motion.move(self.size)
        return gain.low <= min(reachable, ACCEPTABLE) and still_to_go <= reachable

    def stuck(self, gain: Distance) -> bool:
        """Whether the learner is clearly unable to come acceptably near a best response."""
        return min(gain.low, self.error.low) > ACCEPTABLE

    def _slowness(self, rules: Play) -> float:
        """Moves under a weighted belief do not shrink geometrically, so they tell nothing."""
        return self.motion.slowness if rules.belief == "last" else 1.0

    def state(self) -> Arrays:
        """Its fields and its motion's, as arrays."""
        own = {name: value for name, value in vars(self).items() if name != "motion"}
        return {name: np.asarray(value) for name, value in (own | vars(self.motion)).items()}

    @classmethod
    def restored(cls, state: Arrays) -> "Referee":
        """The referee whose `state` this is."""
        values = {name: value if value.ndim else value.item() for name, value in state.items()}
        motion = Motion(**{each.name: values.pop(each.name) for each in fields(Motion)})
        return cls(**values, motion=motion)

    def explain(self, game: Game, status: str, stage: int, check: Arrays, doubt: str | None) -> str:
        """Why play stopped, and what to try."""
        distances, change = self.distances(check), self.change
        player = describe_player(game, int(distances.argmax()))
        most = self.worst(check).high
        distance = (
            f"{player} is about {distances.max():.2%} (at most {most:.2%}) from a best response"
        )
        if status == "converged":
            damped = f" Play oscillated, so moves were damped to {self.motion.damping:.2f}."
            return (
                f"Costs changed by {change:.1e} in stage {stage}, and at worst {distance}."
                + damped * (self.motion.damping < 1)
            )
        if doubt and status == "stalled":
            return (
                f"Play came to a stop by stage {stage}, but {doubt}, so it may be far from an "
                "equilibrium. Try a nearer Play(initial=...), or `bounds`."
            )
        if doubt:
            distance += f", but {doubt}"
        if status == "stalled":
            return (
                f"Costs stopped changing by stage {stage}, yet {distance}. Try wider networks "
                "(widths), more iterations, a larger batch_size or another learning_rate."
            )
        if self.motion.swings >= SEEN_SWINGING:
            return (
                f"Play was oscillating at the limit of {stage} stages: {distance}. "
                "Try Play(belief='average') or Play(order='alternating')."
            )
        changed = f"costs last changed by {change:.1e}, and " * bool(np.isfinite(change))
        return f"Reached the limit of {stage} stages: {changed}{distance}. Try a higher max_stages."
