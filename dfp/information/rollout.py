"""Each player's deviation from the belief, and its gradient, in one rollout.

With F the Euler step and c its cost, the adjoint p and the gradient g in her control a are::

    p_k = d(c_k + p_k+1 . F_k) / dx,    g_k = d(c_k + p_k+1 . F_k) / da

Only the states are stored, and each step is computed again on the way back. The n deviations are
folded into the path axis, so the game's functions see ``n * P`` paths.
"""

import math
from collections.abc import Callable
from typing import Any

import tensorflow as tf

from dfp.arrays import Tensor, Tensors
from dfp.core.rollout import Dynamics, clip, side_by_side
from dfp.problem.grid import Grid

# From the step and the states `[n, P, D]` to the deviating players' unclipped controls `[n, P, k]`
# and the belief about everyone's `[n or 1, P, N, k]`.
Deviation = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
# From a step and states `[n, R, D]` to a guess of each player's cost-to-go's gradient there.
Costate = Callable[[Tensor, Tensor], Tensor]


def deviate(
    grid: Grid,
    players: Tensor,
    act: Deviation,
    batch: Tensors,
    costate: Costate | None = None,
    # Derivatives in a state of zero are taken here. Single precision still holds its square.
    beside_zero: float = 1e-15,
) -> Tensors:
    """Roll out one deviation for each of ``players`` on the batch's ``noise``.

    Returns each player's ``cost`` ``[n, P]``; her ``controls``, and the ``gradient`` of her cost
    with respect to them, both ``[n, steps, k, P]``; and the ``states`` ``[n, steps, P, D]``.
    The batch may hold a ``start`` ``[P, D]``, a ``nudge`` ``[n, steps, k, P]`` to her controls and
    a ``shift`` ``[P, steps, N, k]`` to her rivals'. Both keep within the bounds.

    With a ``costate``, its value at each next state is swapped for its mean over the batch's
    ``nodes`` ``[P, steps, Q, M]``, weighted by ``node_weights`` ``[P, steps, Q]``. That leaves the
    gradient's mean given the past as it is, and removes the noise that the costate explains.
    The result then has the ``adjoints`` too, in the shape of the states.
    """
    steps = grid.steps
    dynamics = Dynamics(grid)
    noise = batch["noise"]
    count = players.shape[0]
    paths = noise.shape[0]
    size = grid.state_size
    own = tf.equal(players[:, None], tf.range(grid.players))[:, None]
    low, high = (tf.gather(side, players)[:, None] for side in grid.limits)
    nudge = tf.transpose(batch["nudge"], [1, 0, 3, 2]) if "nudge" in batch else None

    def fold(values: Tensor, rank: int = 1) -> Tensor:
        each = values.shape[-rank:]
        return tf.reshape(tf.broadcast_to(values, [count, paths, *each]), [count * paths, *each])

    def mine(costs: Tensor) -> Tensor:
        return tf.reduce_sum(tf.where(own, tf.reshape(costs, [count, -1, grid.players]), 0.0), 2)

    def within(control: Tensor) -> Tensor:
        return tf.minimum(tf.maximum(control, low), high) if grid.bounded else control

    def choose(step: Tensor, state: Tensor, zero: Tensor) -> tuple[Tensor, Tensor]:
        control, belief = act(step, tf.reshape(state, [count, paths, size]))
        control = within(control)
        if nudge is not None:
            moved = tf.stop_gradient(within(control + nudge[step]))
            control = moved + (control - tf.stop_gradient(control))
        if "shift" in batch:
            belief = clip(grid, belief + at_step(batch["shift"], step))
        play = fold(tf.where(own[..., None], (control + zero)[:, :, None], belief), rank=2)
        return side_by_side(grid, play), control

    def advance(step: Tensor, state: Tensor, play: Tensor) -> tuple[Tensor, Tensor]:
        state, cost = dynamics.advance(step, state, play, fold(at_step(noise, step)))
        return state, mine(cost)

    def end(state: Tensor) -> tuple[Tensor, Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(state)
            cost = mine(dynamics.terminal(state))
        return cost, _pull(tape, [cost], [state], [tf.ones_like(cost)])[0]

    def branch(step: Tensor, state: Tensor, play: Tensor) -> Tensor:
        nodes = fold(at_step(batch["nodes"], step), rank=2)
        state, play = (_repeat(values, nodes.shape[1]) for values in (state, play))
        return dynamics.advance(step, state, play, tf.reshape(nodes, [-1, grid.step_noises]))[0]

    def guess(step: Tensor, states: Tensor) -> Tensor:
        def fitted() -> Tensor:
            assert costate is not None
            return tf.reshape(costate(step, tf.reshape(states, [count, -1, size])), states.shape)

        values = tf.cond(step < steps, fitted, lambda: end(tf.identity(states))[1])
        return tf.where(tf.math.is_finite(values), values, 0.0)

    def forward(step: Tensor, state: Tensor, total: Tensor, states: Any, controls: Any) -> Any:
        play, control = choose(step, state, zero)
        following, cost = advance(step, state, play)
        records = states.write(step, state), controls.write(step, control)
        return step + 1, following, total + cost, *records

    def backward(step: Tensor, adjoint: Tensor, gradients: Any, *adjoints: Any) -> Any:
        # At exactly zero, the derivative of a norm is NaN even where that of the whole is not.
        state = states[step]
        probe = tf.identity(zero)
        state = tf.where(state == 0, beside_zero, state)
        with tf.GradientTape() as tape:
            tape.watch([state, probe])
            play = choose(step, state, probe)[0]
            outputs = list(advance(step, state, play))
            seeds = [adjoint, ones]
            if costate:
                outputs.append(branch(step, state, play))
        if costate:
            node_weights = tf.reshape(fold(at_step(batch["node_weights"], step)), [-1, 1])
            seeds[0] -= guess(step + 1, outputs[0])
            seeds.append(node_weights * guess(step + 1, outputs[2]))
        adjoint, gradient = _pull(tape, outputs, [state, probe], seeds)
        records = gradients.write(step, gradient), *(a.write(step, adjoint) for a in adjoints)
        return step - 1, adjoint, *records

    def record(like: Tensor) -> Any:
        return tf.TensorArray(tf.float32, steps, element_shape=like.shape)

    def by_player(values: Any) -> Tensor:
        return tf.transpose(tf.ensure_shape(values.stack(), [steps, *zero.shape]), [1, 0, 3, 2])

    def unfold(values: Tensor) -> Tensor:
        return tf.transpose(tf.reshape(values, [steps, count, paths, size]), [1, 0, 2, 3])

    zero = tf.zeros([count, paths, grid.control_dim])
    ones = tf.ones([count, paths])
    state = fold(batch["start"] if "start" in batch else tf.convert_to_tensor(grid.starts(noise)))
    initial = (0, state, 0 * ones, record(state), record(zero))
    _, state, total, states, controls = tf.while_loop(lambda s, *_: s < steps, forward, initial)
    states = tf.ensure_shape(states.stack(), [steps, *state.shape])
    final, adjoint = end(state)
    last = (steps - 1, adjoint, record(zero), *([record(state)] if costate else []))
    _, _, gradients, *adjoints = tf.while_loop(lambda s, *_: s >= 0, backward, last)
    return {
        "cost": total + final,
        "controls": by_player(controls),
        "gradient": by_player(gradients),
        "states": unfold(states),
    } | ({"adjoints": unfold(adjoints[0].stack())} if costate else {})


def _repeat(values: Tensor, times: int) -> Tensor:
    """`tf.repeat` along the first axis, with a gradient that XLA can compile."""
    rows, *each = values.shape
    return tf.reshape(tf.broadcast_to(values[:, None], [rows, times, *each]), [-1, *each])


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
