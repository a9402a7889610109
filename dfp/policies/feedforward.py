"""One subnet for each step: a linear path beside hidden layers of SiLU neurons.

Weights, for n players, S steps, D inputs and hidden widths H0, H1, ...:

* ``bias`` ``[n, S, k]``, and ``linear`` ``[n, S, k, D]``, the path from inputs to control;
* ``first.b`` ``[n, steps in block b, H0, inputs that the block sees]``;
* ``kernel.j`` ``[n, S, Hj, Hj-1]``, ``shift.j`` ``[n, S, Hj]`` and ``out`` ``[n, S, k, H]``.
"""

from abc import abstractmethod
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer, single_input
from dfp.policies.architecture import Networks


@keras.saving.register_keras_serializable("dfp")
class Shortcut(SingleLayer):
    """The sum of two layers applied to the same input."""

    def __init__(self, linear: Any, hidden: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.linear = linear
        self.hidden = hidden

    def build(self, shape: tuple[int, ...]) -> None:
        for part in (self.linear, self.hidden):
            if not part.built:
                part.build(shape)

    def call(self, inputs: Tensor) -> Tensor:
        return self.linear(inputs) + self.hidden(inputs)

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return self.linear.compute_output_shape(shape)

    def get_config(self) -> dict[str, Any]:
        parts = {name: keras.layers.serialize(getattr(self, name)) for name in ("linear", "hidden")}
        return {**super().get_config(), **parts}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Shortcut":
        parts = {name: keras.layers.deserialize(config[name]) for name in ("linear", "hidden")}
        return cls(**config | parts)


def dense(neurons: int, **options: Any) -> Any:
    """A layer whose weights will come from `Networks.values`."""
    return keras.layers.Dense(neurons, kernel_initializer="zeros", dtype="float32", **options)


class FeedForward(Networks):
    """The subnets of all steps. A subclass says what they read."""

    linear_path = True

    @property
    @abstractmethod
    def blocks(self) -> list[range]:
        """The runs of steps whose first layers are stored together."""

    @abstractmethod
    def seen(self, step: Any) -> Any:
        """How many inputs a step reads."""

    @abstractmethod
    def _read(self, kernel: Tensor, inputs: Tensor, steps: range) -> Tensor:
        """Apply ``kernel`` ``[n, steps, H, inputs]``, giving ``[n, steps, H, P]``."""

    @abstractmethod
    def _input_kernel(self, kernel: Tensor, step: int) -> Tensor:
        """A step's ``[H, inputs]`` kernel, as its Keras subnet holds it."""

    def _default_widths(self) -> tuple[int, ...]:
        subnets = self.grid.players * self.steps
        return (32, 32) if subnets <= 24 else (16, 16) if subnets <= 240 else (8, 8)

    @property
    def weight_count(self) -> int:
        hidden = sum(w * w for w in self.widths) + self.widths[0] * self.inputs * 3 // 4
        return self.steps * (hidden + self.grid.control_dim * self.inputs)

    @property
    def activations(self) -> int:
        return 2 * sum(self.widths)

    def mask(self, steps: range, columns: int) -> Array:
        """``[steps, 1, columns]``: one where a step may read an input."""
        return (np.arange(columns) < self.seen(np.array(steps))[:, None, None]).astype(np.float32)

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        """They give a control of zero."""
        shape = (self.steps, self.grid.control_dim)
        weights = {"bias": np.zeros(shape), "linear": np.zeros((*shape, self.inputs))}
        if hidden:
            weights |= self._draw(rng)
            weights["out"] *= 0
        return weights

    def _draw(self, rng: np.random.Generator) -> Arrays:
        """Random hidden layers."""

        def draw(shape: tuple[int, ...], fan_in: Any) -> Array:
            return rng.uniform(-1, 1, shape) * np.sqrt(self._spread(fan_in, shape[1]))

        weights = {}
        widths = self.widths
        for b, block in enumerate(self.blocks):
            mask = self.mask(block, max(1, self.seen(block[-1])))
            shape = (len(block), widths[0], mask.shape[-1])
            weights[f"first.{b}"] = mask * draw(shape, mask.sum(-1, keepdims=True))
        for j, width in enumerate(widths):
            if j:
                weights[f"kernel.{j}"] = draw((self.steps, width, widths[j - 1]), widths[j - 1])
            weights[f"shift.{j}"] = rng.uniform(-1, 1, (self.steps, width))
        weights["out"] = draw((self.steps, self.grid.control_dim, widths[-1]), widths[-1])
        return weights

    def _spread(self, fan_in: Any, fan_out: int) -> Any:
        """The square of a random weight's largest value: LeCun's, which keeps the variance."""
        return 3 / np.maximum(fan_in, 1)

    def stacked(
        self, weights: Tensors, inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensors]:
        inputs = self._prepare(inputs)
        raw = weights["bias"][..., None] + self._read(weights["linear"], inputs, range(self.steps))
        if not self.has_hidden(weights):
            return raw, {}
        return raw + weights["out"] @ self.neurons(weights, inputs), {}

    def neurons(self, weights: Tensors, inputs: Tensor) -> Tensor:
        """The last hidden layer ``[n, S, H, P]``, for inputs as `_read` takes them."""
        neurons = self._first_layer(weights, inputs)
        for j in range(len(self.widths)):
            if j:
                neurons = weights[f"kernel.{j}"] @ neurons
            neurons += weights[f"shift.{j}"][..., None]
            neurons *= tf.sigmoid(neurons)
        return neurons

    def _prepare(self, inputs: Tensor) -> Tensor:
        """The inputs as `_read` takes them."""
        return inputs

    def _first_layer(self, weights: Tensors, inputs: Tensor) -> Tensor:
        parts = [self._read(weights[f"first.{b}"], inputs, s) for b, s in enumerate(self.blocks)]
        return tf.concat(parts, axis=1)

    def subnets(self, hidden: bool) -> list[keras.Sequential]:
        return [
            keras.Sequential(
                [single_input((self._subnet_inputs(step),)), *self._layers(hidden)],
                name=f"subnet_{step}",
            )
            for step in range(self.steps)
        ]

    def _subnet_inputs(self, step: int) -> int:
        return self.seen(step)

    def _layers(self, hidden: bool) -> list[Any]:
        k = self.grid.control_dim
        if not hidden:
            return [dense(k)]
        branch = [dense(width, activation="silu") for width in self.widths]
        return [Shortcut(dense(k), keras.Sequential([*branch, dense(k, use_bias=False)]))]

    def values(self, weights: Tensors) -> list[list[Tensor]]:
        rows = {name: tf.unstack(value[0]) for name, value in weights.items()}
        rows["first"] = [row for b in range(len(self.blocks)) for row in rows.get(f"first.{b}", [])]
        return [self._step_values(rows, step) for step in range(self.steps)]

    def _step_values(self, rows: Tensors, step: int) -> list[Tensor]:
        linear = [self._input_kernel(rows["linear"][step], step), rows["bias"][step]]
        return linear + (self._hidden_values(rows, step, ("shift",)) if rows["first"] else [])

    def _hidden_values(self, rows: Tensors, step: int, extras: tuple[str, ...]) -> list[Tensor]:
        values = []
        for j in range(len(self.widths)):
            if j:
                values.append(tf.transpose(rows[f"kernel.{j}"][step]))
            else:
                values.append(self._input_kernel(rows["first"][step], step))
            values += [rows[f"{name}.{j}"][step] for name in extras]
        return [*values, tf.transpose(rows["out"][step])]


def shared_product(kernel: Tensor, inputs: Tensor) -> Tensor:
    """`FeedForward._read` as one product, when all players and steps read ``inputs`` ``[P, D]``."""
    flat = tf.matmul(tf.reshape(kernel, [-1, kernel.shape[-1]]), inputs, transpose_b=True)
    return tf.reshape(flat, [*kernel.shape[:-1], -1])
