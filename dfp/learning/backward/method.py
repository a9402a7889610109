"""The backward method as a run's solver. Each stage is one sweep that passes the test of a move."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import tensorflow as tf
from threadpoolctl import threadpool_limits

from dfp.arrays import Array, Arrays, from_arrays, prefixed, rms, section, to_arrays
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.information.beliefs import stage_shares
from dfp.information.information import Information
from dfp.learning.backward.beliefs import mixed
from dfp.learning.backward.check import SIGMAS, defects, shifted_gains
from dfp.learning.backward.functions import Controls, Costates, Representation
from dfp.learning.backward.projection import EXACT, WARM_STEPS, Goal
from dfp.learning.backward.rollout import Play, deviations, following, real_gains, roll_out
from dfp.learning.backward.sample import PLAYERS, Sampler, is_narrow
from dfp.learning.backward.separate import Separate
from dfp.learning.backward.shared import Shared
from dfp.learning.backward.stage_game import STRAGGLERS
from dfp.learning.backward.start import control_units, first_domain, first_policy, imitate
from dfp.learning.backward.sweep import Result, Sweep, Unsolved
from dfp.learning.learner import GIB
from dfp.learning.method import Assessment, Method
from dfp.learning.newton.method import Newton
from dfp.learning.proximal import FIRST, LARGEST, lowered, raised, refuse_overflow
from dfp.model.model import Model
from dfp.policies.fit import stack, unstack
from dfp.policies.fitted import fitted_policy
from dfp.policies.policy import Profile
from dfp.problem import options
from dfp.problem.grid import Grid, Stream, generator

UNITS = 40
"""The default of the most units in a fit. It serves up to four directions of bending."""
POINTS = 256
"""For a fit with units on one state. It doubles with a second and a third."""
DOUBLINGS = 2
"""How often that doubles again, when sweeps at their full tolerance stop closing in."""
PATHS = 1024
"""Fixed paths, on which stages are compared."""
TRIALS = 128
"""Those of them on which deviations are tried, and the fresh ones of the check."""
STILL = 5
"""A sweep's error is well below its move. Play has settled if that is this times the accuracy."""
NOISE = 0.01
"""A move below this, or below three misfits, may be the fits' own error. So nobody is asked
whether she would go back."""
LOST = 0.02
"""A move fails if it takes this share of the paths out of the domain."""
LOCAL = 0.1
"""Beyond this distance, a linear estimate of the error says nothing."""
CLOSING_IN = 0.7
"""A move above this share of the last one is no progress."""
NEAR = 0.5
"""After a move below this, the next answer lies within the sample, where units are safe."""
LINE_STAGES = 10
"""After this many stages, it may be the lines that keep play from coming near."""
ESCAPES = 6
"""How often play may be led off a saddle. If it needs more, it keeps returning to one."""
RESPONSES = 20
"""The most sweeps for one best response, in a Nash gap."""
ROUNDING = 1e-5
"""Policies are played in single precision, which leaves about this error after many steps."""
MARGIN = 1.5
"""For what the limit leaves out: terms of second order, and errors that two sweeps share."""


@dataclass(frozen=True)
class Record:
    """What the stages so far have shown.

    Attributes:
        sizes: ``[N]``, against which changes in each player's controls are measured.
        units: ``[K]``, the typical size of each control.
        move: The worst player's relative move in the last stage, times 1 + mu.
        line: The misfit of lines in the last sweep.
        swept: Whether any sweep has been kept.
        weight: mu, for the next stage.
        plain: Whether the last sweep had no proximal weight.
        precise: Whether its fits were as close as they will be made.
        near: Whether play has come near enough for units, which extrapolate worse than lines.
        narrow: Whether it is closed loop with so little noise that the fits are quadratics. Each
            step differentiates the rivals' fits, and only noise keeps finer detail from growing.
        doublings: Of the sample so far.
        first: The stage after which this solver began.
        escapes: How often play has been led off a saddle.
        failure: Why the last stage refused its last move, as an index in `FAILURES`.
    """

    costs: Array
    spread: Array
    sizes: Array
    units: Array
    move: float = 1.0
    line: float = 0.0
    swept: bool = False
    weight: float = 0.0
    plain: bool = False
    precise: bool = False
    near: bool = False
    narrow: bool = False
    doublings: int = 0
    first: int = 0
    escapes: int = 0
    failure: int = 0
    settled: bool = False


