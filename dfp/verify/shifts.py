"""Finite deviations, by plain simulation on the shocks' own samplers.

A player adds s d to the controls that she played, for a few directions d and many sizes s. On one
path she then gains::

    G = J(a) - J(a + s d),    or with less noise    G + s dJ/dd

The second holds where the slopes have shown that dJ/dd has a mean of zero. The best deviation on
one set of paths must gain again on another, since the best of many can look real by chance.

In closed loop the rivals react only in that second trial. Far from play their policies are mere
extrapolations, which a search would exploit. The first trial then takes the second form of G.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.domain import Domain
from dfp.core.double_rollout import deviations, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.policies.architecture import slices
from dfp.policies.policy import Policy
from dfp.tolerances import SAMPLE_PATHS, SIGNIFICANCE
from dfp.verify.assessment import Shift
from dfp.verify.costs.tails import rare_values


@dataclass(frozen=True)
class ShiftSearch:
    """Around a ``policy`` that slopes put within the ``limit``. Rivals may be ``reacting``."""

    model: Model
    policy: Policy
    reacting: bool
    limit: float

    # The sizes of a deviation, beside her controls. Large ones lie close enough to hit a valley.
    sizes = np.outer([1, -1], [0.05, 0.15, 0.4, 0.9, 1.6, 2.7, 4.5, 8.0, 14.0]).ravel()
    # The size of the shifts that give the slope. Single precision still resolves them.
    nudge = 1e-3
    # The slowest cosines in time along which each control is shifted.
    harmonics = 4
    # Random signs by which a player with several controls also shifts them all at once.
    patterns = 3
    # About how many numbers the search goes through. Large games get fewer paths and directions.
    work = 2**23
    # What a step of one path takes in any game, in the same measure.
    overhead = 16
    # The fewest paths of the search that give a standard error, and the most that are of use.
    path_range = (16, 2**12)
    # The deviations that are tried again, on this many times the paths.
    candidates = 3
    confirming = 8
    # Halvings of a deviation. A change in cost that survives them is a step.
    bisections = 16
    # A control below this share of the largest counts as zero, and is shifted as that one is.
    negligible = 1e-3
    # A deviation counts only if it keeps this share of the least distance of play from an edge.
    nearest = 0.1

    def gainful(self, rng: np.random.Generator) -> Shift | None:
        """The deviation that gains most, if any gains more than the limit explains."""
        model = self.model
        if not self._pilot.inside.any():
            return None
        directions = self._directions(self._pilot, rng)
        each = (len(self.sizes) + 2) * model.steps * (model.step.inputs + self.overhead)
        fewest = model.grid.thinned(self.path_range[0], most=4)
        paths = int(np.clip(self.work // (each * len(directions)), fewest, self.path_range[1]))
        examined = len(model.grid.grouping.examined)
        directions = directions[: max(examined, self.work // (each * paths))]
        noise = self._noise(rng, paths)
        hopes = self._hopes(directions, noise)
        for place in np.argsort(-hopes, None)[: min(self.candidates, np.count_nonzero(hopes))]:
            row, column = divmod(int(place), len(self.sizes))
            size = self.sizes[column]
            sizes = np.array([np.sign(size) * self.sizes[0], size])
            if self._answering and not self._sure_gains([directions[row]], sizes, noise, 1.0)[0, 1]:
                continue
            more = self._noise(rng, max(self.confirming * paths, model.grid.thinned(SAMPLE_PATHS)))
            if gain := self._sure_gains([directions[row]], sizes, more, SIGNIFICANCE)[0, 1]:
                shift = replace(_times(directions[row], size), gain=float(gain))
                return replace(shift, step=self._has_step(shift, more[:SAMPLE_PATHS]))
        return None

    @cached_property
    def _fair(self) -> bool:
        """Whether plain paths have the game's own slopes. If not, a gain counts only where
        the cost is not convex.

        They lack a shock that is too rare for them. With no last period they end too soon.
        """
        rare = any(len(rare_values(self.model, j)[0]) for j in range(len(self.model.game.shocks)))
        return not (rare or self.model.game.stationary)

    @property
    def _answering(self) -> bool:
        return self.reacting and self.model.players > 1

    @cached_property
    def _domain(self) -> Domain:
        """The game's own, less a margin at each edge. By a pole, a formula seldom holds."""
        played = self._pilot
        domain = Domain.of(self.model, played.controls[0, 0])
        margin = self.nearest * np.abs(played.states - domain.origin).min((0, 1))
        low = np.where(
            domain.running > 0, np.maximum(domain.low, domain.origin + margin), domain.low
        )
        high = np.where(
            domain.running < 0, np.minimum(domain.high, domain.origin - margin), domain.high
        )
        return replace(domain, low=low, high=high)

    def _noise(self, rng: np.random.Generator, paths: int) -> Array:
        return self.model.grid.noise(rng, paths if self.model.random else 1)

    def _play(self, noise: Array) -> tuple[Array, Paths]:
        """The paths that keep inside the domain, with their noise."""
        played = roll_out(self.model, self._domain, self.policy.acting_on(noise), noise)
        return noise[played.inside], played.on(played.inside)

    def _directions(self, played: Paths, rng: np.random.Generator) -> list[Shift]:
        """Deviations as large as the controls: first every player's likeliest, and so on."""
        model = self.model
        sizes = rms(played.controls, (0, 1))
        idle = sizes <= self.negligible * max(sizes.max(), model.precision ** (1 / 3))
        sizes = np.where(idle, sizes[~idle].max(initial=0) or 1.0, sizes)
        times = (np.arange(model.steps) + 0.5) / model.steps
        curves = np.cos(np.pi * np.arange(min(self.harmonics, model.steps))[:, None] * times)
        ranked = []
        for player in model.grid.grouping.examined.tolist():
            hers = model.owner == player
            axes = np.flatnonzero(hers)[:, None] == np.arange(model.controls)
            if len(axes) > 1:
                signs = rng.choice([-1, 1], (self.patterns, model.controls))
                axes = np.vstack([hers, axes, signs * hers])
            shifts = [Shift(player, np.outer(c, sizes * axis)) for c in curves for axis in axes]
            if not idle[hers].all():
                shifts.insert(1, Shift(player, 0 * shifts[0].change, scale=1.0))
            ranked += list(enumerate(shifts))
        return [shift for _, shift in sorted(ranked, key=lambda each: each[0])]

    def _gains_by(self, players: Array, moves: Array, noise: Array, played: Paths) -> Array:
        """``[J, P]``: what ``players`` gain by their rows of ``moves`` ``[steps, J, P, K]``."""
        act = self.policy.act if self._answering else None
        controls = played.controls[:, None] + moves
        return deviations(self.model, self._domain, act, played, noise, players, controls)

    def _hopes(self, directions: list[Shift], noise: Array) -> Array:
        """``[directions, sizes]``: the gains that exceed one standard error."""
        if not self._answering:
            return self._sure_gains(directions, self.sizes, noise, sigmas=1.0)
        plain, slopes = replace(self, reacting=False)._gains_and_slopes(
            directions, self.sizes, noise
        )
        return _beyond(plain + self.sizes[:, None] * slopes, 1.0, self._least(directions))

    def _least(self, directions: list[Shift]) -> Array:
        """``[directions, 1]``: the gain that rounding, or an error within the limit, could give."""
        share = max(self.model.precision**0.5, self.model.resolution, self.limit**2)
        return share * np.abs(self._pilot.costs.mean(0))[[each.player for each in directions], None]

    @cached_property
    def _pilot(self) -> Paths:
        """A few paths that give the sizes of things."""
        noise = self._noise(np.random.default_rng(0), self.path_range[0])
        anywhere = Domain.everywhere(self.model)
        played = roll_out(self.model, anywhere, self.policy.acting_on(noise), noise)
        return played.on(played.inside)

    def _gains_and_slopes(
        self, directions: list[Shift], sizes: Array, noise: Array
    ) -> tuple[Array, Array]:
        """G ``[directions, sizes, P]`` and dJ/dd ``[directions, 1, P]``."""
        noise, played = self._play(noise)
        if not len(noise):
            return np.zeros((len(directions), len(sizes), 1)), np.zeros((len(directions), 1, 1))
        rows = (len(sizes) + 2) * played.controls.size
        parts = slices(len(directions), max(1, self.work // 2 // max(rows, 1)))
        gains = np.concatenate([self._gains(directions[p], sizes, noise, played) for p in parts])
        # A step that a nudge crosses is no part of the slope, so the gentler side counts.
        ahead = -gains[:, :1] / self.nudge
        behind = gains[:, 1:2] / self.nudge
        return gains[:, 2:], np.where(np.abs(ahead) < np.abs(behind), ahead, behind)

    def _sure_gains(
        self, directions: list[Shift], sizes: Array, noise: Array, sigmas: float
    ) -> Array:
        """``[directions, sizes]``: the mean gains that exceed ``sigmas`` standard errors."""
        plain, slopes = self._gains_and_slopes(directions, sizes, noise)
        quiet = plain + sizes[:, None] * slopes
        least = self._least(directions)
        explained = np.abs(sizes) < 2 * self.limit
        found = _beyond(plain, sigmas, least) * ~explained
        if not self._fair:
            smallest = (np.sign(sizes)[:, None] == np.sign(sizes)).argmax(1)
            chords = plain - (sizes / sizes[smallest])[:, None] * plain[:, smallest]
            found *= _beyond(quiet, sigmas, least) + _beyond(chords, sigmas, least) > 0
        level = (_beyond(slopes, 3, 0) + _beyond(-slopes, 3, 0) == 0) & (len(noise) > 1)
        return np.maximum(found, level * _beyond(quiet, sigmas, least))

    def _gains(self, directions: list[Shift], sizes: Array, noise: Array, played: Paths) -> Array:
        """``[directions, 2 + sizes, P]``. The first two nudge the controls that no bound holds."""
        model = self.model
        free = np.ones(played.controls.shape, bool)
        for step in range(model.steps * model.grid.kinked):
            low, high = model.limits(step, played.states[step])
            free[step] = (played.controls[step] > low) & (played.controls[step] < high)
        factors = [self.nudge * free, -self.nudge * free, *sizes]
        wholes = [each.move(model.owner, played.controls) for each in directions]
        moves = np.stack([factor * whole for whole in wholes for factor in factors], 1)
        players = np.repeat([each.player for each in directions], len(factors))
        gains = self._gains_by(players, moves, noise, played)
        return gains.reshape(len(directions), len(factors), -1)

    def _has_step(self, shift: Shift, noise: Array) -> bool:
        """On each path, the half of the deviation over which her cost falls more is kept."""
        noise, played = self._play(noise)
        whole = shift.move(self.model.owner, played.controls)

        def cost(shares: Array) -> Array:
            moves = (shares[:, None] * whole)[:, None]
            return -self._gains_by(np.array([shift.player]), moves, noise, played)[0]

        low = np.zeros(len(noise))
        left = np.zeros(len(noise))
        right = cost(low + 1)
        for halving in range(1, self.bisections + 1):
            middle = cost(low + 0.5**halving)
            upper = middle - right > left - middle
            low = low + upper * 0.5**halving
            left = np.where(upper, middle, left)
            right = np.where(upper, right, middle)
        return bool(np.nanmean(left - right) > shift.gain / 10)


def _times(direction: Shift, size: float) -> Shift:
    return replace(direction, change=size * direction.change, scale=size * direction.scale)


def _beyond(gains: Array, sigmas: float, least: Array | float) -> Array:
    """The means over the last axis that exceed ``least`` by ``sigmas`` standard errors, or zero."""
    mean = gains.mean(-1)
    error = gains.std(-1) / np.sqrt(gains.shape[-1])
    return np.where(mean > least + sigmas * error, mean, 0.0)
