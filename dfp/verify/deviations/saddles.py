"""Looks for gains that a gradient does not show: off a saddle, and in another valley of the cost.

Curvature and search only propose a change in a player's own controls. Her cost decides.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.core import lbfgs
from dfp.tolerances import RESOLUTION, SIGNIFICANCE

# The `cost` and `gradient` on fixed paths, under a nudge `[n, steps, k, P or 1]`.
Respond = Callable[[Array], Arrays]


def nothing(shape: tuple[int, ...]) -> Arrays:
    """No ``push`` ``[n, steps, k]``, and no ``gain`` ``[n]``."""
    return {"push": np.zeros(shape, np.float32), "gain": np.zeros(shape[0])}


@dataclass(frozen=True)
class SaddleSearch:
    """Tries changes by calls of ``respond``."""

    respond: Respond

    # The steps tried along a direction, in units. Beyond one unit, only while the gain grows.
    lengths = 2.0 ** np.arange(-5, 9)
    # The longest of them before training has come to rest, since training can go further by itself.
    near = 8
    # Players take different shares of their steps, from this up. Equal ones could keep a symmetry.
    least_share = 0.4
    # A search starts from random cubics in time, which can swerve one way and then the other.
    degrees = 4
    # Their size is within this factor of the controls', either way.
    spread = 3
    # Steps of L-BFGS. They need only show that a minimum is lower, and training then descends to
    # it.
    iterations = 40
    # The best results on single paths, which are then tried on all paths.
    candidates = 3
    # Another minimum must lower the cost by this share, which an error of about 1% in the controls
    # would not.
    worth = 2e-4

    def step_off(self, directions: Array, draws: Array, far: bool) -> Arrays:
        """Each player's push along her direction, if her cost curves down in it.

        ``draws`` ``[n]`` are uniform on [0, 1]. A player whose cost still falls at the longest
        step, which is longer with ``far``, has a gain but no push.
        """
        if not directions.any():
            return nothing(directions.shape)

        def costs(length: float) -> Array:
            return self.respond(length * directions[..., None])["cost"].astype(np.float64)

        base = costs(0.0)
        best, step = np.zeros((2, len(directions)))
        concave = np.zeros(len(best), bool)
        rising = np.ones(len(best), bool)
        for length in self.lengths[far | (self.lengths <= self.near)]:
            sides = costs(length), costs(-length)
            ahead, behind = (gains(base, side) for side in sides)
            if length <= 1:
                concave |= gains(base, (sides[0] + sides[1]) / 2) > 0
            better = rising & (np.maximum(ahead, behind) > best)
            step = np.where(better, np.where(ahead >= behind, length, -length), step)
            best = np.where(better, np.maximum(ahead, behind), best)
            if length >= 1 and not (rising := better & concave).any():
                break
        step *= (concave & ~rising) * (self.least_share + (1 - self.least_share) * draws)
        return {
            "push": (step[:, None, None] * directions).astype(np.float32),
            "gain": concave * best,
        }

    def search(
        self, scales: Arrays, limits: tuple[Array, Array], rng: np.random.Generator
    ) -> Arrays:
        """Each player's push over a ridge of her cost, from a start of its own on each path.

        ``limits`` are her bounds ``[n, k]``. A cost that seems convex is not searched.
        """
        count, steps, k = shape = scales["curvature"].shape
        base = self.respond(np.zeros((*shape, 1)))
        paths = base["cost"].shape[1]
        bend = scales["curvature"].mean(1, np.float64)
        reach = np.sqrt((bend * scales["size"] ** 2).max(1, keepdims=True) / bend)
        terms = rng.standard_normal((self.degrees, k * paths)) * (
            rng.random((self.degrees, k * paths)) < 0.5
        )
        curves = (
            np.polynomial.legendre.legvander(np.linspace(-1, 1, steps), self.degrees - 1) @ terms
        )
        curves = curves.reshape(steps, k, paths) * self.spread ** rng.uniform(-1, 1, paths)
        low, high = (_rows(side[:, None, :, None] - base["controls"]) for side in limits)
        start = np.clip(_rows(reach[:, None, :, None] * curves), low, high)

        def objective(nudge: Array) -> tuple[Array, Array]:
            result = self.respond(nudge.reshape(*shape, -1))
            return result["cost"][:, None].astype(np.float64), _rows(result["gradient"])

        level = base["cost"][:, None].astype(np.float64)
        inverse = scales["inverse_root"].astype(float)
        slopes = np.stack([lbfgs.dot(objective(start * s)[1], start) for s in (0.25, 0.5, 1)])
        if not (np.diff(slopes, axis=0) < -self.worth * np.abs(level).mean(2, keepdims=True)).any():
            return nothing(shape)
        ends = lbfgs.minimise(
            objective, start, low, high, inverse @ inverse.mT, level, self.iterations
        )[0]
        falls = np.nan_to_num(level - objective(ends)[0], nan=-np.inf)
        found = nothing(shape)
        for rank in np.argsort(-falls[:, 0], 1).T[: self.candidates]:
            push = ends[np.arange(count), :, rank].reshape(*shape, 1)
            gain = gains(base["cost"], self.respond(push)["cost"], self.worth)
            ridge = np.any(
                [gains(self.respond(s * push)["cost"], base["cost"]) for s in (0.2, 0.5)], 0
            )
            better = ridge & (gain > found["gain"])
            found["push"][better] = push[better, ..., 0]
            found["gain"][better] = gain[better]
        return found


def gains(before: Array, after: Array, least: float = RESOLUTION) -> Array:
    """``[n]``: the fall in the mean of costs ``[n, P]`` where it is real, and zero elsewhere."""
    falls = before.astype(np.float64) - after
    mean = falls.mean(1)
    error = falls.std(1) / falls.shape[1] ** 0.5
    real = np.isfinite(mean) & (mean > SIGNIFICANCE * error + least * np.abs(before).mean(1))
    return np.where(real, mean, 0.0)


def _rows(values: Array) -> Array:
    return values.reshape(len(values), -1, values.shape[-1])
