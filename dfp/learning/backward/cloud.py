"""The states at which a sweep solves each step: a cloud around the present play."""

import numpy as np
import scipy.linalg

from dfp.arrays import Array, rms
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile

WIDEST = 1.6
"""Each path's noise is inflated by up to this, so that a few thousand points cover the tails."""
JITTER = 0.25
"""Independent noise on each coordinate, beside its deviation, for directions that play lacks."""
DITHER = 0.01
"""The cloud is at least as wide as the states move when the controls are off by this share."""
NEAR_ZERO = 0.2
"""For that, a control counts as larger by this share of its unit."""
ROUNDING = 2e-3
"""The least width beside the state itself, at which single precision gives slopes to 1e-4."""
ONE_SIDED, LEAST_CUT = 0.003, 0.01
"""Where play keeps one sign, zero may be the edge of a domain. A point's jitter is then at most
the first share of its value, or `JITTER` of its relative spread, though never cut to below the
second share."""
FAINT, RESPONSIVE = 1e-3, 100
"""A real response to a dither has a million times the variance of that to one this much fainter.
Rounding has the same. Below the second factor, a direction counts as moved by rounding alone."""


class Cloud:
    """``unit`` ``[N, k]`` is the size of a meaningful change in each control.

    ``breadth`` multiplies the least widths, which hold where there is little noise.

    Attributes:
        noise: The paths behind it.
        played: The profile's play on them.
        width: ``[steps + 1, D]``, how far the cloud reaches from its centre.
        projection: ``[D, D]``, onto the directions in which a control or the noise moves the state.
    """

    def __init__(
        self, profile: Profile, noise: Array, unit: Array, breadth: float, rng: np.random.Generator
    ) -> None:
        self.noise, self.played = noise, profile.simulate(noise)
        inflation = rng.uniform(1, WIDEST, (len(noise), 1, 1)).astype(np.float32)
        inflation = np.where(np.arange(noise.shape[2]) < profile.grid.step_noises, inflation, 1)
        wide, states = profile.simulate(noise * inflation).states, self.played.states
        alive = np.isfinite(states).all((1, 2))
        self._paths = np.where(np.isfinite(wide).all(2, keepdims=True), wide, states)[alive]
        states = states[alive].astype(np.float64)
        self._centre, spread, size = states.mean(0), states.std(0), rms(states, 0)
        strayed, rounding = (self._strayed(profile, unit, d, rng) for d in (DITHER, DITHER * FAINT))
        self.projection = self._ties([strayed, (states - states[:1])[: len(strayed)]], rounding)
        reach = np.maximum(breadth * np.median(np.abs(strayed), 0), JITTER * spread / 4).max(0)
        # A coordinate that nothing moves needs no particular width.
        reach = np.where(reach > 0, reach, DITHER * np.where(size.any(0), size.max(0), 1))
        self._jitter = np.maximum(np.maximum(JITTER * spread, reach), breadth * ROUNDING * size)
        self._relative = np.maximum(breadth * ONE_SIDED, JITTER * spread / np.maximum(size, 1e-30))
        self._one_sided = (states > 0).all((0, 1)) | (states < 0).all((0, 1))
        self.width = np.hypot(spread, rms(self._local(states[:512], slice(None)), 0))

    def _ties(self, moves: list[Array], rounding: Array) -> Array:
        return _projection(moves, rounding)

    def _strayed(
        self, profile: Profile, unit: Array, dither: float, rng: np.random.Generator
    ) -> Array:
        """``[P, steps + 1, D]``: the change in the first paths when the controls are dithered."""
        noise, policy = self.noise[:512], profile.policy
        assert isinstance(policy, Feedback)
        shares = dither * rng.standard_normal((len(noise), *unit.shape), np.float32)
        error = np.stack([shares, NEAR_ZERO * unit * shares], 1)
        strayed = policy.simulate(profile.weights, noise, error).states - self.played.states[:512]
        return np.nan_to_num(strayed.astype(np.float64), posinf=0, neginf=0)

    def _local(self, states: Array, step: int | slice) -> Array:
        jitter = self._jitter[step]
        near = np.clip(self._relative[step] * np.abs(states), LEAST_CUT * jitter, jitter)
        return np.where(self._one_sided, near, jitter)

    def points(self, step: int, rng: np.random.Generator, count: int) -> Array:
        """``[count, D]``, in no order. Neighbours lie on opposite sides of one path's state, so
        that a function's bend does not leak into its fitted slope."""
        states = self._paths[rng.permutation(count // 2) % len(self._paths), step]
        offsets = self._local(states, step) * np.clip(rng.standard_normal(states.shape), -3, 3)
        points = np.stack([states + offsets, states - offsets], 1).reshape(count, -1)
        centre = self._centre[step]
        return (centre + (points - centre) @ self.projection).astype(np.float32)


def _projection(moves: list[Array], rounding: Array) -> Array:
    """Onto the directions of ``moves``, and the coordinates that nothing moves.

    Other directions are tied, as are copies of one stock or shares that add up to 1. No deviation
    can part them, and the game in which they are apart may be far harder, or ill-posed.
    """
    size = rounding.shape[2]
    real, rounding = np.concatenate(moves).reshape(-1, size), rounding.reshape(-1, size)
    scale = rms(real, 0)
    still, scale = scale == 0, np.where(scale > 0, scale, 1)
    real, rounding = ((v / scale).T @ (v / scale) / len(v) for v in (real, rounding))
    ratios, vectors = scipy.linalg.eigh(real + np.diag(still), rounding + 1e-10 * np.eye(size))
    tied = np.linalg.qr(vectors[:, ratios < RESPONSIVE])[0]
    return np.eye(size) - (tied @ tied.T) * scale / scale[:, None]