FAILURES = (
    "",
    "Play presses on the edge of the game's domain, and a best response may lie beyond it. Add a "
    "cost that keeps play inside.",
    "The players' best responses to each other within one step do not come to rest, as at a kink "
    "of a cost. Smooth any abs or maximum, or try more steps.",
    "Each sweep's answer left some player worse off than her last controls. Try more steps, or "
    "another Play(initial=...).",
    "Some player is not at a minimum of her cost, and gains by a shift of her controls. Try a "
    "Play(initial=...) that breaks the symmetry.",
)
OUTSIDE, RESTLESS, REGRET, SADDLE = 1, 2, 3, 4
ADVICE = "The answer may be poor. Try more units (widths) or more points (paths)."


@dataclass(frozen=True)
class SweepState:
    """The ``policy`` and the ``costates`` of each step. ``origin`` is the initial belief."""

    policy: list[Controls]
    costates: list[Costates]
    origin: list[Controls]
    record: Record

    @property
    def costs(self) -> Array:
        return self.record.costs

    @property
    def spread(self) -> Array:
        return self.record.spread

    @property
    def residual(self) -> float:
        return self.record.move

    @property
    def settled(self) -> bool:
        return self.record.settled


@dataclass(frozen=True)
class Move:
    """A sweep that was kept, with the ``weight`` that it took, or else one that changes nothing."""

    result: Result | None
    played: Play
    weight: float
    failure: int


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """The matrices are too small for BLAS to gain by threads. A NaN marks a point as outside."""
    with tf.device("/CPU:0"), np.errstate(all="ignore"), threadpool_limits(1, "blas"):
        yield


