"""The backward method over a finite horizon. A stage is one sweep whose move is kept."""

from dataclasses import replace
from typing import Any

import numpy as np

from dfp.arrays import Arrays, prefixed, section
from dfp.core.cpu import on_cpu
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.induction.beliefs import mixed
from dfp.induction.functions import Controls, Costates
from dfp.induction.runner import SweepRunner
from dfp.induction.separate import SeparateControls
from dfp.induction.state import FAILURES, Record, SweepState
from dfp.induction.sweep import Sweep
from dfp.information.beliefs import stage_shares
from dfp.policies.fit import stack, unstack
from dfp.policies.policy import Policy
from dfp.policies.warm import WarmStart
from dfp.solvers.backward.moves import Move, against, tested_move
from dfp.solvers.backward.review import Review
from dfp.solvers.backward.start import first_domain, first_policy
from dfp.solvers.newton.one_path import OnePath
from dfp.solvers.proximal import refuse_overflow
from dfp.solvers.solver import Solver
from dfp.stored import SWEEP, packed, unpacked
from dfp.task import Task
from dfp.tolerances import GIB, LOCAL
from dfp.verify.assessment import Assessment
from dfp.verify.sweep_limit import SweepCheck

STATIONARY = "only the backward method finds a stationary policy, with all players moving at once"
PLANNER = "one planner sets all controls at once"
CROWD = "players who share a policy move at once"


