"""The Euler scheme on flat arrays. It only reshapes: `Rcost` and `Tcost` do the work."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.layers import Rcost, Tcost
from dfp.problem.grid import Grid

Reaction = Callable[[Tensor, Tensor], Tensor]
"""Everyone's controls ``[P, N, k]``, given the step and the states ``[P, D]``."""


class Trajectories(NamedTuple):
    """States ``[P, steps + 1, D]``, controls ``[P, steps, N, k]`` and costs ``[P, N]``."""

    states: Array
    controls: Array
    costs: Array


class Dynamics:
    """A game's step and terminal cost, for states ``[P, D]``. Costs are ``[P, N]``."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._rcost, self._tcost = Rcost(grid.game, grid.dt), Tcost(grid.game)

    def advance(
        self, step: Tensor, states: Tensor, play: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next states and the step's costs, under play ``[P, N, k]`` and noise ``[P, M]``."""
        grid = self.grid
        time = tf.cast(tf.cast(step, tf.float64) * grid.dt, tf.float32)
        noise = tf.reshape(noise, [-1, *grid.game.noise_shape])
        following, costs = self._rcost(user_states(grid, states), play, noise, time=time)
        return tf.reshape(following, [-1, grid.state_size]), costs

    def terminal(self, states: Tensor) -> Tensor:
        return self._tcost(user_states(self.grid, states))


def user_states(grid: Grid, states: Tensor) -> Tensor:
    """Flat states, in the shape that the user's functions take."""
    return tf.reshape(states, [-1, *grid.game.x0.shape])


def clip(grid: Grid, controls: Tensor) -> Tensor:
    """Controls ``[..., N, k]``, within the game's bounds."""
    if not grid.bounded:
        return controls
    return tf.minimum(tf.maximum(controls, grid.limits[0]), grid.limits[1])


def roll_out(grid: Grid, noise: Array, react: Reaction, start: Array | None = None) -> Trajectories:
    """Run the Euler scheme with everyone playing ``react``, from ``start`` or else from x0."""
    dynamics = Dynamics(grid)
    start = grid.start if start is None else start
    state = tf.broadcast_to(tf.constant(start, tf.float32), [len(noise), grid.state_size])
    states, controls, cost = [state], [], 0.0
    for step in range(grid.steps):
        controls.append(react(step, state))
        state, running = dynamics.advance(step, state, controls[-1], noise[:, step])
        states.append(state)
        cost += running
    cost += dynamics.terminal(state)
    return Trajectories(np.stack(states, 1), np.stack(controls, 1), np.array(cost))


def scan(grid: Grid, noise: Tensor, react: Reaction) -> tuple[Tensor, Tensor, Tensor]:
    """`roll_out` from x0 as one loop, which can be compiled."""
    dynamics, paths = Dynamics(grid), noise.shape[0]
    noise, start = tf.transpose(noise, [1, 0, 2]), tf.tile(grid.start[None], [paths, 1])

    def advance(last: tuple[Tensor, ...], step: Tensor) -> tuple[Tensor, ...]:
        play = tf.ensure_shape(react(step, last[0]), last[1].shape)
        states, costs = dynamics.advance(step, last[0], play, noise[step])
        return states, play, last[2] + costs

    first = start, tf.zeros([paths, *grid.play_shape[1:]]), tf.zeros([paths, grid.players])
    states, controls, costs = tf.scan(advance, tf.range(grid.steps), first)
    return (
        tf.transpose(tf.concat([start[None], states], 0), [1, 0, 2]),
        tf.transpose(controls, [1, 0, 2, 3]),
        costs[-1] + dynamics.terminal(states[-1]),
    )


def replay(grid: Grid, noise: Array, controls: Array) -> Trajectories:
    """Run the Euler scheme under given ``controls`` ``[P, steps, N, k]``."""
    return roll_out(grid, noise, lambda step, _: controls[:, step])
