"""The model of a game in periods, and the search for what is discrete in it.

It has no volatility, and its mean is the transition at the shocks' centres.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf
from scipy.special import ndtr

from dfp.arrays import Array, Tensor
from dfp.core.jumps import Jumps
from dfp.core.model import Model, ever_nonzero
from dfp.problem.grid import Grid, Stream, generator
from dfp.problem.guesses import constant_guesses
from dfp.problem.noise import DiscreteShock
from dfp.problem.promotion import call


@dataclass(frozen=True)
class JumpSearch:
    """Tries the transition of a ``model``."""

    model: Model

    # The most values of a regime, and the most breaks of a shock.
    few = 16
    # Paths of the trial, on which every value of a discrete shock is made common.
    pilot_paths = 256
    # The normal scores between which breaks are sought. They leave out one draw in a billion.
    scores = np.linspace(-6, 6, 49)
    # They place a break to within 1e-11 of probability.
    bisections = 36

    def find(self, guesses: Array) -> Jumps:
        """``guesses`` ``[G, K]`` are controls under which the first step is finite."""
        model = self.model
        rng = generator(0, Stream.EXPLORATION, 1)
        grid = replace(model.grid, steps=3 * self.few)
        noise = grid.noise(rng, self.pilot_paths)
        model.game.shocks.widen(noise, np.ones(1), 0.5, rng)
        (points, alive), (others, both) = (self._trial(noise, guesses, rng) for _ in range(2))
        states = points[..., : model.states]
        values = _rounded(states)
        counts = np.array(
            [[len(np.unique(v[:n])) for v in np.moveaxis(values, 2, 0)] for n in (-self.few, None)]
        )
        regimes = (counts[0] == counts[1]) & (counts[1] > 1) & (counts[1] <= self.few)
        # Where paths keep returning to x0, any coordinate would seem to have few values.
        regimes &= alive[1].any()
        moved = (values != _rounded(others[..., : model.states]))[alive & both].any(0) & regimes
        if moved.any():
            raise _refusal(f"coordinate {moved.argmax()} of the state, which has only a few values")
        first = np.unique((values * regimes).reshape(-1, model.states), True, axis=0)[1]
        cells = states.reshape(-1, model.states)[first][:, regimes]
        rows = points.reshape(-1, points.shape[2])
        rows = rows[np.r_[first[: 2 * self.few], rng.choice(len(rows), 2 * self.few)]]
        return Jumps(regimes, cells, [self._breaks(rows, j) for j in range(grid.step_noises)])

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

    def _breaks(self, rows: Array, column: int) -> Array:
        """An interval is halved for as long as nearly all of a change lies in one half."""
        model = self.model
        shock = list(model.game.shocks)[column]
        found = [np.zeros(0)]
        if isinstance(shock, DiscreteShock):
            return found[0]
        times = model.times if model.shocked.timed else model.times[:1]
        for number, t in enumerate(times):

            def following(points: Array, scores: Array, t: float = t) -> Array:
                points = np.array(np.broadcast_to(points, (*scores.shape, points.shape[-1])))
                points[..., model.step.inputs + column] = shock.law.ppf(ndtr(scores))
                return model.shocked.value(t, points)

            now = rows[number % 4 :: 4] if len(times) > 4 else rows
            ends = following(now[:, None], np.tile(self.scores, (len(now), 1)))
            changes = np.diff(ends, axis=1)
            least = model.precision ** (1 / 3) * np.abs(ends[:, 1:])
            row, interval, entry = np.nonzero(np.abs(changes) > least)
            low = self.scores[interval]
            high = self.scores[interval + 1]
            left = ends[row, interval, entry]
            right = ends[row, interval + 1, entry]
            for _ in range(self.bisections):
                if not len(row):
                    break
                middle = (low + high) / 2
                value = following(now[row], middle)[np.arange(len(row)), entry]
                upper = np.abs(right - value) > np.abs(value - left)
                kept = np.maximum(np.abs(right - value), np.abs(value - left)) > 0.75 * np.abs(
                    right - left
                )
                low, left = np.where(upper, [middle, value], [low, left])[:, kept]
                high, right = np.where(upper, [high, right], [middle, value])[:, kept]
                row = row[kept]
                entry = entry[kept]
            found.append(low)
        breaks = np.sort(np.concatenate(found))
        breaks = breaks[np.diff(breaks, prepend=-np.inf) > model.precision**0.5]
        if len(breaks) > self.few:
            raise _refusal(f"where the next state jumps as `shocks[{column}]` varies")
        return breaks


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


class TransitionModel(Model):
    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        centre = np.r_[self.x0, np.clip(0, self.low, self.high), self.game.shocks.centre]
        self.shocked = self.traced(self._transition, centre)

    def _mean(self, x: Tensor, a: Tensor, point: tuple[Any, ...]) -> Tensor:
        centres = tf.zeros_like(x[:, :1]) + self.game.shocks.centre[None]
        return self._transition(point[0], point[1], tf.concat([x, a, centres], 1))

    def _transition(self, dtype: Any, t: Tensor, point: Tensor) -> Tensor:
        assert self.game.transition is not None
        x, a, shocks = tf.split(point, [self.states, self.controls, self.grid.step_noises], 1)
        arguments = (tf.cast(v, dtype) for v in (t, x, a, tf.stop_gradient(shocks)))
        return tf.cast(call(self.game.transition, *arguments), tf.float64)

    def advance(self, step: int, x: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        z = np.hstack([x, a])
        lead = np.broadcast_shapes(z.shape[:-1], noise.shape[:-1])
        parts = [np.broadcast_to(v, (*lead, v.shape[-1])) for v in (z, self.grid.increments(noise))]
        costs = self.split(self.step.value(self.times[step], z))[1]
        return self.shocked.value(self.times[step], np.concatenate(parts, -1)), costs

    @cached_property
    def jumps(self) -> Jumps:
        guesses = constant_guesses(self.game)
        usable = self.admissible(guesses)
        return JumpSearch(self).find(guesses[usable] if usable.any() else guesses)

    @cached_property
    def noises(self) -> Array:
        return np.arange(self.grid.step_noises)

    @cached_property
    def controlled(self) -> bool:
        z = self._scattered[0]
        points = np.array([np.c_[z, np.tile(w, (len(z), 1))] for w in self.game.shocks.examples])
        slopes = self.shocked.gradient(0.0, points, np.linspace(1, 2, self.states) ** 0.5)
        changes = (slopes - slopes[0])[..., self.states : z.shape[1]]
        return bool(self.game.shocks and ever_nonzero(changes).any())


def model_of(grid: Grid) -> Model:
    """The kind that suits the grid's game."""
    return (TransitionModel if grid.game.transition else Model)(grid)
