"""Random initial states."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array


class RandomStart:
    """The user's function ``draw(rng, paths)``, whose every result is checked by ``check``.

    Attributes:
        pilot: Fixed draws, which stand for the distribution.
    """

    # Draws behind the mean and the whitening. Stored weights depend on both, so it must not change.
    pilot_paths = 2048
    # A coordinate whose deviation is below this share of its size is constant, and so is a
    # direction with less than this share of the variance. That is ten epsilons of single precision.
    rounding = 1e-6

    def __init__(self, draw: Any, check: Callable[[str, Any, tuple[int, ...]], Array]) -> None:
        checks.signature("x0", draw, ("rng", "paths"))
        self._draw = draw
        self._check = check
        self.pilot = self._checked(np.random.default_rng(0), self.pilot_paths)
        self.mean = self.pilot.mean(0)
        first, again = (self(np.random.default_rng(1), 7) for _ in range(2))
        if not np.array_equal(first, again):
            raise ValueError(
                "`x0` must draw from the generator that it is given, so that a seed fixes the "
                "result. Received: different states from the same generator"
            )

    def __call__(self, rng: np.random.Generator, paths: int) -> Array:
        """Flat states ``[paths, D]``."""
        states = self._checked(rng, paths)
        if states.shape[1:] != self.mean.shape:
            raise ValueError(
                f"`x0(rng, {paths})` must have shape {[paths, *self.mean.shape]}, like its other "
                f"draws. Received shape: {list(states.shape)}"
            )
        return states.reshape(paths, -1).astype(np.float32)

    def _checked(self, rng: np.random.Generator, paths: int) -> Array:
        return self._check(f"x0(rng, {paths})", self._draw(rng, paths), (paths,))

    @cached_property
    def spread(self) -> Array:
        """``[D]``, each coordinate's deviation, or zero if it is constant."""
        spread = self.pilot.std(0).ravel()
        return spread * (spread > self.rounding * np.abs(self.mean.ravel()))

    @cached_property
    def whitening(self) -> Array:
        """``[D, D]``: a flat state less the mean, times this, has uncorrelated unit variances."""
        scale = np.where(self.spread > 0, self.spread, np.inf)
        standard = (self.pilot - self.mean).reshape(self.pilot_paths, -1) / scale
        values, vectors = np.linalg.eigh(standard.T @ standard / self.pilot_paths)
        root = vectors / np.sqrt(np.where(values > self.rounding, values, np.inf)) @ vectors.T
        return (root / scale[:, None]).astype(np.float32)
