"""The cheap check that a player cannot still gain.

At a best response, the gradient of the cost with respect to each control has mean zero given the
past. The validation paths come in bundles that share their past up to one step and then branch.
Each half of a bundle estimates that conditional mean, independently, so the product of the two
estimates is unbiased for its square. No network is involved, so the check also sees what the
networks cannot represent. Branches come in antithetic pairs, which cancels linear noise exactly;
large bundles also flip the branching step alone, which helps when volatility is controlled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.problem.grid import Grid, Stream, generator


class Branching(NamedTuple):
    """The validation paths: the number of bundles, and of paths in each."""

    bundles: int
    size: int


@dataclass(frozen=True)
class Distance:
    """The worst player's relative distance from a best response.

    ``low`` lies three standard errors below it, and ``high`` two above.
    """

    low: float
    value: float
    high: float


def validation_noise(grid: Grid, branching: Branching, seed: int) -> Array:
    """The fixed validation paths, bundle after bundle. Bundle b branches at step b mod steps."""
    (bundles, size), shape = branching, (grid.steps, grid.step_noises)
    rng = generator(seed, Stream.VALIDATION)
    trunk = grid.noise(rng, bundles)[:, None, None]
    kin = 4 if size % 8 == 0 else 2
    branches = grid.noise(rng, bundles * size // kin).reshape(bundles, -1, 1, *shape)
    lead = np.arange(grid.steps) - (np.arange(bundles) % grid.steps)[:, None]
    lead = lead[:, None, None, :, None]
    now, later = np.array([[1, -1, 1, -1], [1, -1, -1, 1]], np.float32)[:, :kin, None, None]
    noise = np.where(lead < 0, trunk, branches * np.where(lead == 0, now, later))
    return noise.reshape(bundles * size, *shape)


def assess(
    grid: Grid, branching: Branching, players: Array, result: Arrays, scales: Arrays
) -> Arrays:
    """Summarise the players' deviations on the validation paths. Every entry is ``[n]``.

    ``distance2`` estimates the mean square of the Newton step from the controls to a best
    response, and ``distance2_se`` is its standard error. ``size`` is the controls' rms, and
    ``floor`` a size below which they count as zero.
    """
    gradient, controls, inverse = result["gradient"], result["controls"], scales["inverse_root"]
    count, steps, k, _ = gradient.shape
    bundles, size = branching
    split, everyone = np.arange(bundles) % steps, np.arange(bundles)
    low, high = (side[players][:, None, :, None] for side in grid.limits)

    def halves(values: Array) -> Array:
        return values.reshape(count, steps * k, 2 * bundles, size // 2).mean(3, dtype=np.float64)

    def at_split(values: Array) -> Array:
        return values.reshape(count, steps, k, bundles, 2)[:, split, :, everyone]

    inverse = inverse.astype(np.float64)
    reach = np.square(inverse).sum(1).reshape(count, steps, k)[:, split].swapaxes(0, 1)
    free = gradient * ((controls > low) & (controls < high))
    white = at_split(inverse.mT @ halves(free))
    if grid.bounded:  # at a bound, only a pull to the inside counts
        own = np.diagonal(inverse, axis1=1, axis2=2)[..., None]
        room = low < high
        white += at_split(own * np.minimum(halves(gradient * (room & (controls <= low))), 0))
        white += at_split(own * np.maximum(halves(gradient * (room & (controls >= high))), 0))
    weight = bundles / (steps * k * np.bincount(split)[split])
    samples = (reach * white[..., 0] * white[..., 1]).sum(2) * weight[:, None]

    cost = result["cost"].mean(1, dtype=np.float64)
    sample = free[..., :: size * max(1, bundles // 128) + 1].reshape(count, steps * k, -1)
    hindsight = rms(inverse @ (inverse.mT @ sample), (1, 2))
    rounding = 1e-3 * np.sqrt(np.abs(cost) * reach.mean((0, 2)) / (steps * k))
    return {
        "cost": cost,
        "spread": result["cost"].std(1, dtype=np.float64),
        "distance2": samples.mean(0),
        "distance2_se": samples.std(0) / np.sqrt(bundles),
        "size": rms(controls, (1, 2, 3)),
        "floor": np.maximum(0.02 * hindsight, rounding),
    }
