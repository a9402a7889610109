"""The states at which a sweep solves each step: a sample around the present play.

With x a path of that play under inflated noise, and z standard normal, a pair of points is::

    x +- max(jitter spread, width range) z

The spread is that of the paths at this step, and the range that of the whole play. A regime keeps
to its few values.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.domain import Domain, edges_in_sight
from dfp.core.double_rollout import roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.core.rollout import Act
from dfp.induction.walls import walls
from dfp.policies.fit import from_logs, to_logs


@dataclass(frozen=True)
class Sample:
    """``points`` ``[P, D]``, and any ``probes`` ``[2, R, D, D]``: R of them, moved by axis."""

    points: Array
    probes: Array | None = None

    @property
    def states(self) -> Array:
        """All of those, as rows."""
        if self.probes is None:
            return self.points
        return np.vstack([self.points, self.probes.reshape(-1, self.points.shape[1])])

    def split(self, values: Array) -> tuple[Array, Array]:
        """Values at `states`, for the points and in the shape of the probes."""
        first, rest = np.split(values, [len(self.points)])
        return first, rest if self.probes is None else rest.reshape(*self.probes.shape[:3], -1)


def widened(model: Model, rng: np.random.Generator, paths: int, widest: float) -> Array:
    """Noise with heavier tails."""
    noise = model.grid.noise(rng, paths)
    factors = rng.uniform(1, widest, (paths, 1))
    model.grid.noise_law.widen(noise, factors, min(Sampler.rare, 1 / model.steps), rng)
    return noise


def is_narrow(played: Paths) -> bool:
    """Whether play spreads less, in every coordinate, than the jitter that a sample would add."""
    states = played.states[:, played.moderate]
    return not states.size or bool(
        (states.std(1).max(0) <= Sampler.width * np.ptp(states, (0, 1))).all()
    )


class Sampler:
    """Draws ``count`` points a step around the play of ``act``.

    ``units`` ``[K]`` is the typical size of each control. Where play keeps to one side of an edge,
    all is done in logarithms of the distance. The least jitter is ``wider`` times the usual.
    """

    # The points of a fit with neurons on one state: about two for each of its weights.
    base_points = 256
    # Each path's noise is inflated by up to this, so that a few hundred points cover the tails.
    widest = 1.6
    # The same where rivals react to the state. A costate then has the slope of their policies in
    # it, so the equilibrium on the paths of play depends on the states beside them. A stationary
    # policy needs no more than `widest`, since its one fit has the states of all times.
    widest_reacting = 2.5
    # A discrete shock takes one of its rarer values on at most this share of the steps, and about
    # once on each path. So the states that a jump leads to are sampled however rare it is.
    rare = 0.1
    # Independent noise on each coordinate, as a share of its spread. It adds 9% to the variance,
    # and fills directions that play lacks.
    jitter = 0.3
    # The least jitter, as a share of the coordinate's range. It identifies feedback in directions
    # that no noise reaches.
    width = 0.05
    # The same where rivals react. Their slopes then carry errors in from states that play does not
    # reach, and with little noise nothing damps those.
    reacting_width = 0.08
    # The same for quadratic fits, whose error grows as the cube of the distance.
    narrow_width = 0.01
    # A coordinate's range is at least how far it moves when the controls are off by this share.
    dither = 0.1
    # With more states than this, neurons that read all of them fit noise. The directions in which a
    # target curves are then measured first.
    few_states = 4
    # The points at which a slope is measured for that. They can show up to 15 directions for each
    # output.
    probe_points = 16
    # The step of those differences, as a share of the spread. It is far above the stage games'
    # tolerance.
    probe_step = 0.05
    # Where the tails of play matter, this share of the points comes from as large a share of play
    # that is furthest out.
    extreme_share = 0.125
    # The most times that a point's jitter is halved, to keep it clear of bounds that cross.
    halvings = 4

    def __init__(
        self,
        model: Model,
        domain: Domain,
        act: Act,
        units: Array,
        count: int,
        rng: np.random.Generator,
        first: bool = False,
        narrow: bool = False,
        reacting: bool = False,
        wider: float = 1.0,
    ) -> None:
        self.model = model
        self.domain = domain
        self.count = count
        self._rng = rng
        usual = self.reacting_width if reacting else self.width
        self._width = wider * (self.narrow_width if narrow else usual)
        paths, dithered_paths = self._path_counts(count // 2 if model.random else 2)
        noise = widened(model, rng, paths, self.widest_reacting if reacting else self.widest)
        played, dithered = self._play(act, units, noise, dithered_paths)
        states = _moderate_states(played, first)
        if model.game.moving_bounds:  # a bound may leave nothing of a stock at the end
            spent = (domain.running != 0) & ((states[-1] - domain.origin) * domain.running <= 0)
            states[-1] = np.where(spent, states[-2], states[-1])
        self.signs = edges_in_sight(
            np.concatenate(states), domain.signs * ~model.jumps.regimes, domain.origin
        )
        self._paths = to_logs(states, self.signs, domain.origin)
        moves = self._moves(played, dithered)
        low, high = np.quantile(self._paths, [0.16, 0.84], 1)
        self._spread = (high - low) / 2
        size = np.abs(self._paths).max((0, 1))
        reach = np.maximum(high.max(0) - low.min(0), np.median(np.abs(moves), 1).max(0))
        reach = np.where(self.signs != 0, np.maximum(reach, 1), reach)
        # A coordinate that nothing moves needs no particular range.
        self._range = np.where(reach > model.resolution * size, reach, np.where(size > 0, size, 1))
        self._span = self._reachable(moves)
        self._low, self._high = domain.low, domain.high
        if model.game.moving_bounds and model.grid.grouping.copies == 1:
            self._keep_within_walls(act, states)

    def _keep_within_walls(self, act: Act, states: Array) -> None:
        """Those that hold all through the play with these ``states``, from its start on."""
        model = self.model
        rng = np.random.default_rng(0)
        found = []
        for step in np.unique(np.linspace(0, model.steps - 1, 3).astype(int)):
            moves = self.narrow_width * self._range * rng.uniform(-1, 1, (16, model.states))
            x = self._inside(self._paths[step, :1] + moves * ~model.jumps.regimes)
            noise = model.grid.noise_law.draw(rng, (len(x),))
            found.append(walls(model, step, x, act(step, x), noise))
        low, high = np.min(found, 0)[0], np.max(found, 0)[1]
        self._low = np.maximum(self._low, np.minimum(low, np.nanmin(states, (0, 1))))
        self._high = np.minimum(self._high, np.maximum(high, np.nanmax(states, (0, 1))))

    def _path_counts(self, wanted: int) -> tuple[int, int]:
        """How many paths are played, and how many more with dithered controls."""
        return wanted, max(32, 2 * self.model.states)

    def _play(self, act: Act, units: Array, noise: Array, paths: int) -> tuple[Paths, Array]:
        """Play on the ``noise``, and the states on its first ``paths`` with dithered controls."""
        shares = self._rng.normal(
            0, self.dither / 2, (1 + self.model.steps, paths, self.model.controls)
        )

        def both(step: int, x: Array) -> Array:
            plain, a = np.split(act(step, x), [len(noise)])
            sizes = np.where(self.domain.controls != 0, np.abs(a), units)
            return np.vstack([plain, a + (shares[-1] + shares[step]) * sizes])

        rows = np.r_[np.arange(len(noise)), np.arange(paths) % len(noise)]
        found = roll_out(self.model, self.domain, both, noise[rows])
        return found.on(slice(len(noise))), found.states[:, len(noise) :]

    def _moves(self, played: Paths, found: Array) -> Array:
        """``[steps + 1, P, D]``: the change in the states when the controls are dithered."""
        rows = np.arange(found.shape[1]) % len(played.inside)
        origin = self.domain.origin
        moves = to_logs(found, self.signs, origin) - to_logs(
            played.states[:, rows], self.signs, origin
        )
        sane = (
            np.abs(moves)
            <= np.abs(self._paths).max((0, 1)) + np.abs(moves[:2]).max() * self.model.steps
        )
        return np.where(sane & ((found - origin) * self.signs >= 0), moves, 0) * sane.all(
            2, keepdims=True
        )

    def _reachable(self, moves: Array) -> Array | None:
        """The projection on the directions that controls or noise move, if there are others.

        Those are uncontrollable, as is the difference of two copies of one stock. No deviation
        goes there, and the game there may be ill posed. A coordinate that is never moved is kept.
        """
        moves = np.concatenate([moves, self._paths - self._paths[:, :1]], 1)
        moves = np.nan_to_num(moves.reshape(-1, moves.shape[2]), posinf=0, neginf=0)
        sizes = np.linalg.norm(moves, axis=0)
        still = sizes <= self.model.resolution * self._range
        scaled = moves / np.where(still, np.inf, sizes)
        values, vectors = np.linalg.eigh(scaled.T @ scaled + np.diag(still))
        tied = vectors[:, values < max(1e-12, self.model.precision)]
        sizes = np.where(still, 1, sizes)
        return np.eye(len(sizes)) - (tied @ tied.T) * sizes / sizes[:, None] if tied.size else None

    def draw(self, step: int, probed: bool) -> Sample:
        """The states on which the policy of ``step`` is fitted.

        They come in pairs on opposite sides of a path, so that no bend leaks into a slope.
        """
        half = self.count // 2
        steps = self.model.grid.horizon.sampled(step, half, self._rng)
        centres = self._paths[steps, np.arange(half) % self._paths.shape[1]]
        if (states := self._with_tails(step)) is not None:
            extremes = self._extremes(states, int(self.extreme_share * half))
            centres[len(centres) // 2 :][: len(extremes)] = extremes
        jitter = np.maximum(self.jitter * self._spread[steps], self._width * self._range)
        moves = self._along(jitter * np.clip(self._directions(centres), -3, 3))
        cells = self._cells(centres)
        if self.model.game.moving_bounds:
            moves = self._leaving_room(min(step, self.model.steps - 1), centres, moves, cells)
        return self._sample(np.stack([centres + moves, centres - moves], 1), cells, probed)

    def _with_tails(self, step: int) -> Array | None:
        """The states ``[P, D]`` whose tails the sample must cover, if there are any.

        A stationary fit is applied to its own next states, so a poor tail spreads inward.
        """
        return self._paths.reshape(-1, self.model.states) if self.model.game.stationary else None

    def _extremes(self, states: Array, count: int) -> Array:
        """Some ``states`` that are far out in a coordinate, with ranks even in their logarithm."""
        free = np.flatnonzero(~self.model.jumps.regimes)
        if not (len(free) and self.model.random):
            return states[:0]
        columns = self._rng.choice(free, count)
        ranks = (self.extreme_share * len(states)) ** self._rng.random(count) - 1
        ranks = np.where(self._rng.random(count) < 0.5, ranks, len(states) - 1 - ranks).astype(int)
        orders = {j: np.argsort(states[:, j]) for j in set(columns)}
        return states[[orders[j][rank] for j, rank in zip(columns, ranks, strict=True)]]

    def _cells(self, centres: Array) -> Array:
        """The regime of each pair. Half of them visit any, whether or not play is there."""
        jumps = self.model.jumps
        cells = jumps.cell(centres)
        if len(jumps.cells) > 1:
            half = len(cells) // 2
            cells[half:] = self._rng.choice(len(jumps.cells), len(cells))[: len(cells) - half]
        return cells

    def _leaving_room(self, step: int, centres: Array, moves: Array, cells: Array) -> Array:
        """Shorter ``moves``, where those would take half of the room between the bounds.

        The game ends where that room does, which may be at any value or combination of states.
        """

        def room(points: Array) -> Array:
            low, high = self.model.limits(
                step, self.model.jumps.placed(self._inside(points), cells)
            )
            return high - low

        least = room(centres) / 2
        for _ in range(self.halvings):
            cramped = ~(np.minimum(room(centres + moves), room(centres - moves)) >= least).all(1)
            if not cramped.any():
                break
            moves = np.where(cramped[:, None], moves / 2, moves)
        return moves

    def _directions(self, centres: Array) -> Array:
        return self._rng.standard_normal(centres.shape)

    def _sample(self, pairs: Array, cells: Array, probed: bool) -> Sample:
        points = pairs.reshape(2 * len(pairs), -1)
        jumps = self.model.jumps
        cells = cells.repeat(2)

        if not (probed and self.model.states > self.few_states):
            return Sample(jumps.placed(self._inside(points), cells))
        steps = self._along(np.diag(self.probe_step * points.std(0)))
        rows = slice(0, 2 * self.probe_points, 2)
        probes = self._inside(points[rows, None] + np.stack([steps, -steps])[:, None])
        return Sample(
            jumps.placed(self._inside(points), cells), jumps.placed(probes, cells[rows, None])
        )

    def _along(self, moves: Array) -> Array:
        return moves if self._span is None else moves @ self._span

    def _inside(self, points: Array) -> Array:
        """As states, mirrored in the user's domain and in any wall where they pass it."""
        states = from_logs(points, self.signs, self.domain.origin)
        low = self._low
        high = self._high
        return np.clip(2 * np.clip(states, low, high) - states, low, high)


