"""Finds a transition's regimes and breaks, by trying it."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from dfp.arrays import Array
from dfp.core.jumps import Jumps
from dfp.core.model import Model
from dfp.problem.grid import Stream, generator
from dfp.problem.noise import DiscreteShock

FEW = 16
"""The most values of a regime, and the most breaks of a shock."""

PILOT = 256
"""Paths of the trial, on which every value of a discrete shock is made common."""

SCORES = np.linspace(-6, 6, 49)
"""The normal scores between which breaks are sought. They leave out one draw in a billion."""

BISECTIONS = 36
"""They place a break to within 1e-11 of probability."""


def find_jumps(model: Model, guesses: Array) -> Jumps:
    """``guesses`` ``[G, K]`` are controls under which the first step is finite."""
    rng, grid = generator(0, Stream.EXPLORATION, 1), replace(model.grid, steps=3 * FEW)
    noise = grid.noise(rng, PILOT)
    model.game.shocks.widen(noise, np.ones(1), 0.5, rng)
    (points, alive), (others, both) = (_trial(model, noise, guesses, rng) for _ in range(2))
    states = points[..., : model.states]
    values = _rounded(states)
    counts = np.array(
        [[len(np.unique(v[:n])) for v in np.moveaxis(values, 2, 0)] for n in (-FEW, None)]
    )
    regimes = (counts[0] == counts[1]) & (counts[1] > 1) & (counts[1] <= FEW)
    # Where paths keep returning to x0, any coordinate would seem to have few values.
    regimes &= alive[1].any()
    moved = (values != _rounded(others[..., : model.states]))[alive & both].any(0) & regimes
    if moved.any():
        raise _refusal(f"coordinate {moved.argmax()} of the state, which has only a few values")
    first = np.unique((values * regimes).reshape(-1, model.states), True, axis=0)[1]
    cells = states.reshape(-1, model.states)[first][:, regimes]
    rows = points.reshape(-1, points.shape[2])
    rows = rows[np.r_[first[: 2 * FEW], rng.choice(len(rows), 2 * FEW)]]
    return Jumps(regimes, cells, [_breaks(model, rows, j) for j in range(grid.step_noises)])


def _trial(
    model: Model, noise: Array, guesses: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """(x, a, shock) ``[steps, P, ...]`` under random controls, and which paths are unbroken so far.

    A path that leaves the domain starts again.
    """
    starts = x = model.grid.starts(noise).astype(float) if model.grid.drawn_size else model.x0
    x, points, alive = np.broadcast_to(x, (PILOT, model.states)), [], [np.ones(PILOT, bool)]
    for step in range(noise.shape[1]):
        now, shocks = step % model.steps, model.grid.increments(noise[:, step])
        a = guesses[rng.choice(len(guesses), PILOT)] * rng.uniform(0.5, 1, (PILOT, model.controls))
        points.append(np.hstack([x, model.clip(now, x, a), shocks]))
        following = model.shocked.value(model.times[now], points[-1])
        kept = np.isfinite(following).all(1) & (np.abs(following) < 1e30).all(1)
        x = np.where(kept[:, None], following, starts)
        alive.append(alive[-1] & kept)
    return np.array(points), np.array(alive[:-1])


def _rounded(values: Array) -> Array:
    """To fewer digits than single precision has, in which shocks and random starts are drawn."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(np.round(mantissas * 2**16), exponents)


def _breaks(model: Model, rows: Array, column: int) -> Array:
    """An interval is halved for as long as nearly all of a change lies in one half."""
    shock, found = list(model.game.shocks)[column], [np.zeros(0)]
    if isinstance(shock, DiscreteShock):
        return found[0]
    times = model.times if model.shocked.timed else model.times[:1]
    for number, t in enumerate(times):

        def following(points: Array, scores: Array, t: float = t) -> Array:
            points = np.array(np.broadcast_to(points, (*scores.shape, points.shape[-1])))
            points[..., model.step.inputs + column] = shock.law.ppf(ndtr(scores))
            return model.shocked.value(t, points)

        now = rows[number % 4 :: 4] if len(times) > 4 else rows
        ends = following(now[:, None], np.tile(SCORES, (len(now), 1)))
        changes, least = np.diff(ends, axis=1), model.precision ** (1 / 3) * np.abs(ends[:, 1:])
        row, interval, entry = np.nonzero(np.abs(changes) > least)
        low, high = SCORES[interval], SCORES[interval + 1]
        left, right = ends[row, interval, entry], ends[row, interval + 1, entry]
        for _ in range(BISECTIONS):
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
            row, entry = row[kept], entry[kept]
        found.append(low)
    breaks = np.sort(np.concatenate(found))
    breaks = breaks[np.diff(breaks, prepend=-np.inf) > model.precision**0.5]
    if len(breaks) > FEW:
        raise _refusal(f"where the next state jumps as `shocks[{column}]` varies")
    return breaks


def _refusal(what: str) -> ValueError:
    return ValueError(
        f"`transition` must not let the controls, time or a continuous state decide {what}. The "
        "solver follows derivatives, which do not see a change in the odds of a jump. Let the "
        "odds depend on the regime alone, or make the probability itself a state."
    )
