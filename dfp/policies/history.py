"""Subnets that read the past noise: the increments divided by sqrt(dt), after any random X0.

A step sees only earlier ones, so the first layer is triangular. Storing it in blocks of steps
skips most of the empty half.
"""

import math
from functools import cached_property
from itertools import pairwise
from typing import Any

import keras
import tensorflow as tf

from dfp.arrays import Tensor
from dfp.core.inputs import ConcatenateState
from dfp.policies.architecture import NoiseNetworks, Reader
from dfp.policies.feedforward import FeedForward, shared_product


class History(FeedForward, NoiseNetworks):
    """The open-loop policy of the ``"fast"`` preset."""

    # That many blocks hold 5/8 of the square, where the triangle itself is a half.
    most_blocks = 4

    @property
    def inputs(self) -> int:
        return self.seen(self.steps)

    @cached_property
    def blocks(self) -> list[range]:
        count = max(1, min(self.most_blocks, self.steps // 4))
        edges = [self.steps * b // count for b in range(count + 1)]
        return [range(start, stop) for start, stop in pairwise(edges)]

    @property
    def _scale(self) -> float:
        return 1 / math.sqrt(self.grid.dt)

    def seen(self, step: Any) -> Any:
        return self.grid.drawn_size + step * self.grid.step_noises

    def _prepare(self, inputs: Tensor) -> Tensor:
        past = tf.reshape(self.grid.increments(inputs) * self._scale, [inputs.shape[0], -1])
        return (
            tf.concat([self.white_start(self.grid.starts(inputs)), past], 1)
            if self.grid.drawn_size
            else past
        )

    def _read(self, kernel: Tensor, inputs: Tensor, steps: range) -> Tensor:
        columns = kernel.shape[-1]
        return shared_product(kernel * self.mask(steps, columns), inputs[:, :columns])

    def _subnet_inputs(self, step: int) -> int:
        return self.grid.state_size + step * self.grid.step_noises

    def _input_kernel(self, kernel: Tensor, step: int) -> Tensor:
        drawn = self.grid.drawn_size
        kernel = tf.transpose(kernel[:, : self.seen(step)])
        # If X0 is the same on every path, its rows stay zero and the bias does their work.
        start = kernel[:drawn] if drawn else tf.zeros([self.grid.state_size, kernel.shape[1]])
        return tf.concat([start, kernel[drawn:] * self._scale], 0)

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        seen = self.white_start(x0) if self.grid.drawn_size else x0

        def read(step: int, state: Tensor) -> Any:
            nonlocal seen
            parts = [seen, noise[:, step - 1]] if step else [seen]
            seen = ConcatenateState(name=f"seen_{step}")(parts)
            raw = subnets[step](seen)
            return raw, lambda: raw

        return read
