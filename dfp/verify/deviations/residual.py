"""Each player's residual: her distance from a best response.

With g the gradient of her cost in her controls along a path, and H its mean Hessian, that is the
length of the Newton step::

    r^2 = E |H^-1 E[g | the past]|^2

The paths come in bundles that share their past up to one step and then branch. Each half of a
bundle estimates the conditional mean independently, so the product of the two is unbiased for its
square. No network is involved, so the check also sees what the networks cannot represent. Branches
come in antithetic pairs, which cancels linear noise exactly. Large bundles also flip the branching
step alone, which helps when volatility is controlled.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.problem.grid import Grid, Stream, generator
from dfp.tolerances import CONFIDENCE, NEGLIGIBLE_CONTROL, SAMPLE_PATHS


class Branching(NamedTuple):
    """A sample: the number of bundles, and of paths in each. It depends on the grid alone."""

    bundles: int
    size: int

    @classmethod
    def of(
        cls,
        grid: Grid,
        size: int | None = None,
        bundles: int = SAMPLE_PATHS,
        many_players: int = 16,
    ) -> "Branching":
        """At least two bundles for each step, so that its variance can be told.

        A bundle holds 8 paths, or 4 with more than ``many_players``, whose rollouts cost N^2.
        """
        bundles = max(grid.thinned(bundles), 2 * grid.steps)
        return cls(bundles, size or (4 if grid.players > many_players else 8))


@dataclass(frozen=True)
class Report:
    """Some players' deviations on bundled paths. Every field is ``[n]``.

    Attributes:
        spread: The deviation of the ``cost`` over the paths.
        distance2: The mean square of the Newton step from her controls to a best response.
        distance2_se: Its standard error.
        size: The root mean square of her controls.
        floor: A size below which they count as zero.
        concave: Whether her cost was seen to curve down, so that play may be at a saddle.
    """

    cost: Array
    spread: Array
    distance2: Array
    distance2_se: Array
    size: Array
    floor: Array
    concave: Array

    # A control below this share of one that would double the cost changes the cost by a millionth,
    # which single precision can hardly show.
    resolved_control = 1e-3


@dataclass(frozen=True)
class Distance:
    """The worst player's relative distance from a best response.

    ``low`` lies three standard errors below it, and ``high`` two above.
    """

    low: float
    value: float
    high: float

    # The standard errors in a `Distance`. Its low side is wider, as it is a maximum over players.
    sigmas = (-3, 0, CONFIDENCE)

    @classmethod
    def worst(cls, report: Report, size: Array) -> "Distance":
        return cls(*(float(distances(report, size, sigmas).max()) for sigmas in cls.sigmas))

    @property
    def noise_dominated(self) -> bool:
        """Whether sampling noise makes up most of ``high``."""
        return self.low < self.high / 2


def distances(report: Report, size: Array, sigmas: float = 0.0) -> Array:
    """Each player's distance beside her ``size``, moved by standard errors."""
    square = np.maximum(report.distance2 + sigmas * report.distance2_se, 0)
    return np.sqrt(square) / np.maximum(size, np.finfo(np.float32).tiny)


def bundled_noise(grid: Grid, branching: Branching, rng: np.random.Generator) -> Array:
    """Paths, bundle after bundle. Bundle b branches at step b mod steps."""
    bundles, size = branching
    shape = grid.steps, grid.step_noises + grid.drawn_size
    trunk = grid.noise(rng, bundles)[:, None, None]
    kin = 4 if size % 8 == 0 else 2
    branches = grid.noise(rng, bundles * size // kin).reshape(bundles, -1, 1, *shape)
    lead = np.arange(grid.steps) - (np.arange(bundles) % grid.steps)[:, None]
    lead = lead[:, None, None, :, None]
    now, later = np.array([[1, -1, 1, -1], [1, -1, -1, 1]], np.float32)[:, :kin, None, None]
    shared = (lead < 0) | (np.arange(shape[1]) >= grid.step_noises)  # the initial state is past
    noise = np.where(shared, trunk, branches * np.where(lead == 0, now, later))
    return noise.reshape(bundles * size, *shape)


def validation_noise(grid: Grid, seed: int) -> Array:
    """The paths behind the direct method's history. They depend on no option of its training."""
    return bundled_noise(grid, Branching.of(grid), generator(seed, Stream.VALIDATION))


def assess(
    grid: Grid, branching: Branching, players: Array, result: Arrays, scales: Arrays
) -> Report:
    """Summarise the players' deviations on the paths of `bundled_noise`."""
    gradient = result["gradient"]
    controls = result["controls"]
    inverse = scales["inverse_root"]
    count, steps, k, _ = gradient.shape
    bundles, size = branching
    split = np.arange(bundles) % steps
    everyone = np.arange(bundles)
    low, high = (side[players][:, None, :, None] for side in grid.limits)

    def halves(values: Array) -> Array:
        return values.reshape(count, steps * k, 2 * bundles, size // 2).mean(3, dtype=np.float64)

    def at_split(values: Array) -> Array:
        return values.reshape(count, steps, k, bundles, 2)[:, split, :, everyone]

    inverse = inverse.astype(np.float64)
    free = gradient * ((controls > low) & (controls < high))
    white = inverse.mT @ halves(free)
    if grid.bounded:  # at a bound, only a pull to the inside counts
        own = np.diagonal(inverse, axis1=1, axis2=2)[..., None]
        room = low < high
        white += own * np.minimum(halves(gradient * (room & (controls <= low))), 0)
        white += own * np.maximum(halves(gradient * (room & (controls >= high))), 0)
    # The step's square is a sum over pairs of steps. A bundle gives those that begin at its own.
    reach = inverse.mT @ inverse
    step = np.arange(steps).repeat(k)
    later = at_split((reach * (1 + np.sign(step - step[:, None]))) @ white)
    samples = (at_split(white) * later[..., ::-1]).sum(2).mean(2) / (steps * k)
    strata = [samples[first::steps] for first in range(steps)]

    cost = result["cost"].mean(1, dtype=np.float64)
    sample = free[..., :: size * max(1, bundles // 128) + 1].reshape(count, steps * k, -1)
    hindsight = rms(inverse @ (inverse.mT @ sample), (1, 2))
    doubling = np.sqrt(np.abs(cost) / (1 / np.diagonal(reach, axis1=1, axis2=2)).sum(1))
    return Report(
        cost=cost,
        spread=result["cost"].std(1, dtype=np.float64),
        distance2=np.sum([each.mean(0) for each in strata], 0),
        distance2_se=np.sqrt(sum(each.var(0, ddof=1) / len(each) for each in strata)),
        size=rms(controls, (1, 2, 3)),
        floor=np.maximum(NEGLIGIBLE_CONTROL * hindsight, Report.resolved_control * doubling),
        concave=np.zeros(count, bool),
    )
