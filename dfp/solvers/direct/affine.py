"""Optimiser steps of the affine part alone, on the rollout that the evaluator has compiled.

They are few, so compiling a loop of them would take longer than all of them do.
"""

from dfp.arrays import Array, Tensor, Tensors
from dfp.deadline import Deadline
from dfp.devices.compiled import Compiled
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.solvers.direct.optimizer import Adam
from dfp.verify.deviations.evaluator import DeviationEvaluator


class AffineSteps:
    """Each gives what a step of a burst would."""

    def __init__(self, evaluator: DeviationEvaluator, optimizer: Adam, deadline: Deadline) -> None:
        self._deadline = deadline
        self._evaluator = evaluator
        self._optimizer = optimizer
        self.update = Compiled(self._trace, jit=False)

    def __call__(
        self, shard: Shard, sample: PathSample, batches: Array, rates: Array
    ) -> tuple[Tensors, Tensors]:
        """The weights and the optimiser's state after a step on each row of ``batches``."""
        weights = shard.tensors("weights")
        state = shard.tensors("optimizer")
        scales = shard.tensors("scales")
        for rows in batches:
            shard.check_halt()
            if self._deadline.passed:
                break
            batch = sample.rows(rows)
            result = self._evaluator.batch_response(shard, weights, batch.paths, sample.rivals)
            weights, state = self.update(
                shard.device,
                weights,
                state,
                scales,
                shard.players,
                result,
                batch.paths["noise"],
                rates,
            )
        return weights, state

    def _trace(
        self,
        weights: Tensors,
        state: Tensors,
        scales: Tensors,
        players: Tensor,
        result: Tensors,
        noise: Tensor,
        rates: Tensor,
    ) -> tuple[Tensors, Tensors]:
        found = self._optimizer.networks.differentiate(weights, noise, lambda _: result)
        return self._optimizer.step(weights, state, scales, found, players, noise, rates)
