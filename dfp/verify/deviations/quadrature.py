"""The expectation over one step's noise, as a weighted sum over a few random increments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.core.paths import Paths
from dfp.core.rollout import Dynamics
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
    def within(cls, grid: Grid, noises: "Noises", size: int) -> "Rule":
        """The complete rule if it has at most ``size`` increments, or else one pair.

        Controlled noise always gets it: against one draw, a control would act on foresight.
        """
        count = len(noises.active)
        complete = noises.controlled or 2 * count + 1 <= size
        return cls(grid, noises.active, count if complete else 1)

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


class Noises(NamedTuple):
    """The columns of the noise that move the state, and whether a control scales any of them."""

    active: tuple[int, ...]
    controlled: bool


def inspect_noise(grid: Grid, played: Paths) -> Noises:
    """Try each column at each step, on one of the ``played`` paths."""
    dynamics = Dynamics(grid)
    count = grid.step_noises
    noise = np.eye(count + 1, count, dtype=np.float32) * math.sqrt(grid.dt)  # the last row is zero
    active = np.zeros(count, bool)
    controlled = False
    for step in range(grid.steps):
        states, play = (
            tf.constant(np.tile(values[step, step % values.shape[1]], (count + 1, 1)))
            for values in (played.states, played.controls)
        )
        with tf.GradientTape() as tape:
            tape.watch(play)
            following = dynamics.advance(step, states, play, noise)[0]
        seed = np.tile(np.linspace(1, 2, grid.state_size, dtype=np.float32), (count + 1, 1))
        slopes = tape.gradient(following, play, tf.constant(seed), unconnected_gradients="zero")
        following = following.numpy()
        slopes = np.asarray(tf.convert_to_tensor(slopes))
        steered = ~np.isclose(slopes[:-1], slopes[-1], rtol=1e-5, atol=0).all(1)
        active |= steered | ~np.isclose(following[:-1], following[-1], rtol=1e-6, atol=0).all(1)
        controlled |= bool(steered.any())
    return Noises(tuple(np.flatnonzero(active).tolist()), controlled)
