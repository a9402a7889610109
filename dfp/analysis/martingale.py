"""A control variate for the costs of any policy in any game.

An Euler step moves the state by a normal surprise e about a mean m that the past fixes. With Y a
guess of the gradient of a player's cost-to-go, and H of its Hessian, the terms ``Y(m) . e`` and
``(e . H e - its mean) / 2`` have mean zero however wrong the guesses are. Their sum over the steps
is most of the noise in her cost, and all of it in a linear-quadratic game.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from dfp.analysis.views import CrowdView, View, forms
from dfp.arrays import Array, Tensor
from dfp.devices.compiled import Compiled, present_device
from dfp.policies.feedback import regress
from dfp.policies.simulation import Dynamics, Trajectories
from dfp.problem.grid import Grid

UNITS, MOST_UNITS = 8, 32
"""Random hidden units of Y, for each input and in all."""
RIDGE, LOOSE_RIDGE = 1e-7, 1e-3
"""On the slopes of lines, and on the hidden units."""
LOUD = 1024.0
"""A step is linear in its noise. So a surprise is measured this much louder, clear of rounding."""
STARTS = 32
"""Further initial states for each path, if they are random. Their part of the variance falls so
many times."""
NUMBERS, MOST_WEIGHTS = 2**19, 2**26
"""The size of a working array, and of all Hessians together."""


class Guess(NamedTuple):
    """Y at one step. Its line has the ``hessians`` ``[Z, O, Z]`` and the ``level`` ``[1, O, Z]``
    at the ``centre``. ``weights`` ``[F, O, Z]`` apply to `features`."""

    centre: Tensor
    kernel: Tensor
    shift: Tensor
    level: Tensor
    hessians: Tensor
    weights: Tensor

    def features(self, rows: Tensor) -> Tensor:
        """``[R, F]``: one, the inputs, and the hidden units."""
        inputs = rows - self.centre
        units = tf.tanh(inputs @ self.kernel + self.shift)
        return tf.concat([tf.ones_like(inputs[:, :1]), inputs, units], 1)

    @classmethod
    def fitted(cls, rows: Array, slopes: Array, rng: np.random.Generator) -> "Guess":
        """From ``rows`` ``[P, Z]`` and the gradients there, ``[O, P, Z]``."""
        (count, _, size), centre = slopes.shape, rows.mean(0)
        targets = np.nan_to_num(slopes, posinf=0, neginf=0).swapaxes(0, 1).reshape(len(rows), -1)
        spread, units = rows.std(0), min(UNITS * size, MOST_UNITS)
        spread = np.where(spread > 1e-5 * np.abs(centre), spread, np.inf) * math.sqrt(size)
        kernel, shift = rng.standard_normal((size, units)) / spread[:, None], rng.normal(size=units)
        features = np.hstack([rows - centre, np.tanh((rows - centre) @ kernel + shift)])
        line = regress(rows, targets, RIDGE)
        level = line["bias"] + line["linear"] @ centre
        rest = regress(features, targets - level - (rows - centre) @ line["linear"].T, LOOSE_RIDGE)
        rest["linear"][:, :size] += line["linear"]
        parts = level[None], line["linear"].T, np.vstack([level + rest["bias"], rest["linear"].T])
        arrays = centre, kernel, shift, *(part.reshape(-1, count, size) for part in parts)
        return cls(*(tf.constant(array, tf.float32) for array in arrays))


class Martingale:
    """Its guesses are fitted on ``played``, so it is unbiased on any other paths."""

    def __init__(self, grid: Grid, noise: Array, played: Trajectories) -> None:
        self.grid, self._view, self._dynamics = grid, view_of(grid), Dynamics(grid)
        self._compiled = Compiled(self._surprise, jit=False)
        self._samples, self._guesses = self._view.samples(len(noise)), dict[int, Guess]()
        rng, (paths, players) = np.random.default_rng(0), self._samples
        # A gradient keeps dozens of arrays of its samples' size, so it takes a few at a time.
        runs = np.arange(len(paths)).reshape(self._view.outputs, -1)
        count = min(runs.shape[1], math.ceil(runs.size * grid.state_size / NUMBERS))
        chunks = [part.ravel() for part in np.array_split(runs, count, axis=1)]
        for step in reversed(range(0 if grid.drawn_size else 1, grid.steps + 1)):
            states = played.states[:, step]
            if step == grid.steps:
                slopes = self._final(tf.constant(states[paths]))
            else:
                rows, play = self._view.rows(states).numpy(), played.controls[:, step]
                gains = regress(rows, play.reshape(len(rows), -1), RIDGE)["linear"]
                given = [tf.constant(v) for v in (step, states, play, noise[:, step], gains)]
                parts = [self._pull(self._guesses[step + 1], each, *given) for each in chunks]
                slopes = tf.concat(parts, 1)
            rows = self._view.hers(states[paths], players)[0].numpy()
            self._guesses[step] = Guess.fitted(rows, slopes.numpy(), rng)

    @staticmethod
    def paths(grid: Grid) -> int:
        """How many paths it should be fitted on, or zero if it would not fit in memory."""
        view = view_of(grid)
        if grid.steps * view.outputs * view.size**2 > MOST_WEIGHTS:
            return 0
        return max(128, 8 * view.size, min(1024, 2**16 // (view.outputs * grid.state_size)))

    def _own(self, costs: Tensor, players: Array) -> Tensor:
        return tf.reduce_sum(tf.one_hot(players, self.grid.players) * costs)

    def _final(self, states: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch(states)
            total = self._own(self._dynamics.terminal(states), self._samples[1])
        slopes = tape.gradient(total, states, unconnected_gradients="zero")
        return self._view.gradient(slopes, self._samples[1])

    def _pull(
        self,
        later: Guess,
        chosen: Array,
        step: Tensor,
        states: Tensor,
        play: Tensor,
        noise: Tensor,
        gains: Tensor,
    ) -> Tensor:
        """Each ``chosen`` sample's gradient of her cost-to-go, averaged over opposite increments.

        The policies enter by ``gains``, their regression on the state, so they may be of any kind.
        It runs eagerly: a graph adds a gradient's parts in an order that varies from run to run.
        """
        view, (paths, players) = self._view, (part[chosen] for part in self._samples)
        states, play, noise = (tf.gather(values, paths) for values in (states, play, noise))
        with tf.GradientTape() as tape:
            tape.watch(states)
            moved = view.rows(states - tf.stop_gradient(states)) @ tf.transpose(gains)
            play, total = play + tf.reshape(moved, play.shape), 0.0
            for sign in (1, -1):
                following, costs = self._dynamics.advance(step, states, play, sign * noise)
                hers = view.hers(following, players)
                features = later.features(tf.reshape(hers, [-1, view.size]))
                features = tf.reshape(features, [view.outputs, -1, features.shape[1]])
                slopes = tf.stop_gradient(features @ tf.transpose(later.weights, [1, 0, 2]))
                total += (self._own(costs, players) + tf.reduce_sum(slopes * hers)) / 2
        return view.gradient(tape.gradient(total, states, unconnected_gradients="zero"), players)

    def __call__(self, noise: Array, played: Trajectories, rng: np.random.Generator) -> Array:
        """``[P, N]``, with mean zero."""
        grid, view, device = self.grid, self._view, present_device()
        size = NUMBERS // (grid.players * (view.size + MOST_UNITS // view.outputs))
        size = int(np.clip(size, 1, 256 if view.size > 8 else 2048))
        chunks, parts = np.resize(np.arange(len(noise)), (-(-len(noise) // size), size)), []
        for rows in chunks:
            terms = [self._start(played.states[rows, 0], rng)] if grid.drawn_size else []
            for step in range(grid.steps):
                point = (values[rows, step] for values in (*played[:2], grid.increments(noise)))
                terms.append(self._compiled(device, step, *point, self._guesses[step + 1]).numpy())
            parts.append(np.sum(terms, 0, np.float64))
        return np.nan_to_num(np.concatenate(parts)[: len(noise)], posinf=0, neginf=0)

    def _surprise(
        self, step: Tensor, states: Tensor, play: Tensor, noise: Tensor, guess: Guess
    ) -> Tensor:
        view, game = self._view, self.grid.game
        # A constant volatility gives the same mean square on every path.
        varying = any(callable(weight) for _, weight, _ in game.volatilities())
        paths, probes = states.shape[0], _probes(self.grid)
        count = paths if varying else 1
        states, play = (tf.concat([v, v, *[v[:count]] * len(probes)], 0) for v in (states, play))
        noises = [0 * noise, noise, *(tf.tile(probe[None], [count, 1]) for probe, _ in probes)]
        following = self._dynamics.advance(step, states, play, LOUD * tf.concat(noises, 0))[0]
        mean, actual, *probed = tf.split(following, [paths, paths, *[count] * len(probes)])

        def by_path(values: Tensor) -> Tensor:
            return tf.reshape(values, [-1, game.players])

        surprise = view.rows((actual - mean) / LOUD)
        left = tf.concat([guess.features(view.rows(mean)), surprise / 2], 1)
        total = by_path(forms(tf.concat([guess.weights, guess.hessians], 0), left, surprise))
        for loud, (_, apart) in zip(probed, probes, strict=True):
            moves = (loud - mean[:count]) / LOUD
            if apart:
                total -= view.apart(guess.hessians, moves) / 2
            else:
                total -= by_path(forms(guess.hessians, *[view.rows(moves)] * 2)) / 2
        return total

    def _start(self, states: Array, rng: np.random.Generator) -> Array:
        """A guess of the cost from each initial state, less its mean over fresh ones."""
        guess, draw = self._guesses[0], self.grid.game.random_start
        assert draw is not None
        inputs = (
            self._view.rows(np.vstack([states, draw(rng, STARTS * len(states))])) - guess.centre
        )
        left = tf.concat([tf.ones_like(inputs[:, :1]), inputs / 2], 1)
        values = forms(tf.concat([guess.level, guess.hessians], 0), left, inputs).numpy()
        values = values.reshape(1 + STARTS, len(states), -1)
        return values[0] - values[1:].mean(0)


def view_of(grid: Grid) -> View:
    return (CrowdView if grid.shared else View)(grid)


def _probes(grid: Grid) -> list[tuple[Array, bool]]:
    """Increments of one deviation that together show a step's covariance.

    Each comes with whether it stands for independent noises, one on each player's own state.
    """
    game, deviation = grid.game, np.float32(math.sqrt(grid.dt))
    if not game.owned:
        return [(row, False) for row in deviation * np.eye(grid.step_noises, dtype=np.float32)]
    probes = []
    for (_, weight, _), apart in zip(game.volatilities(), (True, False), strict=True):
        for column in range(game.noise_shape[1]) if callable(weight) or weight else ():
            probe = np.zeros(game.noise_shape, np.float32)
            probe[slice(1, None) if apart else 0, column] = deviation
            probes.append((probe.ravel(), apart))
    return probes
