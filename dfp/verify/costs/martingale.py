"""A control variate for the costs of any policy in any game.

An Euler step moves the state by a normal surprise e about a mean m that the past fixes. With Y a
guess of the gradient of a player's cost-to-go after the step, and H of its Hessian, the term::

    Y(m) . e  +  (e . H e - E[e . H e]) / 2

has mean zero however wrong the guesses are. Its discounted sum over the steps is most of the noise
in her cost, and all of it in a linear-quadratic game.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.policies.feedback import regress
from dfp.problem.grid import Grid
from dfp.tolerances import LARGEST_ARRAY
from dfp.verify.costs.views import CrowdView, View, forms


@dataclass(frozen=True)
class Guess:
    """Y at one step. Its line has the ``hessians`` ``[Z, O, Z]`` and the ``level`` ``[1, O, Z]``
    at the ``centre``. ``weights`` ``[F, O, Z]`` apply to `features`."""

    centre: Array
    kernel: Array
    shift: Array
    level: Array
    hessians: Array
    weights: Array

    # Random hidden neurons of Y for each input. They only lower the variance, so a few suffice.
    neurons_per_input = 8
    # The most in all, which keeps the control variate cheaper than the paths that it saves.
    most_neurons = 32
    # The ridge on those neurons, which keeps them from fitting the noise of the pilot paths.
    neurons_ridge = 1e-3

    def features(self, rows: Array) -> Array:
        """``[R, F]``: one, the inputs, and the hidden neurons."""
        inputs = rows - self.centre
        neurons = np.tanh((inputs @ self.kernel + self.shift).astype(np.float32))
        return np.hstack([np.ones((len(rows), 1)), inputs, neurons])

    @classmethod
    def fitted(cls, rows: Array, slopes: Array, rng: np.random.Generator) -> "Guess":
        """From ``rows`` ``[P, Z]`` and the gradients there, ``[O, P, Z]``."""
        count, _, size = slopes.shape
        centre = rows.mean(0)
        targets = np.nan_to_num(slopes, posinf=0, neginf=0).swapaxes(0, 1).reshape(len(rows), -1)
        spread = rows.std(0)
        neurons = min(cls.neurons_per_input * size, cls.most_neurons)
        spread = np.where(spread > 1e-5 * np.abs(centre), spread, np.inf) * math.sqrt(size)
        kernel = rng.standard_normal((size, neurons)) / spread[:, None]
        shift = rng.normal(size=neurons)
        features = np.hstack([rows - centre, np.tanh((rows - centre) @ kernel + shift)])
        line = regress(rows, targets)
        level = line["bias"] + line["linear"] @ centre
        rest = regress(
            features, targets - level - (rows - centre) @ line["linear"].T, cls.neurons_ridge
        )
        rest["linear"][:, :size] += line["linear"]
        parts = level[None], line["linear"].T, np.vstack([level + rest["bias"], rest["linear"].T])
        return cls(centre, kernel, shift, *(part.reshape(-1, count, size) for part in parts))


class Martingale:
    """Its guesses are fitted on ``played``, so it is unbiased on any other paths."""

    # Further initial states for each path, if they are random. Their part of the variance falls by
    # this factor, which is the control variate's usual gain.
    further_starts = 32
    # The numbers in one working array: 4 MiB, which a CPU's cache holds.
    chunk_numbers = 2**19

    def __init__(self, model: Model, noise: Array, played: Paths) -> None:
        grid = model.grid
        rng = np.random.default_rng(0)
        self.model = model
        self._view = view_of(grid)
        self._guesses = dict[int, Guess]()
        self._rows, self._players = self._view.samples(len(noise))
        for step in reversed(range(0 if grid.drawn_size else 1, grid.steps + 1)):
            x = played.states[step].astype(float)
            if step == grid.steps:
                found: Iterator[Array] = (
                    model.terminal.gradient(0.0, x, self._own(p)) for p in self._players
                )
            else:
                found = self._costates(step, x, played.controls[step], noise[:, step])
            slopes = np.stack([self._view.inputs_gradient(each)[self._rows] for each in found])
            self._guesses[step] = Guess.fitted(self._view.rows(x)[self._rows], slopes, rng)

    @staticmethod
    def paths(grid: Grid) -> int:
        """How many paths it should be fitted on, or zero if it would not fit in memory."""
        view = view_of(grid)
        if grid.steps * view.outputs * view.size**2 > LARGEST_ARRAY:
            return 0
        return max(128, 8 * view.size, min(1024, 2**16 // (view.outputs * grid.state_size)))

    def _own(self, players: Array) -> Array:
        """``[P, N]``: weights that pick one player's cost on each path."""
        return 1.0 * (players[:, None] == np.arange(self.model.players))

    def _step(self, step: int, x: Array, play: Array) -> tuple[Array, Array, Array]:
        """The point z = (x, a), the next state's mean, and the volatility's entries."""
        z = np.hstack([x, play], dtype=float)
        mean, _, varying = self.model.split(self.model.step.value(self.model.times[step], z))
        return z, mean, self.model.entries(varying)

    def _costates(self, step: int, x: Array, play: Array, noise: Array) -> Iterator[Array]:
        """For each function, its owners' costates ``[P, D]``, averaged over opposite increments.

        The policies enter by their regression on the state, so they may be of any kind.
        """
        model = self.model
        view = self._view
        later = self._guesses[step + 1]
        z, mean, entries = self._step(step, x, play)
        rows = view.rows(x)
        gains = regress(rows, z[:, model.states :].reshape(len(rows), -1))["linear"]
        shock = model.shock(entries, noise)
        varying = slice(model.varying)
        sides = [later.features(view.rows(mean + sign * shock)[self._rows]) for sign in (1, -1)]
        for output, players in enumerate(self._players):
            slopes = np.zeros((2, *rows.shape))
            slopes[:, self._rows] = model.beta * (sides @ later.weights[:, output])
            up, down = map(view.pull_back, slopes)
            loadings = (up - down)[:, model.rows[varying]] / 2 * noise[:, model.columns[varying]]
            seed = np.hstack([(up + down) / 2, self._own(players), loadings])
            in_x, in_a = np.split(model.step.gradient(model.times[step], z, seed), [x.shape[1]], 1)
            yield in_x + view.pull_back(in_a.reshape(len(rows), -1) @ gains)

    def __call__(self, noise: Array, played: Paths, rng: np.random.Generator) -> Array:
        """``[P, N]``, with mean zero."""
        total = np.zeros(played.costs.shape)
        size = max(
            1,
            self.chunk_numbers
            // (self.model.players * (self._view.size + Guess.most_neurons // self._view.outputs)),
        )
        for rows in (slice(start, start + size) for start in range(0, len(noise), size)):
            if self.model.grid.drawn_size:
                total[rows] += self._start(played.states[0, rows], rng)
            for step in range(self.model.steps):
                point = played.states[step, rows], played.controls[step, rows], noise[rows, step]
                total[rows] += self.model.beta ** (step + 1) * self._surprise(step, *point)
        return np.nan_to_num(total, posinf=0, neginf=0)

    def _surprise(self, step: int, x: Array, play: Array, noise: Array) -> Array:
        view = self._view
        guess = self._guesses[step + 1]
        _, mean, entries = self._step(step, x, play)
        surprise = view.rows(self.model.shock(entries, noise))
        left = np.hstack([guess.features(view.rows(mean)), surprise / 2])
        total = forms(np.vstack([guess.weights, guess.hessians]), left, surprise)
        total = total.reshape(len(x), -1)
        # A constant volatility gives the same mean square on every path.
        entries = entries[:1] if (entries == entries[0]).all() else entries
        for probe, apart in _probes(self.model.grid):
            moves = self.model.shock(entries, probe)
            rows = view.rows(moves)
            square = (
                view.apart(guess.hessians, moves) if apart else forms(guess.hessians, rows, rows)
            )
            total -= square.reshape(len(moves), -1) / 2
        return total

    def _start(self, states: Array, rng: np.random.Generator) -> Array:
        """A guess of the cost from each initial state, less its mean over fresh ones."""
        guess = self._guesses[0]
        draw = self.model.game.random_start
        assert draw is not None
        starts = np.vstack([states, draw(rng, self.further_starts * len(states))], dtype=float)
        inputs = self._view.rows(starts) - guess.centre
        left = np.hstack([np.ones((len(inputs), 1)), inputs / 2])
        values = forms(np.vstack([guess.level, guess.hessians]), left, inputs)
        values = values.reshape(1 + self.further_starts, len(states), -1)
        return values[0] - values[1:].mean(0)


def view_of(grid: Grid) -> View:
    return (CrowdView if grid.shared else View)(grid)


def _probes(grid: Grid) -> list[tuple[Array, bool]]:
    """Increments of one deviation that together show a step's covariance.

    Each comes with whether it stands for independent noises, one on each player's own state.
    """
    deviation = math.sqrt(grid.dt)
    if not grid.game.owned:
        return [(row, False) for row in deviation * np.eye(grid.step_noises)]
    probes = []
    for (_, weight, _), apart in zip(grid.game.volatilities(), (True, False), strict=True):
        for column in range(grid.game.noise_shape[1]) if callable(weight) or np.any(weight) else ():
            probe = np.zeros(grid.game.noise_shape)
            probe[slice(1, None) if apart else 0, column] = deviation
            probes.append((probe.ravel(), apart))
    return probes
