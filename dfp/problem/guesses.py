"""Constant controls from which a solver may start."""

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.problem.base import BaseGame
from dfp.problem.functions import functions

# The sizes of first guesses, beside the initial state's, in the order in which they are tried.
LEVELS = 10.0 ** np.r_[-2:-10:-1, -1:4]


def constant_guesses(game: BaseGame) -> Array:
    """``[G, K]``: the controls nearest to zero, and then ever other moves inward from there."""
    low, high = first_limits(game)
    nearest = np.clip(0, low, high)
    size = np.abs(game.x0).max() or 1.0
    moves = LEVELS[:, None] * np.minimum(size, high - low)
    up = np.where(nearest < high, 1, -1)
    down = np.where(nearest > low, -1, 1)
    return np.clip(nearest + np.vstack([0 * nearest, up * moves, down * moves]), low, high)


def first_limits(game: BaseGame) -> Array:
    """``[2, K]``: the bounds at x0."""
    if not game.moving_bounds:
        return game.control_limits
    point = 0.0, game.x0[None], np.zeros((1, *game.control_shape))
    both = functions(game)["bounds"](*(tf.constant(v, tf.float64) for v in point))
    return np.reshape(np.split(both.numpy(), 2, -1), (2, -1))
