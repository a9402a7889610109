"""B(p): one step of a sweep from the costates p, on a sample that pools all times."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Controls, Costates, FitSettings, Quality, StageSolution
from dfp.induction.sample import Sample
from dfp.induction.shock_rules import ShockRules
from dfp.induction.sweep import Sweep, Unsolved


@dataclass(frozen=True)
class Iterate:
    """The ``costates``, and the ``controls`` that answer them."""

    controls: Controls
    costates: Costates


@dataclass(frozen=True)
class Backup:
    """One step of the ``sweep``, on a fixed ``sample``. It may take a ``small`` rule of shocks."""

    sweep: Sweep
    sample: Sample
    small: bool = False

    @cached_property
    def _nodes(self) -> Nodes:
        if self.small:
            return Nodes.by_rules(ShockRules(self.sweep.fits.model, False, True), self.sweep.rng(0))
        return self.sweep.fits.nodes(self.sweep.rng(0))

    def quicker(self) -> "Backup":
        """With a small rule, if that has far fewer nodes. Lines are quick as they are."""
        if not (self.sweep.fits.model.game.shocks and self.sweep.goal.neurons):
            return self
        small = replace(self, small=True)
        return small if 2 * len(small._nodes.weights) < len(self._nodes.weights) else self

    @property
    def _settings(self) -> FitSettings:
        """All players draw the same neurons. A difference between equal players can be nearly
        neutral, so their fits must not introduce one."""
        return self.sweep.settings(0, self.sample, lambda _: self.sweep.rng(1))

    def __call__(
        self, now: Iterate, guess: Array | None = None
    ) -> tuple[StageSolution, Controls, Quality, Array]:
        """The stage game's solution, its fit, the misfit, and the new costates at the points."""
        x = self.sample.states
        game = self.sweep.stage_game(0, x, now.costates, self._nodes)
        last = now.controls(x)
        answer, controls, quality = self.sweep.solve(
            game, self._settings, now.controls, None, last, last if guess is None else guess
        )
        return answer, controls, quality, self.sweep.costates(game, answer, controls)

    def fitted(self, targets: Array, old: Costates | None) -> tuple[Costates, Quality]:
        return self.sweep.fit_costates(0, self._settings, targets, old, None)

    def zero(self) -> Costates:
        """The costates of no terminal cost."""
        count, size = self.sample.states.shape
        return self.fitted(np.zeros((count, len(self.sweep.movers), size)), None)[0]

    def frozen(self, kept: Array | slice = slice(None)) -> "Backup":
        """With fits that keep their coordinates, on the ``kept`` points."""
        sweep = replace(self.sweep, goal=replace(self.sweep.goal, frozen=True), line=0.0)
        return Backup(sweep, Sample(self.sample.points[kept]))

    def scales(self, costates: Array) -> Array:
        """Factors that turn a change in ``costates`` ``[P, n, D]`` into a relative one.

        Where a costate passes through zero, a change counts against its usual size.
        """
        spread = self.sample.points.std(0)
        sizes = np.nan_to_num(np.linalg.norm(costates * spread, axis=2, keepdims=True))
        sizes = np.maximum(sizes, np.median(sizes, 0))
        least = self.sweep.fits.model.precision**0.5 * np.abs(self.sweep.costs[self.sweep.movers])
        sizes = np.maximum(sizes, least[:, None])
        return spread / np.where(sizes > 0, sizes, np.inf) / np.sqrt(sizes.size)


class Linearised:
    """The residual B(p) - p near the iterate ``now``, with the fits frozen.

    Attributes:
        now: With its controls refitted.
        residual: At the points where the stage game was solved, as relative changes.
        projected: Its fit, as a change in the costates' coefficients.
        slopes: The derivatives of the first, for each direction that `derivative` was given.
    """

    def __init__(self, backup: Backup, now: Iterate) -> None:
        answer, controls, _, targets = backup.frozen()(now)
        usable = np.isfinite(targets).all((1, 2))
        if not usable.any():
            raise Unsolved(0, outside=True)
        self.now = replace(now, controls=controls)
        self._play = answer.play[usable]
        self._backup = backup.frozen(usable)
        self.slopes = list[Array]()
        self._shift = backup.sweep.fits.model.precision ** (1 / 3)
        self._x = self._backup.sample.points
        self._scales = self._backup.scales(targets[usable])
        self._present = now.costates(self._x)
        self.residual, self.projected = self.at(now.costates)
        # An inexact derivative only slows the iteration a little.
        self._rough = self._backup.quicker()
        self._base = self.residual, self.projected
        if self._rough is not self._backup:
            self._base = self.at(now.costates, self._rough)

    @property
    def misfit(self) -> float:
        """The size of what the fit leaves of the residual."""
        fitted = self.now.costates.moved(self.projected)(self._x) - self._present
        return float(np.linalg.norm(self.residual - self._relative(fitted)))

    def at(self, costates: Costates, backup: Backup | None = None) -> tuple[Array, Array]:
        """`residual` and `projected`, for other costates with the same features."""
        targets = (backup or self._backup)(replace(self.now, costates=costates), self._play)[3]
        fitted = self._backup.fitted(targets, costates)[0]
        return self._relative(targets - costates(self._x)), fitted.vector - costates.vector

    def derivative(self, direction: Array) -> Array:
        """That of `projected`."""
        residual, projected = self.at(self.now.costates.moved(self._shift * direction), self._rough)
        self.slopes.append((residual - self._base[0]) / self._shift)
        return (projected - self._base[1]) / self._shift

    def image(self, change: Array) -> Array:
        """A ``change`` in the coefficients, as relative changes at the points."""

        def moved(share: float) -> Array:
            return self._relative(self.now.costates.moved(share * change)(self._x) - self._present)

        # A costate may be an exponential of its coefficients, so the move is made short.
        share = self._shift**2 / (np.linalg.norm(moved(self._shift)) or self._shift)
        return moved(share) / share

    def _relative(self, changes: Array) -> Array:
        return np.nan_to_num(changes * self._scales).ravel()
