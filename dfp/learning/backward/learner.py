"""The backward learner. Each stage is one sweep; docs/method.md explains it."""

from collections.abc import Callable
from dataclasses import asdict, replace

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section, with_rows
from dfp.devices.cluster import Cluster
from dfp.devices.group import Group
from dfp.devices.team import Team
from dfp.errors import DivergenceError
from dfp.information.beliefs import Arena, Belief, Memory
from dfp.information.closed_loop import ClosedLoop
from dfp.information.information import Information
from dfp.learning.backward.approach import NEAR, PATIENCE, Approach
from dfp.learning.backward.cloud import Cloud
from dfp.learning.backward.failure import Unsolved
from dfp.learning.backward.fits import HEADS, trunk_of
from dfp.learning.backward.moves import moves
from dfp.learning.backward.orders import Orders
from dfp.learning.backward.origin import first_weights
from dfp.learning.backward.schedule import LINEAR, QUADRATIC, TOP, TRAINED, Schedule
from dfp.learning.backward.sizes import BATCH, CLOUD_PATHS, Sizes
from dfp.learning.backward.sweep import Outcome, Sweeper, Sweeps
from dfp.learning.backward.trunks import TrunkTrainer, first_trunks
from dfp.learning.check.residual import Distance
from dfp.learning.check.spillover import CANCELLING, Spillover
from dfp.learning.examiner import Examiner, probing_paths
from dfp.learning.learner import Learner
from dfp.learning.quadrature import inspect_noise
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play, Training

LANDED = 0.02
"""A move beyond trust is taken all the same if it ends within this share of it from the answer."""
DISAGREEMENT = 0.05
"""If the last two sweeps are this far apart, one of them is too far off to be called converged."""
UNIT_FALL = 0.25
"""A unit falls by at most this at a time: at an exact answer, it would be measured as zero."""


