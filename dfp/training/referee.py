"""Watches the stages: the paper's stopping rule, oscillation, and the final status."""

from dataclasses import astuple, dataclass, field

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.game import describe_player
from dfp.plan import Plan
from dfp.training.schedule import Distance

ACCEPTABLE = 0.05
"""The largest relative distance from a best response that can count as converged."""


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
        step: The last move to the best responses, on a few fixed paths.
        limits: The worst distance from a best response to the belief, as in `Distance`.
        change: The largest relative change in cost.
        ratio: The part of the move before it that the last move repeated.
        swings: Consecutive stages in which play oscillated.
        quiet: Consecutive stages that met the paper's rule.
        damping: The share of the way to a best response that players move.
    """

    cost: Array = field(default_factory=lambda: np.array(np.nan))
    cost_floor: Array = field(default_factory=lambda: np.array(0.0))
    size: Array = field(default_factory=lambda: np.array(0.0))
    size_floor: Array = field(default_factory=lambda: np.array(0.0))
    step: Array = field(default_factory=lambda: np.array(0.0))
    limits: Array = field(default_factory=lambda: np.ones(3))
    change: float = np.nan
    ratio: float = 0.0
    swings: int = 0
    quiet: int = 0
    damping: float = 1.0

    @property
    def error(self) -> Distance:
        """How well the last best responses were learned."""
        return Distance(*self.limits.tolist())

    def take(self, plan: Plan, report: Arrays) -> Array:
        """Take in a stage's report, and return each player's relative change in cost."""
        floor = np.maximum(self.cost_floor, 1e-4 * np.abs(report["cost"]))
        change = relative_change(report["cost"], self.cost, np.maximum(floor, report["spread"] / 4))
        self.cost, self.cost_floor = report["cost"], floor
        self.change = float(change.max())
        self.quiet = self.quiet + 1 if self.change < plan.play.tolerance else 0
        # Only a passing overshoot is forgotten: the floor of a shrinking control fades slowly.
        self.size_floor = np.maximum(0.9 * self.size_floor, 0.02 * report["size"])
        self.size = np.maximum(np.maximum(report["size"], report["floor"]), self.size_floor)
        self.limits = np.array(astuple(self.worst(report)))
        return change

    def distances(self, report: Arrays, sigmas: float = 0.0) -> Array:
        """Each player's relative distance from a best response, moved by standard errors."""
        square = np.maximum(report["distance2"] + sigmas * report["distance2_se"], 0)
        return np.sqrt(square) / np.maximum(self.size, np.finfo(np.float32).tiny)

    def worst(self, report: Arrays) -> Distance:
        """The worst player's distance."""
        return Distance(*(float(self.distances(report, s).max()) for s in (-3, 0, 2)))

    def moves(self, plan: Plan, step: Array) -> tuple[float, bool]:
        """Take in the move ``[P, steps, N, k]`` to the best responses.

        Returns its relative size, and whether it carries on in the direction of the last one.
        """
        new, old = self._relative(step), self._relative(self.step)
        move = float(rms(new, (0, 1, 3)).max())
        length, before = float(rms(new)), float(rms(old))
        cosine = float(np.mean(new * old)) / (length * before) if length * before else 0.0
        growth = length / before if before else 0.0
        self.step, self.ratio = step, cosine * growth
        real = move > max(4 * self.error.high, plan.play.accuracy)  # not just the trainer's noise
        swinging = (cosine < -0.5 and growth > 0.7) or (cosine < 0.9 and growth > 0.95)
        self.swings = self.swings + 1 if real and swinging else 0
        may_damp = plan.play.damping and plan.play.belief == "last" and not plan.paper
        if may_damp and self.swings >= 3 and self.damping > 0.01:
            self.damping, self.swings = self.damping / max(2.0, 1 - self.ratio), 0
        return move, cosine > 0.6

    def converged(self, plan: Plan, gain: Distance, exhausted: bool) -> bool:
        """Whether play has ended well, given that the paper's rule holds.

        ``gain`` is the distance from a best response to the others' present play. It cannot
        fall below `error`, which is as far as the trainer got.
        """
        # A slow contraction is further from its limit than its last step suggests.
        slowness = self.damping / (1 - min(self.ratio, 0.95)) if plan.play.belief == "last" else 1
        if gain.high * max(1.0, slowness) <= plan.play.accuracy:
            return True
        reachable = max(plan.play.accuracy, 1.2 * self.error.value)
        still_to_go = (slowness - 1) * rms(self._relative(self.step), (0, 1, 3)).max()
        return exhausted and gain.low <= min(reachable, ACCEPTABLE) and still_to_go <= reachable

    def _relative(self, step: Array) -> Array:
        return step / np.maximum(self.size, np.finfo(np.float32).tiny)[:, None]

    def explain(self, plan: Plan, status: str, stage: int, check: Arrays) -> str:
        """Why play stopped, and what to try."""
        distances, change = self.distances(check), self.change
        player = describe_player(plan.game, int(distances.argmax()))
        most = self.worst(check).high
        distance = (
            f"{player} is about {distances.max():.2%} (at most {most:.2%}) from a best response"
        )
        if status == "converged":
            damped = f" Play oscillated, so moves were damped to {self.damping:.2f}."
            return (
                f"Costs changed by {change:.1e} in stage {stage}, and at worst {distance}."
                + damped * (self.damping < 1)
            )
        if status == "stalled":
            return (
                f"Costs stopped changing by stage {stage}, yet {distance}. Try wider networks "
                "(widths), more iterations, a larger batch_size or another learning_rate."
            )
        if self.swings >= 2:
            return (
                f"Play was oscillating at the limit of {stage} stages: {distance}. "
                "Try Play(belief='average') or Play(order='alternating')."
            )
        changed = f"costs last changed by {change:.1e}, and " * bool(np.isfinite(change))
        return f"Reached the limit of {stage} stages: {changed}{distance}. Try a higher max_stages."
