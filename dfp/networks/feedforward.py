"""One subnet per step. In open loop it reads the past noise; in closed loop, the state.

Weights, for n players, S steps, D inputs and hidden widths H0, H1, ...:

* ``bias`` ``[n, S, k]``, and ``linear`` ``[n, S, k, D]``, the path from inputs to control
  (``"fast"`` preset);
* ``first.b`` ``[n, steps in block b, H0, inputs that the block sees]``;
* ``kernel.j`` ``[n, S, Hj, Hj-1]``, ``shift.j`` ``[n, S, Hj]`` and ``out`` ``[n, S, k, H]``;
* ``gain.j``, ``mean.j`` and ``variance.j`` ``[n, S, Hj]``: batch normalisation (``"paper"``).

Open-loop inputs are the increments divided by sqrt(dt), or under ``"paper"`` the Brownian
motions themselves. A step sees only earlier ones, so the first layer is triangular; storing it in
blocks of steps skips most of the empty half.
"""

import math
from itertools import pairwise
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.plan import Plan

MOMENTUM, EPSILON = 0.99, 1e-3
"""Keras's defaults for batch normalisation."""
BLOCKS = 4


@keras.saving.register_keras_serializable("dfp")
class Shortcut(keras.layers.Layer):
    """The sum of two layers applied to the same input."""

    def __init__(self, linear: Any, hidden: Any, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.linear, self.hidden = linear, hidden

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


class FeedForward:
    """The subnets of all steps."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.steps = plan, plan.grid.steps
        self._scale = 1.0 if plan.paper else 1 / math.sqrt(plan.grid.dt)
        count = 1 if plan.closed else max(1, min(BLOCKS, self.steps // 4))
        edges = [self.steps * b // count for b in range(count + 1)]
        self.blocks = [range(start, stop) for start, stop in pairwise(edges)]

    def seen(self, step: Any) -> Any:
        """How many inputs a step's subnet reads."""
        return (
            self.plan.inputs + 0 * step if self.plan.closed else step * self.plan.grid.step_noises
        )

    def mask(self, steps: range, columns: int) -> Array:
        """``[steps, 1, columns]``: one where a step may read an input."""
        return (np.arange(columns) < self.seen(np.array(steps))[:, None, None]).astype(np.float32)

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        """One player's weights. Under ``"fast"`` they give a control of zero."""
        plan, steps, k = self.plan, self.steps, self.plan.game.control_dim
        weights = {"bias": np.zeros((steps, k))}
        if not plan.paper:
            weights["linear"] = np.zeros((steps, k, plan.inputs))
        if not hidden:
            return weights

        def draw(shape: tuple[int, ...], fan_in: Any) -> Array:
            spread = 6 / (fan_in + shape[1]) if plan.paper else 3 / np.maximum(fan_in, 1)
            return rng.uniform(-1, 1, shape) * np.sqrt(spread)

        for b, block in enumerate(self.blocks):
            mask = self.mask(block, max(1, self.seen(block[-1])))
            shape = (len(block), plan.widths[0], mask.shape[-1])
            weights[f"first.{b}"] = mask * draw(shape, mask.sum(-1, keepdims=True))
        for j, width in enumerate(plan.widths):
            if j:
                weights[f"kernel.{j}"] = draw(
                    (steps, width, plan.widths[j - 1]), plan.widths[j - 1]
                )
            weights[f"shift.{j}"] = rng.uniform(-1, 1, (steps, width)) * (not plan.paper)
            if plan.paper:
                for name, value in (("gain", 1.0), ("mean", 0.0), ("variance", 1.0)):
                    weights[f"{name}.{j}"] = np.full((steps, width), value)
        weights["out"] = draw((steps, k, plan.widths[-1]), plan.widths[-1]) * plan.paper
        return weights

    def stacked(
        self, weights: Tensors, inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensors]:
        """Controls ``[n, S, k, P]``, and the new moving statistics when ``training``.

        ``inputs`` is the noise in open loop, and states ``[n or 1, S, P, N d]`` in closed loop.
        """
        if not self.plan.closed:
            inputs = tf.reshape(inputs, [inputs.shape[0], self.steps, -1]) * self._scale
            inputs = tf.cumsum(inputs, axis=1) if self.plan.paper else inputs
            inputs = tf.reshape(inputs, [inputs.shape[0], -1])
        raw = weights["bias"][..., None]
        moving: Tensors = {}
        if "linear" in weights:
            raw += self._read(weights["linear"], inputs, range(self.steps))
        if "out" not in weights:
            return raw, moving
        parts = [self._read(weights[f"first.{b}"], inputs, s) for b, s in enumerate(self.blocks)]
        units = tf.concat(parts, axis=1)
        for j in range(len(self.plan.widths)):
            if j:
                units = weights[f"kernel.{j}"] @ units
            if self.plan.paper:
                mean, variance = weights[f"mean.{j}"], weights[f"variance.{j}"]
                if training:
                    mean, variance = tf.nn.moments(units, axes=[3])
                    for name, value in ((f"mean.{j}", mean), (f"variance.{j}", variance)):
                        moving[name] = MOMENTUM * weights[name] + (1 - MOMENTUM) * value
                gain = weights[f"gain.{j}"] * tf.math.rsqrt(variance + EPSILON)
                units = (units - mean[..., None]) * gain[..., None]
            units += weights[f"shift.{j}"][..., None]
            units = tf.nn.relu(units) if self.plan.paper else units * tf.sigmoid(units)
        return raw + weights["out"] @ units, moving

    def at(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        """One step's closed-loop controls ``[n, P, k]`` at states ``[n or 1, P, N d]``."""
        now = {name: tf.gather(value, step, axis=1)[:, None] for name, value in weights.items()}
        return tf.transpose(self.stacked(now, states[:, None])[0][:, 0], [0, 2, 1])

    def _read(self, kernel: Tensor, inputs: Tensor, steps: range) -> Tensor:
        if not self.plan.closed:
            columns = kernel.shape[-1]
            kernel, inputs = kernel * self.mask(steps, columns), inputs[:, :columns]
        elif inputs.shape[:2] == (1, 1):
            inputs = inputs[0, 0]
        else:
            return tf.matmul(kernel, inputs, transpose_b=True)
        flat = tf.matmul(tf.reshape(kernel, [-1, kernel.shape[-1]]), inputs, transpose_b=True)
        return tf.reshape(flat, [*kernel.shape[:-1], -1])

    def subnets(self, hidden: bool) -> list[keras.Sequential]:
        """A Keras subnet for each step."""
        return [self._subnet(step, hidden) for step in range(self.steps)]

    def _subnet(self, step: int, hidden: bool) -> keras.Sequential:
        plan, k = self.plan, self.plan.game.control_dim

        def dense(units: int, **options: Any) -> Any:  # the values come from `values`
            return keras.layers.Dense(units, kernel_initializer="zeros", **options)

        layers = []
        if plan.paper:
            for width in plan.widths:
                normalise = keras.layers.BatchNormalization(momentum=MOMENTUM, epsilon=EPSILON)
                layers += [dense(width, use_bias=False), normalise, keras.layers.ReLU()]
            layers.append(dense(k))
        elif hidden:
            branch = [dense(width, activation="silu") for width in plan.widths]
            layers.append(Shortcut(dense(k), keras.Sequential([*branch, dense(k, use_bias=False)])))
        else:
            layers.append(dense(k))
        size = self.seen(step) + (0 if plan.closed else plan.game.x0.size)
        return keras.Sequential([keras.Input((size,)), *layers], name=f"subnet_{step}")

    def values(self, weights: Tensors) -> list[list[Tensor]]:
        """One player's weights, in the order of each subnet's ``weights``."""
        rows = {name: tf.unstack(value[0]) for name, value in weights.items()}
        first = [row for b in range(len(self.blocks)) for row in rows.get(f"first.{b}", [])]
        values = []
        for step in range(self.steps):
            row = []
            if "linear" in rows:
                row += [self._input_kernel(rows["linear"][step], step), rows["bias"][step]]
            for j in range(len(self.plan.widths) if first else 0):
                if j:
                    row.append(tf.transpose(rows[f"kernel.{j}"][step]))
                else:
                    row.append(self._input_kernel(first[step], step))
                names = ("gain", "shift", "mean", "variance") if self.plan.paper else ("shift",)
                row += [rows[f"{name}.{j}"][step] for name in names]
            if first:
                row.append(tf.transpose(rows["out"][step]))
            values.append(row + [rows["bias"][step]] if self.plan.paper else row)
        return values

    def _input_kernel(self, kernel: Tensor, step: int) -> Tensor:
        if self.plan.closed:
            return tf.transpose(kernel)
        # X0 is the same on every path, so its rows stay zero and the bias does their work.
        kernel = tf.transpose(kernel[:, : self.seen(step)]) * self._scale
        return tf.pad(kernel, [[self.plan.game.x0.size, 0], [0, 0]])

    def moving(self, subnets: list[keras.Sequential], scope: keras.StatelessScope) -> Tensors:
        """The moving statistics that a training call left in ``scope``, stacked."""
        moving = {}
        for j in range(len(self.plan.widths) if self.plan.paper else 0):
            layers = [subnet.layers[3 * j + 1] for subnet in subnets]
            for name in ("mean", "variance"):
                rows = [scope.get_current_value(getattr(x, f"moving_{name}")) for x in layers]
                moving[f"{name}.{j}"] = tf.stack(rows)[None]
        return moving
