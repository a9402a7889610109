"""The deep method's policy: for each player, or each group of like ones, one network for all steps.

Its weights are those of `deep_network.py`, and the scales of `deep_inputs.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import single_input
from dfp.core.rollout import Reaction, clip, side_by_side
from dfp.policies.architecture import Reader
from dfp.policies.deep_inputs import NetworkInputs
from dfp.policies.deep_network import (
    GatedNetwork,
    Observation,
    WithStep,
    initial_network,
    stacked_network,
    trained_names,
    widths_of,
)
from dfp.policies.reacting import Reacting
from dfp.problem.grid import Grid


def rows_for(weights: Tensors, rows: Sequence[int] | Array) -> Tensors:
    """Those ``rows`` of the networks, which may repeat. A single network serves all as it is."""
    names = *trained_names(weights), "unit", "sign"
    networks = {name: value for name, value in weights.items() if name in names}
    count = weights["level"].shape[0]
    if count == 1 or np.array_equal(rows, np.arange(count)):
        return networks
    # A product, since XLA makes a gather's gradient a slow scatter.
    chosen = np.float32(np.array(rows)[:, None] == np.arange(count))
    return {name: tf.tensordot(chosen, value, 1) for name, value in networks.items()}


class DeepNetworks(Reacting):
    """``groups`` numbers each player's policy. By default they are the grid's."""

    # Tracing is quicker than a few eager steps of these networks.
    long_grid = 1

    def __init__(self, grid: Grid, groups: Sequence[int] | None = None, jit: bool = False) -> None:
        super().__init__(grid)
        own = grid.game.x0.shape[1] if grid.game.owned else 0
        self.inputs = NetworkInputs(tuple(groups or grid.groups), own, grid.state_size)
        self.jit = jit

    @property
    def form(self) -> tuple[int, ...]:
        return self.inputs.groups

    def initial(self, widths: Sequence[int], outputs: int, rng: np.random.Generator) -> Arrays:
        """A network for each policy, with ``outputs`` of zero."""
        each = [
            initial_network(self.inputs, outputs, self.steps, widths, rng)
            for _ in self.inputs.members
        ]
        return {name: np.stack([one[name] for one in each]) for name in each[0]}

    def check_weights(self, weights: Arrays) -> None:
        model = self.initial(widths_of(weights), self.grid.control_dim, np.random.default_rng(0))
        shapes = {name: value.shape for name, value in model.items()}
        self._require(weights, shapes | self.inputs.scale_shapes, np.float32)

    def moved(self, grid: Grid, weights: Arrays, steps: Array) -> tuple[Self, Arrays]:
        moved = type(self)(replace(grid, shared=self.grid.shared), self.inputs.groups)
        return moved, weights | {"level": weights["level"][:, steps]}

    def raw(self, weights: Tensors, seen: Tensor, step: Tensor = None) -> Tensor:
        """Everyone's unclipped controls ``[N, R, k]``, as in `stacked_network`."""
        everyone = rows_for(weights, self.inputs.groups)
        return everyone["unit"][:, None] * stacked_network(everyone, seen, step)

    def play(self, weights: Tensors, step: Tensor, x: Tensor) -> Tensor:
        """Everyone's controls ``[P, N, k]``."""
        raw = self.raw(weights, self.inputs(weights, x), step)
        return clip(self.grid, tf.transpose(raw, [1, 0, 2]))

    def reaction(self, weights: Tensors) -> Reaction:
        return lambda step, states: side_by_side(self.grid, self.play(weights, step, states))

    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        """One subnet, which every step calls."""
        inputs = self.inputs
        row = inputs.groups[self.player]
        observation = Observation(inputs.groups, inputs.own, inputs.states, self.player)
        network = GatedNetwork(
            weights["project"].shape[2], widths_of(weights), self.grid.control_dim, self.steps
        )
        layers = [single_input((inputs.states + self.steps,)), observation, network]
        subnet = keras.Sequential(layers, name="subnet")
        observation.set_weights([weights[name] for name in inputs.scale_shapes])
        network.hold({name: weights[name][row] for name in (*trained_names(weights), "unit")})
        return [subnet]

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        def read(step: int, state: Tensor) -> Tensor:
            seen = WithStep(step, self.steps, name=f"seen_{step}")(state)
            return subnets[0](seen), lambda: subnets[0](keras.ops.stop_gradient(seen))

        return read
