"""The paper's subnets: batch-normalised ReLU layers that read the Brownian motions so far.

They have no ``linear`` path. Batch normalisation adds the weights ``gain.j``, ``mean.j`` and
``variance.j``, each ``[n, S, Hj]``.
"""

from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from dfp.arrays import Arrays, Tensor, Tensors
from dfp.policies.architecture import Reader
from dfp.policies.feedforward import dense
from dfp.policies.history import History


class Published(History):
    """The open-loop policy of the ``"paper"`` preset."""

    linear_path = False

    # Keras's default for the moving statistics of batch normalisation.
    momentum = 0.99
    # Keras's default for what it adds to the variance.
    epsilon = 1e-3

    @property
    def _scale(self) -> float:
        return 1.0

    def _spread(self, fan_in: Any, fan_out: int) -> Any:
        """Glorot's, which is Keras's default."""
        return 6 / (fan_in + fan_out)

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        weights = {"bias": np.zeros((self.steps, self.grid.control_dim))} | self._draw(rng)
        for j, width in enumerate(self.widths):
            for name, value in (("shift", 0.0), ("gain", 1.0), ("mean", 0.0), ("variance", 1.0)):
                weights[f"{name}.{j}"] = np.full((self.steps, width), value)
        return weights

    def stacked(
        self, weights: Tensors, inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensors]:
        neurons = self._first_layer(weights, self._prepare(tf.cumsum(inputs, axis=1)))
        moving: Tensors = {}
        for j in range(len(self.widths)):
            if j:
                neurons = weights[f"kernel.{j}"] @ neurons
            mean = weights[f"mean.{j}"]
            variance = weights[f"variance.{j}"]
            if training:
                mean, variance = tf.nn.moments(neurons, axes=[3])
                for name, value in ((f"mean.{j}", mean), (f"variance.{j}", variance)):
                    moving[name] = self.momentum * weights[name] + (1 - self.momentum) * value
            gain = weights[f"gain.{j}"] * tf.math.rsqrt(variance + self.epsilon)
            neurons = (neurons - mean[..., None]) * gain[..., None]
            neurons = tf.nn.relu(neurons + weights[f"shift.{j}"][..., None])
        return weights["bias"][..., None] + weights["out"] @ neurons, moving

    def _layers(self, hidden: bool) -> list[Any]:
        layers = []
        for width in self.widths:
            normalise = keras.layers.BatchNormalization(
                momentum=self.momentum, epsilon=self.epsilon, dtype="float32"
            )
            layers += [dense(width, use_bias=False), normalise, keras.layers.ReLU(dtype="float32")]
        return [*layers, dense(self.grid.control_dim)]

    def _step_values(self, rows: Tensors, step: int) -> list[Tensor]:
        hidden = self._hidden_values(rows, step, ("gain", "shift", "mean", "variance"))
        return [*hidden, rows["bias"][step]]

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        return super().wire(subnets, x0, ops.cumsum(noise, axis=1))

    def moving(self, subnets: list[keras.Sequential], scope: keras.StatelessScope) -> Tensors:
        moving = {}
        for j in range(len(self.widths)):
            layers = [subnet.layers[3 * j + 1] for subnet in subnets]
            for name in ("mean", "variance"):
                rows = [scope.get_current_value(getattr(x, f"moving_{name}")) for x in layers]
                moving[f"{name}.{j}"] = tf.stack(rows)[None]
        return moving
