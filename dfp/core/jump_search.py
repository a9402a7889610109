"""Finds the regimes and the breaks of a transition, by trying it.

A jump in a narrow window of a shock, or two jumps side by side, would fall between any fixed trial
values. But each comes from a comparison or a rounding in the transition's graph. So bisection first
finds where each of those decides otherwise, and the transition is then tried on both sides.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy.special import ndtri

from dfp.arrays import Array, Tensor
from dfp.core.function import Traced, spec
from dfp.core.jumps import Jumps, middles
from dfp.core.model import Model
from dfp.problem.base import describe_coordinate
from dfp.problem.chains import ChainShock
from dfp.problem.functions import descendants
from dfp.problem.grid import Stream, generator
from dfp.problem.noise import DiscreteShock, Shock

# The name of the operation by which the shocks enter the graph of a transition.
SHOCKS = "shocks"

COMPARISONS = ("Less", "LessEqual", "Greater", "GreaterEqual", "Equal", "NotEqual")
ROUNDINGS = ("Floor", "Ceil", "Round", "Rint", "Sign", "FloorDiv", "UpperBound", "LowerBound")
# These fold a shock at zero, so that one comparison after them can cut out a window.
FOLDS = ("Abs", "Square", "Pow")

# From a time and points (x, a, shocks) to some outputs.
Function = Callable[[float, Array], Array]


@dataclass(frozen=True)
class JumpSearch:
    """Tries the transition of a ``model``."""

    model: Model

    # The most values of a regime, and the most breaks of a shock in one regime.
    few = 16
    # Paths of the trial, on which every value of a discrete shock, and every piece between the
    # breaks of a continuous one, is made common.
    pilot_paths = 256
    # The normal scores between which breaks are sought. They leave out two draws in 1e12.
    scores = np.linspace(-7, 7, 57)
    # They place a break to within 1e-11 of probability.
    bisections = 36
    # The most places at which decisions change, for one shock. More come from odds that move.
    most_changes = 2**10

    def find(self, guesses: Array) -> Jumps:
        """``guesses`` ``[G, K]`` are controls under which the first step is finite.

        A rare break may lead to a new regime, which has breaks of its own. So the search is made
        again for as long as it finds more.
        """
        found = self._search(guesses, [np.zeros(0)] * self.model.grid.step_noises)
        known = 0
        while known < (known := sum(map(len, found.breaks))):
            found = self._search(guesses, list(found.breaks))
        return found

    def _search(self, guesses: Array, known: list[Array]) -> Jumps:
        model = self.model
        rng = generator(0, Stream.EXPLORATION, 1)
        noise = self._noise(known, rng)
        (points, alive), (others, both) = (self._trial(noise, guesses, rng) for _ in range(2))
        values = _rounded(points[..., : model.states])
        early, every = (
            np.array([len(np.unique(v[:end])) for v in np.moveaxis(values, 2, 0)])
            for end in (-self.few, None)
        )
        regimes = (early == every) & (every > 1) & (every <= self.few)
        # Where paths keep returning to x0, any coordinate would seem to have few values.
        regimes &= alive[1].any()
        for shock in self._chains:  # those are declared, and are added below
            regimes[shock.coordinates] = False
        moved = (values != _rounded(others[..., : model.states]))[alive & both].any(0) & regimes
        if moved.any():
            coordinate = describe_coordinate(model.game, int(moved.argmax()))
            raise _refusal(f"{coordinate} of the state, which has only a few values")
        rows = points.reshape(-1, points.shape[2])
        _, first, cell = np.unique((values * regimes).reshape(-1, model.states), True, True, axis=0)
        tried = [
            rows[np.r_[first[c], rng.choice(np.flatnonzero(cell.ravel() == c), 2 * self.few)]]
            for c in range(min(len(first), 2 * self.few))
        ]
        breaks = [self._breaks(tried, column) for column in range(len(known))]
        switches = [self._only_switches(tried, j, each) for j, each in enumerate(breaks)]
        cells = rows[first, : model.states]
        for shock in self._chains:  # each of its values goes with each regime so far
            cells = cells.repeat(len(shock.chain.values), 0)
            cells[:, shock.coordinates] = np.resize(shock.chain.values, len(cells))[:, None]
            regimes[shock.coordinates] = True
        return Jumps(regimes, cells[:, regimes], breaks, switches)

    @property
    def _chains(self) -> list[ChainShock]:
        return [shock for shock in self.model.game.shocks if isinstance(shock, ChainShock)]

    def _noise(self, breaks: list[Array], rng: np.random.Generator) -> Array:
        """That of the trial. Half of the draws of a shock with ``breaks`` are from any piece."""
        noise = replace(self.model.grid, steps=3 * self.few).noise(rng, self.pilot_paths)
        self.model.game.shocks.widen(noise, np.ones(1), 0.5, rng)
        for column, shock in enumerate(self.model.game.shocks):
            if len(breaks[column]):
                anywhere = rng.choice(shock.at(middles(breaks[column])), noise.shape[:2])
                chosen = rng.random(anywhere.shape) < 0.5
                noise[chosen, column] = anywhere[chosen]
        return noise

    def _trial(self, noise: Array, guesses: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """(x, a, shock) ``[steps, P, ...]`` under random controls, and the paths still unbroken.

        A path that leaves the domain starts again.
        """
        model = self.model
        starts = x = model.grid.starts(noise).astype(float) if model.grid.drawn_size else model.x0
        x = np.broadcast_to(x, (self.pilot_paths, model.states))
        points = []
        alive = [np.ones(self.pilot_paths, bool)]
        for step in range(noise.shape[1]):
            now = step % model.steps
            shocks = model.grid.increments(noise[:, step])
            a = guesses[rng.choice(len(guesses), self.pilot_paths)] * rng.uniform(
                0.5, 1, (self.pilot_paths, model.controls)
            )
            points.append(np.hstack([x, model.clip(now, x, a), shocks]))
            following = model.shocked.value(model.times[now], points[-1])
            kept = np.isfinite(following).all(1) & (np.abs(following) < 1e30).all(1)
            x = np.where(kept[:, None], following, starts)
            alive.append(alive[-1] & kept)
        return np.array(points), np.array(alive[:-1])

    def _varied(
        self, function: Function, column: int, t: float, rows: Array, scores: Array
    ) -> Array:
        """``function`` at ``rows``, with one shock at ``scores``. The two broadcast."""
        lead = np.broadcast_shapes(rows.shape[:-1], scores.shape)
        points = np.array(np.broadcast_to(rows, (*lead, rows.shape[-1])))
        distinct, places = np.unique(scores, return_inverse=True)
        values = self._shock(column).at(distinct)[places].reshape(scores.shape)
        points[..., self.model.step.inputs + column] = values
        return function(t, points)

    def _shock(self, column: int) -> Shock:
        return list(self.model.game.shocks)[column]

    def _moments(self, rows: Array) -> list[tuple[float, Array]]:
        """The times to try, each with its share of the ``rows``."""
        times = self.model.times if self.model.shocked.timed else self.model.times[:1]
        return [(t, rows[n % 4 :: 4] if len(times) > 4 else rows) for n, t in enumerate(times)]

    def _breaks(self, tried: list[Array], column: int) -> Array:
        """Those of one shock, from the rows that are ``tried`` in each regime."""
        shock = self._shock(column)
        if isinstance(shock, ChainShock):
            scores = ndtri(shock.cumulative[:, :-1].ravel())
            return self._distinct([scores[np.abs(scores) < self.scores[-1]]])
        if isinstance(shock, DiscreteShock):  # each of its values is a jump, so decisions count
            many = len(shock.table[0]) > shock.few
            found = [self._changes(column, *each) for each in self._moments(tried[0]) if many]
            return self._distinct(found)[: self.most_changes]
        found = []
        for rows in tried:
            found.append(self._distinct([self._jumps(column, *m) for m in self._moments(rows)]))
            if len(found[-1]) > self.few:
                raise _refusal(f"where the next state jumps as `shocks[{column}]` varies")
        return self._distinct(found)

    def _distinct(self, scores: list[Array]) -> Array:
        joined = np.sort(np.concatenate([np.zeros(0), *scores]))
        return joined[np.diff(joined, prepend=-np.inf) > self.model.precision**0.5]

    def _jumps(self, column: int, t: float, rows: Array) -> Array:
        """The scores at which the next state jumps."""
        scores = self._around(self.scores, self._changes(column, t, rows))
        return self._bisected(self.model.shocked.value, column, t, rows, scores)

    def _around(self, scores: Array, places: Array) -> Array:
        """With more, on both sides of each of the ``places``."""
        near = self.model.precision**0.5 / 4
        return np.unique(np.r_[scores, places - near, places + near])

    def _changes(self, column: int, t: float, rows: Array) -> Array:
        """The scores at which a decision in the graph changes."""
        if self._decisions is None:
            return np.zeros(0)
        shock = self._shock(column)
        scores = self.scores
        if isinstance(shock, DiscreteShock) and len(shock.table[0]) <= self.most_changes:
            masses = shock.table[1]
            scores = np.unique(np.r_[scores, ndtri(np.cumsum(masses) - masses / 2)])
        found = np.zeros(0)
        for _ in range(2):  # the first pass finds a fold, and the second the window around it
            scores = self._around(scores, found)
            found = self._distinct([self._bisected(self._decisions, column, t, rows, scores, 0.0)])
            found = found[: self.most_changes]
        return found

    def _bisected(
        self,
        function: Function,
        column: int,
        t: float,
        rows: Array,
        scores: Array,
        rounding: float | None = None,
    ) -> Array:
        """An interval is halved for as long as nearly all of a change lies in one half."""
        rounding = self.model.precision ** (1 / 3) if rounding is None else rounding
        ends = self._varied(function, column, t, rows[:, None], scores[None])
        changed = np.abs(np.diff(ends, axis=1)) > rounding * np.abs(ends[:, 1:])
        row, interval, entry = np.nonzero(changed)
        low = scores[interval]
        high = scores[interval + 1]
        left = ends[row, interval, entry]
        right = ends[row, interval + 1, entry]
        for _ in range(self.bisections):
            if not len(row):
                break
            middle = (low + high) / 2
            value = self._varied(function, column, t, rows[row], middle)[np.arange(len(row)), entry]
            halves = np.abs([value - left, right - value])
            kept = halves.max(0) > 0.75 * np.abs(right - left)
            upper = halves[1] > halves[0]
            low, left = np.where(upper, [middle, value], [low, left])[:, kept]
            high, right = np.where(upper, [high, right], [middle, value])[:, kept]
            row = row[kept]
            entry = entry[kept]
        return low

    def _only_switches(self, tried: list[Array], column: int, breaks: Array) -> bool:
        """Whether the next state is the same throughout each piece between the ``breaks``."""
        if not len(breaks) or isinstance(self._shock(column), ChainShock):
            return bool(len(breaks))
        scores = np.array([middles(breaks, share) for share in (0.1, 0.5, 0.9)])[None]
        for t, rows in self._moments(np.vstack(tried)):
            found = self._varied(self.model.shocked.value, column, t, rows[:, None, None], scores)
            if (np.ptp(found, 1) > 0).any():
                return False
        return True

    @cached_property
    def _decisions(self) -> Function | None:
        """The results of the comparisons and roundings that shocks reach, if there are any."""

        def decide(t: Tensor, points: Tensor) -> list[Tensor]:
            self.model.shocked.function(t, points)
            operations = t.graph.get_operations()
            reached = set().union(*(descendants(op) for op in operations if op.name == SHOCKS))
            found = {op: _decision(op) for op in operations if op in reached}
            found = {op: each for op, each in found.items() if each is not None}
            if all(op.type in FOLDS for op in found):
                return [points[:, :0]]
            shape = [tf.shape(points)[0], -1]
            return [tf.concat([tf.reshape(tf.cast(v, t.dtype), shape) for v in found.values()], 1)]

        traced = Traced(decide, spec(), spec(None, self.model.shocked.inputs))

        def decisions(t: float, points: Array) -> Array:
            return traced(t, points.reshape(-1, points.shape[-1]))[0].reshape(
                *points.shape[:-1], -1
            )

        return None if traced.traced.outputs[0].shape[1] == 0 else decisions


def _decision(op: tf.Operation) -> Tensor | None:
    """What an operation decides, with a row for each path, if it is one that does."""
    if op.type in COMPARISONS and op.inputs[0].dtype != tf.bool:
        found = tf.stack([op.inputs[0] > op.inputs[1], op.inputs[0] < op.inputs[1]], -1)
    elif op.type in FOLDS:
        found = op.inputs[0] > 0
    elif op.type in ROUNDINGS or (op.type == "Cast" and op.outputs[0].dtype.is_integer):
        found = op.outputs[0]
    else:
        return None
    return found if found.shape.rank and found.shape[0] is None else None


def _rounded(values: Array) -> Array:
    """To fewer digits than single precision has, in which shocks and random starts are drawn."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**16), exponents)


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"`transition` must not let the controls, time or a continuous state decide {what}. The "
        "solver follows derivatives, which do not see a change in the odds of a jump. Let the "
        "odds depend on the regime alone, or make the probability itself a state."
    )
