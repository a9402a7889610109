"""The expectation over one step's noise, as a weighted sum over a few random increments."""

import math
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.problem.grid import Grid


@dataclass(frozen=True)
class Rule:
    """Pairs of opposite increments in the ``active`` columns of the noise. It is unbiased.

    With as many ``pairs`` as columns it is the stochastic spherical-radial rule of Genz and Monahan
    (1998), which is exact for cubics. With fewer, it is exact for linear functions.
    """

    grid: Grid
    active: tuple[int, ...]
    pairs: int

    # Random frames drawn for each step. They only spread a fourth-order error, so a few suffice.
    rotations = 64

    @property
    def complete(self) -> bool:
        return self.pairs == len(self.active)

    @property
    def size(self) -> int:
        """Q, the number of increments for each point."""
        return 2 * self.pairs + self.complete

    @classmethod
    def within(cls, model: Model, size: int) -> "Rule":
        """The complete rule if it has at most ``size`` increments, or else one pair.

        Controlled noise always gets it: against one draw, a control would act on foresight.
        """
        count = len(model.noises)
        complete = model.controlled or 2 * count + 1 <= size
        return cls(model.grid, tuple(model.noises.tolist()), count if complete else 1)

    def draw(self, rng: np.random.Generator, points: int) -> tuple[Array, Array]:
        """Increments ``[Q, points, M]`` and their weights ``[Q, points]``."""
        count = len(self.active)
        weights = np.empty((self.size, points), np.float32)
        if not self.complete:
            half = rng.standard_normal((self.pairs, points, count))
            weights[:] = 1 / self.size
        else:
            square = rng.chisquare(count + 2, points)
            frames = np.linalg.qr(rng.standard_normal((self.rotations, count, count)))[0]
            half = (
                frames[np.arange(points) % self.rotations].transpose(2, 0, 1)
                * square[:, None] ** 0.5
            )
            weights[:] = 0.5 / square
            weights[-1] = 1 - count / square
        noise = np.zeros((self.size, points, self.grid.step_noises), np.float32)
        noise[: 2 * self.pairs, :, self.active] = np.concatenate([half, -half])
        return noise * np.float32(math.sqrt(self.grid.dt)), weights


@dataclass(frozen=True)
class CrowdRule(Rule):
    """The complete rule in the common noise and one player's, and one pair in her rivals'.

    Their noises reach her only through sums over many. It is unbiased, and its size is free of N.
    A few rivals get the complete rule too.
    """

    paired: bool

    # The complete rule on this many is less than twice as large as a crowd's.
    few_noises = 5

    @classmethod
    def of(cls, grid: Grid, player: int) -> "CrowdRule":
        columns = np.arange(grid.step_noises).reshape(grid.game.noise_shape)
        own, common = (callable(weight) or weight != 0 for _, weight, _ in grid.game.volatilities())
        paired = own and grid.step_noises > cls.few_noises
        rows = [0] * common + ([player + 1] if paired else list(range(1, len(columns))) * own)
        active = tuple(columns[rows].ravel().tolist())
        return cls(grid, active, len(active), paired)

    @property
    def size(self) -> int:
        return super().size + self.paired

    def draw(self, rng: np.random.Generator, points: int) -> tuple[Array, Array]:
        near, weights = Rule(self.grid, self.active, self.pairs).draw(rng, points)
        if not self.paired:
            return near, weights
        far = rng.standard_normal(near.shape[1:], np.float32) * np.float32(self.grid.dt**0.5)
        far[:, self.active] = 0
        weights[-1] /= 2
        parts = near[: self.pairs] + far, near[self.pairs : -1] - far, np.stack([far, -far])
        return np.concatenate(parts), np.concatenate([weights, weights[-1:]])