class FiniteBackward(Solver[SweepState]):
    supports = {
        "order",
        "belief",
        "open-loop initial",
        "no end",
        "cooperation",
        "periods",
        "moving bounds",
        "closed loop",
        "random start",
        "noise",
        "crowd",
    }
    scope = "the backward method fits functions of the state, within bounds"
    clashes = {
        ("order", "no end"): STATIONARY,
        ("belief", "no end"): STATIONARY,
        ("open-loop initial", "no end"): STATIONARY,
        ("order", "cooperation"): PLANNER,
        ("belief", "cooperation"): PLANNER,
        ("cooperation", "crowd"): PLANNER,
        ("order", "crowd"): CROWD,
        ("belief", "crowd"): CROWD,
    }
    own_start = True

    # The most sweeps for one best response, in a Nash gap.
    response_sweeps = 20

    def __init__(self, task: Task, cluster: Cluster) -> None:
        super().__init__(task, cluster)
        with on_cpu():
            domain = first_domain(task.model, task.information)
        self.runner = SweepRunner.kind(task.grid)(task, cluster, domain)
        self._fits = self.runner.fits
        self.devices = self._fits.devices

    @classmethod
    def memory(cls, task: Task) -> int:
        return GIB + 8 * SweepRunner.kind(task.grid).numbers(task)

    @classmethod
    def probe(cls, task: Task) -> None:
        with np.errstate(all="ignore"):
            _ = task.model.jumps  # which refuses what derivatives cannot see

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy.fitted(task.grid, weights, task.training.jit)

    def start(self, earlier: Policy | None = None, stage: int = 0) -> SweepState:
        with on_cpu():
            if earlier is None and (warm := self.task.warm):
                return self._warm(warm, stage) or self._cold(warm.policy, stage)
            return self._cold(earlier, stage)

    def _cold(self, earlier: Policy | None, stage: int) -> SweepState:
        runner = self.runner
        small = OnePath.memory(self.task) <= 2 * GIB  # or Newton's plan is too dear a guess
        own = runner.joint and not callable(self.task.rules.initial) and small
        policy = first_policy(runner, earlier, own=own)
        return SweepState(
            policy, [], policy, replace(runner.measured(runner.play(policy)), first=stage)
        )

    def _warm(self, warm: WarmStart, stage: int) -> SweepState | None:
        """With the earlier fits and the size of their sample, if their play stays in the domain."""
        if not warm.fits:
            return None
        policy = self._fits.unpack_controls(warm.fits)
        costates = self._fits.unpack_costates(warm.costates) if warm.costates else []
        runner, state = self._around(policy, costates)
        played = runner.play(state.policy * (runner.model.steps // len(policy)))
        if played.moderate.mean() < 1 - runner.lost:
            return None
        record = replace(
            runner.measured(played), near=True, move=runner.near, first=stage, **warm.record
        )
        return replace(state, record=record)

    def _around(self, policy: list[Controls], costates: list[Costates]) -> tuple[SweepRunner, Any]:
        """A state with those fits but no record yet, and what plays it."""
        none = np.zeros(0)
        return self.runner, SweepState(policy, costates, policy, Record(none, none, none, none))

    def _played(self, state: SweepState, model: Model) -> Paths:
        """On the paths that stages are compared on, in a ``model`` with the same dynamics."""
        return roll_out(model, self.runner.domain, following(state.policy), self.runner.noise)

    def shared_out(self, state: SweepState, model: Model) -> tuple[Paths, Arrays]:
        weights = self.weights(state)
        steps = [
            SeparateControls.of(model, unstack(weights, 0, k)) for k in range(len(state.policy))
        ]
        return self._played(state, model), self._fits.pack_controls(steps)

    def step(self, state: SweepState, stage: int) -> SweepState:
        with on_cpu():
            new = self._advanced(state, stage)
            # If a warm start's first sweep fails or moves the controls by 50%, its networks may be
            # extrapolating. Restart cold.
            if (
                state.record.near
                and not state.record.swept
                and not (new.record.swept and new.record.move < self.runner.near)
            ):
                return self._advanced(self._cold(None, state.record.first), stage)
            return new

    def _advanced(self, state: SweepState, stage: int) -> SweepState:
        runner = self.runner
        policy = state.policy
        costates = state.costates
        sweep = runner.sweep(state.record, self._fits.movers, None, stage)
        if runner.joint:
            if costates and not state.record.swept:
                sweep = self._first_warm(sweep, state.record)
            before = runner.play(policy)
            moves = [tested_move(runner, state, sweep)]
            if result := moves[0].result:
                policy = result.policy
                costates = result.costates
        else:
            before = runner.play(self._belief(state, stage, policy, 0))
            policy, moves = self._answer_belief(state, stage)
            costates = []
        record = Review(runner).record(
            state.record, stage, moves, runner.play(policy), before, sweep.goal, sweep.wide
        )
        refuse_overflow(self.model, stage, record.costs, record.units)
        return SweepState(policy, costates, state.origin, record)

    def _first_warm(self, sweep: Sweep, record: Record) -> Sweep:
        """A warm start's first sweep, which need only come near.

        If the check will need a sweep on a wider sample, this is that one. Otherwise it only adds
        to each output layer what it now misses. That change is small and smooth, so the sample of
        a line serves, and a rough solution there.
        """
        if self.runner.may_drift(record) and not record.narrow:
            return replace(sweep, wide=True)
        goal = replace(sweep.goal, tolerance=self.runner.fit_noise, neurons=0, frozen=True)
        return replace(sweep, goal=goal)

    def _answer_belief(self, state: SweepState, stage: int) -> tuple[list[Controls], list[Move]]:
        """Each player sweeps alone, against the belief."""
        policy = state.policy
        moves = []
        for player in self._fits.movers.tolist():
            moved = player * (self.task.rules.order == "alternating")
            if moved or not player:
                rivals = self._belief(state, stage, policy, moved)
            sweep = self.runner.sweep(state.record, np.array([player]), rivals, stage, player)
            moves.append(tested_move(self.runner, replace(state, policy=policy), sweep))
            policy = moves[-1].result.policy if moves[-1].result else policy
        return policy, moves

    def _belief(
        self, state: SweepState, stage: int, newest: list[Controls], moved: int
    ) -> list[Controls]:
        """During ``stage``, in which the first ``moved`` players have gone on to ``newest``."""
        first = state.record.first
        earlier, later = (stage_shares(self.task.rules, stage - first - n) for n in (1, 0))
        shares = np.where(self.model.owner < moved, later[:, None], np.r_[earlier, 0][:, None])
        known = {0: state.origin, len(earlier) - 1: state.policy, len(earlier): newest}
        used = np.flatnonzero(shares.any(1)).tolist()
        parts = [known.get(n) or self._fits.unpack_controls(self.past[first + n]) for n in used]
        return mixed(self.model, parts, shares[used])

    def slopes(self, state: SweepState, stage: int) -> Assessment:
        return SweepCheck(self.runner, stage).finite(state)

    def go_on(self, state: SweepState, stage: int, found: Assessment) -> SweepState | None:
        if not found.shift:
            return Review(self.runner).enlarged(state, found.limit)
        with on_cpu():
            return Review(self.runner).shifted(state, stage, found.shift)

    def best_responses(self, policy: Policy) -> tuple[Arrays, Arrays]:
        """Everyone's best response to the ``policy``, and her costates discounted to time 0."""
        runner = self.runner
        start = self.start(policy)
        state = replace(start, record=replace(start.record, move=0.0, line=np.inf, near=True))
        costates = []
        with on_cpu():
            for player in self._fits.movers.tolist():
                for stage in range(self.response_sweeps):
                    sweep = runner.sweep(
                        state.record, np.array([player]), start.policy, stage, player
                    ).in_full()
                    before = runner.play(against(sweep, state.policy))
                    made = tested_move(runner, state, sweep)
                    if (result := made.result) is None:
                        raise DivergenceError(FAILURES[made.failure])
                    state = replace(state, policy=result.policy)
                    if runner.distance(made.played, before, state.record.sizes).max() < LOCAL:
                        break
                costates.append(self._fits.pack_costates(result.costates if result else []))
        steps = range(self.model.steps + 1)
        fits = [[unstack(hers, 0, k).times(self.model.beta**k) for k in steps] for hers in costates]
        return self.weights(state), stack(fits)

    def weights(self, state: SweepState) -> Arrays:
        return self._fits.pack_controls(state.policy)

    def pack(self, state: SweepState) -> tuple[Arrays, Arrays]:
        rest = packed(state.record, SWEEP) | prefixed(
            "origin", self._fits.pack_controls(state.origin)
        )
        if state.costates:
            rest |= prefixed("costate", self._fits.pack_costates(state.costates))
        return self.weights(state), rest

    def unpack(self, weights: Arrays, rest: Arrays) -> SweepState:
        policy, origin = map(self._fits.unpack_controls, (weights, section("origin", rest)))
        saved = section("costate", rest)
        costates = self._fits.unpack_costates(saved) if saved else []
        return SweepState(policy, costates, origin, unpacked(Record, rest, SWEEP))
