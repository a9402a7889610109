"""What a sweep needs of one step's controls and costates, however they are represented."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.induction.expectation import Nodes
from dfp.induction.projection import Goal
from dfp.induction.sample import Sample
from dfp.policies.fit import Fit


class Controls(ABC):
    """Everyone's controls at one step, as a function of states ``[P, D]``."""

    model: Model
    step: int

    @abstractmethod
    def raw(self, x: Array) -> Array:
        """``[P, K]``, before clipping."""

    @abstractmethod
    def pull_back(self, x: Array, seeds: Array) -> Array:
        """``[P, n, D]``: the gradients of the clipped controls, times ``seeds`` ``[P, n, K]``."""

    def __call__(self, x: Array) -> Array:
        return self.model.clip(self.step, x, self.raw(x))

    def _at_bounds(self, x: Array, seeds: Array) -> tuple[Array, Array | float]:
        """The ``seeds`` of the controls that no bound holds, and the gradients of the rest."""
        if not self.model.grid.kinked:
            return seeds, 0.0
        raw = self.raw(x)
        low, high = self.model.limits(self.step, x)
        held = self.model.pull_through_limits(self.step, x, raw, seeds)
        return seeds * ((raw > low) & (raw < high))[:, None], held


class Costates(ABC):
    """The gradients in the state of the costs-to-go of the n players who move."""

    fits: tuple[Fit, ...]

    @property
    def affine(self) -> bool:
        """Whether they are lines in the state itself."""
        return all(each.plain and not each.neurons for each in self.fits)

    @property
    def vector(self) -> Array:
        """The coefficients of all its fits."""
        return np.concatenate([each.coefficients.ravel() for each in self.fits])

    def moved(self, change: Array) -> "Costates":
        """With ``change`` added to `vector`."""
        olds = [each.coefficients for each in self.fits]
        parts = np.split(change, np.cumsum([old.size for old in olds])[:-1])
        new = copy.copy(self)
        vars(new)["fits"] = tuple(
            each.with_coefficients(old + part.reshape(old.shape))
            for each, old, part in zip(self.fits, olds, parts, strict=True)
        )
        return new

    @abstractmethod
    def __call__(self, x: Array) -> Array:
        """``[..., n, D]``. They are NaN past an edge under a logarithm."""

    @abstractmethod
    def expect(self, mean: Array, entries: Array, nodes: Nodes, own: bool) -> tuple[Array, Array]:
        """Y ``[P, n, D]``, their mean after a step with that ``mean`` and volatility, and Z
        ``[P, n, S]``, their covariance with the noise of each of its varying entries.

        With ``own``, entries that no mover's control acts on may be left at zero.
        """

    @abstractmethod
    def pull_back(self, x: Array, mover: int, seeds: Array) -> Array:
        """``[P, J, D]``: the gradients of one mover's costate, times ``seeds`` ``[P, J, D]``."""


@dataclass(frozen=True)
class StageSolution:
    """The movers' equilibrium of a stage game, at each point.

    Attributes:
        raw: ``[P, their controls]``. Past a bound it goes on as if there were none, to be smooth.
        play: ``[P, K]``, everyone's controls.
        gradients: ``[P, n, D + K]``, each mover's gradient of her Hamiltonian in (x, a).
        solved: ``[P]``, whether the point is in the domain and the steps came to rest.
    """

    raw: Array
    play: Array
    gradients: Array
    solved: Array


@dataclass(frozen=True)
class Quality:
    """The worst relative ``misfit`` of some fits, and that of a ``line``."""

    misfit: float
    line: float


@dataclass(frozen=True)
class FitSettings:
    """The settings for one step's fits.

    Attributes:
        units: ``[K]``, the typical size of each control.
        costs: ``[N]``, beside which a costate may be mere rounding.
        rng: Gives a player her own generator, so that placement changes no result.
    """

    sample: Sample
    movers: Array
    goal: Goal
    domain: Domain
    units: Array
    costs: Array
    rng: Callable[[int], np.random.Generator]
    step: int = 0

    def weights(self, model: Model, raw: Array, columns: Array) -> Array:
        """``[P]``, at the sample's points. Far past a bound, a control's value does not matter."""
        limits = (side[:, columns] for side in model.limits(self.step, self.sample.points))
        played = np.clip(raw, *limits)
        sizes = np.maximum(self.units[columns], ranges(played) / 4)
        return 1 / (1 + (10 * (np.abs(raw - played) / sizes).min(1)) ** 2)


def ranges(controls: Array) -> Array:
    """``[K]``: those of ``controls`` ``[P, K]``, but for the few most extreme."""
    controls = controls[np.isfinite(controls).all(1)]
    return np.ptp(np.quantile(controls, [0.01, 0.99], 0), 0) if len(controls) else controls.sum(0)


class Representation(ABC):
    """How policies and costates are fitted and stored: one for each player, or one for all."""

    model: Model
    devices: list[str]

    @property
    def movers(self) -> Array:
        """The players who are solved for when all move at once."""
        return self.model.grid.grouping.movers

    @abstractmethod
    def constant(self, a: Array, step: int = 0) -> Controls: ...

    @abstractmethod
    def nodes(self, rng: np.random.Generator, finer: int = 0) -> Nodes: ...

    @abstractmethod
    def fit_controls(
        self,
        settings: FitSettings,
        raw: Array,
        solved: Array,
        old: Controls,
        later: Controls | None,
    ) -> tuple[Controls, Quality]:
        """``old``, with the movers' part fitted to ``raw``. Neurons start from both's."""

    @abstractmethod
    def fit_costates(
        self, settings: FitSettings, targets: Array, old: Costates | None, later: Costates | None
    ) -> tuple[Costates, Quality]:
        """From ``targets`` ``[P, n, D]``, which are NaN at points that were not solved."""

    @abstractmethod
    def pack_controls(self, policy: Sequence[Controls]) -> Arrays: ...

    @abstractmethod
    def unpack_controls(self, weights: Arrays) -> list[Controls]: ...

    @abstractmethod
    def pack_costates(self, costates: Sequence[Costates]) -> Arrays: ...

    @abstractmethod
    def unpack_costates(self, weights: Arrays) -> list[Costates]: ...
