"""A game on a time grid, and the seeded Brownian increments that drive it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.problem.game import Game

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
    SWEEP = 10
    AUDIT = 11
    WITNESS = 12


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """The generator for one use of a seed. It is the same on every device and worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


@dataclass(frozen=True)
class Grid:
    """A game with ``steps`` equal Euler steps, as the solver sees it.

    Whatever shapes the game's functions take, the solver has one flat state ``[P, D]``, one flat
    noise ``[P, steps, M]``, and controls ``[P, steps, N, k]`` whose axis N says who owns them.
    """

    game: Game
    steps: int

    @property
    def dt(self) -> float:
        return self.game.horizon / self.steps

    @property
    def times(self) -> Array:
        return np.linspace(0.0, self.game.horizon, self.steps + 1)

    @property
    def players(self) -> int:
        return self.game.players

    @property
    def control_dim(self) -> int:
        """k, the size of one player's control."""
        return self.game.control_dim

    @property
    def state_size(self) -> int:
        """D, the size of the whole state."""
        return self.game.x0.size

    @property
    def step_noises(self) -> int:
        """M, the number of increments in one step."""
        return math.prod(self.game.noise_shape)

    @property
    def path_noises(self) -> int:
        """The number of increments on one path."""
        return self.steps * self.step_noises

    @property
    def play_shape(self) -> tuple[int, int, int]:
        return self.steps, self.players, self.control_dim

    @property
    def start(self) -> Array:
        """The initial state ``[D]``."""
        return self.game.x0.astype(np.float32).ravel()

    @property
    def bounded(self) -> bool:
        return self.game.bounds is not None

    @property
    def chunk(self) -> int:
        """How many paths to simulate at once."""
        size = max(self.state_size, self.step_noises, self.players * self.control_dim)
        return max(16, min(2**15, CHUNK_NUMBERS // (self.steps * size)))

    def noise(self, rng: np.random.Generator, paths: int) -> Array:
        """Brownian increments ``[paths, steps, M]``."""
        noise = rng.standard_normal((paths, self.steps, self.step_noises), dtype=np.float32)
        noise *= np.float32(math.sqrt(self.dt))
        return noise

    def monitor(self, seed: int) -> Array:
        """A few fixed paths, on which play is compared from stage to stage."""
        return self.noise(generator(seed, Stream.MONITOR), 128)

    def chunks(self, rng: np.random.Generator, paths: int) -> Iterator[Array]:
        """The same increments as `noise`, a chunk at a time."""
        for start in range(0, paths, self.chunk):
            yield self.noise(rng, min(self.chunk, paths - start))

    def user_noise(self, noise: Array) -> Array:
        """Flat increments, in the shape that the user sees."""
        return noise.reshape(len(noise), self.steps, *self.game.noise_shape)

    def flat_noise(self, noise: Any) -> Array:
        """A caller's increments, checked and flattened."""
        return self.check_noise(noise).reshape(-1, self.steps, self.step_noises)

    def check_noise(self, noise: Any) -> Array:
        """A caller's increments, as float32."""
        shape = (None, self.steps, *self.game.noise_shape)
        return checks.shaped("noise", noise, "[P, steps, N + 1, m]", shape)

    def check_play(self, name: str, controls: Any, paths: int) -> Array:
        """The controls that a caller's policy returned, as float32."""
        return checks.shaped(name, controls, "[P, steps, N, k]", (paths, *self.play_shape))

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds on the controls, each ``[N, k]``, infinite where there are none."""
        infinite = np.full(self.play_shape[1:], np.inf)
        low, high = self.game.bounds or (-infinite, infinite)
        return low.astype(np.float32), high.astype(np.float32)
