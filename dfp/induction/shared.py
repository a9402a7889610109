"""Like players share their fits, and a sweep solves for player 0 alone.

A fit reads her `surroundings`: her own state, the mean of the others' and, if a line is not enough,
their means of some fixed features. Her costate has two fits. One gives the gradient in her own
state. The other also reads a rival's state, and gives the gradient in that.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section
from dfp.core.model import Model
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Controls, Costates, FitSettings, Quality, Representation
from dfp.induction.projection import Data, Goal, fit
from dfp.policies.fit import Fit, stack, unstack
from dfp.policies.shared import POOL, Shared
from dfp.problem.grid import Stream, generator


@dataclass(frozen=True)
class Pool:
    """The inputs of a fit, at states ``[..., N, d]``. The features are tanh(kernel x + shift)."""

    kernel: Array
    shift: Array

    # The features' steps lie within this many deviations of the crowd's mean.
    reach = 2.0

    @classmethod
    def spanning(cls, states: Array, count: int) -> "Pool":
        each = states[:64].reshape(-1, states.shape[-1])
        directions = generator(0, Stream.WEIGHTS).standard_normal((count, each.shape[1]))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True) * np.sign(directions[:, :1])
        kernel = directions / np.where(each.std(0) > 0, each.std(0), np.inf)
        return cls(kernel, np.linspace(-cls.reach, cls.reach, count) - kernel @ each.mean(0))

    def _features(self, states: Array) -> Array:
        """``[F, ..., N]``. Single precision is several times faster, and they need no more."""
        flat = states.reshape(-1, states.shape[-1]).T.astype(np.float32)
        values = self.kernel.astype(np.float32) @ flat + self.shift.astype(np.float32)[:, None]
        return np.tanh(values, out=values).reshape(-1, *states.shape[:-1])

    def __call__(self, states: Array, players: slice, pooled: bool) -> Array:
        """``[..., n, I]``, for the given ``players``."""
        own = states[..., players, :]
        rivals = states.shape[-2] - 1
        parts = [own, (states.sum(-2, keepdims=True) - own) / rivals]
        if pooled:
            features = self._features(states)
            others = features.sum(-1, np.float64, keepdims=True) - features[..., players]
            parts.append(np.moveaxis(others, 0, -1) / rivals)
        return np.concatenate(parts, -1)

    def pull_back(self, states: Array, players: slice, seeds: Array) -> Array:
        """``[P, J, N, d]``, from ``seeds`` ``[P, J, n, I]`` on the inputs of the ``players``."""
        count, size = states.shape[-2:]
        others = seeds[..., size:].sum(2, keepdims=True).repeat(count, 2)
        others[:, :, players] -= seeds[..., size:]
        found = others[..., :size] / (count - 1)
        if seeds.shape[-1] > 2 * size:
            slopes = np.moveaxis(1 - self._features(states) ** 2, 0, -1)[:, None]
            found += (others[..., size:] * slopes) @ self.kernel / (count - 1)
        found[:, :, players] += seeds[..., :size]
        return found


HER = slice(1)
ALL = slice(None)


def _by_player(model: Model, x: Array) -> Array:
    return x.reshape(*x.shape[:-1], model.players, -1)


@dataclass(frozen=True)
class SharedControls(Controls):
    model: Model
    pool: Pool
    fit: Fit
    step: int = 0

    def _seen(self, states: Array) -> Array:
        return self.pool(states, ALL, len(self.fit.centre) > 2 * states.shape[-1])

    def raw(self, x: Array) -> Array:
        return self.fit(self._seen(_by_player(self.model, x))).reshape(len(x), -1)

    def pull_back(self, x: Array, seeds: Array) -> Array:
        states = _by_player(self.model, x)
        seeds, held = self._at_bounds(x, seeds)
        seen = self._seen(states)
        seeds = _by_player(self.model, seeds)
        rows = seeds.swapaxes(1, 2).reshape(-1, seeds.shape[1], seeds.shape[3])
        found = self.fit.pull_back(seen.reshape(len(rows), -1), rows)
        found = found.reshape(*states.shape[:2], *found.shape[1:]).swapaxes(1, 2)
        return held + self.pool.pull_back(states, ALL, found).reshape(*seeds.shape[:2], -1)


@dataclass(frozen=True)
class SharedCostates(Costates):
    model: Model
    pool: Pool
    fits: tuple[Fit, Fit]

    @property
    def own(self) -> Fit:
        return self.fits[0]

    @property
    def other(self) -> Fit:
        return self.fits[1]

    def _seen(self, states: Array) -> Array:
        size = states.shape[-1]
        return self.pool(
            states, HER, max(len(self.own.centre), len(self.other.centre) - size) > 2 * size
        )

    def _beside(self, states: Array, seen: Array) -> Array:
        hers = seen[..., : len(self.other.centre) - states.shape[-1]]
        return np.concatenate(
            [states, np.broadcast_to(hers, (*states.shape[:-1], hers.shape[-1]))], -1
        )

    def __call__(self, x: Array, own: bool = False) -> Array:
        states = _by_player(self.model, x)
        seen = self._seen(states)
        hers = seen[..., : len(self.own.centre)]
        found = np.zeros(states.shape) if own else self.other(self._beside(states, seen))
        found[..., HER, :] = np.where(self.own.holds(hers)[..., None], self.own(hers), np.nan)
        return found.reshape(*x.shape[:-1], 1, -1)

    @property
    def affine(self) -> bool:
        pooled = len(self.own.centre) + len(self.other.centre) > 5 * len(self.own.bias)
        return super().affine and not pooled

    def expect(self, mean: Array, entries: Array, nodes: Nodes, own: bool) -> tuple[Array, Array]:
        model = self.model
        own = own and not self.model.moves_rivals
        if not self.affine:
            return nodes.average(model, self(nodes.states(model, mean, entries), own))
        level = self(mean, own)
        if not model.varying or (own and not model.controlled):
            return level, np.zeros((len(mean), 1, model.varying))
        # Z is dt times the costate's slope along each noise. A player's own moves her state alone.
        size = len(self.own.bias)
        noises, width = model.game.noise_shape
        slopes = np.empty((2, width, *mean.shape))
        blocks = np.tile(
            self.other.linear[:size] + self.other.linear[2 * size :] / (noises - 2),
            (noises - 1, 1, 1),
        )
        blocks[0] = self.own.linear[:size]
        for column in range(width):
            common, private = np.zeros((2, noises, width))
            common[0, column] = private[1:, column] = 1
            moves = [model.shock(entries, noise.ravel()) for noise in (common, private)]
            slopes[0, column] = (self(mean + moves[0], own) - level)[:, 0]
            private = np.einsum("pnd,nde->pne", _by_player(model, moves[1]), blocks)
            slopes[1, column] = private.reshape(mean.shape)
        columns = model.columns[: model.varying]
        rows = model.rows[: model.varying]
        found = slopes[np.minimum(columns // width, 1), columns % width, :, rows]
        return level, model.grid.dt * found.T[:, None]

    def pull_back(self, x: Array, mover: int, seeds: Array) -> Array:
        states = _by_player(self.model, x)
        seeds = _by_player(self.model, seeds)
        seen = self._seen(states)
        size = states.shape[-1]
        inputs = np.zeros((*seeds.shape[:2], 1, seen.shape[-1]))
        total = np.zeros(seeds.shape)
        width = len(self.own.centre)
        inputs[:, :, 0, :width] = self.own.pull_back(seen[:, 0, :width], seeds[:, :, 0])
        if seeds[:, :, 1:].any():
            rows = seeds[:, :, 1:].swapaxes(1, 2).reshape(-1, seeds.shape[1], size)
            found = self.other.pull_back(
                self._beside(states[:, 1:], seen).reshape(len(rows), -1), rows
            )
            found = found.reshape(len(x), -1, *found.shape[1:]).swapaxes(1, 2)
            total[:, :, 1:] = found[..., :size]
            inputs[:, :, 0, : found.shape[-1] - size] += found[..., size:].sum(2)
        return (total + self.pool.pull_back(states, HER, inputs)).reshape(*seeds.shape[:2], -1)


class SharedFits(Representation):
    """Every worker makes the same few small fits."""

    devices = ["CPU: one shared policy"]

    def __init__(self, model: Model) -> None:
        self.model = model
        layout = Shared(model.grid, (1,))
        self._size = layout.size
        self._features = layout.features

    def constant(self, a: Array, step: int = 0) -> Controls:
        pool = Pool(np.zeros((self._features, self._size)), np.zeros(self._features))
        level = _by_player(self.model, a).mean(0)
        return SharedControls(self.model, pool, Fit.constant(2 * self._size, level), step)

    def nodes(self, rng: np.random.Generator, finer: int = 0) -> Nodes:
        """The rule for her own noise and the common one, crossed with random signs for the rivals'.

        Those reach her only through sums over many, so its size need not grow with N. One
        draw of signs serves all points, since each has the rivals in another order.
        """
        model = self.model
        if len(model.noises) < len(Nodes.hermite_nodes) - 1:
            return Nodes.of(model, model.noises, rng, finer)
        near = model.noises < 2 * model.game.noise_shape[1]
        nodes = Nodes.of(model, model.noises[near], rng, finer - 2)
        signs = np.zeros(model.grid.step_noises)
        signs[model.noises[~near]] = rng.choice([-1, 1], np.count_nonzero(~near))
        signs *= math.sqrt(model.grid.dt)
        both = np.concatenate([nodes.noise + signs, nodes.noise - signs])
        return Nodes(both, np.tile(nodes.weights / 2, 2))

    def _fit(
        self, settings: FitSettings, goal: Goal, data: Data, others: list[Fit]
    ) -> tuple[Fit, Quality]:
        """The features come last in ``data.x``. They are left out if a line does without."""
        plain = data.x.shape[1] - self._features
        rng = settings.rng(0)
        usable = np.isfinite(data.y).all(1)
        data = replace(data, x=data.x[usable], y=data.y[usable], weights=data.weights[usable])
        if goal.frozen:
            return fit(data, goal, others, rng).fit, Quality(0.0, 0.0)
        edges = np.resize(settings.domain.signs[: self._size], plain)
        origin = np.resize(settings.domain.origin[: self._size], plain)
        line = fit(
            replace(data, x=data.x[:, :plain], edges=edges, origin=origin),
            Goal(goal.tolerance, 0),
            [],
            rng,
        )
        result = line
        if goal.neurons and line.misfit > goal.tolerance:
            edges, origin = (np.pad(each, (0, self._features)) for each in (edges, origin))
            data = replace(data, edges=edges, origin=origin, directions=2 * plain)
            result = fit(data, goal, others, rng)
        return result.fit, Quality(result.misfit, line.misfit)

    def _seen(self, settings: FitSettings, old: Any) -> tuple[Array, Pool, Array]:
        states = _by_player(self.model, settings.sample.points)
        pool = old.pool if settings.goal.frozen else Pool.spanning(states, self._features)
        if not (settings.goal.neurons and self._features):
            return (
                states,
                pool,
                np.pad(pool(states, HER, False)[:, 0], [(0, 0), (0, self._features)]),
            )
        return states, pool, pool(states, HER, True)[:, 0]

    def fit_controls(
        self, settings: FitSettings, raw: Array, solved: Array, old: Any, later: Any
    ) -> tuple[Controls, Quality]:
        _, pool, seen = self._seen(settings, old)
        columns = np.arange(raw.shape[1])
        weights = settings.weights(self.model, raw, columns)
        worth = 1 / settings.units[columns]
        data = Data(
            seen,
            np.where(solved[:, None], raw, np.nan),
            weights,
            np.empty(0),
            worth,
            self.model.precision**0.5,
        )
        data = replace(data, keeps=settings.domain.controls[columns])
        found, quality = self._fit(
            settings, settings.goal, data, [e.fit for e in (old, later) if e]
        )
        return SharedControls(self.model, pool, found, settings.step), quality

    def fit_costates(
        self, settings: FitSettings, targets: Array, old: Any, later: Any
    ) -> tuple[Costates, Quality]:
        states, pool, seen = self._seen(settings, old)
        targets = _by_player(self.model, targets[:, 0])
        worth = states[:, 0].std(0)
        blank = Fit.constant(0, np.zeros(0))
        floor = self.model.precision**0.5 * np.abs(settings.costs).mean()
        data = Data(seen, targets[:, 0], np.ones(len(seen)), np.empty(0), worth, floor)
        own, quality = self._fit(
            settings, settings.goal, data, [e.own if e else blank for e in (old, later)]
        )
        rivals = min(Shared.fitted_rivals, self.model.players - 1)
        x = np.hstack([states[:, 1 : 1 + rivals].reshape(-1, self._size), seen.repeat(rivals, 0)])
        y = targets[:, 1 : 1 + rivals].reshape(len(x), -1)
        # It is run N times as often as the other fit, and each rival matters N times less.
        neurons = min(
            settings.goal.neurons,
            max(Goal.batch, settings.goal.neurons // (self.model.players - 1)),
        )
        others = [each.other if each else blank for each in (old, later)]
        data = Data(x, y, np.ones(len(x)), np.empty(0), worth, floor)
        other, second = self._fit(settings, replace(settings.goal, neurons=neurons), data, others)
        quality = Quality(quality.misfit, max(quality.line, second.line))
        return SharedCostates(self.model, pool, (own, other)), quality

    def _pack_pools(self, steps: Sequence[Any]) -> Arrays:
        parts = zip(*((step.pool.kernel, step.pool.shift) for step in steps), strict=True)
        return {name: np.stack(part)[None] for name, part in zip(POOL, parts, strict=True)}

    def _pool(self, weights: Arrays, step: int) -> Pool:
        zeros = np.zeros((self._features, self._size)), np.zeros(self._features)
        return Pool(*(weights[name][0, step] for name in POOL) if POOL[0] in weights else zeros)

    def pack_controls(self, policy: Sequence[Any]) -> Arrays:
        fits = [step.fit for step in policy]
        plain = 2 * self._size
        if not any(each.neurons or len(each.centre) > plain for each in fits):
            return stack([fits])
        return stack([fits], plain + self._features) | (
            self._pack_pools(policy) if self._features else {}
        )

    def unpack_controls(self, weights: Arrays) -> list[Controls]:
        return [
            SharedControls(self.model, self._pool(weights, step), unstack(weights, 0, step), step)
            for step in range(self.model.grid.policy_steps)
        ]

    def pack_costates(self, costates: Sequence[Any]) -> Arrays:
        own, other = ([getattr(step, name) for step in costates] for name in ("own", "other"))
        fits = prefixed("own", stack([own])) | prefixed("other", stack([other]))
        return fits | self._pack_pools(costates)

    def unpack_costates(self, weights: Arrays) -> list[Costates]:
        own = section("own", weights)
        other = section("other", weights)
        return [
            SharedCostates(
                self.model, self._pool(weights, k), (unstack(own, 0, k), unstack(other, 0, k))
            )
            for k in range(own["bias"].shape[1])
        ]
