"""Sets up a sweep from a state, and tests the move that it proposes.

A move from the controls a to b is kept if play stays in the domain, and no player would rather go
back to her old controls against the rivals' new play::

    J_i(a_i, b_-i) >= J_i(b_i, b_-i) - sampling error

Otherwise the proximal weight rises, and the sweep is made again.
"""

import contextlib
import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import tensorflow as tf
from threadpoolctl import ThreadpoolController

from dfp.arrays import Array, rms
from dfp.learning.backward.beliefs import mixed
from dfp.learning.backward.functions import Controls, Representation
from dfp.learning.backward.projection import EXACT, WARM_STEPS, Goal
from dfp.learning.backward.rollout import Rollout, deviations, following, real_gains, roll_out
from dfp.learning.backward.sample import PLAYERS, POINTS, Sampler, is_narrow
from dfp.learning.backward.separate import Separate
from dfp.learning.backward.shared import Shared
from dfp.learning.backward.start import control_units, first_domain
from dfp.learning.backward.state import Failure, Record, SweepState
from dfp.learning.backward.sweep import Result, Sweep, Unsolved
from dfp.learning.method import Task
from dfp.learning.proximal import LARGEST, raised
from dfp.model.domain import Domain
from dfp.problem.grid import Stream, generator
from dfp.tolerances import LOCAL, NEGLIGIBLE_CONTROL, SAMPLE_PATHS

UNITS = 40
"""The default of the most units in a fit. It serves up to four directions of bending."""
TRIALS = 128
"""Paths on which a deviation is tried. Both sides use the same paths, so few are needed."""
PER_WEIGHT = 16
"""A quadratic is fitted on this many points for each entry of its matrix."""
STILL = 5
"""Play has settled when a sweep moves it by less than this multiple of the accuracy. That move is
about the error of the sweep before, and it counts in full in the error limit."""
NOISE = 0.01
"""A move below this, or below three misfits, may be the fits' own error. It is kept without the
test."""
LOST = 0.02
"""A move fails if it takes this share of the paths out of the domain. A smaller share may be only
the tails, where fits extrapolate."""
NEAR = 0.5
"""After a move below this, the next answer lies within the sample, where units are safe."""


@dataclass(frozen=True)
class Move:
    """A sweep that was kept, with the ``weight`` that it took, or else one that changes nothing."""

    result: Result | None
    played: Rollout
    weight: float
    failure: int


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """The matrices are too small for BLAS to gain by threads. A NaN marks a point as outside."""
    with tf.device("/CPU:0"), np.errstate(all="ignore"), _blas().limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    """Found once, since that searches all loaded libraries."""
    return ThreadpoolController().select(user_api="blas")


def representation(task: Task) -> Representation:
    model = task.model
    return Shared(model) if model.grid.shared else Separate(model, task.cluster)


