"""What is random in a step: Brownian increments, or the shocks of a game in periods."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array


class Shock:
    """A continuous distribution, as a frozen ``scipy.stats`` law."""

    # An endless support is cut where this share of the mass off the mode lies beyond. So a rare
    # jump is kept however rare it is.
    tail = 1e-5
    # Where a continuous shock is tried and recognised. Run folders depend on them.
    quantiles = np.array([0.5, 0.9, 0.1, 0.7, 0.3, 0.97, 0.03])

    def __init__(self, law: Any) -> None:
        self.law = law
        self.bounded = bool(np.isfinite(law.support()).all())

    @staticmethod
    def of(name: str, law: Any) -> "Shock":
        """The kind that suits the user's ``law``, which errors call ``name``."""
        expected = "a frozen scipy.stats distribution of one number, such as scipy.stats.norm(0, 1)"
        try:
            median = np.array(law.ppf(0.5), float)
            ends = np.array(law.support(), float)
        except (AttributeError, TypeError):
            raise TypeError(checks.complaint(name, expected, law)) from None
        if median.ndim or np.isnan(ends).any() or not np.isfinite(median):
            raise ValueError(checks.complaint(name, f"{expected}, with valid parameters", law))
        return DiscreteShock(law) if hasattr(law, "pmf") else Shock(law)

    @cached_property
    def centre(self) -> float:
        """Its median."""
        return float(self.law.ppf(0.5))

    @cached_property
    def examples(self) -> Array:
        """A few values."""
        return self.law.ppf(self.quantiles)

    @cached_property
    def _mean(self) -> float | None:
        return float(self.law.mean()) if np.isfinite(self.law.var()) else None

    def centred(self, draws: Array) -> Array:
        """A function of the draws whose mean is exactly zero, and whose variance is finite."""
        return self._bounded_score(draws) if self._mean is None else draws - self._mean

    def _bounded_score(self, draws: Array) -> Array:
        return self.law.cdf(draws) - 0.5

    def widened(self, draws: Array, factors: Array, rate: float, rng: np.random.Generator) -> Array:
        """With their normal scores times ``factors``."""
        from scipy.special import ndtr, ndtri

        scores = np.clip(ndtri(self.law.cdf(draws)) * factors, ndtri(self.tail), -ndtri(self.tail))
        return self.law.ppf(ndtr(scores))

    def describe(self) -> list[float]:
        """Numbers by which a run folder recognises it."""
        return self.law.ppf(np.r_[self.quantiles, self.tail, 1 - self.tail]).tolist()


class DiscreteShock(Shock):
    """A distribution on a list of values, or on whole numbers."""

    # The most values of a discrete shock that are listed one by one.
    listed = 2**12

    def values(self, tail: float) -> tuple[Array, Array]:
        """Its values, and their probabilities. Each end holds the tail beyond it."""
        law = self.law
        given = getattr(self.law, "dist", self.law)
        if hasattr(given, "xk"):  # made from a list of values
            return given.xk[given.pk > 0] + (law.support()[0] - given.xk[0]), given.pk[given.pk > 0]
        low, high = law.support()
        if high - low >= self.listed:
            tail *= max(1 - law.pmf(law.ppf(0.5)), np.finfo(float).eps / tail)
            low = law.ppf(tail)
            high = law.isf(tail)
        values = np.unique(np.linspace(low, high, int(min(high - low + 1, self.listed))).round())
        masses = -np.diff(np.r_[1, law.sf(values[:-1]), 0])
        return values[masses > 0], masses[masses > 0]

    @cached_property
    def table(self) -> tuple[Array, Array]:
        return self.values(Shock.tail)

    @property
    def _likeliest(self) -> Array:
        return np.argsort(-self.table[1], kind="stable")

    @cached_property
    def centre(self) -> float:
        """Its mode."""
        return float(self.examples[0])

    @cached_property
    def examples(self) -> Array:
        return np.resize(self.table[0][self._likeliest], len(Shock.quantiles))

    def _bounded_score(self, draws: Array) -> Array:
        return 0 * draws

    def widened(self, draws: Array, factors: Array, rate: float, rng: np.random.Generator) -> Array:
        """With rare values at a ``rate``."""
        values, masses = self.table
        odds = np.sqrt(masses) * (values != self.centre) + np.finfo(float).tiny
        rare = rng.choice(values, draws.shape, p=odds / odds.sum())
        return np.where(rng.random(draws.shape) < rate, rare, draws)

    def describe(self) -> list[float]:
        order = self._likeliest[:64]
        return np.r_[self.table[0][order], np.log(self.table[1][order])].tolist()


class Shocks:
    """All M of a period, which are independent. Arrays of them have a last axis of that size."""

    def __init__(self, laws: Any) -> None:
        if not isinstance(laws, list | tuple):
            raise TypeError(checks.complaint("shocks", "a list of distributions", laws))
        self._each = [Shock.of(f"shocks[{j}]", law) for j, law in enumerate(laws)]
        self.centre = np.array([each.centre for each in self])
        self.sources = {"`shocks`": True} if laws else {}

    def __iter__(self) -> Iterator[Shock]:
        return iter(self._each)

    def __len__(self) -> int:
        return len(self._each)

    @property
    def examples(self) -> Array:
        """``[R, M]``, in which each shock takes each of its examples."""
        rows = [np.roll(each.examples, -j) for j, each in enumerate(self)]
        return np.reshape(rows, (len(self), len(Shock.quantiles))).T

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """``[*shape, M]``."""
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


@dataclass(frozen=True)
class Brownian:
    """M increments of variance ``dt``. It has what a grid needs of `Shocks`.

    ``sources`` names each weight that is not the constant zero, and says whether it surely acts.
    """

    size: int
    dt: float
    sources: dict[str, bool]

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        draws = rng.standard_normal((*shape, self.size), dtype=np.float32)
        draws *= np.float32(math.sqrt(self.dt))
        return draws

    def widen(self, draws: Array, factors: Array, rate: float, rng: np.random.Generator) -> None:
        draws[..., : self.size] *= factors[..., None]
