"""An upper confidence limit on the distance of a policy from an equilibrium.

::

    limit = margin u ((1 + A) (r + 2 standard errors) + feedback + curvature)

r is the worst distance from a best response (`residual.py`), and A the amplification by the
rivals' answers (`jacobian.py`). The next two terms are for errors in closed-loop policies' first
and second derivatives, and u is the unevenness of the cost's curvature over the paths. The paths
are fresh, and their number depends on the game alone.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfp.arrays import Array, Arrays, select
from dfp.core.model import Model
from dfp.deadline import Deadline
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.problem.base import BaseGame, describe_player
from dfp.problem.grid import Grid, Stream, generator
from dfp.tolerances import LARGEST_ARRAY, LOCAL, RESOLUTION
from dfp.verify.assessment import Assessment
from dfp.verify.deviations import residual
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.evaluator import DeviationEvaluator, Setting
from dfp.verify.deviations.jacobian import BestResponseJacobian
from dfp.verify.deviations.residual import Branching, Distance, Report


@dataclass(frozen=True)
class ErrorEstimate:
    """What the check found. Distances are relative to the size of each player's controls.

    Attributes:
        residuals: ``[N]``, each player's estimated distance from a best response.
        distance: The worst player's.
        amplification: By what multiple of that the rivals' errors can move her best response.
        feedback: The distance that errors in the policies' slopes can add, in closed loop.
        gain: ``[N]``, what a player was seen to gain off a saddle or in another valley.
        curvature: What errors in the policies' second derivatives can add.
        unevenness: A residual takes the mean curvature. A typical path's is this much smaller.
        isolated: Whether the amplification was small enough to be measured.
    """

    residuals: Array
    distance: Distance
    amplification: float
    feedback: float
    gain: Array
    curvature: float = 0.0
    unevenness: float = 1.0
    isolated: bool = True

    # For what the limit leaves out: it takes the curvature and the amplification as known exactly.
    margin = 1.25

    @property
    def holds(self) -> bool:
        """Whether `limit` can be trusted. It is a linear estimate, made at a minimum."""
        return self.isolated and self.limit < LOCAL and not self.gain.any()

    @property
    def limit(self) -> float:
        """An upper confidence limit on every player's distance from the equilibrium."""
        return (
            self.margin * self.unevenness * (self._from_residuals + self.feedback + self.curvature)
        )

    @property
    def noise_dominated(self) -> bool:
        """Whether the limit is mostly the check's own noise."""
        return self.distance.noise_dominated and not self.reacts_badly

    @property
    def reacts_badly(self) -> bool:
        """Whether the limit is mostly due to the policies' slopes and second derivatives."""
        return self.feedback + self.curvature > self._from_residuals

    @property
    def _from_residuals(self) -> float:
        return (1 + self.amplification) * (self.distance.high + RESOLUTION)

    def assessment(self, game: BaseGame, promise: float) -> Assessment:
        limit = self.limit if self.holds else np.inf
        return Assessment(self.residuals, limit, self._shortfall(game, promise), "a best response")

    def _shortfall(self, game: BaseGame, promise: float) -> str:
        """Why it does not show the promise, if it does not."""
        if self.gain.any():
            return (
                f"The answer is poor: {describe_player(game, int(self.gain.argmax()))} is not at a "
                f"minimum of her cost, and can gain {self.gain.max():.3g}."
            )
        if not self.isolated:
            return "The players' errors can feed on each other by more than can be measured."
        if self.limit <= promise:
            return ""
        text = "The answer is poor"
        if self.noise_dominated:
            text = f"The check's sampling error is too large to show {promise:.0%}"
        elif self.reacts_badly:
            text += " in how players react to a deviation"
        if (factor := 1 + self.amplification) > 2:
            text += f"; the players' errors can feed on each other {factor:.0f}-fold"
        return text + "."


