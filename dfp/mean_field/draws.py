"""Quasi-random starts and noise for a population of particles."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from dfp.arrays import Array
from dfp.problem.grid import Grid
from dfp.problem.mean_field import MeanFieldGame


@dataclass(frozen=True)
class Draws:
    """The particles' ``starts`` ``[n, d]``, and their own ``noise`` ``[steps, n, m]``.

    If ``ranked``, a step's noise goes to the particles in the order of their states. On a line that
    keeps them as evenly spread as they began (L'Ecuyer, Lecot and Tuffin's array-RQMC).
    """

    starts: Array
    noise: Array
    ranked: bool = False

    @classmethod
    def even(
        cls,
        game: MeanFieldGame,
        grid: Grid,
        count: int,
        rng: np.random.Generator,
        fresh: bool,
        ranked: bool,
    ) -> "Draws":
        """Sobol's points and their mirror images. ``fresh`` is as in `InitialLaw.at`.

        The first coordinates are the most even. They go to the start and then, unless ``ranked``,
        to the principal components of the Brownian path.
        """
        size = game.noise_dim
        sobol = qmc.Sobol(1 + grid.steps * size, seed=rng)
        shares = sobol.random(count // 2) + 2.0 ** -(sobol.bits + 1)
        shares = np.stack([shares, 1 - shares], 1).reshape(count, -1)
        starts = game.law.at(shares[:, 0], fresh)
        if ranked:
            return cls(starts, np.sqrt(grid.dt) * _by_rank(grid.steps, count, size, rng), ranked)
        variances, shapes = np.linalg.eigh(np.minimum.outer(grid.times[1:], grid.times[1:]))
        increments = np.diff((shapes * np.sqrt(variances))[:, ::-1], axis=0, prepend=0)
        scores = ndtri(shares[:, 1:]).reshape(count, grid.steps, -1)
        return cls(starts, (increments @ scores).swapaxes(0, 1))


def _by_rank(steps: int, count: int, size: int, rng: np.random.Generator) -> Array:
    """Normal scores ``[steps, count, size]``, from a lattice that each step shifts at random.

    A density of these particles has a quarter of the ripples that Sobol's points leave.
    """
    scores = ndtri((np.arange(count) + 0.5) / count)
    places = np.arange(count)[:, None] * _lattice(count, size)
    places = places * rng.choice([-1, 1], (steps, 1, size)) + rng.integers(
        count, size=(steps, 1, size)
    )
    return scores[places % count] / scores.std()


@cache
def _lattice(count: int, size: int, candidates: int = 256) -> Array:
    """``[size]``: the powers of Korobov's generator, chosen by the worst-case error P2."""
    ranks = np.arange(count)[:, None]

    def powers(generator: int) -> Array:
        return np.array([pow(generator, j, count) for j in range(1 + size)])

    def error(generator: int) -> float:
        u = ranks * powers(generator) % count / count
        return np.prod(1 + 2 * np.pi**2 * (u**2 - u + 1 / 6), 1).mean()

    odd = 2 * np.random.default_rng(0).permutation(count // 2)[:candidates] + 1
    return powers(min(odd.tolist(), key=error))[1:]
