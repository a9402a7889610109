"""The control variate for training: the part of a gradient that future noise explains linearly.

::

    gradient - L' C w,    where C[step, j] = 0 unless increment w_j comes at or after that step

Its mean given the past is zero for any C, which is learned by least mean squares.
"""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor, Tensors
from dfp.policies.architecture import Networks


@dataclass(frozen=True)
class Variate:
    """Its coefficients are ``[n, steps k, R]``, for R regressors, and learn on ``batch`` paths."""

    networks: Networks
    batch: int

    # A stepwise policy's regressors merge steps into this many blocks, to keep its cost linear.
    most_blocks = 32

    @property
    def stride(self) -> int:
        """Steps merged into one regressor."""
        return math.ceil(self.networks.steps / self.most_blocks) if self.networks.stepwise else 1

    @property
    def size(self) -> int:
        """R."""
        return math.ceil(self.networks.steps / self.stride) * self.networks.grid.step_noises

    @property
    def lms_rate(self) -> float:
        """The best rate for least mean squares on R white inputs; twice it is unstable."""
        return self.batch / (self.batch + self.size + self.networks.grid.drawn_size)

    def regressors(self, noise: Tensor) -> Tensor:
        """``[P, R]``: sums of increments, of variance at most one."""
        noise = self.networks.grid.increments(noise)
        paths, steps, size = noise.shape
        padded = tf.pad(noise, [[0, 0], [0, -steps % self.stride], [0, 0]])
        blocks = tf.reduce_sum(tf.reshape(padded, [paths, -1, self.stride, size]), axis=2)
        return tf.reshape(blocks, [paths, -1]) / math.sqrt(self.stride * self.networks.grid.dt)

    def future(self) -> Array:
        """``[steps k, R]``: one where a regressor lies wholly in a control's future."""
        grid = self.networks.grid
        step = np.arange(grid.steps).repeat(grid.control_dim)
        begins = np.arange(self.size) // grid.step_noises * self.stride
        return (begins >= step[:, None]).astype(np.float32)

    def value(self, coefficients: Tensor, scales: Tensors, noise: Tensor) -> Tensor:
        """The explained part of the gradient, ``[n, steps k, P]``.

        Its mean given the past is zero whatever the coefficients, as ``root`` is lower triangular.
        """
        count, rows, size = coefficients.shape
        flat = tf.reshape(coefficients, [-1, size])
        white = tf.matmul(flat, self.regressors(noise), transpose_b=True)
        return tf.matmul(scales["root"], tf.reshape(white, [count, rows, -1]), transpose_a=True)

    def move(self, residual: Tensor, scales: Tensors, noise: Tensor, rate: Tensor) -> Tensor:
        """The change in the coefficients that explains more of ``residual``."""
        white = tf.matmul(scales["inverse_root"], residual, transpose_a=True)
        count, rows, paths = white.shape
        slope = tf.reshape(white, [-1, paths]) @ self.regressors(noise)
        step = 0.7 * self.lms_rate * tf.sqrt(rate) / paths
        return tf.reshape(slope, [count, rows, -1]) * self.future() * step
