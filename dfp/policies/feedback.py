"""Subnets that read the present state, in the game's own units."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from dfp.arrays import Array, Arrays, Tensor, Tensors, select
from dfp.core.inputs import ConcatenateState
from dfp.core.rollout import Reaction, bounded, clip, side_by_side
from dfp.policies.architecture import Controller, Pass, Reader, pullback
from dfp.policies.feedforward import FeedForward, shared_product
from dfp.policies.reacting import Reacting
from dfp.problem.grid import Grid

# The kernels that read the state, with their biases.
READERS = {"linear": "bias", "first.0": "shift.0"}


class Feedback(Reacting, FeedForward):
    """Its stacked form reads states ``[n or 1, S, P, D]``."""

    whitens = True

    def __init__(self, grid: Grid, widths: Sequence[int] | None, jit: bool = False) -> None:
        super().__init__(grid, widths)
        self.jit = jit

    @property
    def form(self) -> tuple[int, ...]:
        return self.widths

    def moved(self, grid: Grid, weights: Arrays, steps: Array) -> tuple[Self, Arrays]:
        moved = type(self)(replace(grid, shared=self.grid.shared), self.widths)
        return moved, select(weights, (slice(None), steps))

    @property
    def inputs(self) -> int:
        return self.grid.state_size

    @property
    def blocks(self) -> list[range]:
        return [range(self.steps)]

    def seen(self, step: Any) -> Any:
        return self.inputs + 0 * step

    def _read(self, kernel: Tensor, inputs: Tensor, steps: range) -> Tensor:
        if inputs.shape[:2] == (1, 1):
            return shared_product(kernel, inputs[0, 0])
        return tf.matmul(kernel, inputs, transpose_b=True)

    def _input_kernel(self, kernel: Tensor, step: int) -> Tensor:
        return tf.transpose(kernel)

    def at(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        """One step's unclipped controls ``[n, P, k]`` at states ``[n or 1, P, D]``."""
        now = {name: tf.gather(value, step, axis=1)[:, None] for name, value in weights.items()}
        return tf.transpose(self.stacked(now, states[:, None])[0][:, 0], [0, 2, 1])

    def profiles(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        """The controls ``[P, C, N, k]`` of C stacked profiles at states ``[P, D]``."""
        raw = self.at(weights, step, states[None])
        shape = [-1, raw.shape[0] // self.grid.players, *self.grid.play_shape[1:]]
        return clip(self.grid, tf.reshape(tf.transpose(raw, [1, 0, 2]), shape))

    def reaction(self, weights: Tensors) -> Reaction:
        def react(step: Tensor, states: Tensor) -> Tensor:
            play = self.profiles(weights, self.grid.horizon.policy_step(step), states)
            return side_by_side(self.grid, play[:, 0])

        return bounded(self.grid, react)

    def controller(self, weights: Tensors, noise: Tensor) -> Controller:
        return lambda step, states: self.at(weights, step, states)

    def differentiate(
        self, weights: Tensors, noise: Tensor, deviate: Callable[[Controller], Tensors]
    ) -> Pass:
        result = deviate(self.controller(weights, noise))
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(weights)
            raw = self.stacked(weights, result["states"])[0]
        return Pass(result["cost"], raw, result["gradient"], {}, pullback(tape, raw, weights))

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        def read(step: int, state: Tensor) -> Any:
            seen = ConcatenateState(name=f"seen_{step}")([state])
            return subnets[step](seen), lambda: subnets[step](ops.stop_gradient(seen))

        return read

    def input_scales(self, deviations: Arrays) -> Arrays:
        """``centre`` ``[n, steps, D]`` and ``whiten`` ``[n, steps, D, D]``."""
        states = deviations["states"].astype(np.float64)
        centre = states.mean(2)
        spread = np.maximum(states.std(2), 1e-5 * np.abs(centre))
        spread = np.where(spread > 0, spread, 1.0)
        standard = (states - centre[:, :, None]) / spread[:, :, None]
        paths, size = states.shape[2:]
        values, vectors = np.linalg.eigh(standard.mT @ standard / paths)
        floor = 1e-4 if paths >= 8 * size else 0.1  # too few paths underrate the small eigenvalues
        whiten = (vectors / np.sqrt(np.maximum(values, floor))[..., None, :]) @ vectors.mT
        return {"centre": centre, "whiten": whiten / spread[..., None, :]}

    def standardise(
        self, gradients: Tensors, scales: Tensors, result: Pass
    ) -> tuple[Tensors, Tensors]:
        # The states' mean moves as the controls do, and a stale one would inflate the gains.
        # The linear path reads the state, so its gradient under a flat seed is that mean.
        centre = result.pull(tf.ones_like(result.raw) / result.raw.shape[3])["linear"][:, :, 0]
        gradients = dict(gradients)
        for kernel, bias in READERS.items():
            if kernel in gradients:
                centred = gradients[kernel] - gradients[bias][..., None] * centre[:, :, None]
                gradients[kernel] = tf.matmul(centred, scales["whiten"], transpose_b=True)
        return gradients, scales | {"centre": centre}

    def restate(self, weights: Tensors, scales: Tensors) -> Tensors:
        weights = dict(weights)
        for kernel, bias in READERS.items():
            if kernel in weights:
                weights[kernel] = weights[kernel] @ scales["whiten"]
                offset = weights[kernel] @ scales["centre"][..., None]
                weights[bias] = weights[bias] - offset[..., 0]
        return weights


def regress(states: Array, targets: Array, ridge: float = 1e-7) -> Arrays:
    """The ``bias`` and ``linear`` path that fit ``targets`` ``[..., P, O]`` at ``[..., P, D]``.

    The ``ridge`` acts on slopes per deviation of a coordinate. By default it is single precision's
    epsilon, and gives no slope to a direction with less than that share of the variance.
    """
    states, targets = (
        np.nan_to_num(v, posinf=0, neginf=0).astype(float) for v in (states, targets)
    )
    centre, level = (values.mean(-2, keepdims=True) for values in (states, targets))
    spread = states.std(-2, keepdims=True)
    paths, size = states.shape[-2:]
    spread = np.where(spread > 1e-5 * np.abs(centre), spread, np.inf)
    inputs = (states - centre) / spread
    gram = inputs.mT @ inputs / paths + np.diag(np.full(size, min(ridge, 1e300)))
    gains = np.linalg.solve(gram, inputs.mT @ (targets - level) / paths) / spread.mT
    weights = {"bias": (level - centre @ gains)[..., 0, :], "linear": gains.mT}
    return {name: value.astype(np.float32) for name, value in weights.items()}
