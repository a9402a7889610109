"""The policies that a sweep gives, in TensorFlow and as Keras subnets.

Their weights are the arrays of `fit.stack`, with first axes over players and steps. They are kept
in double precision and played in single. Like players have one row, which reads `surroundings`,
with that step's ``pool.kernel`` and ``pool.shift`` beside any hidden layer.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from keras import ops

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer
from dfp.core.rollout import clip
from dfp.policies.feedback import Feedback
from dfp.policies.feedforward import Shortcut, dense
from dfp.policies.fit import OPTIONAL, TINY, Fit, shapes, unstack
from dfp.policies.shared import POOL, Shared, Surroundings, one_step, surroundings


@keras.saving.register_keras_serializable("dfp")
def smooth_ramp(s: Tensor) -> Tensor:
    """E max(s + Z, 0), for a standard normal Z."""
    return s * (1 + ops.erf(s / math.sqrt(2))) / 2 + ops.exp(-s * s / 2) / math.sqrt(2 * math.pi)


def _centred(x: Tensor, signs: Tensor, centre: Tensor) -> Tensor:
    return tf.where(signs != 0, tf.math.log(tf.maximum(signs * x, TINY)), x) - centre


def _from_logs(values: Tensor, signs: Tensor) -> Tensor:
    return tf.where(signs != 0, signs * tf.exp(values * signs * signs), values)


@keras.saving.register_keras_serializable("dfp")
class Coordinates(SingleLayer):
    """Takes the logarithm of each input whose ``signs`` is not zero, and subtracts a ``centre``."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.signs = self.add_weight(shape[1:], "zeros", trainable=False, name="signs")
        self.centre = self.add_weight(shape[1:], "zeros", trainable=False, name="centre")

    def call(self, x: Tensor) -> Tensor:
        return _centred(x, *map(ops.convert_to_tensor, (self.signs, self.centre)))


