"""A control variate for the costs of any policy in any game.

An Euler step moves the state by a normal surprise e about a mean m that the past fixes. With Y a
guess of the gradient of a player's cost-to-go after the step, and H of its Hessian, the term::

    Y(m) . e  +  (e . H e - E[e . H e]) / 2

has mean zero however wrong the guesses are. Its discounted sum over the steps is most of the noise
in her cost, and all of it in a linear-quadratic game.

A power law is guessed in logarithms: e is then the relative surprise, and Y the slope in log x.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.policies.fit import to_logs
from dfp.problem.grid import Grid
from dfp.tolerances import LARGEST_ARRAY
from dfp.verify.costs.guess import Guess
from dfp.verify.costs.views import CrowdView, View, forms


class Martingale:
    """Its guesses are fitted on ``played``, so it is unbiased on any other paths.

    They read the logarithm of each coordinate whose side of zero ``logs`` ``[D]`` gives.
    """

    # Further initial states for each path, if they are random. Their part of the variance falls by
    # this factor, which is the control variate's usual gain.
    further_starts = 32
    # The numbers in one working array: 4 MiB, which a CPU's cache holds.
    chunk_numbers = 2**19
    # With at most this many noises, H has the bends of Y's neurons too. Each noise costs as much
    # as Y, and a few neurons cannot follow a function of many more.
    few_noises = 4

    def __init__(self, model: Model, noise: Array, played: Paths, logs: Array) -> None:
        grid = model.grid
        self._rng = np.random.default_rng(0)
        self.model = model
        self._logs = logs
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
            stretch = self._stretch(x)
            slopes = [self._view.inputs_gradient(each * stretch)[self._rows] for each in found]
            rows = self._inputs(x)[self._rows]
            self._guesses[step] = Guess.fitted(rows, np.stack(slopes, 1), self._rng)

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

    def _inputs(self, x: Array) -> Array:
        """``[R, Z]``: the rows that a guess reads at the states ``x``."""
        return self._view.rows(to_logs(x, self._logs))

    def _stretch(self, x: Array) -> Array | float:
        """``[P, D]``: how far each coordinate moves for a unit of what a guess reads."""
        return np.where(self._logs != 0, x, 1) if self._logs.any() else 1.0

    def _through_policy(self, x: Array, play: Array) -> Callable[[Array], Array]:
        """Maps gradients in the controls ``[P, K]`` to those in the state.

        The policies enter by their regression on the state, so they may be of any kind.
        """
        rows = self._inputs(x)
        controls = play.reshape(len(rows), 1, -1).astype(float)
        guess = Guess.fitted(rows[self._rows], controls[self._rows], self._rng)
        features = guess.features(rows)

        def pull_back(seeds: Array) -> Array:
            in_rows = guess.pull_back(features, seeds.reshape(len(rows), -1))
            return self._view.pull_back(in_rows) / self._stretch(x)

        return pull_back

    def _step(self, step: int, x: Array, play: Array) -> tuple[Array, Array, Array]:
        """The point z = (x, a), the next state's mean, and the volatility's entries."""
        z = np.hstack([x, play], dtype=float)
        mean, _, varying = self.model.split(self.model.step.value(self.model.times[step], z))
        return z, mean, self.model.entries(varying)

    def _costates(self, step: int, x: Array, play: Array, noise: Array) -> Iterator[Array]:
        """For each function, its owners' costates ``[P, D]``, averaged over opposite increments."""
        model = self.model
        view = self._view
        later = self._guesses[step + 1]
        weights = later.weights
        z, mean, entries = self._step(step, x, play)
        through_policy = self._through_policy(x, play)
        shock = model.shock(entries, noise)
        sides = mean + shock, mean - shock
        inputs = np.stack([self._inputs(side) for side in sides])
        features = np.stack([later.features(rows[self._rows]) for rows in inputs])
        for output, players in enumerate(self._players):
            slopes = np.zeros(inputs.shape)
            slopes[:, self._rows] = model.beta * (features @ weights[:, output])
            up, down = (
                view.pull_back(each) / self._stretch(side)
                for each, side in zip(slopes, sides, strict=True)
            )
            loadings = model.loadings((up - down) / 2, noise)
            seed = np.hstack([(up + down) / 2, self._own(players), loadings])
            in_x, in_a = np.split(model.step.gradient(model.times[step], z, seed), [x.shape[1]], 1)
            yield in_x + through_policy(in_a)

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
        model = self.model
        view = self._view
        guess = self._guesses[step + 1]
        _, mean, entries = self._step(step, x, play)
        features = guess.features(self._inputs(mean))
        stretch = self._stretch(mean)
        surprise = model.shock(entries, noise) / stretch
        rows = view.rows(surprise)
        bends = self._bends(guess, features, rows, entries, stretch)
        # A constant volatility gives the same mean square on every path.
        entries = entries[:1] if (entries == entries[0]).all() else entries
        square = forms(guess.slopes, rows, rows).reshape(len(x), -1)
        squares = surprise**2
        for probe, apart in _probes(model.grid):
            moves = model.shock(entries, probe) / stretch
            moved = view.rows(moves)
            expected = (
                view.apart(guess.slopes, moves) if apart else forms(guess.slopes, moved, moved)
            )
            square -= expected.reshape(len(moves), -1)
            squares = squares - moves**2
        # To second order, a logarithm moves by e - e^2 / 2.
        first = forms(guess.weights, features, view.rows(surprise - self._logs**2 * squares / 2))
        return (first + bends / 2).reshape(len(x), -1) + square / 2

    def _bends(
        self, guess: Guess, features: Array, surprise: Array, entries: Array, stretch: Array | float
    ) -> Array | float:
        """``[R, O]``: the neurons' part of e . H e, less its mean."""
        model = self.model
        noises = np.unique(model.columns)
        if len(noises) > self.few_noises or not guess.shift.size:
            return 0.0
        turning = guess.turning(features)

        def square(rows: Array) -> Array:
            return forms(guess.out[1:], turning * (rows @ guess.kernel), rows)

        probes = math.sqrt(model.grid.dt) * np.eye(model.grid.step_noises)[noises]
        moves = (model.shock(entries, probe) / stretch for probe in probes)
        return square(surprise) - sum(square(self._view.rows(each)) for each in moves)

    def _start(self, states: Array, rng: np.random.Generator) -> Array:
        """A guess of the cost from each initial state, less its mean over fresh ones."""
        guess = self._guesses[0]
        draw = self.model.game.random_start
        assert draw is not None
        starts = np.vstack([states, draw(rng, self.further_starts * len(states))], dtype=float)
        inputs = self._inputs(starts) - guess.centre
        left = np.hstack([np.ones((len(inputs), 1)), inputs / 2])
        values = forms(np.vstack([guess.level, guess.slopes]), left, inputs)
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
