"""One step's static game, solved at many states at once by Newton's method.

With Y the mean of a mover's next costate and Z its covariance with the noise, her Hamiltonian is
the paper's::

    H_i(x, a) = cost_i(x, a) + beta (Y_i . mean(x, a) + Z_i . volatility(x, a))

Her control solves dH_i/da_i + mu scale (a_i - her last control) = 0, unless a bound holds it.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Costates, StageSolution, ranges


@dataclass(frozen=True)
class StageGame:
    """The game of ``movers`` at states ``x`` ``[P, D]``, with the next step's costates ``later``.

    Attributes:
        edges: ``[K]``, the sign of each control in which zero is an edge, or else zero.
        units: ``[K]``, the typical size of each control.
        missed: ``[P, n, D + K]``, if given, is added to the gradients of the Hamiltonians.
    """

    model: Model
    step: int
    x: Array
    movers: Array
    later: Costates
    nodes: Nodes
    edges: Array
    units: Array
    missed: Array | None = None

    # A step on a logarithm doubles a control, so these cover any first guess in double precision.
    iterations = 50
    # A step is at most this many times the control's size. Only a flat cost asks for more.
    longest = 30
    # A control with an edge at zero goes at most this share of the way there in one step, as in an
    # interior-point method.
    to_edge = 0.9
    # The Jacobian is reused while each step is below this share of the last (the chord method).
    chord = 0.05
    # Once only this share of the points is unsolved, they get as many steps again and are then
    # dropped. A fit does not miss so few.
    stragglers = 0.01
    # A control that a bound holds is fitted as if it went on past the bound, which keeps the target
    # smooth. It goes at most this many times its size beyond, or its range on the sample.
    overhang = 2

    @cached_property
    def columns(self) -> Array:
        """The movers' controls among everyone's."""
        return np.flatnonzero(np.isin(self.model.owner, self.movers))

    @cached_property
    def _owners(self) -> Array:
        """Which mover has each of those."""
        return np.searchsorted(self.movers, self.model.owner[self.columns])

    @cached_property
    def limits(self) -> list[Array]:
        """The lower and the upper bounds on those, each ``[P or 1, their controls]``."""
        return [side[:, self.columns] for side in self.model.limits(self.step, self.x)]

    def gradients(self, rows: Array, play: Array, own: bool = False) -> tuple[Array, Array, Array]:
        """At some ``rows`` of x: dH/d(x, a) ``[P, n, D + K]``, its seeds, and the next mean.

        With ``own``, only the derivatives in the movers' own controls need be right.
        """
        model = self.model
        z = np.hstack([self.x[rows], play])
        mean, _, varying = model.split(model.step.value(model.times[self.step], z))
        costates, covariances = self.later.expect(mean, model.entries(varying), self.nodes, own)
        seeds = model.seed(model.beta * costates, self.movers, model.beta * covariances)
        usable = np.isfinite(seeds).all(2, keepdims=True)
        found = model.step.gradient(model.times[self.step], z[:, None], np.where(usable, seeds, 0))
        return np.where(usable, self._corrected(rows, found), np.nan), seeds, mean

    def _corrected(self, rows: Array, gradients: Array) -> Array:
        return gradients if self.missed is None else gradients + self.missed[rows]

    def slopes(self, gradients: Array) -> Array:
        """``[P, their controls]``: each control's owner's derivative in it."""
        return gradients[:, self._owners, self.model.states + self.columns]

    def jacobian(self, rows: Array, play: Array, seeds: Array, mean: Array) -> Array:
        """That of `slopes`. The costates' slopes are taken at the next mean, not averaged."""
        model = self.model
        places = self.model.states + self.columns
        z = np.hstack([self.x[rows], play])
        directions = np.zeros((len(places), model.step.inputs))
        directions[np.arange(len(places)), places] = 1
        hessian, tangents = model.step.curvature(
            model.times[self.step], z[:, None], seed=seeds[:, self._owners], direction=directions
        )
        moves, _, varying = model.split(tangents)
        moves = moves[:, :, None]
        if model.controlled:
            steered = np.flatnonzero(np.nan_to_num(varying).any((0, 1)))
            columns, noises = np.unique(model.columns[steered], return_inverse=True)
            shocks = np.zeros((*varying.shape[:2], len(columns), model.states))
            shocks[:, :, noises, model.rows[steered]] = varying[..., steered]
            moves = np.concatenate([moves, math.sqrt(model.grid.dt) * shocks], 2)
        pulled = np.empty(moves.shape)
        for mover in range(len(self.movers)):
            hers = moves[:, self._owners == mover]
            found = self.later.pull_back(mean, mover, hers.reshape(len(z), -1, model.states))
            pulled[:, self._owners == mover] = found.reshape(hers.shape)
        left, right = (v.reshape(len(z), len(places), -1) for v in (pulled, moves))
        return np.nan_to_num(
            hessian[..., places] + model.beta * left @ right.mT, posinf=0, neginf=0
        )

    def solve(
        self, play: Array, guess: Array, last: Array, weight: float, tolerance: float
    ) -> StageSolution:
        """From the movers' ``guess``, with the others at ``play`` ``[P, K]``.

        ``last`` is the movers' last controls, and ``weight`` is mu. A point's step is shortened
        until it stays in the domain, and either lowers the slopes or still leads downhill.
        """
        columns = self.columns
        count = len(self.x)
        play, (gradients, seeds, mean) = self._start(play, guess, last)
        active = np.flatnonzero(np.isfinite(gradients).all((1, 2)))
        raw = play[:, columns]
        beyond = np.zeros(raw.shape)
        solved = np.zeros(count, bool)
        shares = np.ones(count)
        jacobians = np.zeros((count, len(columns), len(columns)))
        lengths = np.zeros(count)
        stale = np.ones(count, bool)
        penalty = np.zeros(raw.shape)
        deadline = self.iterations
        for taken in range(self.iterations):
            if len(active) <= self.stragglers * count:
                deadline = min(deadline, 2 * taken)
            if not len(active) or taken >= deadline:
                break
            if len(rows := active[stale[active]]):
                jacobians[rows] = self.jacobian(rows, play[rows], seeds[rows], mean[rows])
            if weight and not taken:
                scales = self._scales(
                    jacobians[active], self.slopes(gradients[active]), raw[active]
                )
                penalty = weight * scales / self._sizes(last, typical=True) ** 2
            a = play[active][:, columns]
            slopes = self.slopes(gradients[active]) + penalty[active] * (a - last[active])
            step, beyond[active], diagonal = self._step(
                active, a, slopes, jacobians[active], penalty[active]
            )
            sizes = self._sizes(a)
            length = np.abs((self._clip(active, a + step) - a) / sizes).max(1)
            raw[active] = a + step
            solved[active] = length <= tolerance
            stale[active] = length > self.chord * np.where(taken, lengths[active], 1)
            lengths[active] = length
            going = (length > tolerance) & (shares[active] * length > tolerance / 10)
            active, a, slopes, step, diagonal, sizes = (
                values[going] for values in (active, a, slopes, step, diagonal, sizes)
            )
            if not len(active):
                break
            step = self._limited(active, a, step, sizes) * shares[active, None]
            trial = play[active]
            trial[:, columns] = moved = self._clip(active, a + step)
            found = self.gradients(active, trial, own=True)
            new = self.slopes(found[0]) + penalty[active] * (moved - last[active])
            before, after = (
                np.linalg.norm((self._clip(active, at - slope / diagonal) - at) / sizes, axis=1)
                for at, slope in ((a, slopes), (moved, new))
            )
            good = np.isfinite(found[0]).all((1, 2))
            good &= (after < before) | (new * (moved - a) <= 0).all(1)
            for whole, part in zip((play, gradients, seeds, mean), (trial, *found), strict=True):
                whole[active[good]] = part[good]
            shares[active] = np.where(good, np.minimum(1, 2 * shares[active]), shares[active] / 4)
            stale[active] &= good | (shares[active] == 0.25)
        if beyond.any():
            reach = self.overhang * np.maximum(self._sizes(raw), ranges(play[solved][:, columns]))
            raw += reach * np.tanh(beyond / reach)
        return StageSolution(raw, play, gradients, solved)

    def held(self, play: Array) -> StageSolution:
        """In place of a solution, if nobody moves from ``play``."""
        gradients = self.gradients(np.arange(len(play)), play)[0]
        finite = np.isfinite(gradients).all((1, 2))
        return StageSolution(play[:, self.columns], play, gradients, finite)

    def _start(self, play: Array, guess: Array, last: Array) -> tuple[Array, list[Array]]:
        """Where the guess is outside the domain, the last controls are shrunk until inside."""
        found = list[Array]()
        rows = np.arange(len(play))
        play = play.copy()
        for tried in (guess, *(last * 0.25**n for n in range(8))):
            play[rows[:, None], self.columns] = self._clip(rows, tried[rows])
            parts = self.gradients(rows, play[rows], own=True)
            found = found or list(parts)
            for whole, part in zip(found, parts, strict=True):
                whole[rows] = part
            rows = rows[~np.isfinite(parts[0]).all((1, 2))]
            if len(rows) <= self.stragglers * len(play):
                break
        return play, found

    def _clip(self, rows: Array, a: Array) -> Array:
        return np.clip(a, *self._limits_at(rows))

    def _limits_at(self, rows: Array) -> list[Array]:
        return (
            [side[rows] for side in self.limits] if self.model.game.moving_bounds else self.limits
        )

    def _sizes(self, a: Array, typical: bool = False) -> Array:
        """A control with an edge is measured against itself, and any other against its unit."""
        units = self.units[self.columns]
        own = np.where(self.edges[self.columns] * a > 0, np.abs(a), units)
        return own if typical else np.maximum(own, np.abs(a))

    def _scales(self, jacobians: Array, slopes: Array, a: Array) -> Array:
        """The typical cost of moving each control by its size. A flat cost has only its slope."""
        sizes = self._sizes(a, typical=True)
        return np.median(
            np.abs(np.diagonal(jacobians, 0, 1, 2) * sizes**2) + np.abs(slopes * sizes), 0
        )

    def _limited(self, active: Array, a: Array, step: Array, sizes: Array) -> Array:
        lengths = np.abs(self._clip(active, a + step) - a) / (self.longest * sizes)
        inward = np.where(self.edges[self.columns] * a > 0, -step / (self.to_edge * a), 0)
        return step / np.maximum(1, np.maximum(lengths, inward).max(1, keepdims=True))

    def _step(
        self, rows: Array, a: Array, slopes: Array, jacobian: Array, penalty: Array
    ) -> tuple[Array, ...]:
        """Newton's step, how far held controls would go without their bounds, and the curvatures.

        Negative curvature in a player's own controls is mirrored, so that she steps downhill.
        """
        low, high = self._limits_at(rows)
        held = (a <= low) & (slopes >= 0) | (a >= high) & (slopes <= 0) | (low == high)
        eye = np.eye(a.shape[1])
        sizes = self._sizes(a)
        both = ~held[..., None] & ~held[:, None]
        own = self._owners[:, None] == self._owners
        whole = (jacobian + eye * penalty[:, None]) * sizes[..., None] * sizes[:, None]
        blocks = whole * own * (both | (eye > 0))
        down = np.zeros(a.shape)
        convex = np.abs(blocks)
        if len(self.movers) == len(eye):
            down[:] = np.diagonal(blocks, 0, 1, 2) < 0
        else:
            for mover in range(len(self.movers)):
                hers = np.flatnonzero(self._owners == mover)
                block = blocks[:, hers[:, None], hers]
                values, vectors = np.linalg.eigh((block + block.mT) / 2)
                convex[:, hers[:, None], hers] = (vectors * np.abs(values)[:, None]) @ vectors.mT
                lowest = vectors[..., 0] * np.where(
                    vectors[..., 0].sum(1, keepdims=True) < 0, -1, 1
                )
                down[:, hers] = lowest * (values[:, :1] < -self.model.resolution * values[:, -1:])
        slopes = slopes * sizes
        least = self.model.resolution * np.abs(slopes) + np.finfo(float).tiny
        diagonal = np.diagonal(convex, 0, 1, 2) * (1 + self.model.precision**0.75) + least
        matrix = (
            np.where(both, np.where(own, convex, whole), 0) * (1 - eye) + eye * diagonal[:, None]
        )
        step = -np.linalg.solve(
            matrix / diagonal[..., None], (slopes * ~held / diagonal)[..., None]
        )
        # On a maximum the slope vanishes. All points leave it to one side, so a fit can follow.
        resting = (down != 0) & ~held & (np.abs(step[..., 0]) < self.chord**2)
        step = np.where(resting, self.chord * down * np.where(a >= high, -1, 1), step[..., 0])
        beyond = np.where(held, -slopes / diagonal, 0)
        return step * sizes, beyond * sizes, diagonal / sizes**2
