"""What a player gains on each path, net of a penalty for foresight (information relaxation).

Let m be a part of her cost's gradient whose mean given the past is zero, and on one path let
``L(b) = J(b) - sum(b * m)``. The penalty has mean zero for any controls b that do not look ahead.
So with a her played controls, the mean of ``L(a) - L(b)`` is the gain of such a b, and the mean of
``L(a) - min L``, with b chosen path by path, is at least the gain of the best one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Mean, Tensor, select
from dfp.core import lbfgs
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.tolerances import RESOLUTION
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.evaluator import DeviationEvaluator, probing_paths


class Relaxation(ABC):
    """The placement's weights are best responses to the initial belief, which ``rivals`` play."""

    # The most steps of L-BFGS on one path. A path that needs more gives an infinite bound.
    iterations = 120
    # The second start is this many units off, so that a saddle is not taken for a minimum.
    jitter = 0.2
    # Paths are added until each standard error is this share of its gain, or `RESOLUTION` of the
    # cost. Two digits of a gain then hold.
    of_gain = 0.015
    # With fewer, a standard error is itself too uncertain to stop on.
    least_paths = 512

    def __init__(self, evaluator: DeviationEvaluator, placement: Placement, rivals: Arrays) -> None:
        self.evaluator = evaluator
        self.placement = placement
        self.grid = evaluator.grid
        self._rivals = rivals

    @abstractmethod
    def _played(self, sample: PathSample) -> Array:
        """The controls ``[P, steps, N, k]`` of the policy that is scored."""

    @abstractmethod
    def _penalty(self, shard: Shard, sample: PathSample, learned: Arrays) -> Array:
        """m ``[n, steps k, P]``, along the shard's ``learned`` deviations."""

    @abstractmethod
    def _scales(self, shard: Shard) -> Arrays:
        """Those of a calibration in which her later controls do not react to her earlier ones."""

    def sample(self, noise: Array) -> PathSample:
        return PathSample(self.evaluator.information.initial_batch(noise), self._rivals)

    def _learned(self, shard: Shard, sample: PathSample) -> Arrays:
        """The ``cost`` and ``controls`` of the shard's deviations."""
        return self.evaluator.respond(shard, sample)

    def mean_gain(self, cost: Array, foresight: bool, beyond: Any = np.inf) -> Mean:
        """On fresh paths, and more of them where they are cheap. It stops if ``beyond``."""
        grid = self.grid
        batch = self.evaluator.batch
        gain = Mean()
        rng = generator(self.evaluator.seed, Stream.GAP, int(foresight))
        most = grid.thinned(np.clip(2**28 // (grid.players * grid.path_noises), 2**12, 2**17))
        size = batch if foresight else batch * math.ceil(grid.thinned(1024) / batch)
        most //= 8 if foresight else 1
        with np.errstate(invalid="ignore"):
            while gain.count < most:
                gain.add(self.gains(grid.noise(rng, size), foresight))
                endless = ~np.isfinite(gain.value)
                precise = gain.error <= np.maximum(
                    self.of_gain * np.abs(gain.value), RESOLUTION * cost
                )
                if (endless | (precise & (gain.count >= grid.thinned(self.least_paths)))).all() or (
                    gain.value > beyond
                ).any():
                    break
        return gain

    def gains(self, noise: Array, foresight: bool) -> Array:
        """``[P, N]``: that of the learned response or, with ``foresight``, of the best controls.

        The second is infinite where no minimum was found.
        """
        sample = self.sample(noise)
        held = sample.rows(slice(None), held=self._played(sample))
        work = partial(self._gains, sample=sample, held=held, foresight=foresight)
        return self.placement.map(work)["gain"][:, 0].T

    def _gains(self, shard: Shard, sample: PathSample, held: PathSample, foresight: bool) -> Arrays:
        learned = self._learned(shard, sample)
        penalty = self._penalty(shard, sample, learned)
        played = held.paths["held"][:, :, shard.players].transpose(2, 1, 3, 0)

        def objective(change: Array) -> tuple[Array, Array]:
            result = self.evaluator.respond(shard, held, change.reshape(played.shape))
            value = result["cost"][:, None] - lbfgs.dot(change, penalty)
            return value, result["gradient"].reshape(penalty.shape) - penalty

        def rows(values: Array) -> Array:
            return np.broadcast_to(values, played.shape).reshape(penalty.shape).astype(np.float64)

        best = rows(learned["controls"] - played)
        level = objective(0 * best)[0]
        if not foresight:
            return {"gain": level - learned["cost"][:, None] + lbfgs.dot(best, penalty)}
        scales = self._scales(shard)
        rng = generator(self.evaluator.seed, Stream.GAP, 2)
        low, high = (rows(side[shard.players, None, :, None] - played) for side in self.grid.limits)
        jitter = (
            self.jitter * scales["unit"][:, None, :, None] * rng.standard_normal(played.shape[1:])
        )
        inverse = scales["inverse_root"].astype(np.float64)
        descend = partial(
            lbfgs.minimise,
            objective,
            low=low,
            high=high,
            metric=inverse @ inverse.mT,
            level=level,
            iterations=self.iterations,
        )
        with np.errstate(all="ignore"):
            starts = best, np.clip(rows(jitter), low, high)
            found = [descend(start)[1] for start in starts]
        return {"gain": level - np.min([level, *found], 0)}


class FixedRivals(Relaxation):
    """Open loop. The penalty is the control ``variate`` with which the responses were learned.

    That takes the coefficients and the scales that a shard holds, and the noise.
    """

    def __init__(
        self, evaluator: DeviationEvaluator, placement: Placement, variate: Callable[..., Tensor]
    ) -> None:
        super().__init__(evaluator, placement, {})
        self._variate = variate

    def _played(self, sample: PathSample) -> Array:
        return sample.paths["belief"]

    def _penalty(self, shard: Shard, sample: PathSample, learned: Arrays) -> Array:
        noise = tf.constant(sample.paths["noise"])
        return self._variate(
            shard.tensors("optimizer")["variate"], shard.tensors("scales"), noise
        ).numpy()

    def _scales(self, shard: Shard) -> Arrays:
        return shard.section("scales")


class CostateRelaxation(Relaxation):
    """The penalty is the noise that her costate explains. Unless ``known``, that is fitted."""

    def __init__(
        self, costates: CostateVariate, placement: Placement, rivals: Arrays, known: Arrays
    ) -> None:
        super().__init__(costates.evaluator, placement, rivals)
        self._costates = costates
        self._known = known
        self._guesses: dict[Shard, Arrays] = {}
        self._found: dict[Shard, Arrays] = {}
        self._rngs: dict[Shard, np.random.Generator] = {}
        placement.map(self._prepare)

    def _prepare(self, shard: Shard) -> None:
        rng = self._rngs[shard] = generator(self.evaluator.seed, Stream.GAP, 3)
        sample = self.sample(self.grid.noise(rng, self._costates.paths))
        held = self._holding(shard, sample, self._learned(shard, sample))
        self._guesses[shard] = self._guess(shard, held, rng)
        first = held.rows(slice(probing_paths(self.grid)))
        self._found[shard] = self.evaluator.scales(shard, first, rng)[0]

    def _guess(self, shard: Shard, held: PathSample, rng: np.random.Generator) -> Arrays:
        return select(self._known, shard.players) or self._costates.fit(shard, held, rng)

    def _holding(self, shard: Shard, sample: PathSample, learned: Arrays) -> PathSample:
        held = np.zeros((len(sample.paths["noise"]), *self.grid.play_shape), np.float32)
        held[:, :, shard.players] = learned["controls"].transpose(3, 1, 0, 2)
        return sample.rows(slice(None), held=held)

    def _penalty(self, shard: Shard, sample: PathSample, learned: Arrays) -> Array:
        held = self._holding(shard, sample, learned)
        quiet = self._costates.respond(shard, self._guesses[shard], held, self._rngs[shard])
        noise = self.evaluator.respond(shard, held)["gradient"] - quiet["gradient"]
        return noise.reshape(len(noise), -1, noise.shape[3])

    def _scales(self, shard: Shard) -> Arrays:
        return self._found[shard]


class ReactingRivals(CostateRelaxation):
    """Closed loop, for a placement that has answered the ``policy``."""

    def __init__(
        self,
        costates: CostateVariate,
        placement: Placement,
        rivals: Arrays,
        known: Arrays,
        policy: Policy,
    ) -> None:
        self._policy = policy
        super().__init__(costates, placement, rivals, known)

    def _played(self, sample: PathSample) -> Array:
        return self.grid.batched(self._policy.controls(sample.paths["noise"]))
