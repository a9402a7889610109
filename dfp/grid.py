"""A game on a time grid, and the seeded Brownian increments that drive it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.game import Game

CHUNK_NUMBERS = 2**22
"""Paths are simulated in chunks of about this many numbers per array."""


class Stream(IntEnum):
    """Independent random streams. Saved runs resume on them, so the values must not change."""

    WEIGHTS = 0
    TRAINING = 1
    VALIDATION = 2
    EVALUATION = 3
    SIMULATION = 4
    CALIBRATION = 5
    SHUFFLE = 6
    EXPLORATION = 7
    MONITOR = 8
    GAP = 9


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """The generator for one use of a seed. It is the same on every device and worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


@dataclass(frozen=True)
class Grid:
    """A game with ``steps`` equal Euler steps."""

    game: Game
    steps: int

    @property
    def dt(self) -> float:
        return self.game.horizon / self.steps

    @property
    def times(self) -> Array:
        return np.linspace(0.0, self.game.horizon, self.steps + 1)

    @property
    def noise_shape(self) -> tuple[int, int, int]:
        return self.steps, self.game.players + 1, self.game.noise_dim

    @property
    def play_shape(self) -> tuple[int, int, int]:
        return self.steps, self.game.players, self.game.control_dim

    @property
    def step_noises(self) -> int:
        """The number of increments in one step."""
        return math.prod(self.noise_shape[1:])

    @property
    def chunk(self) -> int:
        """How many paths to simulate at once."""
        game = self.game
        size = (game.players + 1) * max(game.state_dim, game.control_dim, game.noise_dim)
        return max(16, min(2**15, CHUNK_NUMBERS // (self.steps * size)))

    def noise(self, rng: np.random.Generator, paths: int) -> Array:
        """Brownian increments ``[paths, steps, N + 1, m]``."""
        noise = rng.standard_normal((paths, *self.noise_shape), dtype=np.float32)
        noise *= np.float32(math.sqrt(self.dt))
        return noise

    def chunks(self, rng: np.random.Generator, paths: int) -> Iterator[Array]:
        """The same increments as `noise`, a chunk at a time."""
        for start in range(0, paths, self.chunk):
            yield self.noise(rng, min(self.chunk, paths - start))

    def check_noise(self, noise: Any) -> Array:
        """A caller's increments, as float32."""
        return checks.shaped("noise", noise, "[P, steps, N + 1, m]", (None, *self.noise_shape))

    def check_play(self, name: str, controls: Any, paths: int) -> Array:
        """The controls that a caller's policy returned, as float32."""
        return checks.shaped(name, controls, "[P, steps, N, k]", (paths, *self.play_shape))

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds on the controls, each ``[N, k]``, infinite where there are none."""
        infinite = np.full(self.play_shape[1:], np.inf)
        low, high = self.game.bounds or (-infinite, infinite)
        return low.astype(np.float32), high.astype(np.float32)