class SweepRunner:
    """All that is fixed for a run's sweeps.

    Attributes:
        noise: The paths on which stages are compared.
        joint: Whether all players move at once, rather than each against a belief.
        aim: The accuracy that play is taken to.
    """

    def __init__(self, fits: Representation, task: Task, domain: Domain | None = None) -> None:
        information, rules, seed = task.information, task.rules, task.seed
        self.fits, self.model, self.reactive = fits, fits.model, information.reactive
        self.rules, self._training, self.seed = rules, task.training, seed
        with on_cpu():
            self.domain = domain or first_domain(self.model, information)
        self.noise = self.draw(generator(seed, Stream.VALIDATION), SAMPLE_PATHS)
        self.joint = rules.belief == "last" and rules.order == "simultaneous"
        # The last move counts in the limit, so a loose accuracy must leave room for the promise.
        self.aim = min(rules.accuracy, rules._promise / (2 * STILL))
        self._last: tuple[Sequence[Controls], Rollout] | None = None

    def over(self, steps: int, stride: int) -> "SweepRunner":
        """The same for a game with no end, with its paths as in `Model.over`."""
        new = copy.copy(self)
        new.model, new._last = self.fits.model.over(steps, stride), None
        new.noise = new.draw(generator(self.seed, Stream.VALIDATION), TRIALS)
        return new

    def draw(self, rng: np.random.Generator, paths: int) -> Array:
        grid = self.model.grid
        paths = min(paths, PLAYERS // grid.players) if grid.shared else paths
        return grid.noise(
            rng, max(4 * len(grid.examined) * grid.shared, 2, paths * self.model.random)
        )

    def rng(self, *key: int) -> np.random.Generator:
        return generator(self.seed, Stream.SWEEP, *key)

    def play(self, policy: Sequence[Controls]) -> Rollout:
        if self._last is None or self._last[0] is not policy:
            self._last = policy, roll_out(self.model, self.domain, following(policy), self.noise)
        return self._last[1]

    def measured(self, played: Rollout, sampled: Array) -> Record:
        """``sampled`` ``[K]`` is the size of the controls around the play.

        A control that is nearly zero on the path counts as 2% of that.
        """
        model, inside = self.model, played.inside
        costs = played.costs[inside] if inside.any() else np.zeros((1, model.players))
        sizes = np.maximum(
            rms(played.controls[:, inside], (0, 1)) if inside.any() else 0,
            NEGLIGIBLE_CONTROL * sampled,
        )
        by_player = np.sqrt(np.bincount(model.owner, sizes**2) / np.bincount(model.owner))
        by_player = np.maximum(by_player, model.precision ** (1 / 3) * by_player.max())
        reacting = self.reactive and len(self.fits.movers) > 1 and not model.game.stationary
        record = Record(costs.mean(0), costs.std(0), by_player, control_units(model, sizes))
        return replace(record, narrow=reacting and is_narrow(played))

    def distance(self, new: Rollout, old: Rollout, sizes: Array) -> Array:
        """``[N]``, relative to the ``sizes``."""
        both = replace(new, inside=new.inside & old.inside)
        change = both.sizes(self.model, new.controls - old.controls)
        return np.where(
            change > 0, change / np.maximum(sizes, change / 2), 1.0 * (not both.inside.any())
        )

    def goal(self, record: Record) -> Goal:
        """Units are used once a line misses the tolerance."""
        training = self._training
        units = sum(training.widths) if training.widths else UNITS
        steps = min(training.iterations or WARM_STEPS, 10 * WARM_STEPS)
        tolerance = EXACT if record.narrow else self.aim / 3
        units *= record.near and record.line > tolerance
        return Goal(tolerance, units, steps, record.narrow)

    def _points(self, record: Record, goal: Goal) -> int:
        grid = self.model.grid
        inputs = 2 * grid.state_size // grid.players if grid.shared else grid.state_size
        doublings = max(min(inputs, 3) - 1, grid.game.stationary) + record.doublings
        points = POINTS * 2**doublings if goal.units else POINTS // 2
        if goal.quadratic:  # its few weights are linear
            points = min(points, max(POINTS, PER_WEIGHT * inputs**2) * 2**record.doublings)
        return max(self._training.paths or points + 4 * inputs, 4 * inputs + 32)

    def sweep(
        self, state: SweepState, movers: Array, rivals: Sequence[Controls] | None, *key: int
    ) -> Sweep:
        """A plain sweep from the state."""
        record, reactive = state.record, self.reactive
        given = (
            self.goal(record),
            record.units,
            record.costs,
            0.0,
            record.move > LOCAL,
            record.line,
            partial(self.rng, *key),
        )
        return Sweep(self.fits, self.domain, reactive, movers, rivals, *given)

    def against(self, sweep: Sweep, policy: list[Controls]) -> list[Controls]:
        """The movers' part of the policy, against any fixed rivals."""
        if not sweep.rivals:
            return policy
        hers = np.isin(self.model.owner, sweep.movers)
        return mixed(self.model, [policy, sweep.rivals], np.array([hers, ~hers], float))

    def sampler(self, state: SweepState, sweep: Sweep) -> Sampler:
        act = following(self.against(sweep, state.policy))
        count = self._points(state.record, sweep.goal)
        return Sampler(
            self.model,
            self.domain,
            act,
            sweep.units,
            count,
            sweep.rng(2),
            first=not state.record.swept,
            narrow=sweep.goal.quadratic,
            reacting=self.reactive and self.model.players > 1 and not self.model.game.stationary,
        )

    def move(self, state: SweepState, sweep: Sweep) -> Move:
        """Sweep with ever more proximal weight, until no mover would rather go back."""
        old, sampler = self.play(self.against(sweep, state.policy)), self.sampler(state, sweep)
        known = state.costates if sweep.rivals is None else []
        weight, failure, refusals = state.record.weight, 0, 0
        while weight < LARGEST:
            try:
                result = replace(sweep, weight=weight).run(sampler, state.policy, known)
                policy = self.against(sweep, result.policy)
                new = self.play(policy)
                if new.moderate.mean() < max(old.moderate.mean() - LOST, LOST):
                    failure = Failure.OUTSIDE
                elif self._regretted(sweep, policy, new, old, result.quality.misfit):
                    failure = Failure.REGRET
                else:
                    return Move(result, new, weight, failure)
            except Unsolved as error:
                failure = Failure.OUTSIDE if error.outside else Failure.RESTLESS
            weight, refusals = raised(weight, refusals), refusals + 1
        return Move(None, old, 0.0, failure)

    def _regretted(
        self, sweep: Sweep, policy: list[Controls], new: Rollout, old: Rollout, misfit: float
    ) -> bool:
        """Gains are skewed, most of all under rare jumps, so one of many players can seem to gain
        on a few paths. She must then gain again on the rest."""
        model, few = self.model, TRIALS // (4 if self.model.grid.shared else 1)
        players = model.grid.examined if model.grid.shared else sweep.movers
        moves = self.distance(new, old, new.sizes(model))[players]
        players = players[moves > np.clip(3 * misfit, NOISE, NEAR / 2)]
        act, costs = following(policy) if sweep.reactive else None, new.costs[new.inside].mean(0)
        for rows in (slice(few), slice(few, None)):
            if len(players) and len(noise := self.noise[rows]) >= min(few, len(self.noise)):
                given = new.on(rows), noise, players, old.controls[:, None, rows]
                gains = deviations(model, self.domain, act, *given)
                sure = real_gains(model, gains, costs[players], 3)
                players = players[sure > 0]
        return len(players) > 0
