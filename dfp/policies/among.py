"""The deep method's network in a mean-field game, where it reads a population of particles.

With z the standardised state and c a particle's z less the population's mean, an agent's inputs are
her own z, that mean, and the means of c_i c_j and of tanh(c + b), whitened. The network learns
which combinations of those matter.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer, single_input
from dfp.core.rollout import clip
from dfp.policies.deep import DeepNetworks
from dfp.policies.deep_inputs import NetworkInputs
from dfp.policies.deep_network import GatedNetwork, stacked_network, trained_names, widths_of
from dfp.problem.grid import Grid

# The arrays that standardise the state. In a game of particles they repeat for each player.
BY_PLAYER = ("origin", "precision")


@dataclass(frozen=True)
class PopulationInputs(NetworkInputs):
    """For like players, of whom the first ``particles`` are the population."""

    particles: int = 0

    @property
    def shapes(self) -> int:
        return math.comb(self.own + 1, 2) + self.own * len(self.shifts)

    @property
    def size(self) -> int:
        return 2 * self.own + self.shapes

    @property
    def mean_reader(self) -> Array:
        return np.eye(self.size, self.own, -self.own)

    def _crowd(self, z: Tensor) -> Tensor:
        return tf.reshape(z[:, : self.particles * self.own], [-1, self.particles, self.own])

    def features(self, z: Tensor) -> Tensor:
        return self._shape_of(self._crowd(z))

    def _shape_of(self, crowd: Tensor) -> Tensor:
        apart = crowd - tf.reduce_mean(crowd, 1, keepdims=True)
        parts = [apart[..., j:] * apart[..., j : j + 1] for j in range(self.own)]
        parts += [tf.tanh(apart + b) for b in self.shifts]
        return tf.concat([tf.reduce_mean(each, 1) for each in parts], 1)

    def summary(self, scales: Tensors, z: Tensor) -> Tensor:
        return self._summary_of(scales, self._crowd(z))

    def _summary_of(self, scales: Tensors, crowd: Tensor) -> Tensor:
        shape = self._shape_of(crowd) @ scales["whitening"][:-1] + scales["whitening"][-1]
        return tf.concat([tf.reduce_mean(crowd, 1), shape], 1)

    def among(self, scales: Tensors, x: Tensor, crowd: Tensor) -> Tensor:
        """``[P, agents, I]``: of agents at ``x``, beside any number of particles."""
        summary = self._summary_of(scales, self.standardised(scales, crowd))
        summary = summary[:, None] + tf.zeros_like(x[..., :1])
        return tf.concat([self.standardised(scales, x), summary], 2)


class ParticleNetworks(DeepNetworks):
    """On a grid of like players, of whom the first ``particles`` are the population."""

    inputs: PopulationInputs

    def __init__(self, grid: Grid, particles: int, jit: bool = False) -> None:
        super().__init__(grid, (0,) * grid.players, jit)
        own = self.inputs.own
        self.inputs = PopulationInputs(self.inputs.groups, own, grid.state_size, particles)

    def from_agent(self, weights: Arrays) -> Arrays:
        """Its weights, from those of `AmongParticles`."""
        return weights | {name: np.tile(weights[name], self.grid.players) for name in BY_PLAYER}

    def to_agent(self, weights: Arrays) -> Arrays:
        return weights | {name: weights[name][: self.inputs.own] for name in BY_PLAYER}


class AmongParticles(ParticleNetworks):
    """On the grid of one agent. Without a population, she takes it to be the typical one."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, particles=1)

    def moved(self, grid: Grid, weights: Arrays, steps: Array) -> tuple[Self, Arrays]:
        return type(self)(grid), weights | {"level": weights["level"][:, steps]}

    def play(self, weights: Tensors, step: Tensor, x: Tensor) -> Tensor:
        z = self.inputs.standardised(weights, x)
        seen = tf.pad(z, [(0, 0), (0, self.inputs.size - self.inputs.own)])
        return self._controls(weights, step, seen[:, None])

    def among(self, weights: Tensors, step: Tensor, x: Tensor, crowd: Tensor) -> Tensor:
        """The controls of agents at ``x`` ``[P, agents, d]``, beside the particles ``crowd``."""
        return self._controls(weights, step, self.inputs.among(weights, x, crowd))

    def _controls(self, weights: Tensors, step: Tensor, seen: Tensor) -> Tensor:
        rows = tf.reshape(seen, [1, -1, self.inputs.size])
        raw = weights["unit"] * stacked_network(weights, rows, step)
        return clip(self.grid, tf.reshape(raw, [-1, seen.shape[1], self.grid.control_dim]))

    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        """One, which reads the rows of an `AmongObservation`."""
        network = GatedNetwork(
            weights["project"].shape[2], widths_of(weights), self.grid.control_dim, self.steps
        )
        layers = [single_input((self.inputs.size + self.steps,)), network]
        subnet = keras.Sequential(layers, name="subnet")
        network.hold({name: weights[name][0] for name in (*trained_names(weights), "unit")})
        return [subnet]


@keras.saving.register_keras_serializable("dfp")
class AmongObservation(SingleLayer):
    """The inputs of everyone in a state ``[P, 1 + particles, d]``, as rows, at one of the steps."""

    saved = ("size", "step", "steps")

    def __init__(self, size: int, step: int, steps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.size = size
        self.step = step
        self.steps = steps
        self._reader = PopulationInputs((0,), size, size)

    def build(self, shape: Sequence[int]) -> None:
        for name, size in self._reader.scale_shapes.items():
            self.add_weight(size, "zeros", trainable=False, name=name)

    def call(self, state: Tensor) -> Tensor:
        scales = {each.name: ops.convert_to_tensor(each) for each in self.weights}
        rows = ops.reshape(self._reader.among(scales, state, state[:, 1:]), (-1, self._reader.size))
        mark = ops.zeros_like(rows[:, :1]) + np.eye(1, self.steps, self.step, np.float32)
        return ops.concatenate([rows, mark], axis=1)

    def compute_output_shape(self, shape: Sequence[int]) -> tuple[int | None, int]:
        return None, self._reader.size + self.steps
