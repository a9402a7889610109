"""The Euler scheme in single precision. It only reshapes: `Rcost` and `Tcost` do the work."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.cost_layers import Rcost, Tcost
from dfp.core.paths import Paths
from dfp.problem.base import BaseGame
from dfp.problem.functions import functions
from dfp.problem.grid import Grid

# Everyone's controls `[P, K]`, given the step and the states `[P, D]`.
Reaction = Callable[[Tensor, Tensor], Tensor]

# The same for NumPy arrays.
Act = Callable[[int, Array], Array]


class Dynamics:
    """A game's step and terminal cost, for states ``[P, D]``. Costs are ``[P, N]``."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        # Keras would number them, and graphs that differ in a name are compiled twice.
        self._rcost = Rcost(grid.game, grid.dt, name="rcost")
        self._tcost = Tcost(grid.game, name="tcost")

    def advance(
        self, step: Tensor, states: Tensor, play: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next states and the step's costs, under play ``[P, K]`` and noise ``[P, M]``."""
        grid = self.grid
        noise = tf.reshape(grid.increments(noise), [noise.shape[0] or -1, *grid.game.noise_shape])
        following, costs = self._rcost(
            user_states(grid, states), user_controls(grid, play), noise, time=time_at(grid, step)
        )
        return tf.reshape(following, [-1, grid.state_size]), costs

    def branches(
        self, step: Tensor, states: Tensor, play: Tensor, noises: list[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """`advance` under each of some ``noises``. A drift is evaluated only once."""
        grid = self.grid
        first, costs = self.advance(step, states, play, noises[0])
        if grid.game.transition:
            return [first, *(self.advance(step, states, play, w)[0] for w in noises[1:])], costs
        point = time_at(grid, step), user_states(grid, states), user_controls(grid, play)
        changes = [tf.reshape(w - noises[0], [-1, *grid.game.noise_shape]) for w in noises[1:]]
        others = self._rcost.shaken(point, changes, [user_states(grid, first)] * len(changes))
        return [first, *(tf.reshape(each, [-1, grid.state_size]) for each in others)], costs

    def terminal(self, states: Tensor) -> Tensor:
        return self._tcost(user_states(self.grid, states))


def time_at(grid: Grid, step: Tensor) -> Tensor:
    """The t of a step."""
    return tf.gather(grid.clock.astype(np.float32), step)


def user_states(grid: Grid, states: Tensor) -> Tensor:
    """Flat states, in the shape that the user's functions take."""
    return tf.reshape(states, [-1, *grid.game.x0.shape])


def user_controls(grid: Grid, play: Tensor) -> Tensor:
    """The same for controls."""
    return tf.reshape(play, [-1, *grid.game.control_shape])


def side_by_side(grid: Grid, play: Tensor) -> Tensor:
    """`Grid.side_by_side`, for a tensor ``[P, N, k]``."""
    flat = tf.reshape(play, [-1, grid.players * grid.control_dim])
    if not grid.padded:
        return flat
    # Slices, since XLA makes a gather's gradient a slow scatter.
    places = zip(range(0, flat.shape[1], grid.control_dim), grid.game.control_dims, strict=True)
    return tf.concat([flat[:, start : start + size] for start, size in places], 1)


def owned_play(grid: Grid, play: Tensor) -> Tensor:
    """Its inverse."""
    if grid.padded:
        parts = tf.split(play, list(grid.game.control_dims), axis=1)
        play = tf.concat(
            [tf.pad(p, [[0, 0], [0, grid.control_dim - p.shape[1]]]) for p in parts], 1
        )
    return tf.reshape(play, [-1, grid.players, grid.control_dim])


def clip(grid: Grid, controls: Tensor) -> Tensor:
    """Controls ``[..., N, k]``, within the game's bounds."""
    if not grid.bounded:
        return controls
    low, high = (tf.cast(side, controls.dtype) for side in grid.limits)
    return tf.minimum(tf.maximum(controls, low), high)


def within_moving_bounds(game: BaseGame, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    """The controls, clipped. All are in the user's shapes."""
    low, high = tf.split(functions(game)["bounds"](tf.cast(t, a.dtype), x, a), 2, -1)
    return tf.minimum(tf.maximum(a, low), high)


def bounded(grid: Grid, react: Reaction) -> Reaction:
    """``react``, within any bounds that move with the state."""

    def clipped(step: Tensor, states: Tensor) -> Tensor:
        play = tf.zeros_like(states[:, :1]) + react(step, states)
        point = tf.gather(grid.clock, step), user_states(grid, states), user_controls(grid, play)
        return tf.reshape(within_moving_bounds(grid.game, *point), [-1, len(grid.slots)])

    return clipped if grid.game.moving_bounds else react


def on_arrays(grid: Grid, react: Reaction) -> Act:
    """``react``, as a function of NumPy arrays in double precision."""

    def act(step: int, x: Array) -> Array:
        play = react(grid.horizon.policy_step(step), tf.constant(x, tf.float32))
        return np.broadcast_to(play, (len(x), len(grid.slots))).astype(float)

    return act


def simulate(grid: Grid, noise: Array, react: Reaction, start: Array | None = None) -> Paths:
    """Run the Euler scheme with everyone playing ``react``, from ``start`` if that is given."""
    parts = scan(grid, tf.constant(noise, tf.float32), react, start)
    return Paths.of(*(part.numpy() for part in parts))


def scan(
    grid: Grid, noise: Tensor, react: Reaction, start: Array | None = None
) -> tuple[Tensor, ...]:
    """`simulate` on tensors, as one loop that can be compiled."""
    dynamics = Dynamics(grid)
    paths = noise.shape[0]
    start = tf.convert_to_tensor(grid.starts(noise) if start is None else start, tf.float32)
    noise = tf.transpose(noise, [1, 0, 2])

    def advance(last: tuple[Tensor, ...], step: Tensor) -> tuple[Tensor, ...]:
        play = tf.ensure_shape(react(step, last[0]), last[1].shape)
        states, costs = dynamics.advance(step, last[0], play, noise[step])
        return states, play, last[2] + costs

    first = start, tf.zeros([paths, len(grid.slots)]), tf.zeros([paths, grid.players])
    states, controls, costs = tf.scan(advance, tf.range(grid.steps), first)
    return (
        tf.concat([start[None], states], 0),
        controls,
        costs[-1] + dynamics.terminal(states[-1]),
    )


def replay(grid: Grid, noise: Array, controls: Array) -> Paths:
    """Run the Euler scheme under given ``controls`` ``[steps, P, K]``."""
    return simulate(grid, noise, lambda step, _: controls[step])
