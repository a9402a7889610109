"""Decides when fictitious play is at rest, so that its error is worth estimating.

With r the distance from a best response and q the rate at which play contracts, the way that is
left is about r / (1 - q). Play is at rest when that is within the aim, or as small as the learner's
own error lets it be.
"""

from dataclasses import astuple, dataclass, field

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.problem.options import Play
from dfp.solvers.direct.damping import Damping
from dfp.tolerances import NEGLIGIBLE_CONTROL
from dfp.verify.deviations.estimator import ErrorEstimate
from dfp.verify.deviations.residual import Distance, Report


@dataclass
class ConvergenceMonitor:
    """The state of the direct method, beside what its learner keeps on the devices.

    Attributes:
        costs: Each player's last validation cost.
        spread: Its deviation over the paths.
        size: The size against which her controls' errors are measured.
        size_floor: A size below which her controls count as zero.
        limits: The worst distance from a best response to the belief, as in `Distance`.
        quiet: Consecutive stages that met the paper's rule.
        rigour: The share of ``accuracy`` to aim for. It falls after an error estimate that fails.
        audited: The last stage after whose estimate play went on.
        escapes: How often play has been led off a saddle.
        damping: How play moves.
        before: Everyone's weights before the last stage.
        concave: Whether a cost was seen to curve down in that stage.
    """

    costs: Array = field(default_factory=lambda: np.array(np.nan))
    size: Array = field(default_factory=lambda: np.array(0.0))
    size_floor: Array = field(default_factory=lambda: np.array(0.0))
    limits: Array = field(default_factory=lambda: np.ones(3))
    quiet: int = 0
    rigour: float = 1.0
    audited: int = 0
    escapes: int = 0
    spread: Array = field(default_factory=lambda: np.array(0.0))
    damping: Damping = field(default_factory=Damping)
    before: Arrays = field(default_factory=dict)
    concave: bool = False

    settled = False  # noisy training never stands still, so `at_rest` decides

    # The floor under a control's size shrinks by this factor in each stage, so that an early
    # overshoot is forgotten in some tens of stages.
    size_fade = 0.9
    # The residual against present play may exceed the learner's own error by this factor, since
    # both are estimated from samples.
    reach = 1.2
    # If play only jitters, its residual holds the noise of two stages. So it may be twice the aim.
    jitter = 2
    # Stages that meet the paper's rule before play may be called stalled. Fewer can be a pause
    # between two rounds of training.
    patience = 3
    # A control of zero is at the relative distance 1 from a best response. A learner that is not
    # clearly nearer than that is making no progress.
    promising = 0.7

    @property
    def residual(self) -> float:
        return self.error.value

    @property
    def error(self) -> Distance:
        """How well the last best responses were learned."""
        return Distance(*self.limits.tolist())

    def take(self, report: Report) -> None:
        """Take in a stage's report. It counts as `quiet` until the stage loop says otherwise."""
        self.costs = report.cost
        self.spread = report.spread
        self.quiet += 1
        self.size_floor = np.maximum(
            self.size_fade * self.size_floor, NEGLIGIBLE_CONTROL * report.size
        )
        self.size = np.maximum(np.maximum(report.size, report.floor), self.size_floor)
        self.limits = np.array(astuple(self.worst(report)))

    def escaped(self) -> None:
        """Play has been moved, so forget how it was moving before."""
        self.escapes += 1
        self.quiet = 0
        self.damping = Damping(0 * self.damping.step)

    def worst(self, report: Report) -> Distance:
        """The worst player's distance."""
        return Distance.worst(report, self.size)

    def aim(self, rules: Play) -> float:
        """The residual that training aims for."""
        return self.rigour * rules.accuracy

    def hopeful(self, rules: Play, exhausted: bool) -> bool:
        """Whether play may have ended, so that a check against present play is worth its time."""
        return bool(self.quiet) and (exhausted or self.error.high <= self.aim(rules))

    def at_rest(self, rules: Play, gain: Distance, exhausted: bool) -> bool:
        """Whether more stages of the same would not help, so that it is time for an error estimate.

        ``gain`` is the distance from a best response to the others' present play. It cannot
        fall below `error`, which is as far as the learner got.
        """
        jitters = self.quiet >= self.patience and self.damping.ratio < 0
        if jitters and gain.high <= self.jitter * self.aim(rules):
            return True
        return self.accurate(rules, gain) or (exhausted and self.within_reach(rules, gain))

    def accurate(self, rules: Play, gain: Distance) -> bool:
        """Whether the way that play has yet to go is within the aim."""
        return gain.high * max(1.0, self._slowness(rules)) <= self.aim(rules)

    def within_reach(self, rules: Play, gain: Distance) -> bool:
        """Whether play is as near to rest as the learner can bring it."""
        reachable = max(self.aim(rules), self.reach * self.error.value)
        still_to_go = (self._slowness(rules) - 1) * self.damping.move(self.size)
        hopeless = self.quiet >= self.patience and self.error.low > self.promising
        return hopeless or max(gain.low, still_to_go) <= reachable

    def tighten(self, rules: Play, estimate: ErrorEstimate) -> None:
        """Aim for a residual at which the ``estimate`` would have passed with room to spare."""
        enough = estimate.distance.high * rules._promise / estimate.limit
        self.rigour = min(self.rigour, enough / rules.accuracy) / 2

    def _slowness(self, rules: Play) -> float:
        """Moves under a weighted belief do not shrink geometrically, so they tell nothing."""
        return self.damping.slowness if rules.belief == "last" else 1.0
