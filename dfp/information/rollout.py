"""Each player's deviation from the belief, and its gradient, in one rollout.

The n deviations are folded into the path axis, so the game's functions see ``n * P`` paths.
The gradient is the adjoint recursion, which stores only the states and recomputes each step.
"""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from dfp.arrays import Tensor, Tensors
from dfp.policies.simulation import Dynamics
from dfp.problem.grid import Grid

Act = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From the step and the states ``[n, P, D]`` to the deviating players' unclipped controls
``[n, P, k]`` and the belief about everyone's ``[n or 1, P, N, k]``."""


def deviate(
    grid: Grid, players: Tensor, act: Act, start: Tensor, noise: Tensor, nudge: Tensor = None
) -> Tensors:
    """Roll out one deviation for each of ``players`` from the states ``start`` ``[P, D]``.

    Returns each player's ``cost`` ``[n, P]``; her ``controls``, and the ``gradient`` of her cost
    with respect to them, both ``[n, steps, k, P]``; and the ``states`` ``[n, steps, P, D]``.
    A ``nudge`` ``[n, steps, k, P]`` is added to the controls, within the bounds.
    """
    steps, dynamics = grid.steps, Dynamics(grid)
    count, paths = players.shape[0], noise.shape[0]
    own = tf.equal(players[:, None], tf.range(grid.players))[:, None]
    low, high = (tf.gather(side, players)[:, None] for side in grid.limits)
    nudge = None if nudge is None else tf.transpose(nudge, [1, 0, 3, 2])

    def fold(values: Tensor, rank: int = 1) -> Tensor:
        each = values.shape[-rank:]
        return tf.reshape(tf.broadcast_to(values, [count, paths, *each]), [count * paths, *each])

    def mine(costs: Tensor) -> Tensor:
        return tf.reduce_sum(tf.where(own, tf.reshape(costs, [count, paths, -1]), 0.0), axis=2)

    def clip(control: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(control, low), high) if grid.bounded else control

    def advance(step: Tensor, state: Tensor, zero: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        control, belief = act(step, tf.reshape(state, [count, paths, grid.state_size]))
        control = clip(control)
        if nudge is not None:
            moved = tf.stop_gradient(clip(control + nudge[step]))
            control = moved + (control - tf.stop_gradient(control))
        play = fold(tf.where(own[..., None], (control + zero)[:, :, None], belief), rank=2)
        state, cost = dynamics.advance(step, state, play, fold(at_step(noise, step)))
        return state, mine(cost), control

    def forward(step: Tensor, state: Tensor, total: Tensor, states: Any, controls: Any) -> Any:
        following, cost, control = advance(step, state, zero)
        records = states.write(step, state), controls.write(step, control)
        return step + 1, following, total + cost, *records

    def backward(step: Tensor, adjoint: Tensor, gradients: Any) -> Any:
        state, probe = states[step], tf.identity(zero)
        with tf.GradientTape() as tape:
            tape.watch([state, probe])
            following, cost, _ = advance(step, state, probe)
        adjoint, gradient = _pull(tape, [following, cost], [state, probe], [adjoint, ones])
        return step - 1, adjoint, gradients.write(step, gradient)

    def record(like: Tensor) -> Any:
        return tf.TensorArray(tf.float32, steps, element_shape=like.shape)

    def by_player(values: Any) -> Tensor:
        return tf.transpose(tf.ensure_shape(values.stack(), [steps, *zero.shape]), [1, 0, 3, 2])

    zero, state = tf.zeros([count, paths, grid.control_dim]), fold(start)
    ones = tf.ones([count, paths])
    initial = (0, state, 0 * ones, record(state), record(zero))
    _, state, total, states, controls = tf.while_loop(lambda s, *_: s < steps, forward, initial)
    states = tf.ensure_shape(states.stack(), [steps, *state.shape])
    with tf.GradientTape() as tape:
        tape.watch(state)
        final = mine(dynamics.terminal(state))
    (adjoint,) = _pull(tape, [final], [state], [ones])
    gradients = tf.while_loop(lambda s, *_: s >= 0, backward, (steps - 1, adjoint, record(zero)))[2]
    return {
        "cost": total + final,
        "controls": by_player(controls),
        "gradient": by_player(gradients),
        "states": tf.transpose(tf.reshape(states, [steps, count, paths, -1]), [1, 0, 2, 3]),
    }


def at_step(values: Tensor, step: Tensor) -> Tensor:
    """``values[:, step]``. XLA slices a matrix much faster than it transposes small axes."""
    paths, _, *each = values.shape
    size = math.prod(each)
    flat = tf.slice(tf.reshape(values, [paths, -1]), [0, step * size], [paths, size])
    return tf.reshape(flat, [paths, *each])


def _pull(tape: Any, outputs: list[Tensor], inputs: list[Tensor], seeds: list[Tensor]) -> Any:
    gradients = tape.gradient(outputs, inputs, seeds, unconnected_gradients="zero")
    return [
        tf.ensure_shape(tf.convert_to_tensor(gradient), source.shape)
        for gradient, source in zip(gradients, inputs, strict=True)
    ]
