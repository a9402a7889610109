"""The deep method's network, stacked over players and as a Keras layer.

From inputs v at step k, with t its row of the `clock`::

    h      = SiLU layers on (v project, t)
    (y, g) = h head + level[k]
    output = unit (y + (1 + g) v line)

The hidden layers read a few learned projections of v, so that they do not fit noise along the many
directions that a policy ignores. The line serves all that is linear, and the gate g lets its gains
vary. In ``hidden.j`` and ``head``, the last row is the bias. Every array has a first axis over
networks.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer
from dfp.policies.deep_inputs import NetworkInputs
from dfp.policies.feedforward import dense

# The columns of the `clock`.
TIMES = 2


def hidden_names(weights: Tensors) -> list[str]:
    return [f"hidden.{j}" for j in range(sum(name.startswith("hidden.") for name in weights))]


def trained_names(weights: Tensors) -> list[str]:
    """The weights that gradient steps move."""
    return ["project", "line", *hidden_names(weights), "head", "level"]


def widths_of(weights: Tensors) -> tuple[int, ...]:
    return tuple(weights[name].shape[2] for name in hidden_names(weights))


def clock(steps: int) -> Array:
    """``[steps, TIMES]``: the time, and the logarithm of the steps that are left.

    The second resolves the last few steps, over which a policy often changes fastest.
    """
    left = np.log(np.arange(steps, 0, -1))
    times = np.c_[(2 * np.arange(steps) + 1) / steps - 1, (left.mean() - left) / (left.std() or 1)]
    return times.astype(np.float32)


def initial_network(
    inputs: NetworkInputs,
    outputs: int,
    steps: int,
    widths: Sequence[int],
    rng: np.random.Generator,
) -> Arrays:
    """One network, whose output is zero.

    In a `Game` its projections start on her own state and on everyone's mean, and only faintly on
    the rest. Other directions then grow where they are needed.
    """
    own = inputs.own
    count = max(widths[0] // 4, 2) + 2 * (own - 1 if own else 2)
    project = rng.normal(size=(inputs.size, count)) / np.sqrt(inputs.size) * (0.1 if own else 0.7)
    if own:
        project[:own, :own] += np.eye(own)
        project[:, own : 2 * own] += 1.5 * inputs.mean_reader
    weights = {"project": project, "line": np.zeros((inputs.size, outputs))}
    for j, (rows, columns) in enumerate(zip((count + TIMES, *widths), widths, strict=False)):
        active = rows if j else min(rows, 2 * own + TIMES + 1 if own else rows / 2 + 1)
        weights[f"hidden.{j}"] = rng.normal(size=(rows + 1, columns)) / np.sqrt(active)
    weights["head"] = np.zeros((widths[-1] + 1, outputs + 1))
    weights["level"] = np.zeros((steps, outputs + 1))
    weights["unit"] = np.ones(outputs)
    return {name: value.astype(np.float32) for name, value in weights.items()}


def in_units(weights: Arrays, units: Array) -> Arrays:
    """The same networks, restated so that their ``unit`` is ``units`` ``[n, outputs]``."""
    ratios = np.divide(weights["unit"], units, out=np.zeros(units.shape), where=units > 0)
    with_gate = np.pad(ratios, [(0, 0), (0, 1)], constant_values=1)
    factors = {"line": ratios, "head": with_gate, "level": with_gate}
    new = {name: weights[name] * factor[:, None] for name, factor in factors.items()}
    return weights | {name: np.float32(value) for name, value in (new | {"unit": units}).items()}


def stacked_network(weights: Tensors, inputs: Tensor, step: Tensor = None) -> Tensor:
    """``[n, R, outputs]`` before the ``unit``, from ``inputs`` ``[n, R, I]``.

    There are n networks, or one for all. Without a ``step``, the R rows run over all steps in turn.
    """
    count, _, size = inputs.shape
    networks, steps, width = weights["level"].shape
    level = weights["level"]
    times = tf.constant(clock(steps))
    if step is not None:
        level = tf.gather(level, step, axis=1)[:, None]
        times = tf.gather(times, step)[None]

    def by_step(values: Tensor) -> Tensor:
        return tf.reshape(values, [count, times.shape[0], -1, values.shape[2]])

    def by_network(values: Tensor) -> Tensor:
        return tf.reshape(values, [networks, -1, values.shape[-1]])

    inputs = tf.reshape(inputs, [networks, -1, size])
    first, *later = (weights[name] for name in hidden_names(weights))
    shifts = tf.einsum("st,nth->nsh", times, first[:, -1 - TIMES : -1]) + first[:, -1:]
    neurons = by_network(
        by_step(inputs @ weights["project"] @ first[:, : -1 - TIMES]) + shifts[:, :, None]
    )
    neurons *= tf.sigmoid(neurons)
    for kernel in later:
        neurons = neurons @ kernel[:, :-1] + kernel[:, -1:]
        neurons *= tf.sigmoid(neurons)
    head = (
        by_step(neurons @ weights["head"][:, :-1]) + (level + weights["head"][:, -1:])[:, :, None]
    )
    outputs = head[..., :-1] + (1 + head[..., -1:]) * by_step(inputs @ weights["line"])
    return tf.reshape(outputs, [count, -1, width - 1])


@keras.saving.register_keras_serializable("dfp")
class WithStep(SingleLayer):
    """Flattens the state, and appends a one-hot row for that ``step`` of the ``steps``."""

    saved = ("step", "steps")

    def __init__(self, step: int, steps: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step = step
        self.steps = steps

    def call(self, state: Tensor) -> Tensor:
        flat = ops.reshape(state, (-1, int(np.prod(state.shape[1:]))))
        mark = ops.zeros_like(flat[:, :1]) + np.eye(1, self.steps, self.step, np.float32)
        return ops.concatenate([flat, mark], axis=1)

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[0], int(np.prod(shape[1:])) + self.steps


@keras.saving.register_keras_serializable("dfp")
class Observation(SingleLayer):
    """Replaces the state at the front of its input with a ``player``'s `NetworkInputs`."""

    saved = ("groups", "own", "states", "player")

    def __init__(
        self, groups: Sequence[int], own: int, states: int, player: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.groups = tuple(groups)
        self.own = own
        self.states = states
        self.player = player
        self._reader = NetworkInputs(tuple(groups), own, states)

    def build(self, shape: tuple[int, ...]) -> None:
        for name, size in self._reader.scale_shapes.items():
            self.add_weight(size, "zeros", trainable=False, name=name)

    def call(self, seen: Tensor) -> Tensor:
        scales = {each.name: ops.convert_to_tensor(each) for each in self.weights}
        hers = self._reader(scales, seen[:, : self.states], tf.constant([self.player]))[0]
        return ops.concatenate([hers, seen[:, self.states :]], axis=1)

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[0], shape[1] - self.states + self._reader.size


@keras.saving.register_keras_serializable("dfp")
class GatedNetwork(SingleLayer):
    """The network of this module, on inputs that end with a one-hot row for the step."""

    saved = ("projections", "widths", "outputs", "steps")

    def __init__(
        self, projections: int, widths: Sequence[int], outputs: int, steps: int, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        self.projections = projections
        self.widths = tuple(widths)
        self.outputs = outputs
        self.steps = steps
        self.project = dense(projections, use_bias=False, name="project")
        self.line = dense(outputs, use_bias=False, name="line")
        self.hidden = [dense(width, activation="silu") for width in widths]
        self.head = dense(outputs + 1, name="head")
        self.level = dense(outputs + 1, use_bias=False, name="level")

    def build(self, shape: tuple[int, ...]) -> None:
        self.unit = self.add_weight((self.outputs,), "ones", trainable=False, name="unit")
        layers = [self.project, self.line, *self.hidden, self.head, self.level]
        inputs = shape[1] - self.steps
        sizes = [inputs, inputs, self.projections + TIMES, *self.widths, self.steps]
        for layer, size in zip(layers, sizes, strict=True):
            layer.build((shape[0], size))

    def hold(self, weights: Arrays) -> None:
        """Take one network's weights."""
        self.unit.assign(weights["unit"])
        for name in ("project", "line", "level"):
            getattr(self, name).set_weights([weights[name]])
        for layer, name in zip(
            [*self.hidden, self.head], [*hidden_names(weights), "head"], strict=True
        ):
            layer.set_weights([weights[name][:-1], weights[name][-1]])

    def call(self, seen: Tensor) -> Tensor:
        inputs = seen[:, : -self.steps]
        step = seen[:, -self.steps :]
        time = ops.matmul(step, clock(self.steps))
        neurons = ops.concatenate([self.project(inputs), time], axis=1)
        for layer in self.hidden:
            neurons = layer(neurons)
        head = self.head(neurons) + self.level(step)
        return self.unit * (head[:, :-1] + (1 + head[:, -1:]) * self.line(inputs))

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[0], self.outputs
