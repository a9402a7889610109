"""The gradient of each player's cost from one step on, given her costate at the next.

Her costate Y(x) is the gradient of her cost-to-go in the state. So the gradient of her cost from
this step on is that of ``running cost + Y(next) . next``, with Y held fixed.
"""

import math
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, select
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.information.closed_loop import ClosedLoop
from dfp.learning.backward.fits import evaluate
from dfp.policies.feedback import Feedback
from dfp.policies.simulation import Dynamics

CHUNK_NUMBERS = 2**19
"""One call works on about this many numbers for each array, which a CPU's cache holds."""


@dataclass(frozen=True)
class Points:
    """``states`` ``[P, D]``, with a `Rule`'s increments ``[Q, P, M]`` and weights ``[Q, P]``."""

    states: Array
    noise: Array
    weights: Array

    def first(self, count: int) -> "Points":
        return Points(self.states[:count], self.noise[:, :count], self.weights[:, :count])

    def calm(self) -> "Points":
        """The same states with no noise."""
        return Points(self.states, 0 * self.noise[:1], np.ones_like(self.weights[:1]))


class Slopes:
    """Compiled functions for a group of n players. ``maps`` reads beliefs."""

    def __init__(self, policy: Feedback, maps: ClosedLoop, jit: bool) -> None:
        self.policy, self.grid, self._maps = policy, policy.grid, maps
        self._slopes, self._reactions = Compiled(self._trace, jit), Compiled(self._pull, jit)

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self._slopes.seconds + self._reactions.seconds

    def _chunks(self, rows: int, copies: int) -> Array:
        """Row numbers in chunks of one size, if each row takes ``copies`` of the state."""
        numbers = copies * (self.grid.state_size + max(self.policy.widths))
        size = 2 ** int(np.clip(np.log2(CHUNK_NUMBERS / numbers), 6, 11))
        return np.resize(np.arange(rows), (-(-rows // size), size))

    def __call__(
        self, group: Group, step: int, later: Arrays, points: Points, own: Array, others: Array
    ) -> Array:
        """``[n, P, D + N k]``: each player's gradient in the state, then in everyone's controls.

        She plays ``own`` and the rest play ``others``, both ``[P, N, k]``. ``later`` is everyone's
        costate. The gradient is NaN where her cost or her next costate is not finite.
        """
        nodes, count = points.weights.shape
        later = tf.nest.map_structure(tf.convert_to_tensor, select(later, group.players))
        fixed = (tf.constant(step), tf.constant(group.players), later)
        table = np.hstack([points.states, own.reshape(count, -1), others.reshape(count, -1)])
        table = np.dstack(
            [np.broadcast_to(table, (nodes, *table.shape)), points.noise, points.weights]
        )
        table, parts = table.reshape(nodes * count, -1), []
        for rows in self._chunks(len(table), len(group.players)):
            group.check_halt()
            parts.append(self._slopes(group.device, *fixed, table[rows]).numpy())
        slopes = np.concatenate(parts, 1)[:, : len(table)]
        return slopes.reshape(len(slopes), nodes, count, -1).sum(1)

    def _trace(self, step: Tensor, players: Tensor, later: Tensors, table: Tensor) -> Tensor:
        grid, dynamics = self.grid, Dynamics(self.grid)
        count, rows, each = players.shape[0], table.shape[0], grid.play_shape[1:]
        sizes = [grid.state_size, math.prod(each), math.prod(each), grid.step_noises, 1]
        states, own, others, noise, weights = tf.split(table, sizes, axis=1)
        mine = tf.equal(players[:, None], tf.range(grid.players))[:, None]
        play = tf.where(mine[..., None], *(tf.reshape(v, [rows, *each]) for v in (own, others)))
        play = tf.reshape(play, [count * rows, *each])
        states, noise, weights = (tf.tile(v, [count, 1]) for v in (states, noise, weights))

        def hers(costs: Tensor) -> Tensor:
            costs = tf.reduce_sum(tf.where(mine, tf.reshape(costs, [count, rows, -1]), 0.0), 2)
            return tf.reshape(costs, [-1, 1])

        def final() -> Tensor:
            end = tf.identity(following)
            with tf.GradientTape() as inner:
                inner.watch(end)
                cost = hers(dynamics.terminal(end))
            slope = inner.gradient(cost, end, unconnected_gradients="zero")
            return tf.reshape(tf.where(tf.math.is_finite(cost), slope, np.nan), following.shape)

        def fitted() -> Tensor:
            at = tf.reshape(following, [count, rows, grid.state_size])
            return tf.reshape(evaluate(self.policy, later, at), following.shape)

        with tf.GradientTape() as tape:
            tape.watch([states, play])
            following, costs = dynamics.advance(step, states, play, noise)
            cost = hers(costs)
        costate = tf.cond(step == grid.steps - 1, final, fitted)
        in_state, in_play = tape.gradient(
            [following, cost],
            [states, play],
            [costate * weights, weights],
            unconnected_gradients="zero",
        )
        slopes = tf.concat([in_state, tf.reshape(in_play, [count * rows, -1])], 1)
        finite = tf.math.is_finite(cost + tf.reduce_sum(costate, 1, keepdims=True))
        return tf.reshape(tf.where(finite, slopes, np.nan), [count, rows, -1])

    def reactions(
        self, group: Group, step: int, rivals: Arrays, states: Array, slopes: Array
    ) -> Array:
        """``[n, P, D]``: the gradients ``slopes`` in the controls, pulled through ``rivals``."""
        count = len(group.players)
        slopes = slopes.reshape(count, len(states), *self.grid.play_shape[1:])
        fixed = tf.nest.map_structure(tf.convert_to_tensor, (step, rivals))
        parts = [
            self._reactions(group.device, *fixed, states[rows], slopes[:, rows]).numpy()
            for rows in self._chunks(len(states), count * self.grid.players)
        ]
        return np.concatenate(parts, 1)[:, : len(states)]

    def _pull(self, step: Tensor, rivals: Tensors, states: Tensor, slopes: Tensor) -> Tensor:
        count = slopes.shape[0]
        states = tf.tile(states, [count, 1])
        with tf.GradientTape() as tape:
            tape.watch(states)
            play = self._maps.believed(self.policy, {}, rivals)(step, states)
        pulled = tape.gradient(play, states, tf.reshape(slopes, play.shape))
        return tf.reshape(pulled, [count, -1, self.grid.state_size])