class CrowdSampler(Sampler):
    """For like players. Each point has them in another order, so any of them may be the mover."""

    # The paths behind a sample hold about this many players, each of whom gives a point.
    players_in_all = 2**13

    def _path_counts(self, wanted: int) -> tuple[int, int]:
        return min(wanted, max(16, self.players_in_all // self.model.players)), 16

    def _reachable(self, moves: Array) -> Array | None:
        return None

    def _directions(self, centres: Array) -> Array:
        """Independent jitter hardly moves a crowd, so all are also shifted and spread together."""
        states = centres.reshape(len(centres), self.model.players, -1)
        places = states - states.mean(1, keepdims=True)
        places = np.clip(places / (places.std(1, keepdims=True) + np.finfo(float).tiny), -2, 2)
        shift, stretch = self._rng.standard_normal((2, len(states), 1, states.shape[2]))
        moves = self._rng.standard_normal(states.shape) + shift + stretch * places / 2
        return moves.reshape(centres.shape)

    def _sample(self, pairs: Array, cells: Array, probed: bool) -> Sample:
        points = self.model.grid.grouping.relabelled(self._inside(pairs), self._rng)
        return Sample(points.reshape(2 * len(pairs), -1))


def _moderate_states(played: Paths, first: bool) -> Array:
    """The paths inside the domain. Where a ``first`` guess runs away, the sample stays behind."""
    states = played.states[:, played.moderate] if played.inside.any() else played.states.copy()
    limit = Paths.runaway * np.abs(states[:2]).max()
    for step in range(2, len(states) * first):
        if not np.median(np.abs(states[step]).max(1)) <= (limit or np.inf):
            states[step] = states[step - 1]
    return states