@keras.saving.register_keras_serializable("dfp")
class FromLogs(SingleLayer):
    """Gives the signed exponential of each input whose ``signs`` is not zero."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.signs = self.add_weight(shape[1:], "zeros", trainable=False, name="signs")

    def call(self, values: Tensor) -> Tensor:
        return _from_logs(values, ops.convert_to_tensor(self.signs))


@keras.saving.register_keras_serializable("dfp")
class Box(SingleLayer):
    """Clips each input to its ``low`` and ``high``."""

    def build(self, shape: tuple[int, ...]) -> None:
        self.low = self.add_weight(shape[1:], "zeros", trainable=False, name="low")
        self.high = self.add_weight(shape[1:], "zeros", trainable=False, name="high")

    def call(self, x: Tensor) -> Tensor:
        return ops.minimum(ops.maximum(x, self.low), self.high)


def optional_shapes(weights: Tensors) -> dict[str, tuple[int, ...]]:
    """The shapes that the arrays of `OPTIONAL` have beside those ``weights``."""
    slopes = "below", "above"
    return {n: tuple(weights["linear" if n in slopes else "centre"].shape) for n in OPTIONAL}


def evaluate(now: Tensors, x: Tensor) -> Tensor:
    """``[n, P, O]``: n fits of one step, at ``[n or 1, P, I]``."""
    now = {name: tf.cast(value, x.dtype) for name, value in now.items()}
    x = x - now["origin"][:, None] if "origin" in now else x
    u = _centred(x, now["log_in"][:, None], now["centre"][:, None])
    value = now["bias"][:, None]
    if "above" in now:
        boxed = tf.minimum(tf.maximum(u, now["low"][:, None]), now["high"][:, None])
        value += tf.nn.relu(u - boxed) @ now["above"] - tf.nn.relu(boxed - u) @ now["below"]
        u = boxed
    value += u @ now["linear"]
    if "out" in now:
        value += smooth_ramp(u @ now["kernel"] + now["shift"][:, None]) @ now["out"]
    return _from_logs(value, now["log_out"][:, None])


class Fitted(Feedback):
    """Each player's fit reads the whole state. ``widths`` has the size of the hidden layer."""

    whitens = False
    dtype = tf.float64

    @staticmethod
    def widths_of(weights: Arrays) -> tuple[int]:
        return (weights["shift"].shape[-1] if "shift" in weights else 1,)

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        sizes = shapes(self._inputs(hidden), self.widths[0] * hidden, self.grid.control_dim)
        return {
            n: np.zeros((self.steps, *shape)) for n, shape in sizes.items() if n not in OPTIONAL
        }

    def _inputs(self, hidden: bool) -> int:
        return self.inputs

    def check_weights(self, weights: Arrays) -> None:
        model = self.initial(np.random.default_rng(0), self.has_hidden(weights))
        model |= {n: np.zeros(shape) for n, shape in optional_shapes(model).items() if n in weights}
        self._require(weights, {n: (self.rows, *v.shape) for n, v in model.items()}, np.float64)

    def at(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        return evaluate({name: tf.gather(v, step, axis=1) for name, v in weights.items()}, states)

    def in_numpy(self, weights: Arrays) -> Callable[[int, Array], Array] | None:
        if self.grid.shared or self.grid.game.moving_bounds:
            return None

        @cache
        def fits(step: int) -> list[Fit]:
            sizes = enumerate(self.grid.game.control_dims)
            return [unstack(weights, player, step, size) for player, size in sizes]

        return lambda step, x: np.hstack([fit(x) for fit in fits(step)])

    def input_scales(self, deviations: Arrays) -> Arrays:
        return {}

    def _layers(self, hidden: bool) -> list[Any]:
        k = self.grid.control_dim
        branch = [dense(self.widths[0], activation=smooth_ramp), dense(k, use_bias=False)]
        fit = dense(k)
        if hidden:
            fit = Shortcut(fit, keras.Sequential(branch))
            for _ in ("low", "high"):
                fit = Shortcut(dense(k, use_bias=False), keras.Sequential([Box(), fit]))
        return [Coordinates(), Coordinates(), fit, FromLogs()]

    def values(self, weights: Tensors) -> list[list[Tensor]]:
        """The first `Coordinates` only subtracts the origin, and the first `Box` only clips above.

        Each line holds what its slopes add to those of the line around it.
        """
        sizes = optional_shapes(weights)
        weights = {name: tf.cast(value, tf.float32) for name, value in weights.items()}
        weights = {n: tf.fill(sizes[n], value) for n, value in OPTIONAL.items()} | weights
        weights |= {"plain": 0 * weights["centre"], "inner": weights["linear"] - weights["below"]}
        weights |= {"turn": weights["below"] - weights["above"]}
        weights |= {"none": weights["plain"] + OPTIONAL["low"]}
        box = ("above", "none", "high", "turn", "low", "high") * ("out" in weights)
        frame = "plain", "origin", "log_in", "centre"
        order = (*POOL, *frame, *box, "inner", "bias", "kernel", "shift", "out", "log_out")
        names = [name for name in order if name in weights]
        return [[weights[name][0, step] for name in names] for step in range(self.steps)]


class SharedFitted(Fitted):
    """One fit for all of a crowd."""

    @property
    def _layout(self) -> Shared:
        return Shared(self.grid, self.widths)

    def _inputs(self, hidden: bool) -> int:
        return self._layout.inputs if hidden else 2 * self._layout.size

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        return super().initial(rng, hidden) | self._layout.blank_pool(hidden)

    def profiles(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        now = {name: tf.cast(v, states.dtype) for name, v in one_step(weights, step).items()}
        seen = tf.concat(surroundings(now, self._layout.by_player(states)), 2)
        rows = tf.reshape(seen, [1, -1, seen.shape[2]])
        raw = evaluate({name: value[None] for name, value in now.items()}, rows)
        return clip(self.grid, tf.reshape(raw, [-1, 1, *self.grid.play_shape[1:]]))

    def _layers(self, hidden: bool) -> list[Any]:
        first = Surroundings(self.grid.players, self.player, self._layout.features * hidden)
        return [first, *super()._layers(hidden)]