class Backward(Method[SweepState]):
    """``past`` holds the weights of earlier stages, if the belief needs them."""

    name, version = "backward", 1

    def __init__(
        self,
        model: Model,
        information: Information,
        rules: options.Play,
        training: options.Training,
        cluster: Cluster,
        seed: int,
        past: Mapping[int, Arrays],
    ) -> None:
        self.model, self._information, self._rules, self._past = model, information, rules, past
        self._training, self._seed, grid = training, seed, model.grid
        self.fits: Representation = Shared(model) if grid.shared else Separate(model, cluster)
        self.placement = self.fits.placement
        with _computing():
            self.domain = first_domain(model, information)
        self._noise = self._draw(generator(seed, Stream.VALIDATION), PATHS)
        self._joint = rules.belief == "last" and rules.order == "simultaneous"
        # The last move counts in the limit, so a loose accuracy must leave room for the promise.
        self._aim = min(rules.accuracy, rules._promise / (2 * STILL))
        self._last: tuple[Sequence[Controls], Play] | None = None

    @staticmethod
    def memory(grid: Grid) -> int:
        """An estimate of the peak in bytes: rollouts, a step's derivatives, and the fits."""
        size, movers = grid.state_size + len(grid.slots), 1 if grid.shared else grid.players
        points = POINTS * 4 + 48 * grid.state_size * (not grid.shared)
        paths = (64 if grid.shared else PATHS) * grid.steps * (size + grid.step_noises)
        step = points * size * (64 if grid.shared else 12 * movers)
        fits = (
            movers
            * grid.steps
            * (grid.state_size + 2 * UNITS)
            * grid.state_size
            * (not grid.shared)
        )
        return GIB + 8 * (6 * paths + step + 4 * fits)

    def _draw(self, rng: np.random.Generator, paths: int) -> Array:
        grid = self.model.grid
        paths = min(paths, PLAYERS // grid.players) if grid.shared else paths
        return grid.noise(
            rng, max(4 * len(grid.examined) * grid.shared, 2, paths * self.model.random)
        )

    def _rng(self, *key: int) -> np.random.Generator:
        return generator(self._seed, Stream.SWEEP, *key)

    def _play(self, policy: Sequence[Controls]) -> Play:
        if self._last is None or self._last[0] is not policy:
            self._last = policy, roll_out(self.model, self.domain, following(policy), self._noise)
        return self._last[1]

    def profile(self, weights: Arrays) -> Profile:
        return Profile(fitted_policy(self.model.grid, weights, self._training.jit), weights)

    def start(self, earlier: Profile | None = None, stage: int = 0) -> SweepState:
        goal = Goal(self._aim, UNITS)
        with _computing():
            fits = Newton.memory(self.model.grid) <= 2 * GIB
            own = self._joint and not callable(self._rules.initial) and fits
            given = self._information, earlier, own, goal, partial(self._rng, 0)
            policy = first_policy(self.fits, self.domain, *given)
            record = self._measured(self._play(policy), np.zeros(self.model.controls))
        return SweepState(policy, [], policy, replace(record, first=stage))

    def _measured(self, played: Play, sampled: Array) -> Record:
        """``sampled`` ``[K]`` is the size of the controls around the play.

        A control that is nearly zero on the path counts as 2% of that.
        """
        model, inside = self.model, played.inside
        costs = played.costs[inside] if inside.any() else np.zeros((1, model.players))
        sizes = np.maximum(
            rms(played.controls[:, inside], (0, 1)) if inside.any() else 0, sampled / 50
        )
        by_player = np.sqrt(np.bincount(model.owner, sizes**2) / np.bincount(model.owner))
        by_player = np.maximum(by_player, model.precision ** (1 / 3) * by_player.max())
        reacting = self._information.reactive and len(self.fits.movers) > 1
        record = Record(costs.mean(0), costs.std(0), by_player, control_units(model, sizes))
        return replace(record, narrow=reacting and is_narrow(played))

    def _distance(self, new: Play, old: Play, sizes: Array) -> Array:
        """``[N]``, relative to the ``sizes``."""
        both = replace(new, inside=new.inside & old.inside)
        change = both.sizes(self.model, new.controls - old.controls)
        return np.where(
            change > 0, change / np.maximum(sizes, change / 2), 1.0 * (not both.inside.any())
        )

    def _goal(self, record: Record) -> Goal:
        """Units are used once a line misses the tolerance."""
        training = self._training
        units = sum(training.widths) if training.widths else UNITS
        steps = min(training.iterations or WARM_STEPS, 10 * WARM_STEPS)
        tolerance = EXACT if record.narrow else self._aim / 3
        units *= record.near and record.line > tolerance
        return Goal(tolerance, units, steps, record.narrow)

    def _points(self, record: Record, goal: Goal) -> int:
        grid = self.model.grid
        inputs = 2 * grid.state_size // grid.players if grid.shared else grid.state_size
        points = (
            POINTS * 2 ** (min(inputs, 3) - 1 + record.doublings) if goal.units else POINTS // 2
        )
        return max(self._training.paths or points + 4 * inputs, 4 * inputs + 32)

    def sweep(
        self, state: SweepState, movers: Array, rivals: Sequence[Controls] | None, *key: int
    ) -> Sweep:
        """A plain sweep from the state."""
        record, reactive = state.record, self._information.reactive
        given = (
            self._goal(record),
            record.units,
            record.costs,
            0.0,
            record.move > LOCAL,
            record.line,
            partial(self._rng, *key),
        )
        return Sweep(self.fits, self.domain, reactive, movers, rivals, *given)

    def _with(self, sweep: Sweep, policy: list[Controls]) -> list[Controls]:
        """The movers' part of the policy, against any fixed rivals."""
        if not sweep.rivals:
            return policy
        hers = np.isin(self.model.owner, sweep.movers)
        return mixed(self.model, [policy, sweep.rivals], np.array([hers, ~hers], float))

    def _sampler(self, state: SweepState, sweep: Sweep) -> Sampler:
        act, count = (
            following(self._with(sweep, state.policy)),
            self._points(state.record, sweep.goal),
        )
        first = not state.record.swept
        return Sampler(
            self.model,
            self.domain,
            act,
            sweep.units,
            count,
            sweep.rng(2),
            first,
            sweep.goal.quadratic,
        )

    def move(self, state: SweepState, sweep: Sweep) -> Move:
        """Sweep with ever more proximal weight, until no mover would rather go back."""
        old, sampler = self._play(self._with(sweep, state.policy)), self._sampler(state, sweep)
        known = state.costates if sweep.rivals is None else []
        weight, failure, refusals = state.record.weight, 0, 0
        while weight < LARGEST:
            try:
                result = replace(sweep, weight=weight).run(sampler, state.policy, known)
                policy = self._with(sweep, result.policy)
                new = self._play(policy)
                if new.tame.mean() < max(old.tame.mean() - LOST, LOST):
                    failure = OUTSIDE
                elif self._regretted(sweep, policy, new, old, result.quality.misfit):
                    failure = REGRET
                else:
                    return Move(result, new, weight, failure)
            except Unsolved as error:
                failure = OUTSIDE if error.outside else RESTLESS
            weight, refusals = raised(weight, refusals), refusals + 1
        return Move(None, old, 0.0, failure)

    def _regretted(
        self, sweep: Sweep, policy: list[Controls], new: Play, old: Play, misfit: float
    ) -> bool:
        model, noise = self.model, self._noise[: TRIALS // (4 if self.model.grid.shared else 1)]
        players = model.grid.examined if model.grid.shared else sweep.movers
        players = players[
            self._distance(new, old, new.sizes(model))[players]
            > np.clip(3 * misfit, NOISE, NEAR / 2)
        ]
        if not len(players):
            return False
        act, controls = (
            following(policy) if sweep.reactive else None,
            old.controls[:, None, : len(noise)],
        )
        gains = deviations(model, self.domain, act, new, noise, players, controls)
        return bool(real_gains(model, gains, new.costs[new.inside].mean(0)[players], 3).any())

    def step(self, state: SweepState, stage: int) -> SweepState:
        with _computing():
            if self._joint:
                before, policy, costates = self._play(state.policy), state.policy, state.costates
                moves = [self.move(state, self.sweep(state, self.fits.movers, None, stage))]
                if result := moves[0].result:
                    policy, costates = result.policy, result.costates
            else:
                before, costates = self._play(self._belief(state, stage, state.policy, 0)), []
                policy, moves = self._answer_belief(state, stage)
            record = self._reviewed(state.record, stage, moves, self._play(policy), before)
            refuse_overflow(self.model, stage, record.costs, record.units)
            state = SweepState(policy, costates, state.origin, record)
            return self._off_saddle(state, stage) if record.settled else state

    def _answer_belief(self, state: SweepState, stage: int) -> tuple[list[Controls], list[Move]]:
        """Each player sweeps alone, against the belief."""
        policy, moves = state.policy, []
        for player in self.fits.movers.tolist():
            moved = player * (self._rules.order == "alternating")
            if moved or not player:
                rivals = self._belief(state, stage, policy, moved)
            sweep = self.sweep(state, np.array([player]), rivals, stage, player)
            moves.append(self.move(replace(state, policy=policy), sweep))
            policy = moves[-1].result.policy if moves[-1].result else policy
        return policy, moves

    def _belief(
        self, state: SweepState, stage: int, newest: list[Controls], moved: int
    ) -> list[Controls]:
        """During ``stage``, in which the first ``moved`` players have gone on to ``newest``."""
        first = state.record.first
        earlier, later = (stage_shares(self._rules, stage - first - n) for n in (1, 0))
        shares = np.where(self.model.owner < moved, later[:, None], np.r_[earlier, 0][:, None])
        known = {0: state.origin, len(earlier) - 1: state.policy, len(earlier): newest}
        used = np.flatnonzero(shares.any(1)).tolist()
        parts = [known.get(n) or self.fits.unpack_controls(self._past[first + n]) for n in used]
        return mixed(self.model, parts, shares[used])

    def _reviewed(
        self, last: Record, stage: int, moves: list[Move], played: Play, before: Play
    ) -> Record:
        """Measures a stage, and decides whether more would help."""
        results, goal = [move.result for move in moves if move.result], self._goal(last)
        weight, failure = max(m.weight for m in moves), max(m.failure for m in moves)
        if len(results) < len(moves):
            return replace(last, weight=0.0, plain=False, failure=failure, settled=True)
        sampled = np.max([result.sizes for result in results], 0)
        record = self._measured(played, sampled * last.swept)  # a first sample may be far off
        if not self._joint:  # the history has the costs of her answer to the belief
            costs = [
                move.played.costs[move.played.inside, i].mean() for i, move in enumerate(moves)
            ]
            record = replace(record, costs=np.array(costs))
        distance = float(self._distance(played, before, record.sizes).max())
        move, accuracy = distance * (1 + weight), self._aim
        misfit, line = np.max([(r.quality.misfit, r.quality.line) for r in results], 0).tolist()
        precise = misfit <= goal.tolerance or goal.units > 0
        idle = last.precise and self._joint and CLOSING_IN * last.move < move < LOCAL
        still = (
            precise
            and weight <= FIRST
            and move <= accuracy * (STILL if self._joint and not last.narrow else 1)
        )
        stuck = failure > 0 and distance <= accuracy / 10
        lower = lowered(weight, quickly=not failure)
        return replace(
            record,
            move=move,
            line=line,
            swept=True,
            weight=lower if lower > FIRST / 10 else 0.0,
            plain=self._joint and not weight,
            precise=precise,
            near=last.near or move < NEAR or stage - last.first >= LINE_STAGES,
            doublings=min(DOUBLINGS, last.doublings + idle),
            first=last.first,
            escapes=last.escapes,
            failure=failure,
            settled=still or stuck or (idle and last.doublings == DOUBLINGS),
        )

    def _off_saddle(self, state: SweepState, stage: int) -> SweepState:
        """In open loop, if a player gains by a slow shift, play goes on from there."""
        model, record, played = self.model, state.record, self._play(state.policy)
        if self._information.reactive or record.failure or not played.inside.all():
            return state
        players = model.grid.examined[:2] if model.grid.shared else self.fits.movers
        sweep, noise = self.sweep(state, players, None, stage), self._noise[: TRIALS // 4]
        gains, shifts = shifted_gains(sweep, played, noise, players, record.sizes)
        if not gains.any():
            return state
        act, shift, policy = following(state.policy), shifts[gains.argmax()], None
        if record.escapes < ESCAPES and not model.grid.shared:
            given = self._noise, Goal(NOISE, UNITS), partial(self._rng, stage, 3)
            policy = imitate(self.fits, self.domain, lambda k, x: act(k, x) + shift[k], *given)
        if policy is None:
            return replace(state, record=replace(record, failure=SADDLE))
        # A plain sweep could lead straight back.
        record = replace(record, move=LOCAL, weight=1.0, plain=False, settled=False, doublings=0)
        record = replace(record, escapes=record.escapes + 1)
        return replace(state, policy=policy, record=record)

    def assess(self, state: SweepState, stage: int) -> Assessment:
        """The limit adds the defects of the last plain sweep, and the move that it made.

        If the last stage was no such sweep, one is made for the purpose.
        """
        model, record, trouble = self.model, state.record, FAILURES[state.record.failure]
        with _computing():
            played, rest = self._play(state.policy), replace(record, move=0.0, near=True)
            unknown = Assessment(np.full(model.players, np.inf), np.inf, trouble)
            if not played.inside.all() or record.failure == SADDLE:
                return replace(unknown, trouble=trouble or FAILURES[OUTSIDE])
            sweep = self.sweep(replace(state, record=rest), self.fits.movers, None, stage, 4)
            policy, costates, moves = state.policy, state.costates, np.zeros(model.players)
            if not record.plain:
                try:
                    result = sweep.run(self._sampler(state, sweep), policy, costates)
                except Unsolved:
                    return unknown
                policy, costates = result.policy, result.costates
                moves = self._distance(self._play(policy), played, record.sizes)
            if sweep.goal.quadratic and sweep.goal.units:
                moves += self._truncation(replace(state, policy=policy), sweep)
            noise = self._draw(generator(self._seed, Stream.AUDIT, stage), 2 * TRIALS)
            squares, errors, unsolved = defects(sweep, policy, costates, noise)
            rows = np.searchsorted(model.grid.examined, model.grid.delegates)
            sizes = np.maximum(record.sizes[model.grid.delegates], np.finfo(float).tiny)
            residuals = np.sqrt(squares[rows]) / sizes + moves
            high = np.sqrt(squares + SIGMAS * errors)[rows] / sizes + moves
        limit = MARGIN * (high.max() + record.plain * record.move) + ROUNDING
        known = limit < LOCAL and unsolved <= STRAGGLERS
        return Assessment(
            residuals,
            limit if known else np.inf,
            trouble or ADVICE * bool(limit > self._rules._promise),
        )

    def _truncation(self, state: SweepState, sweep: Sweep) -> Array:
        """``[N]``: what quadratics leave out, taken as half of what they add to lines."""
        lines = replace(sweep, goal=replace(sweep.goal, units=0))
        try:
            policy = lines.run(self._sampler(state, lines), state.policy, []).policy
        except Unsolved:
            return np.ones(self.model.players)
        return self._distance(self._play(policy), self._play(state.policy), state.record.sizes) / 2

    def best_responses(self, profile: Profile) -> tuple[Arrays, Arrays]:
        """Everyone's best response to the ``profile``, and her costates discounted to time 0."""
        start = self.start(profile)
        policy, costates, record = (
            start.policy,
            [],
            replace(start.record, move=0.0, line=np.inf, near=True),
        )
        with _computing():
            for player in self.fits.movers.tolist():
                state = replace(start, policy=policy, record=record)
                for stage in range(RESPONSES):
                    sweep = self.sweep(state, np.array([player]), start.policy, stage, player)
                    before = self._play(self._with(sweep, state.policy))
                    if (move := self.move(state, sweep)).result is None:
                        raise DivergenceError(FAILURES[move.failure])
                    state = replace(state, policy=move.result.policy)
                    if self._distance(move.played, before, record.sizes).max() < LOCAL:
                        break
                assert move.result is not None
                policy = state.policy
                costates.append(self.fits.pack_costates(move.result.costates))
        steps = range(self.model.steps + 1)
        fits = [[unstack(hers, 0, k).times(self.model.beta**k) for k in steps] for hers in costates]
        return self.fits.pack_controls(policy), stack(fits)

    def pack(self, state: SweepState) -> tuple[Arrays, Arrays]:
        rest = to_arrays(state.record) | prefixed("origin", self.fits.pack_controls(state.origin))
        if state.costates:
            rest |= prefixed("costate", self.fits.pack_costates(state.costates))
        return self.fits.pack_controls(state.policy), rest

    def unpack(self, weights: Arrays, rest: Arrays) -> SweepState:
        policy, origin = map(self.fits.unpack_controls, (weights, section("origin", rest)))
        stored = section("costate", rest)
        costates = self.fits.unpack_costates(stored) if stored else []
        return SweepState(policy, costates, origin, from_arrays(Record, rest))
