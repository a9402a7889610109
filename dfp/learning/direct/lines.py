"""Optimiser steps of the linear path alone, on the rollout that the examiner has compiled.

They are few, so compiling bursts of them would take longer than all of them do.
"""

from dfp.arrays import Array, Tensor, Tensors
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.information.beliefs import Arena
from dfp.learning.direct.optimizer import Adam
from dfp.learning.examiner import Examiner


class LineSteps:
    """Each gives what a step of a burst would."""

    def __init__(self, examiner: Examiner, optimizer: Adam) -> None:
        self._examiner, self._optimizer = examiner, optimizer
        self.update = Compiled(self._trace, jit=False)

    def __call__(
        self, group: Group, arena: Arena, batches: Array, rates: Array
    ) -> tuple[Tensors, Tensors]:
        """The weights and the optimiser's state after a step on each row of ``batches``."""
        weights, state = group.tensors("weights"), group.tensors("optimizer")
        fixed = group.tensors("scales"), group.players
        for rows in batches:
            group.check_halt()
            batch = arena.rows(rows)
            result = self._examiner.batch_response(group, weights, batch.paths, arena.rivals)
            given = *fixed, result, batch.paths["noise"], rates
            weights, state = self.update(group.device, weights, state, *given)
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
        found = self._optimizer.policy.differentiate(weights, noise, lambda _: result)
        return self._optimizer.step(weights, state, scales, found, players, noise, rates)
