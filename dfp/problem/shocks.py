"""The shocks of a game in periods: independent, frozen ``scipy.stats`` distributions."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array

TAIL = 1e-5
"""An endless support is cut where this share of the mass off the mode lies beyond. So a rare jump
is kept however rare it is."""
LISTED = 2**12
"""The most values of a discrete shock that are listed one by one."""
QUANTILES = np.array([0.5, 0.9, 0.1, 0.7, 0.3, 0.97, 0.03])
"""Where a continuous shock is tried and recognised. Run folders depend on them."""


class Shock:
    """One distribution.

    Attributes:
        centre: Its mode if it is discrete, and otherwise its median.
    """

    def __init__(self, name: str, law: Any) -> None:
        expected = "a frozen scipy.stats distribution of one number, such as scipy.stats.norm(0, 1)"
        try:
            median, ends = np.array(law.ppf(0.5), float), np.array(law.support(), float)
        except (AttributeError, TypeError):
            raise TypeError(checks.complaint(name, expected, law)) from None
        if median.ndim or np.isnan(ends).any() or not np.isfinite(median):
            raise ValueError(checks.complaint(name, f"{expected}, with valid parameters", law))
        self.law, self.discrete = law, hasattr(law, "pmf")
        self.bounded = bool(np.isfinite(ends).all())
        self.centre = float(self.table[0][self.table[1].argmax()] if self.discrete else median)

    def values(self, tail: float) -> tuple[Array, Array]:
        """A discrete shock's values, and their probabilities. Each end holds the tail beyond it."""
        law, given = self.law, getattr(self.law, "dist", self.law)
        if hasattr(given, "xk"):  # made from a list of values
            return given.xk[given.pk > 0] + (law.support()[0] - given.xk[0]), given.pk[given.pk > 0]
        low, high = law.support()
        if high - low >= LISTED:
            tail *= max(1 - law.pmf(law.ppf(0.5)), np.finfo(float).eps / tail)
            low, high = law.ppf(tail), law.isf(tail)
        values = np.unique(np.linspace(low, high, int(min(high - low + 1, LISTED))).round())
        masses = -np.diff(np.r_[1, law.sf(values[:-1]), 0])
        return values[masses > 0], masses[masses > 0]

    @cached_property
    def table(self) -> tuple[Array, Array]:
        return self.values(TAIL)

    @cached_property
    def examples(self) -> Array:
        """A few values. Those of a discrete shock are its likeliest."""
        if not self.discrete:
            return self.law.ppf(QUANTILES)
        return np.resize(self.table[0][np.argsort(-self.table[1], kind="stable")], len(QUANTILES))

    @cached_property
    def _mean(self) -> float | None:
        return float(self.law.mean()) if np.isfinite(self.law.var()) else None

    def centred(self, draws: Array) -> Array:
        """A function of the draws whose mean is exactly zero, and whose variance is finite."""
        if self._mean is not None:
            return draws - self._mean
        return 0 * draws if self.discrete else self.law.cdf(draws) - 0.5

    def widened(self, draws: Array, factors: Array, rate: float, rng: np.random.Generator) -> Array:
        """With their normal scores times ``factors`` or, if discrete, rare values at a ``rate``."""
        if not self.discrete:
            from scipy.special import ndtr, ndtri

            scores = np.clip(ndtri(self.law.cdf(draws)) * factors, ndtri(TAIL), -ndtri(TAIL))
            return self.law.ppf(ndtr(scores))
        values, masses = self.table
        odds = np.sqrt(masses) * (values != self.centre) + np.finfo(float).tiny
        rare = rng.choice(values, draws.shape, p=odds / odds.sum())
        return np.where(rng.random(draws.shape) < rate, rare, draws)

    def describe(self) -> list[float]:
        """Numbers by which a run folder recognises it."""
        if not self.discrete:
            return self.law.ppf(np.r_[QUANTILES, TAIL, 1 - TAIL]).tolist()
        order = np.argsort(-self.table[1], kind="stable")[:64]
        return np.r_[self.table[0][order], np.log(self.table[1][order])].tolist()


class Shocks:
    """All M of a period. Arrays of them have a last axis of that size."""

    def __init__(self, laws: Any) -> None:
        if not isinstance(laws, list | tuple):
            raise TypeError(checks.complaint("shocks", "a list of distributions", laws))
        self._each = [Shock(f"shocks[{j}]", law) for j, law in enumerate(laws)]
        self.centre = np.array([each.centre for each in self])

    def __iter__(self) -> Iterator[Shock]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def examples(self) -> Array:
        """``[R, M]``, in which each shock takes each of its examples."""
        rows = [np.roll(each.examples, -j) for j, each in enumerate(self)]
        return np.reshape(rows, (len(self), len(QUANTILES))).T

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        draws = np.empty((*shape, len(self)), np.float32)
        for j, each in enumerate(self):
            draws[..., j] = each.law.rvs(size=shape, random_state=rng)
        return draws

    def centred(self, draws: Array) -> Array:
        return np.stack(
            [each.centred(draws[..., j].astype(float)) for j, each in enumerate(self)], -1
        )

    def widen(self, draws: Array, factors: Array, rate: float, rng: np.random.Generator) -> None:
        """`Shock.widened`, in place."""
        for j, each in enumerate(self):
            draws[..., j] = each.widened(draws[..., j], factors, rate, rng)
