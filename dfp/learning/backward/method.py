"""The backward method as a run's solver. Each stage is one sweep that passes the test of a move."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dfp.arrays import Arrays, from_arrays, prefixed, section, to_arrays
from dfp.errors import DivergenceError
from dfp.information.beliefs import stage_shares
from dfp.learning.backward.beliefs import mixed
from dfp.learning.backward.functions import Controls, Costates
from dfp.learning.backward.limit import assess
from dfp.learning.backward.moves import (
    LOST,
    NEAR,
    NOISE,
    POINTS,
    UNITS,
    Move,
    SweepRunner,
    on_cpu,
    representation,
)
from dfp.learning.backward.projection import Goal
from dfp.learning.backward.review import off_saddle, reviewed
from dfp.learning.backward.rollout import Rollout, following, roll_out
from dfp.learning.backward.shock_rules import MOST_NODES
from dfp.learning.backward.start import first_policy
from dfp.learning.backward.state import FAILURES, Record, SweepState
from dfp.learning.method import Assessment, Method, Task
from dfp.learning.newton.method import Newton
from dfp.learning.proximal import refuse_overflow
from dfp.learning.warm import WarmStart
from dfp.model.model import Model
from dfp.policies.fit import stack, unstack
from dfp.policies.fitted import fitted_policy
from dfp.policies.policy import Profile
from dfp.problem.grid import Grid
from dfp.tolerances import GIB, LOCAL, SAMPLE_PATHS

RESPONSES = 20
"""The most sweeps for one best response, in a Nash gap."""


class Backward(Method[SweepState]):
    name, version = "backward", 1
    policy = staticmethod(fitted_policy)

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._fits = representation(task)
        self._runner, self.devices = SweepRunner(self._fits, task), self._fits.devices

    @staticmethod
    def memory(grid: Grid) -> int:
        """An estimate of the peak in bytes: rollouts, a step's derivatives, and the fits."""
        size, movers = grid.state_size + len(grid.slots), 1 if grid.shared else grid.players
        points = POINTS * 4 + 48 * grid.state_size * (not grid.shared)
        paths = (64 if grid.shared else SAMPLE_PATHS) * grid.steps * (size + grid.step_noises)
        step = points * size * (64 if grid.shared else 12 * movers)
        step += POINTS * bool(grid.game.shocks) * MOST_NODES * movers * (size + grid.step_noises)
        one_fit = 0 if grid.shared else (grid.state_size + 2 * UNITS) * grid.state_size
        fits = movers * grid.steps * one_fit
        return GIB + 8 * (6 * paths + step + 4 * fits)

    def start(self, earlier: Profile | None = None, stage: int = 0) -> SweepState:
        with on_cpu():
            if earlier is None and (warm := self.task.warm):
                return self._warm(warm, stage) or self._cold(warm.profile, stage)
            return self._cold(earlier, stage)

    def _cold(self, earlier: Profile | None, stage: int) -> SweepState:
        runner, small = self._runner, Newton.memory(self.model.grid) <= 2 * GIB
        own = runner.joint and not callable(runner.rules.initial) and small  # or it is too dear
        given = self.task.information, earlier, own, Goal(runner.aim, UNITS), partial(runner.rng, 0)
        policy = first_policy(self._fits, self.model, runner.domain, *given)
        record = runner.measured(runner.play(policy), np.zeros(self.model.controls))
        return SweepState(policy, [], policy, replace(record, first=stage))

    def _warm(self, warm: WarmStart, stage: int) -> SweepState | None:
        """With the earlier fits and the size of their sample, if their play stays in the domain."""
        if not warm.fits:
            return None
        policy = self._fits.unpack_controls(warm.fits)
        costates = self._fits.unpack_costates(warm.costates) if warm.costates else []
        runner, state = self._around(policy, costates)
        played = runner.play(state.policy * (runner.model.steps // len(policy)))
        if played.moderate.mean() < 1 - LOST:
            return None
        record = runner.measured(played, np.zeros(self.model.controls))
        record = replace(record, near=True, move=NEAR, first=stage, **warm.record)
        return replace(state, record=record)

    def _around(self, policy: list[Controls], costates: list[Costates]) -> tuple[SweepRunner, Any]:
        """A state with those fits but no record yet, and what plays it."""
        none = np.zeros(0)
        return self._runner, SweepState(policy, costates, policy, Record(none, none, none, none))

    def played(self, state: SweepState, model: Model) -> Rollout:
        """On the paths that stages are compared on, in a ``model`` with the same dynamics."""
        return roll_out(model, self._runner.domain, following(state.policy), self._runner.noise)

    def step(self, state: SweepState, stage: int) -> SweepState:
        with on_cpu():
            new, record = self._advanced(state, stage), state.record
            # Units may have misled a first sweep that failed, or that went far from a warm start.
            if (
                record.near
                and not record.swept
                and not (new.record.swept and new.record.move < NEAR)
            ):
                return self._advanced(self._cold(None, record.first), stage)
            return new

    def _advanced(self, state: SweepState, stage: int) -> SweepState:
        runner, policy, costates = self._runner, state.policy, state.costates
        goal = runner.goal(state.record)
        if runner.joint:
            goal = _correction(goal) if costates and not state.record.swept else goal
            before, sweep = runner.play(policy), runner.sweep(state, self._fits.movers, None, stage)
            moves = [runner.move(state, replace(sweep, goal=goal))]
            if result := moves[0].result:
                policy, costates = result.policy, result.costates
        else:
            before = runner.play(self._belief(state, stage, policy, 0))
            (policy, moves), costates = self._answer_belief(state, stage), []
        record = reviewed(runner, state.record, stage, moves, runner.play(policy), before, goal)
        refuse_overflow(self.model, stage, record.costs, record.units)
        state = SweepState(policy, costates, state.origin, record)
        return off_saddle(runner, state, stage) if record.settled else state

    def _answer_belief(self, state: SweepState, stage: int) -> tuple[list[Controls], list[Move]]:
        """Each player sweeps alone, against the belief."""
        policy, moves = state.policy, []
        for player in self._fits.movers.tolist():
            moved = player * (self._runner.rules.order == "alternating")
            if moved or not player:
                rivals = self._belief(state, stage, policy, moved)
            sweep = self._runner.sweep(state, np.array([player]), rivals, stage, player)
            moves.append(self._runner.move(replace(state, policy=policy), sweep))
            policy = moves[-1].result.policy if moves[-1].result else policy
        return policy, moves

    def _belief(
        self, state: SweepState, stage: int, newest: list[Controls], moved: int
    ) -> list[Controls]:
        """During ``stage``, in which the first ``moved`` players have gone on to ``newest``."""
        first = state.record.first
        earlier, later = (stage_shares(self._runner.rules, stage - first - n) for n in (1, 0))
        shares = np.where(self.model.owner < moved, later[:, None], np.r_[earlier, 0][:, None])
        known = {0: state.origin, len(earlier) - 1: state.policy, len(earlier): newest}
        used = np.flatnonzero(shares.any(1)).tolist()
        parts = [
            known.get(n) or self._fits.unpack_controls(self.task.past[first + n]) for n in used
        ]
        return mixed(self.model, parts, shares[used])

    def assess(self, state: SweepState, stage: int) -> Assessment:
        weights = self._fits.pack_controls(state.policy)
        profile = Profile(fitted_policy(self.model.grid, weights, jit=False), weights)
        return assess(self._runner, state, stage, profile)

    def best_responses(self, profile: Profile) -> tuple[Arrays, Arrays]:
        """Everyone's best response to the ``profile``, and her costates discounted to time 0."""
        start = self.start(profile)
        policy = start.policy
        costates = []
        record = replace(start.record, move=0.0, line=np.inf, near=True)
        with on_cpu():
            for player in self._fits.movers.tolist():
                state = replace(start, policy=policy, record=record)
                for stage in range(RESPONSES):
                    sweep = self._runner.sweep(
                        state, np.array([player]), start.policy, stage, player
                    )
                    before = self._runner.play(self._runner.against(sweep, state.policy))
                    if (move := self._runner.move(state, sweep)).result is None:
                        raise DivergenceError(FAILURES[move.failure])
                    state = replace(state, policy=move.result.policy)
                    if self._runner.distance(move.played, before, record.sizes).max() < LOCAL:
                        break
                assert move.result is not None
                policy = state.policy
                costates.append(self._fits.pack_costates(move.result.costates))
        steps = range(self.model.steps + 1)
        fits = [[unstack(hers, 0, k).times(self.model.beta**k) for k in steps] for hers in costates]
        return self._fits.pack_controls(policy), stack(fits)

    def pack(self, state: SweepState) -> tuple[Arrays, Arrays]:
        rest = to_arrays(state.record) | prefixed("origin", self._fits.pack_controls(state.origin))
        if state.costates:
            rest |= prefixed("costate", self._fits.pack_costates(state.costates))
        return self._fits.pack_controls(state.policy), rest

    def unpack(self, weights: Arrays, rest: Arrays) -> SweepState:
        policy, origin = map(self._fits.unpack_controls, (weights, section("origin", rest)))
        stored = section("costate", rest)
        costates = self._fits.unpack_costates(stored) if stored else []
        return SweepState(policy, costates, origin, from_arrays(Record, rest))


def _correction(goal: Goal) -> Goal:
    """For a warm start's first sweep, which only adds to each output layer what it now misses.

    That change is small and smooth, so the sample of a line serves, and a rough solution there.
    """
    return replace(goal, tolerance=NOISE, units=0, frozen=True)
