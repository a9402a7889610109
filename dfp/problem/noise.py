"""What is random in a step: Brownian increments, or the shocks of a game in periods."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.problem.laws import Renamed, circle_of, frozen, has_quantiles, is_discrete


class Shock:
    """A continuous distribution. ``law`` has the methods of a frozen ``scipy.stats`` one."""

    # An endless support is cut where this share of the mass off the mode lies beyond. So a rare
    # jump is kept however rare it is.
    tail = 1e-5
    # Where a continuous shock is tried and recognised. Run folders depend on them.
    quantiles = np.array([0.5, 0.9, 0.1, 0.7, 0.3, 0.97, 0.03])
    # The largest normal score. Double precision cannot tell the chance of more from zero.
    widest = 8.0
    # If SciPy has to search for each quantile, they are interpolated between these scores.
    tabled = np.linspace(-6, 6, 385)

    def __init__(self, law: Any) -> None:
        self.law = law
        self.bounded = bool(np.isfinite(law.support()).all())

    @staticmethod
    def of(name: str, given: Any) -> "Shock":
        """The kind that suits the user's law, which errors call ``name``."""
        if isinstance(given, Shock):
            return given
        law = frozen(name, given)
        if is_discrete(law):
            return DiscreteShock(law)
        return Shock(law) if circle_of(law) is None else WrappedShock(law)

    def in_copies(self, copies: int, size: int) -> "Shock":
        """The same shock, in a game that has ``copies`` of a state of that ``size``."""
        return self

    def at(self, scores: Array) -> Array:
        """Its values at normal ``scores``. Standard normal ones give draws of the law."""
        if has_quantiles(self.law):
            return self._quantiles(np.clip(scores, -self.widest, self.widest))
        return self._interpolated(np.clip(scores, self.tabled[0], self.tabled[-1]))

    def _quantiles(self, scores: Array) -> Array:
        from scipy.special import ndtr

        values = np.empty(scores.shape)
        upper = scores > 0
        values[upper] = self.law.isf(ndtr(-scores[upper]))
        values[~upper] = self.law.ppf(ndtr(scores[~upper]))
        return values

    @cached_property
    def _interpolated(self) -> Callable[[Array], Array]:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self.tabled, self._quantiles(self.tabled))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """By the law's own sampler."""
        return self.law.rvs(size=shape, random_state=rng)

    @cached_property
    def centre(self) -> float:
        """Its median."""
        return float(self.at(np.zeros(1))[0])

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
        """Other draws, whose normal scores have the deviations ``factors``."""
        from scipy.special import ndtri

        scores = rng.standard_normal(draws.shape) * factors
        return self.at(np.clip(scores, ndtri(self.tail), -ndtri(self.tail)))

    def describe(self) -> list[float]:
        """Numbers by which a run folder recognises it."""
        return self.law.ppf(np.r_[self.quantiles, self.tail, 1 - self.tail]).tolist()


class WrappedShock(Shock):
    """An angle. SciPy wraps its draws onto a circle, but not its quantiles or its mean."""

    def __init__(self, law: Any) -> None:
        self.law = law
        self.bounded = True

    def _wrapped(self, angles: Array) -> Array:
        start = circle_of(self.law) or 0.0
        return (angles - start) % (2 * math.pi) + start

    def at(self, scores: Array) -> Array:
        return self._wrapped(super().at(scores))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return self._wrapped(super().draw(rng, shape))

    def centred(self, draws: Array) -> Array:
        return 0 * draws


class DiscreteShock(Shock):
    """A distribution on a list of values, or on values that are one apart."""

    # The most values of a discrete shock that are listed one by one.
    listed = 2**12
    # With at most this many, a rule for its mean has a node at each.
    few = 32

    def values(self, tail: float, singled: Array | tuple = ()) -> tuple[Array, Array]:
        """Its values, and their probabilities. Each end holds the tail beyond it.

        If there are too many, each stands for those since the last. Any ``singled`` ones are there.
        """
        law = self.law
        given = getattr(law, "dist", law)
        if hasattr(given, "xk"):  # made from a list of values
            return given.xk[given.pk > 0] + (law.support()[0] - given.xk[0]), given.pk[given.pk > 0]
        low, high = law.support()
        if high - low >= self.listed:
            median = law.ppf(0.5)
            others = law.cdf(median - 1 + self._half_step) + law.sf(median + self._half_step)
            tail = max(tail * others, np.finfo(float).eps)
            low = law.ppf(tail)
            high = law.isf(tail)
        places = np.linspace(0, high - low, min(round(high - low) + 1, self.listed))
        values = low + np.unique(np.r_[places, np.array(singled) - low].round())
        # Half way between two values, no rounding of a shift by `loc` can miss one.
        masses = -np.diff(np.r_[1, law.sf(values[:-1] + self._half_step), 0])
        return values[masses > 0], masses[masses > 0]

    @property
    def _half_step(self) -> float:
        """The newer objects take no shift, and some of them interpolate between their values."""
        return 0.0 if isinstance(self.law, Renamed) else 0.5

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        """SciPy's sampler cuts values down to whole numbers, so any others come from quantiles."""
        if self.centre % 1 and not hasattr(getattr(self.law, "dist", self.law), "xk"):
            return self.at(rng.standard_normal(shape))
        return super().draw(rng, shape)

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
            draws[..., j] = each.draw(rng, shape)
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
