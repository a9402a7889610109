"""The policy of an open-loop game without noise: one control for each step.

Its weights are the whole path in double precision: ``controls`` ``[steps, K]``, ``states``
``[steps + 1, D]`` and ``costs`` ``[N]``. On an unstable plant, no replay of rounded controls could
find those states again. Under constraints it also has ``multipliers/constraints`` ``[steps, C]``
and ``multipliers/terminal_constraints`` ``[C]``.
"""

import keras
import numpy as np

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import ConcatenateState, single_input
from dfp.core.paths import Paths
from dfp.policies.architecture import Architecture, Reader
from dfp.policies.feedforward import dense

MULTIPLIERS = "multipliers"


class FixedPath(Architecture):
    """Its subnets read x0 with a kernel of zero."""

    ARRAYS = ("states", "controls", "costs")

    def simulate(self, weights: Tensors, noise: Array) -> Paths:
        parts = (np.asarray(weights[name], np.float32)[..., None, :] for name in self.ARRAYS)
        return Paths.of(*(part.repeat(len(noise), -2) for part in parts))

    def exact_costs(self, weights: Tensors) -> Array:
        return np.array(weights["costs"])

    def check_weights(self, weights: Arrays) -> None:
        shapes = (
            (self.steps + 1, self.grid.state_size),
            (self.steps, len(self.grid.slots)),
            (self.grid.players,),
        )
        path = {name: value for name, value in weights.items() if not name.startswith(MULTIPLIERS)}
        self._require(path, dict(zip(self.ARRAYS, shapes, strict=True)), np.float64)

    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        subnets = []
        size = self.grid.state_size
        for step, control in enumerate(self.grid.by_owner(weights["controls"])[:, self.player]):
            layers = [single_input((size,)), dense(len(control))]
            subnets.append(keras.Sequential(layers, name=f"subnet_{step}"))
            subnets[-1].set_weights([np.zeros((size, len(control))), control])
        return subnets

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        seen = ConcatenateState(name="seen")([x0])
        return lambda step, _: (subnets[step](seen), lambda: subnets[step](seen))
