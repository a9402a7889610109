"""The policy of an open-loop game without noise: one control for each step.

Its weights are the whole path in double precision: ``controls`` ``[steps, K]``, ``states``
``[steps + 1, D]`` and ``costs`` ``[N]``. On an unstable plant, no replay of rounded controls could
find those states again. Under constraints it also has ``multipliers/constraints`` ``[steps, C]``
and ``multipliers/terminal_constraints`` ``[C]``.
"""

import copy

import keras
import numpy as np

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.policies.feedforward import dense
from dfp.policies.inputs import ConcatenateState, single_input
from dfp.policies.policy import BasePolicy, Reader
from dfp.policies.simulation import Trajectories

MULTIPLIERS = "multipliers"


class FixedPath(BasePolicy):
    """Its subnets read x0 with a kernel of zero. ``player`` is the one whose subnets it makes."""

    ARRAYS = ("states", "controls", "costs")
    player = 0

    def _by_owner(self, controls: Array) -> Array:
        return self.grid.by_owner(np.reshape(controls, (-1, *self.grid.game.control_shape)))

    def simulate(self, weights: Tensors, noise: Array) -> Trajectories:
        parts = weights["states"], self._by_owner(weights["controls"]), weights["costs"]
        return Trajectories(*(np.asarray(v, "f")[None].repeat(len(noise), 0) for v in parts))

    def exact_costs(self, weights: Tensors) -> Array:
        return np.array(weights["costs"])

    def check_weights(self, weights: Arrays) -> None:
        grid = self.grid
        shapes = (self.steps + 1, grid.state_size), (self.steps, len(grid.slots)), (grid.players,)
        path = {name: value for name, value in weights.items() if not name.startswith(MULTIPLIERS)}
        self._require(path, dict(zip(self.ARRAYS, shapes, strict=True)), np.float64)

    def of_player(self, weights: Arrays, player: int) -> tuple["FixedPath", Arrays]:
        hers = copy.copy(self)
        hers.player = player
        return hers, weights

    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        subnets, size = [], self.grid.state_size
        for step, control in enumerate(self._by_owner(weights["controls"])[:, self.player]):
            layers = [single_input((size,)), dense(len(control))]
            subnets.append(keras.Sequential(layers, name=f"subnet_{step}"))
            subnets[-1].set_weights([np.zeros((size, len(control))), control])
        return subnets

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        seen = ConcatenateState(name="seen")([x0])
        return lambda step, _: (subnets[step](seen), lambda: subnets[step](seen))
