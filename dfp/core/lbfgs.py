"""Minimises many small functions at once: one for each player and path."""

from collections.abc import Callable

import numpy as np

from dfp.arrays import Array

# From controls `[n, rows, P]` to each player's and path's value `[n, 1, P]` and gradient.
Objective = Callable[[Array], tuple[Array, Array]]


def minimise(
    objective: Objective,
    x: Array,
    low: Array,
    high: Array,
    metric: Array | None,
    level: Array,
    iterations: int,
    # Past steps behind the inverse Hessian. SciPy's L-BFGS-B keeps 10.
    memory: int = 8,
) -> tuple[Array, Array]:
    """Projected L-BFGS, run on every player's and path's problem at once.

    ``metric`` is a guess of the inverse Hessian. Without one, the first step has unit size, and a
    multiple of the identity is fitted to each later one. Returns the points, and each minimum less
    the decrease still predicted, or minus infinity if that is not small beside ``level - minimum``.
    """
    # Single precision cannot tell apart values closer than this.
    precision = 3e-7 * np.abs(level).mean(2, keepdims=True) + np.finfo(np.float32).tiny
    x = x.astype(np.float64)
    value, gradient = objective(x)
    length = np.ones_like(value)
    pairs = list[tuple[Array, Array, Array]]()
    scale = 1 / np.sqrt(np.mean(gradient**2, 1, keepdims=True) + np.finfo(float).tiny)

    def guess(vector: Array) -> Array:
        return scale * vector if metric is None else metric @ vector

    for _ in range(iterations):
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        direction = free * _inverse_hessian(free * -gradient, pairs, guess)
        left = (
            np.maximum(-dot(gradient, direction), dot(free * gradient, guess(free * gradient))) / 2
        )
        allowed = precision + 1e-3 * np.abs(level - value)
        going = ~(left <= allowed) & (length > 1e-8) & np.isfinite(value)
        if not going.any():
            break
        trial = np.clip(x + going * length * direction, low, high)
        new_value, new_gradient = objective(trial)
        move = trial - x
        turn = new_gradient - gradient
        # Near the minimum, rounding hides the decrease; a shrinking slope then vouches for it.
        flatter = (new_value <= value + 10 * precision) & (
            np.abs(dot(move, new_gradient)) < -0.9 * dot(move, gradient)
        )
        # So does it hide the last little way to a bound.
        arrives = ((trial != x) & ((trial <= low) | (trial >= high))).any(1, keepdims=True)
        flatter |= arrives & (new_value <= value + precision)
        good = going & ((new_value < value) | flatter) & np.isfinite(dot(turn, turn))
        move = np.where(good, move, 0)
        turn = np.where(good, turn * free, 0)
        bend = dot(move, turn)
        scale = np.where(bend > 0, bend / dot(turn, turn), scale)
        pairs = [*pairs[1 - memory :], (move, turn, np.where(bend > 0, 1 / bend, 0))]
        x = x + move
        value = np.where(good, new_value, value)
        gradient = np.where(good, new_gradient, gradient)
        longer = np.where(bend > 0, np.minimum(1, 4 * length), 4 * length)
        length = np.where(good, longer, np.where(going, length / 4, length))
    return x, np.where(left <= 10 * allowed, value - left, -np.inf)


def dot(left: Array, right: Array) -> Array:
    """``[n, 1, P]``, for two arrays ``[n, rows, P]``."""
    return np.einsum("nrp,nrp->np", left, right)[:, None]


def _inverse_hessian(
    vector: Array, pairs: list[tuple[Array, Array, Array]], guess: Callable[[Array], Array]
) -> Array:
    """The two-loop recursion of L-BFGS."""
    shares = []
    for move, turn, weight in reversed(pairs):
        shares.append(weight * dot(move, vector))
        vector = vector - shares[-1] * turn
    vector = guess(vector)
    for (move, turn, weight), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - weight * dot(turn, vector)) * move
    return vector
