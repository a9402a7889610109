"""Quasi-random starts and noise for a population of particles."""

from dataclasses import dataclass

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
        sobol = qmc.Sobol(1 + grid.steps * game.noise_dim, seed=rng)
        shares = sobol.random(count // 2) + 2.0 ** -(sobol.bits + 1)
        shares = np.stack([shares, 1 - shares], 1).reshape(count, -1)
        variances, shapes = np.linalg.eigh(np.minimum.outer(grid.times[1:], grid.times[1:]))
        increments = np.diff((shapes * np.sqrt(variances))[:, ::-1], axis=0, prepend=0)
        scores = ndtri(shares[:, 1:]).reshape(count, grid.steps, -1)
        noise = np.sqrt(grid.dt) * scores if ranked else increments @ scores
        return cls(game.law.at(shares[:, 0], fresh), noise.swapaxes(0, 1), ranked)
