"""The expectation over one step's noise, as a weighted sum over a few random increments."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.policies.simulation import Dynamics, Trajectories
from dfp.problem.grid import Grid

ROTATIONS = 64
"""Random frames drawn for each step. They only spread a fourth-order error, so a few suffice."""


@dataclass(frozen=True)
class Rule:
    """Pairs of opposite increments in the ``active`` columns of the noise. It is unbiased.

    With as many ``pairs`` as columns it is the stochastic spherical-radial rule of Genz and Monahan
    (1998), which is exact for cubics. With fewer, it is exact for linear functions.
    """

    grid: Grid
    active: tuple[int, ...]
    pairs: int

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
        count, weights = len(self.active), np.empty((self.size, points), np.float32)
        if not self.complete:
            half, weights[:] = rng.standard_normal((self.pairs, points, count)), 1 / self.size
        else:
            square = rng.chisquare(count + 2, points)
            frames = np.linalg.qr(rng.standard_normal((ROTATIONS, count, count)))[0]
            half = frames[np.arange(points) % ROTATIONS].transpose(2, 0, 1) * square[:, None] ** 0.5
            weights[:], weights[-1] = 0.5 / square, 1 - count / square
        noise = np.zeros((self.size, points, self.grid.step_noises), np.float32)
        noise[: 2 * self.pairs, :, self.active] = np.concatenate([half, -half])
        return noise * np.float32(math.sqrt(self.grid.dt)), weights


class Noises(NamedTuple):
    """The columns of the noise that move the state, and whether a control scales any of them."""

    active: tuple[int, ...]
    controlled: bool


def inspect_noise(grid: Grid, played: Trajectories) -> Noises:
    """Try each column at each step, on one of the ``played`` paths."""
    dynamics, count = Dynamics(grid), grid.step_noises
    noise = np.eye(count + 1, count, dtype=np.float32) * math.sqrt(grid.dt)  # the last row is zero
    active, controlled = np.zeros(count, bool), False
    for step in range(grid.steps):
        states, play = (
            tf.constant(np.tile(values[step % len(values), step], (count + 1, *[1] * rank)))
            for values, rank in ((played.states, 1), (played.controls, 2))
        )
        with tf.GradientTape() as tape:
            tape.watch(play)
            following = dynamics.advance(step, states, play, noise)[0]
        seed = np.tile(np.linspace(1, 2, grid.state_size, dtype=np.float32), (count + 1, 1))
        slopes = tape.gradient(following, play, tf.constant(seed), unconnected_gradients="zero")
        following, slopes = following.numpy(), np.asarray(tf.convert_to_tensor(slopes))
        steered = ~np.isclose(slopes[:-1], slopes[-1], rtol=1e-5, atol=0).all((1, 2))
        active |= steered | ~np.isclose(following[:-1], following[-1], rtol=1e-6, atol=0).all(1)
        controlled |= bool(steered.any())
    return Noises(tuple(np.flatnonzero(active).tolist()), controlled)
