"""Looks for gains that a gradient does not show: off a saddle, and in another valley of the cost.

Curvature and search only propose a change in a player's own controls. Her cost decides.
"""

from collections.abc import Callable

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.core import lbfgs
from dfp.tolerances import RESOLUTION, SIGNIFICANCE

LENGTHS = 2.0 ** np.arange(-5, 9)
"""The steps tried along a direction, in units. Beyond one unit, only while the gain grows."""
NEAR = 8
"""The longest of them before training has come to rest, since training can go further by itself."""
LEAST_SHARE = 0.4
"""Players take different shares of their steps, from this up. Equal ones could keep a symmetry."""
DEGREES = 4
"""A search starts from random cubics in time, which can swerve one way and then the other."""
SPREAD = 3
"""Their size is within this factor of the controls', either way."""
ITERATIONS = 40
"""Steps of L-BFGS. They need only show that a minimum is lower, and training then descends to
it."""
CANDIDATES = 3
"""The best results on single paths, which are then tried on all paths."""
WORTH = 2e-4
"""Another minimum must lower the cost by this share, which an error of about 1% in the controls
would not."""

Respond = Callable[[Array], Arrays]
"""The ``cost`` and ``gradient`` on fixed paths, under a nudge ``[n, steps, k, P or 1]``."""


def nothing(shape: tuple[int, ...]) -> Arrays:
    """No ``push`` ``[n, steps, k]``, and no ``gain`` ``[n]``."""
    return {"push": np.zeros(shape, np.float32), "gain": np.zeros(shape[0])}


def step_off(respond: Respond, directions: Array, draws: Array, far: bool) -> Arrays:
    """Each player's push along her direction, if her cost curves down in it.

    ``draws`` ``[n]`` are uniform on [0, 1]. A player whose cost still falls at the longest step,
    which is longer with ``far``, has a gain but no push.
    """
    if not directions.any():
        return nothing(directions.shape)

    def costs(length: float) -> Array:
        return respond(length * directions[..., None])["cost"].astype(np.float64)

    base, (best, step) = costs(0.0), np.zeros((2, len(directions)))
    concave, rising = np.zeros(len(best), bool), np.ones(len(best), bool)
    for length in LENGTHS[far | (LENGTHS <= NEAR)]:
        sides = costs(length), costs(-length)
        ahead, behind = (gains(base, side) for side in sides)
        if length <= 1:
            concave |= gains(base, (sides[0] + sides[1]) / 2) > 0
        better = rising & (np.maximum(ahead, behind) > best)
        step = np.where(better, np.where(ahead >= behind, length, -length), step)
        best = np.where(better, np.maximum(ahead, behind), best)
        if length >= 1 and not (rising := better & concave).any():
            break
    step *= (concave & ~rising) * (LEAST_SHARE + (1 - LEAST_SHARE) * draws)
    return {"push": (step[:, None, None] * directions).astype(np.float32), "gain": concave * best}


def search(
    respond: Respond, scales: Arrays, limits: tuple[Array, Array], rng: np.random.Generator
) -> Arrays:
    """Each player's push over a ridge of her cost, from a start of its own on each path.

    ``limits`` are her bounds ``[n, k]``. A cost that seems convex is not searched.
    """
    count, steps, k = shape = scales["curvature"].shape
    base = respond(np.zeros((*shape, 1)))
    paths, bend = base["cost"].shape[1], scales["curvature"].mean(1, np.float64)
    reach = np.sqrt((bend * scales["size"] ** 2).max(1, keepdims=True) / bend)
    terms = rng.standard_normal((DEGREES, k * paths)) * (rng.random((DEGREES, k * paths)) < 0.5)
    curves = np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), DEGREES - 1) @ terms
    curves = curves.reshape(steps, k, paths) * SPREAD ** rng.uniform(-1, 1, paths)
    low, high = (_rows(side[:, None, :, None] - base["controls"]) for side in limits)
    start = np.clip(_rows(reach[:, None, :, None] * curves), low, high)

    def objective(nudge: Array) -> tuple[Array, Array]:
        result = respond(nudge.reshape(*shape, -1))
        return result["cost"][:, None].astype(np.float64), _rows(result["gradient"])

    level, inverse = base["cost"][:, None].astype(np.float64), scales["inverse_root"].astype(float)
    slopes = np.stack([lbfgs.dot(objective(start * s)[1], start) for s in (0.25, 0.5, 1)])
    if not (np.diff(slopes, axis=0) < -WORTH * np.abs(level).mean(2, keepdims=True)).any():
        return nothing(shape)
    ends = lbfgs.minimise(objective, start, low, high, inverse @ inverse.mT, level, ITERATIONS)[0]
    falls = np.nan_to_num(level - objective(ends)[0], nan=-np.inf)
    found = nothing(shape)
    for rank in np.argsort(-falls[:, 0], 1).T[:CANDIDATES]:
        push = ends[np.arange(count), :, rank].reshape(*shape, 1)
        gain = gains(base["cost"], respond(push)["cost"], WORTH)
        ridge = np.any([gains(respond(s * push)["cost"], base["cost"]) for s in (0.2, 0.5)], 0)
        better = ridge & (gain > found["gain"])
        found["push"][better], found["gain"][better] = push[better, ..., 0], gain[better]
    return found


def gains(before: Array, after: Array, least: float = RESOLUTION) -> Array:
    """``[n]``: the fall in the mean of costs ``[n, P]`` where it is real, and zero elsewhere."""
    falls = before.astype(np.float64) - after
    mean, error = falls.mean(1), falls.std(1) / falls.shape[1] ** 0.5
    real = np.isfinite(mean) & (mean > SIGNIFICANCE * error + least * np.abs(before).mean(1))
    return np.where(real, mean, 0.0)


def _rows(values: Array) -> Array:
    return values.reshape(len(values), -1, values.shape[-1])