class BackwardLearner(Learner):
    """Its policies read the state, in open loop too. Groups keep ``weights/`` and ``scales/``."""

    method = "backward"
    policy: Feedback

    def __init__(
        self, information: Information, policy: Feedback, rules: Play, training: Training, seed: int
    ) -> None:
        self.information, self.policy, self.grid = information, policy, policy.grid
        self.rules, self.training, self.seed = rules, training, seed
        self.sizes, self.schedule, self.approach = Sizes(policy, training), Schedule(), Approach()
        self.examiner = Examiner(information, policy, probing_paths(self.grid), seed, training.jit)
        self._heads: Arrays = {}
        self._checked: tuple[Arrays, Arrays] | None = None

    @property
    def memory(self) -> int:
        return self.sizes.memory

    @property
    def seconds(self) -> float:
        return self.examiner.seconds + self._sweeper.seconds

    @property
    def _joint(self) -> bool:
        """Whether all answer each other's newest policies, step by step, not a frozen belief."""
        plain = self.rules.belief == "last" and self.rules.order == "simultaneous"
        return plain and not self._memory.frozen

    def _groups(self, players: int) -> int:
        """Two groups keep two cores busy, if they are of one size and so compile only once."""
        if self.rules.order == "alternating":
            return players
        return 2 if players % 2 == 0 and players > 2 else 1

    def _make_team(self, cluster: Cluster) -> Team:
        return Team(cluster, self.grid.players, self._groups)

    def _make_sweeper(self, maps: ClosedLoop, trainer: TrunkTrainer) -> Sweeps:
        return Sweeper(maps, trainer, self.training.jit)

    def start(self, cluster: Cluster, memory: Memory, earlier: Profile | None = None) -> Belief:
        self.team, self._memory = self._make_team(cluster), memory
        noise = self.grid.noise(generator(self.seed, Stream.EXPLORATION), self.grid.thinned(1024))
        self._origin = first_weights(self.information, self.policy, earlier, noise)
        self._origin_is_believed = not memory.frozen and (
            earlier is not None or not self.information.reactive
        )
        self._unit = np.zeros(self.grid.play_shape[1:], np.float32)
        self.set_weights(self._origin)
        return self._belief()

    def _belief(self) -> Belief:
        """A mixture of maps from the state. A closed-loop initial belief is one already."""
        origin = Profile(self.policy, self._origin).feedback
        maps = ClosedLoop(
            self.grid, origin if self._origin_is_believed else self.information.initial
        )
        batch, jit = self.training.batch_size or BATCH, self.training.jit
        trainer = TrunkTrainer(self.policy, batch, self.sizes.points(TOP), jit)
        self._sweeper = self._make_sweeper(maps, trainer)
        self.examiner.information = self.information.over_maps(maps)
        validation = self.examiner.validation_noise()
        return self.information.map_belief(maps, self.policy, self._memory, validation)

    def begin(self, stage: int, belief: Belief) -> None:
        self.examiner.stage, self._anchor = stage, self.weights
        self._taken, self._misfit, self._concave = 1.0, 0.0, np.zeros(self.grid.players, bool)
        if not self._unit.any():
            arena = belief.against(self.weights)
            self._calibrate(arena, np.arange(self.grid.players))
            self._allow_for_rivals(arena.rows(slice(self.examiner.batch)))

    def _allow_for_rivals(self, arena: Arena) -> None:
        """A player may have no reason to act until the others do, and a sweep moves them all."""
        inverse = self.team.map(lambda group: group.section("scales"))["inverse_root"]
        spillover = Spillover(self.examiner, self.team, arena, inverse, self._unit.min(1))
        answers = spillover.answers(self._unit[:, None].repeat(self.grid.steps, 1))
        self._unit = np.maximum(self._unit, CANCELLING * answers).astype(np.float32)

    def _calibrate(self, arena: Arena, players: Array) -> None:
        def calibrate(group: Group) -> Arrays:
            concave = self.examiner.calibrate(group, arena)
            return {"unit": group.section("scales")["unit"], "concave": concave}

        found = self.team.map(calibrate, players)
        self._concave[players] = found["concave"]
        self._unit[players] = np.maximum(found["unit"], UNIT_FALL * self._unit[players])

    def respond(self, belief: Belief, players: Array) -> Arrays:
        frozen = None if self._joint else belief.arena("validation")

        def assess(recalibrate: bool) -> Arrays:
            arena = frozen or belief.against(self.weights)
            if recalibrate:
                self._calibrate(arena, players)
            return self.team.map(lambda group: self.examiner.assess(group, arena), players)

        report = self._improve(players, frozen.rivals if frozen else None, assess)
        self._checked = (self.weights, report) if self._joint else None
        return report | {"concave": self._concave[players]}

    def _improve(
        self, players: Array, rivals: Arrays | None, assess: Callable[[bool], Arrays]
    ) -> Arrays:
        """Sweep, ever more warily, until an answer can be moved towards. Returns the report."""
        stage, approach = self.examiner.stage, self.approach
        reactive = self.information.reactive
        rng = generator(
            self.seed, Stream.SWEEP, 0 if self.training.paths else stage, int(players[0])
        )
        given = self._orders(players, rivals, rng)
        while True:
            # Cautious steps that lead nowhere end with a full sweep, which can say why.
            cautious = approach.cautious and approach.detours < PATIENCE
            orders = replace(given, cautious=cautious, reaction=approach.reaction * reactive)
            try:
                outcome = self._sweeper.sweep(self.team, orders, rng)
                if report := self._advance(outcome, orders, players, assess):
                    return report
                failure = None
            except Unsolved as error:
                failure = error
            if cautious:
                approach.detours = PATIENCE
            elif (failure and failure.certain) or not approach.fail(reactive):
                break
        if failure:
            raise DivergenceError(f"In stage {stage}: {failure}")
        self._taken = 0.0
        return assess(True)

    def _orders(self, players: Array, rivals: Arrays | None, rng: np.random.Generator) -> Orders:
        effort = self.sizes.effort(self.schedule)
        noise = self.grid.noise(rng, min(effort.points // 2, CLOUD_PATHS))
        cloud = Cloud(Profile(self.policy, self.weights), noise, self._unit, effort.breadth, rng)
        trunks = first_trunks(self.policy, self.seed, self.schedule.level == QUADRATIC)
        noises = inspect_noise(self.grid, cloud.played)
        return Orders(players, self.weights, rivals, cloud, noises, effort, self._unit, trunks)

    def _keep_costate(self, costate: Arrays, players: Array) -> None:
        heads = {name: value for name, value in costate.items() if name in HEADS}
        self._heads = with_rows(self._heads or {"rows": self._unit}, players, heads)

    def _advance(
        self, outcome: Outcome, orders: Orders, players: Array, assess: Callable[[bool], Arrays]
    ) -> Arrays | None:
        """Make the longest move that holds up, and report on it. None if there is none."""
        if self.schedule.is_unstable(outcome.misfit):
            return None
        start, rows = self.weights, orders.players
        old, new = (with_rows(start, rows, part) for part in (outcome.old, outcome.new))
        misfit = outcome.misfit if self.schedule.level == LINEAR else self.schedule.misfit
        for move in moves(self.policy, old, new, orders.cloud, misfit, orders.cautious):
            self.set_weights(move.weights)
            try:
                report = assess(bool((move.length > NEAR * move.size)[players].any()))
            except DivergenceError:  # the validation paths reach further than the trial's
                continue
            left, length = report["distance2"].sum(), np.square(move.length[players]).sum()
            if move.trusted or left <= LANDED**2 * length:
                self._anchor = with_rows(self._anchor, rows, outcome.old)
                self._keep_costate(outcome.costate, players)
                self._taken = min(self._taken, move.share)
                self._misfit = max(self._misfit, outcome.misfit)
                return report
        self.set_weights(start)
        return None

    def check(self, stage: int, belief: Belief) -> Arrays:
        if self._checked and self._checked[0] is self.weights:
            return self._checked[1]
        return super().check(stage, belief)

    def review(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        arrived = self._taken == 1 and self.approach.direct
        if self._taken:
            self.schedule.note_fit(self._misfit)
        self.schedule.update(aim, move, arrived, drifting, self.grid.kinked)
        self.approach.succeed(move, self._taken, self.information.reactive)

    def insist(self) -> bool:
        return self.schedule.raise_level()

    def step_off(self, push: Array) -> None:
        self._restart(self.weights | {"bias": self.policy.shifted(self.weights["bias"], push)})

    def _restart(self, weights: Arrays) -> None:
        self.set_weights(weights)
        self.schedule, self.approach = Schedule(), Approach()

    def comparable(self, before: Arrays) -> Arrays:
        return self._anchor

    @property
    def exhausted(self) -> bool:
        return self.schedule.exhausted

    @property
    def costates(self) -> Arrays:
        """The last sweep's. They share the hidden layers of the policies."""
        return self._heads and self._heads | trunk_of(self.weights)

    @property
    def polishing(self) -> bool:
        return self.schedule.level > TRAINED

    @property
    def doubt(self) -> str | None:
        if not self.schedule.arrived:
            return "the last sweep could not be followed in full"
        if self.exhausted and self.schedule.move > DISAGREEMENT:
            return "successive sweeps disagreed"
        # The check takes the rivals' slopes as given, so in closed loop it cannot vouch for them.
        if self.information.reactive and not self.exhausted:
            return "the players' feedback was still changing"
        return None

    def stages_left(self, error: Distance) -> int:
        return TOP + 1 - self.schedule.level if self.schedule.is_bent else 1

    def state(self) -> Arrays:
        state = prefixed("schedule", asdict(self.schedule)) | prefixed("origin", self._origin)
        state |= prefixed("approach", asdict(self.approach)) | prefixed("costate", self._heads)
        state |= {"unit": self._unit.copy(), "origin_is_believed": self._origin_is_believed}
        state |= self.team.map(lambda group: group.arrays("scales"))
        return {name: np.asarray(value) for name, value in state.items()}

    def restore(self, weights: Arrays, state: Arrays, belief: Belief) -> Belief:
        self.schedule = Schedule(**{n: v.item() for n, v in section("schedule", state).items()})
        self.approach = Approach(**{n: v.item() for n, v in section("approach", state).items()})
        self._unit, self._origin = state["unit"].copy(), section("origin", state)
        self._heads = section("costate", state)
        self._origin_is_believed = bool(state["origin_is_believed"])
        self.set_weights(weights)
        self.team.place(prefixed("scales", section("scales", state)))
        return self._belief()
