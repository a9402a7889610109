"""What a step asks of the whole crowd at each point of a cloud, with the mover as player 0.

This is all of a sweep's work that grows with N. It is dealt out to the delegates' devices.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.devices.team import Delegation
from dfp.learning.backward.slopes import Points
from dfp.learning.crowd.costates import RIVALS, costate
from dfp.policies.shared import Shared, subnet, surroundings
from dfp.policies.simulation import Dynamics, clip

CHUNK_PLAYERS = 2**15
"""One call works on about this many players' states for each increment."""


class CrowdSlopes:
    """Weights are those of one step. Only if ``reactive`` can a gradient pass through rivals.

    Attributes:
        rivals: For how many rivals the gradient in their states is returned.
    """

    def __init__(self, policy: Shared, reactive: bool, jit: bool) -> None:
        self.policy, self.grid, self._reactive = policy, policy.grid, reactive
        self.rivals = min(RIVALS, self.grid.players - 1)
        self.chunk = 2 ** int(np.clip(np.log2(CHUNK_PLAYERS / self.grid.players), 2, 9))
        functions = self._slopes, self._look, self._control, self._steps
        self._compiled = {function: Compiled(function, jit) for function in functions}

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return sum(each.seconds for each in self._compiled.values())

    def __call__(self, team: Delegation, given: Arrays, points: Points, own: Array) -> Array:
        """``[P, k + d + rivals d]``: her gradient in her control, her state and the first rivals'.

        She plays ``own`` ``[P, k]``. ``given`` has the ``step``, the next step's costate ``later``,
        and the rivals' policy ``play``, with a ``nudge`` to its controls and the ``reaction``.
        """
        noise, masses = points.noise.swapaxes(0, 1), points.weights.T
        return self._run(team, self._slopes, given, points.states, noise, masses, own)

    def inputs(self, team: Delegation, pool: Arrays, states: Array) -> Array:
        """``[P, inputs]``: her `surroundings`."""
        return self._run(team, self._look, pool, states)

    def control(self, team: Delegation, weights: Arrays, states: Array) -> Array:
        """``[P, k]``: her unclipped control."""
        return self._run(team, self._control, weights, states)

    def steps(self, team: Delegation, best: Arrays, play: Arrays, states: Array) -> list[Array]:
        """From the policy ``play`` to ``best``: her step, the mean of her rivals', and the share of
        them whom no bound holds back. Each is ``[P, k]``."""
        given = {"best": best, "play": play}
        return np.split(self._run(team, self._steps, given, states), 3, 1)

    def _run(self, team: Delegation, function: Callable, fixed: Arrays, *rows: Array) -> Array:
        call, chunks = self._compiled[function], len(rows[0]) // self.chunk
        count = min(chunks, len(team.players))
        shares = dict(zip(team.players, np.array_split(np.arange(chunks), count), strict=False))

        def work(group: Group) -> Arrays:
            given, parts = tf.nest.map_structure(tf.convert_to_tensor, fixed), []
            for start in shares[group.players[0]] * self.chunk:
                group.check_halt()
                some = (values[start : start + self.chunk] for values in rows)
                parts.append(call(group.device, given, *some).numpy())
            return {"rows": np.concatenate(parts)}

        return team.gather(work, count)["rows"]

    def _look(self, pool: Tensors, states: Tensor) -> Tensor:
        return tf.concat(surroundings(pool, self.policy.by_player(states), 0), 2)[:, 0]

    def _control(self, weights: Tensors, states: Tensor) -> Tensor:
        return subnet(weights, surroundings(weights, self.policy.by_player(states), 0))[:, 0]

    def _steps(self, given: Tensors, states: Tensor) -> Tensor:
        best, play = (self.policy.everyone(given[name], states) for name in ("best", "play"))
        play, within = clip(self.grid, play), clip(self.grid, best)
        free = tf.cast(tf.equal(best, within) | tf.not_equal(within, play), tf.float32)
        steps = free * (best - play)
        means = (tf.reduce_mean(values[:, 1:], 1) for values in (steps, free))
        return tf.concat([steps[:, 0], *means], 1)

    def _slopes(
        self, given: Tensors, states: Tensor, noise: Tensor, masses: Tensor, own: Tensor
    ) -> Tensor:
        grid, dynamics, nodes = self.grid, Dynamics(self.grid), masses.shape[1]
        step, first = given["step"], np.arange(grid.players) == 0

        def repeated(values: Tensor) -> Tensor:
            wide = tf.broadcast_to(values[:, None], [own.shape[0], nodes, *values.shape[1:]])
            return tf.reshape(wide, [-1, *values.shape[1:]])

        def final() -> Tensor:
            end = tf.identity(following)
            with tf.GradientTape() as inner:
                inner.watch(end)
                cost = dynamics.terminal(end)[:, :1]
            slope = inner.gradient(cost, end, unconnected_gradients="zero")
            return tf.reshape(tf.where(tf.math.is_finite(cost), slope, np.nan), following.shape)

        with tf.GradientTape() as tape:
            tape.watch([states, own])
            moving = clip(grid, self.policy.everyone(given["play"], states))
            others = tf.stop_gradient(moving)
            if self._reactive:
                others += given["reaction"] * (moving - others)
            play = tf.where(first[:, None], own[:, None], others + given["nudge"])
            noise = tf.reshape(noise, [-1, grid.step_noises])
            following, costs = dynamics.advance(step, repeated(states), repeated(play), noise)
            cost = costs[:, :1]
        later = tf.cond(
            step == grid.steps - 1,
            final,
            lambda: costate(grid, given["later"], 0, following),
        )
        masses = tf.reshape(masses, [-1, 1])
        in_state, in_own = tape.gradient(
            [following, cost], [states, own], [later * masses, masses], unconnected_gradients="zero"
        )
        slopes = tf.concat([in_own, in_state[:, : (1 + self.rivals) * self.policy.size]], 1)
        total = tf.reshape(cost + tf.reduce_sum(later, 1, keepdims=True), [-1, nodes])
        return tf.where(tf.math.is_finite(tf.reduce_sum(total, 1, keepdims=True)), slopes, np.nan)
