"""Each player has fits of her own, which read the whole state."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, from_arrays, to_arrays
from dfp.core.model import Model
from dfp.devices.cluster import Cluster
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Controls, Costates, FitSettings, Quality, Representation
from dfp.induction.projection import Data, Projection, fit
from dfp.policies.fit import Fit, stack, unstack


@dataclass(frozen=True)
class SeparateControls(Controls):
    model: Model
    fits: tuple[Fit, ...]
    step: int = 0

    @classmethod
    def of(cls, model: Model, whole: Fit, step: int = 0) -> "SeparateControls":
        """From one fit of everyone's controls."""
        parts = map(model.game.own_controls, range(model.players))
        return cls(model, tuple(map(whole.outputs, parts)), step)

    def raw(self, x: Array) -> Array:
        return np.hstack([each(x) for each in self.fits])

    def pull_back(self, x: Array, seeds: Array) -> Array:
        seeds, held = self._at_bounds(x, seeds)
        total = held + np.zeros((*seeds.shape[:2], x.shape[1]))
        if not any(each.neurons or not each.plain for each in self.fits):
            return held + seeds @ np.hstack([each.linear for each in self.fits]).T
        for player, each in enumerate(self.fits):
            if (hers := seeds[..., self.model.game.own_controls(player)]).any():
                total += each.pull_back(x, hers)
        return total


@dataclass(frozen=True)
class SeparateCostates(Costates):
    model: Model
    fits: tuple[Fit, ...]

    def __call__(self, x: Array) -> Array:
        found = np.stack([each(x) for each in self.fits], -2)
        for mover, each in enumerate(self.fits):
            if each.log_in.any():
                found[~each.holds(x), mover] = np.nan
        return found

    def expect(self, mean: Array, entries: Array, nodes: Nodes, own: bool) -> tuple[Array, Array]:
        model = self.model
        if not all(each.smoothable for each in self.fits):
            return nodes.average(model, self(nodes.states(model, mean, entries)))
        entries = entries if model.varying else entries[:1]
        deviation = math.sqrt(model.grid.dt)
        columns, places = np.unique(model.columns, return_inverse=True)
        root = np.zeros((len(entries), len(columns), model.states))
        root[:, places, model.rows] = entries * deviation
        varying = slice(None), places[: model.varying], model.rows[: model.varying]
        covary = model.varying > 0 and (model.controlled or not own)
        means = []
        covariances = np.zeros((len(mean), len(self.fits), model.varying))
        for mover, each in enumerate(self.fits):
            value, moments = each.smoothed(mean, root, covary)
            means.append(value)
            if moments is not None:
                covariances[:, mover] = deviation * moments[varying]
        return np.stack(means, 1), covariances

    def pull_back(self, x: Array, mover: int, seeds: Array) -> Array:
        return self.fits[mover].pull_back(x, seeds)


class SeparateFits(Representation):
    """Each device's thread, on each worker, fits its own players."""

    def __init__(self, model: Model, cluster: Cluster) -> None:
        self.model = model
        self._placement = Placement(cluster, model.players, lambda count: count)
        self.devices = self._placement.describe()

    def constant(self, a: Array, step: int = 0) -> Controls:
        return SeparateControls.of(self.model, Fit.constant(self.model.states, a), step)

    def nodes(self, rng: np.random.Generator, finer: int = 0) -> Nodes:
        return Nodes.of(self.model, self.model.noises, rng, finer)

    def fit_controls(
        self, settings: FitSettings, raw: Array, solved: Array, old: Any, later: Any
    ) -> tuple[Controls, Quality]:
        model = self.model
        owners = model.owner[np.isin(model.owner, settings.movers)]

        def one(player: int) -> Projection:
            columns = np.flatnonzero(model.owner == player)
            hers = np.where(solved[:, None], raw[:, owners == player], np.nan)
            weights = settings.weights(model, settings.sample.split(hers)[0], columns)
            data = _data(
                model, settings, hers, 1 / settings.units[columns], model.precision**0.5, weights
            )
            data = replace(data, keeps=settings.domain.controls[columns])
            others = [each.fits[player] for each in (old, later) if each]
            return fit(data, settings.goal, others, settings.rng(player))

        fits, quality = self._spread(one, settings.movers)
        new = dict(enumerate(old.fits)) | dict(zip(settings.movers.tolist(), fits, strict=True))
        return SeparateControls(model, tuple(new.values()), settings.step), quality

    def fit_costates(
        self, settings: FitSettings, targets: Array, old: Any, later: Any
    ) -> tuple[Costates, Quality]:
        worth = settings.sample.points.std(0)

        def one(player: int) -> Projection:
            mover = settings.movers.tolist().index(player)
            floor = self.model.precision**0.5 * abs(settings.costs[player])
            blank = Fit.constant(0, np.zeros(0))
            others = [each.fits[mover] if each else blank for each in (old, later)]
            return fit(
                _data(self.model, settings, targets[:, mover], worth, floor),
                settings.goal,
                others,
                settings.rng(player),
            )

        fits, quality = self._spread(one, settings.movers)
        return SeparateCostates(self.model, tuple(fits)), quality

    def _spread(
        self, work: Callable[[int], Projection], players: Array
    ) -> tuple[list[Fit], Quality]:
        def packed(shard: Shard) -> Arrays:
            with np.errstate(all="ignore"):
                result = work(int(shard.players[0]))
            return to_arrays(result)

        if self._placement.cluster.size == 1:
            results = [work(player) for player in players.tolist()]
        else:
            results = [
                from_arrays(Projection, each) for each in self._placement.each(packed, players)
            ]
        quality = Quality(max(r.misfit for r in results), max(r.line for r in results))
        return [result.fit for result in results], quality

    def pack_controls(self, policy: Sequence[Any]) -> Arrays:
        return stack(list(zip(*(step.fits for step in policy), strict=True)))

    def unpack_controls(self, weights: Arrays) -> list[Controls]:
        sizes = list(enumerate(self.model.game.control_dims))
        return [
            SeparateControls(
                self.model, tuple(unstack(weights, i, step, k) for i, k in sizes), step
            )
            for step in range(self.model.grid.policy_steps)
        ]

    def pack_costates(self, costates: Sequence[Any]) -> Arrays:
        return self.pack_controls(costates)

    def unpack_costates(self, weights: Arrays) -> list[Costates]:
        rows, steps = weights["bias"].shape[:2]
        return [
            SeparateCostates(self.model, tuple(unstack(weights, i, step) for i in range(rows)))
            for step in range(steps)
        ]


def _data(
    model: Model,
    settings: FitSettings,
    targets: Array,
    worth: Array,
    floor: float,
    weights: Array | None = None,
) -> Data:
    sample = settings.sample
    values, probed = sample.split(targets)
    usable = np.isfinite(values).all(1)
    probes = None if sample.probes is None else (sample.probes, probed)
    x = sample.points[usable]
    y = values[usable]
    weights = np.ones(len(x)) if weights is None else weights[usable]
    return Data(
        x,
        y,
        weights,
        settings.domain.signs,
        worth,
        floor,
        probes,
        regimes=model.jumps.cell(x),
        origin=settings.domain.origin,
        closed_form=not model.game.transition,
    )