@dataclass
class ErrorEstimator:
    """Audits the weights that the shards of the ``placement`` hold, and leaves them as they are."""

    evaluator: DeviationEvaluator
    placement: Placement
    model: Model
    deadline: Deadline

    # A wrong second derivative gives the rivals wrong slopes, and only those move play. That is
    # three nested sums over the horizon, which is 1 / 3! of three whole ones.
    nested_sums = 1 / 6
    # The size and number of bundles in each sample that uses the control variate. Each is about
    # four times the last, and so halves its standard error.
    samples = ((4, 1024), (32, 512), (128, 512), (512, 512))
    # The most Euler steps in a further sample. It bounds the time that one estimate can take.
    most_steps = 2**26

    def estimate(self, setting: Setting, size: Array, promise: float) -> ErrorEstimate:
        """Take ever larger samples while sampling error keeps the limit above the ``promise``.

        In the ``setting`` everyone plays those weights, with controls of that ``size`` ``[N]``.
        """
        grid = self.evaluator.grid
        self.deadline.check()
        sample, found = self.evaluator.survey(self.placement, setting, far=True)
        self.deadline.check()
        amplification = BestResponseJacobian(
            self.evaluator, self.placement, sample, found.inverse_root, size
        )
        factors = amplification.factors(self._rng(2)) if grid.players > 1 else (0.0, 0.0, True)
        worst, typical, isolated = factors
        self.deadline.check()
        reacting = self.evaluator.information.reactive and grid.players > 1
        misses = amplification.feedback(self._rng(3)) if reacting else np.zeros(2)
        slope, curvature = ((1 + typical) * misses).tolist()
        unseen = Distance(0.0, 0.0, 0.0)
        uneven = float(found.unevenness.max())
        estimate = ErrorEstimate(
            0 * size,
            unseen,
            worst,
            slope,
            found.gain,
            self.nested_sums * curvature,
            uneven,
            isolated,
        )
        for look, report in enumerate(self._reports(setting, found.inverse_root)):
            distance = Distance.worst(report, amplification.size)
            residuals = residual.distances(report, amplification.size)
            estimate = replace(estimate, residuals=residuals, distance=distance)
            # The control variate is cheap beside a larger sample, so it is used more readily.
            if not estimate.noise_dominated or estimate.limit <= (promise if look else promise / 2):
                break
            if self.deadline.passed:  # a rough limit is better than none
                break
        return estimate

    def _rng(self, *key: int) -> np.random.Generator:
        return generator(self.evaluator.seed, Stream.CHECK, self.evaluator.stage, *key)

    def _reports(self, setting: Setting, inverse_root: Array) -> Iterator[Report]:
        """`residual.assess`: plainly, with the control variate, and then on ever more paths."""
        grid = self.evaluator.grid

        def look(branching: Branching, guesses: Arrays) -> Report:
            key = (bool(guesses), *branching)
            noise = residual.bundled_noise(grid, branching, self._rng(4, *key))
            sample = setting(noise)

            def assess(shard: Shard) -> Report:
                if guesses:
                    guess = select(guesses, shard.players)
                    result = self._costates.respond(shard, guess, sample, self._rng(5, *key))
                else:
                    result = self.evaluator.respond(shard, sample)
                own = {"inverse_root": inverse_root[shard.players]}
                return residual.assess(grid, branching, shard.players, result, own)

            return self.placement.gather(Report, assess)

        def noisiness(report: Report, effort: int) -> float:
            """Its variance for a given effort."""
            return effort * float((report.distance2_se / (report.size**2 + 1e-60)).max())

        first = Branching.of(grid)
        second = Branching.of(grid, *self.samples[0])
        yield (plain := look(first, {}))
        fitted_on = setting(grid.noise(self._rng(6), self._costates.paths))
        guesses = self.placement.map(lambda s: self._costates.fit(s, fitted_on, self._rng(7)))
        yield (quiet := look(second, guesses))
        effort = self._costates.rule.size + 1
        if noisiness(plain, first.size) < noisiness(quiet, second.size * effort):
            guesses = {}
            effort = 1
        for size, bundles in self.samples[1:]:
            if self._affordable(grid, grid.thinned(bundles) * size, effort):
                yield look(Branching.of(grid, size, bundles), guesses)

    @cached_property
    def _costates(self) -> CostateVariate:
        return CostateVariate.of(self.evaluator, self.model)

    def _affordable(self, grid: Grid, paths: int, effort: int) -> bool:
        widest = max(grid.state_size, grid.step_noises, grid.players * grid.control_dim)
        steps = paths * grid.steps
        return (
            steps * len(grid.grouping.examined) * effort <= self.most_steps
            and 2 * steps * widest <= LARGEST_ARRAY
        )
