"""What a like player's policy reads. The order of the others does not matter to it.

`Shared` is that policy in runs of format 3, and the form of a deviation in a crowd's Nash gap.

A player's subnet reads her own state, the mean of the others' states and, if it has hidden layers,
their means of F fixed features, ``tanh(pool.kernel @ state + pool.shift)``. The weights are those
of `Feedback` on these inputs, with a first axis of length one, and ``pool.kernel``
``[1, S, F, d]`` and ``pool.shift`` ``[1, S, F]`` beside the hidden layers.
"""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer
from dfp.core.rollout import clip
from dfp.policies.architecture import Controller
from dfp.policies.feedback import Feedback

POOL = ("pool.kernel", "pool.shift")


def surroundings(now: Tensors, states: Tensor, player: Tensor = None) -> list[Tensor]:
    """A subnet's inputs at ``states`` ``[P, N, d]``, as parts ``[P, N, ...]``.

    ``now`` has one step's pool, if any. For one ``player``, the parts are ``[P, 1, ...]``.
    """
    count = states.shape[1]
    values = [states]
    if POOL[0] in now:
        values.append(tf.tanh(now[POOL[1]] + _read(now[POOL[0]], values)))
    hers = values
    if player is not None:
        mask = tf.equal(tf.range(count), player)[:, None]
        hers = [tf.reduce_sum(tf.where(mask, value, 0.0), 1, keepdims=True) for value in values]
    totals = (tf.reduce_sum(value, 1, keepdims=True) for value in values)
    return [hers[0], *((all_ - own) / (count - 1) for all_, own in zip(totals, hers, strict=True))]


def subnet(now: Tensors, parts: Sequence[Tensor]) -> Tensor:
    """One step's linear path and hidden layers, on ``parts`` that broadcast against each other."""
    value = now["bias"] + _read(now["linear"], parts)
    if "out" not in now:
        return value
    for j in range(sum(name.startswith("shift.") for name in now)):
        neurons = now[f"shift.{j}"] + _read(now[f"kernel.{j}" if j else "first.0"], parts)
        parts = [neurons * tf.sigmoid(neurons)]
    return value + _read(now["out"], parts)


def _read(
    kernel: Tensor,
    parts: Sequence[Tensor],
    # With at most this many inputs, XLA runs a sum of products faster than a matrix product.
    narrow: int = 4,
) -> Tensor:
    """The first columns of ``kernel``, applied to the parts side by side."""
    terms = []
    start = 0
    for part in parts:
        size = part.shape[-1]
        if size <= narrow:
            terms += [part[..., j : j + 1] * kernel[:, start + j] for j in range(size)]
        else:
            columns = kernel[:, start : start + size]
            flat = tf.matmul(tf.reshape(part, [-1, size]), columns, transpose_b=True)
            terms.append(tf.reshape(flat, [-1, part.shape[1], kernel.shape[0]]))
        start += size
    return sum(terms[1:], terms[0])


def one_step(weights: Tensors, step: Tensor) -> Tensors:
    """The weights of a step, without the first two axes."""
    return {name: tf.gather(value[0], step) for name, value in weights.items()}


@keras.saving.register_keras_serializable("dfp")
class Surroundings(SingleLayer):
    """`surroundings` of a ``player``, side by side, from the flat state of ``players``."""

    saved = ("players", "player", "features")

    def __init__(self, players: int, player: int, features: int, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.players = players
        self.player = player
        self.features = features

    def build(self, shape: tuple[int, ...]) -> None:
        self._size = shape[1] // self.players
        if self.features:
            self.add_weight((self.features, self._size), "zeros", trainable=False, name="kernel")
            self.add_weight((self.features,), "zeros", trainable=False, name="shift")

    def call(self, state: Tensor) -> Tensor:
        now = dict(zip(POOL, map(tf.convert_to_tensor, self.weights), strict=False))
        states = tf.reshape(state, [-1, self.players, self._size])
        return tf.concat(surroundings(now, states, self.player), 2)[:, 0]

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return shape[0], 2 * shape[1] // self.players + self.features


class Shared(Feedback):
    """The policy of a grid that is ``shared``. It has no stacked form."""

    whitens = False

    # For each coordinate of a player's state: steps about one deviation apart, across the crowd.
    # Stored weights depend on this number.
    features_per_coordinate = 6
    # The most in all, since each is computed for every player. Stored weights depend on it too.
    most_features = 24
    # Each point gives a costate's fit a target for every rival. More than this many add little.
    fitted_rivals = 4

    @property
    def size(self) -> int:
        """d."""
        return self.grid.state_size // self.grid.players

    @property
    def features(self) -> int:
        """F. The mean of one rival's state leaves nothing for features to tell."""
        return min(self.features_per_coordinate * self.size, self.most_features) * (
            self.grid.players > 2
        )

    @property
    def inputs(self) -> int:
        return 2 * self.size + self.features

    def by_player(self, states: Tensor) -> Tensor:
        """Flat states as ``[P, N, d]``."""
        return tf.reshape(states, [-1, self.grid.players, self.size])

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        return super().initial(rng, hidden) | self.blank_pool(hidden)

    def blank_pool(self, hidden: bool) -> Arrays:
        """The weights of the features, which only ``hidden`` layers read."""
        shapes = (self.steps, self.features, self.size), (self.steps, self.features)
        return dict(zip(POOL, map(np.zeros, shapes), strict=True)) if hidden * self.features else {}

    def everyone(self, now: Tensors, states: Tensor) -> Tensor:
        """The unclipped controls ``[P, N, k]`` under one step's weights, at states ``[P, D]``."""
        return subnet(now, surroundings(now, self.by_player(states)))

    def profiles(self, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
        return clip(self.grid, self.everyone(one_step(weights, step), states))[:, None]

    def acting(self, weights: Tensors, players: Tensor, noise: Tensor) -> Controller:
        """``players`` is one delegate."""

        def control(step: Tensor, states: Tensor) -> Tensor:
            now = one_step(weights, step)
            return subnet(now, surroundings(now, self.by_player(states), players[0]))[None, :, 0]

        return control

    def input_scales(self, deviations: Arrays) -> Arrays:
        return {}

    def _subnet_inputs(self, step: int) -> int:
        return self.grid.state_size

    def _layers(self, hidden: bool) -> list[Any]:
        first = Surroundings(self.grid.players, self.player, self.features * hidden)
        return [first, *super()._layers(hidden)]

    def _step_values(self, rows: Tensors, step: int) -> list[Tensor]:
        linear, *rest = super()._step_values(rows, step)
        pool = [rows[name][step] for name in POOL if name in rows]
        return [*pool, linear if pool else linear[: 2 * self.size], *rest]
