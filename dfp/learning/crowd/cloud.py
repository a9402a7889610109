"""The states at which one player of a crowd solves a step. She is always relabelled player 0."""

import numpy as np

from dfp.arrays import Array, rms
from dfp.learning.backward.cloud import RESPONSIVE, Cloud
from dfp.policies.policy import Profile


class CrowdCloud(Cloud):
    """Its ``projection`` is ``[d]``: whether players can differ in each coordinate of a state."""

    def __init__(
        self, profile: Profile, noise: Array, unit: Array, breadth: float, rng: np.random.Generator
    ) -> None:
        self._grid = profile.grid
        super().__init__(profile, noise, unit, breadth, rng)

    def _ties(self, moves: list[Array], rounding: Array) -> Array:
        def apart(values: Array) -> Array:
            values = values[:16].reshape(-1, *self._grid.game.x0.shape)
            return rms(values - values[:, :1], (0, 1)) ** 2

        real = sum(map(apart, [*moves, self._centre[None]]))
        return real > RESPONSIVE * apart(rounding)

    def points(self, step: int, rng: np.random.Generator, count: int) -> Array:
        """Independent jitter hardly moves a crowd, so all are also shifted and spread together."""
        half, (players, size) = count // 2, self._grid.game.x0.shape
        states = self._paths[rng.permutation(half) % len(self._paths), step]
        local = self._local(states, step).reshape(half, players, size).astype(np.float32)
        states = states.reshape(local.shape)
        rank = states - states.mean(1, keepdims=True)
        rank = np.clip(rank / (rank.std(1, keepdims=True) + np.float32(1e-30)), -2, 2)
        shift, stretch = rng.standard_normal((2, half, 1, size), np.float32)
        own = rng.standard_normal(local.shape, np.float32) + stretch * rank / 2
        offsets = local * np.clip(shift + own * self.projection, -3, 3)
        order = self._order(rng, half)[:, None, :, None]
        points = np.stack([states + offsets, states - offsets], 1)
        return np.take_along_axis(points, order, 2).reshape(count, -1)

    def _order(self, rng: np.random.Generator, count: int) -> Array:
        """``[count, N]``. A delegate comes first in half of the rows, so outliers are covered."""
        order = rng.permuted(np.tile(np.arange(self._grid.players), (count, 1)), axis=1)
        rows = np.arange(0, count, 2)
        chosen = rng.choice(self._grid.examined, len(rows))
        order[rows, (order[rows] == chosen[:, None]).argmax(1)] = order[rows, 0]
        order[rows, 0] = chosen
        return order
