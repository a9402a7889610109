"""Deep fictitious play on networks that read the time and the state.

In a stage every player descends on her cost against the rivals' latest policies, for a fixed number
of iterations. `state.py` has the schedule, and `burst.py` an iteration.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature, delegates_of
from dfp.adjoints.futures import FutureSlopes
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Arrays, prefixed, section
from dfp.core.cpu import on_cpu
from dfp.core.derived import OnePlayer
from dfp.core.diagnosis import diagnose
from dfp.core.paths import Paths
from dfp.core.transition import model_of
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.policies.deep import DeepNetworks
from dfp.policies.deep_network import in_units, widths_of
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.solvers.deep.choice import suits_networks
from dfp.solvers.deep.scales import Scaling
from dfp.solvers.deep.start import DeepStart
from dfp.solvers.deep.state import Annealing, DeepState
from dfp.solvers.deep.trainer import DeepTrainer
from dfp.solvers.proximal import refuse_overflow
from dfp.solvers.solver import Solver
from dfp.stored import DEEP, DEEP_SCHEDULE, packed, unpacked
from dfp.task import Task
from dfp.tolerances import ESCAPES, GIB, NEGLIGIBLE_CONTROL
from dfp.verify.assessment import Assessment, Shift
from dfp.verify.critic_limit import CriticAssessment, CriticCheck
from dfp.verify.values.simulated import SimulatedValuation
from dfp.verify.values.valuation import Valuation
from dfp.verify.verdict import verdict


class Deep(Solver[DeepState]):
    supports = {
        "open-loop initial",
        "cooperation",
        "periods",
        "closed loop",
        "random start",
        "noise",
        "crowd",
    }
    scope = (
        "the deep method trains all players at once, over a finite horizon, within bounds that do "
        "not move"
    )
    clashes = {("cooperation", "crowd"): "one planner sets all controls at once"}
    own_start = True
    plans = True
    leaves_cycles = True

    # Paths on which stages are compared.
    validation_paths = 512
    # A stage that makes play run away is tried again this often, each time at this share of the
    # rate.
    retrials = 4
    braking = 0.3
    # The share of the paths that a stage may lose to the edge of the domain.
    lost = 0.05

    def __init__(self, task: Task, cluster: Cluster) -> None:
        super().__init__(task, cluster)
        adjoint = self.adjoint_of(task)
        self._networks = adjoint.actors
        self._trainer = DeepTrainer(task, cluster, adjoint)
        self._scaling = Scaling(task, Curvature(adjoint, task.training.jit))
        self._futures = FutureSlopes(self._scaling.curvature)
        paths = task.grid.thinned(self.validation_paths, most=32)
        self._noise = task.grid.noise(generator(task.seed, Stream.VALIDATION), paths)
        self._start = DeepStart(self._trainer, self._scaling, self._noise[: paths // 4])
        self.devices = self._trainer.placement.describe(self._networks.inputs.members)

    @classmethod
    def adjoint_of(cls, task: Task) -> AdjointStep:
        """With the networks that it trains."""
        return AdjointStep.of(task, DeepNetworks(task.grid, cls._groups(task), task.training.jit))

    @staticmethod
    def _groups(task: Task) -> tuple[int, ...]:
        """A planner may weigh like players differently."""
        return tuple(range(task.grid.players)) if task.cost_weights else task.grid.groups

    @classmethod
    def preferred(cls, task: Task) -> bool:
        return suits_networks(task)

    @classmethod
    def memory(cls, task: Task) -> int:
        """An iteration keeps arrays of adjoints and of neurons, and the check its matrices."""
        grid = task.grid
        examined = len(np.unique(delegates_of(grid)))
        neurons = sum(task.training.widths or DeepTrainer.default_widths)
        inputs = DeepNetworks(grid, cls._groups(task)).inputs
        rows = grid.steps * DeepTrainer.paths_of(task)
        burst = rows * (
            examined * 24 * (grid.state_size + neurons) + grid.players * 8 * (inputs.size + neurons)
        )
        weights = 16 * len(inputs.members) * (inputs.size + neurons) * (grid.state_size + neurons)
        check = 3 * CriticCheck.branches * CriticCheck.trunks * (examined * grid.control_dim) ** 2
        play = 8 * cls.validation_paths * grid.steps * (grid.state_size + grid.step_noises)
        return 3 * GIB // 2 + 4 * (burst + weights + check + play)

    @classmethod
    def probe(cls, task: Task) -> None:
        with np.errstate(all="ignore"):
            _ = task.model.jumps  # which refuses what derivatives cannot see

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy(DeepNetworks(task.grid, cls._groups(task), task.training.jit), weights)

    @classmethod
    def valuation(cls, task: Task, policy: Policy, rest: Arrays, cluster: Cluster) -> Valuation:
        return SimulatedValuation(task, policy, rest, cluster)

    @property
    def seconds(self) -> float:
        kernels = self._scaling.curvature.compiled.seconds + self._futures.compiled.seconds
        return self.model.seconds + self._trainer.seconds + kernels

    @cached_property
    def _device(self) -> str:
        return next(iter(self.cluster.local.values()))

    def _play(self, actors: Arrays) -> Paths:
        return Policy(self._networks, actors).simulate(self._noise)

    def start(self, earlier: Policy | None = None, stage: int = 0) -> DeepState:
        warm = self.task.warm
        with on_cpu(), tf.device(self._device):
            if earlier is None and warm and (state := self._warm(warm.policy, warm.critic)):
                return state
            return self._start.first(earlier or (warm.policy if warm else None))

    def _warm(self, earlier: Policy, critics: Arrays) -> DeepState | None:
        """With the earlier networks, if they have this form and their play stays finite."""
        old = earlier.architecture
        same = isinstance(old, DeepNetworks) and old.form == self._networks.form
        if not (same and critics and widths_of(critics) == self._trainer.widths):
            return None
        played = self._play(earlier.arrays)
        if not played.moderate.all():
            return None
        state = self._start.holding(
            earlier.arrays, critics, played, Annealing(position=Annealing.warm)
        )
        state = self._scaling.priced(state, self._trainer.probe(state), played)
        return self._scaling.curved(state, played, generator(self.task.seed, Stream.TRAINING, 1))

    def _iterations(self, schedule: Annealing) -> int:
        """Those of a stage."""
        return (self.task.training.iterations or Annealing.iterations) * 2**schedule.round

    def step(self, state: DeepState, stage: int) -> DeepState:
        with on_cpu(), tf.device(self._device):
            before = self._play(state.actors)
            if state.schedule.count and not state.settled:
                state = self._rescaled(state, before, stage)
                before = self._play(state.actors)
            new, played, report = self._trained(state, before, stage)
            costs, spread = played.cost_moments()
            refuse_overflow(self.model, stage, costs, played.controls[:, played.inside])
            new = self._scaling.priced(new, report, played.on(played.inside))
        sizes = played.sizes(self.model.owner)
        moves = played.sizes(self.model.owner, np.nan_to_num(played.controls - before.controls))
        move = moves / np.maximum(sizes, max(NEGLIGIBLE_CONTROL * np.median(sizes), 1e-30))
        schedule = replace(new.schedule, position=new.schedule.position + 1)
        return replace(
            new,
            schedule=schedule,
            costs=costs,
            spread=spread,
            residual=float(move.max()),
            previous=state.actors,
        )

    def _rescaled(self, state: DeepState, played: Paths, stage: int) -> DeepState:
        """In units that suit the present play. If that has gone far, training starts anew."""
        schedule = state.schedule
        played = played.on(played.moderate)
        units = np.maximum(self._scaling.control_sizes(played), state.actors["unit"] / 2)
        state = replace(state, actors=in_units(state.actors, units))
        state = self._scaling.curved(
            state, played, generator(self.task.seed, Stream.TRAINING, stage, 0)
        )
        if schedule.round or schedule.restarts >= ESCAPES:
            return state
        act = Policy(self._networks, state.actors).act
        if not self._scaling.outgrown(
            state.actors, self._scaling.explored(act, units, self._start.noise)
        ):
            return state
        again = Annealing(brake=schedule.brake, restarts=schedule.restarts + 1)
        new = self._start.like(act, played, units, again)
        if self._play(new.actors).moderate.mean() < 1 - self.lost:
            return state
        return replace(new, scales=new.scales | {"curvature": state.scales["curvature"]})

    def _trained(
        self, state: DeepState, before: Paths, stage: int
    ) -> tuple[DeepState, Paths, Arrays]:
        """The state after a stage's iterations, its play, and the last report on its adjoints."""
        for trial in range(self.retrials + 1):
            rates = self.task.training.learning_rate * state.schedule.shares(
                self._iterations(state.schedule)
            )
            rng = generator(self.task.seed, Stream.TRAINING, stage, 1 + trial)
            new, report = self._trainer.train(state, rates, rng)
            played = self._play(new.actors)
            if played.moderate.mean() >= max(before.moderate.mean() - self.lost, self.lost):
                return new, played, report
            schedule = replace(state.schedule, brake=self.braking * state.schedule.brake)
            state = replace(state, schedule=schedule)
        player = int(np.isfinite(played.costs).all(0).argmin())
        if played.inside.all():
            raise DivergenceError(f"In stage {stage}: play runs away. Try `bounds`, or more steps.")
        react = Policy(self._networks, new.actors).react
        raise diagnose(self.task.grid, f"In stage {stage}", player, self._noise, react)

    def assess(self, state: DeepState, stage: int) -> Assessment:
        """A planner's finite deviations are those of one player who has all the controls."""
        policy = Policy(self._networks, state.actors)
        slopes = self.slopes(state, stage)
        if not self.task.cost_weights:
            return verdict(self.task, policy, slopes, stage)
        hers = OnePlayer(
            self.model, np.arange(self.model.controls), np.array(self.task.cost_weights)
        )
        model = model_of(replace(self.task.grid, game=hers.game()))
        return verdict(self.task, policy, slopes, stage, model)

    def slopes(self, state: DeepState, stage: int) -> Assessment:
        """The chief checks for all workers, so that they take the same decision."""

        def check() -> Arrays:
            trained = state.schedule.count * self._trainer.paths * self.task.grid.steps
            share = min(1, self._trainer.learners / len(self._scaling.curvature.players))
            with on_cpu(), tf.device(self._device):
                found = self._check(
                    state, generator(self.task.seed, Stream.CHECK, stage), share * trained / 2
                ).assessment(lambda found: self._goes_on(state.schedule, found, kept=True))
            return {
                name: np.array(getattr(found, name))
                for name in ("residuals", "limit", "trouble", "typical")
            }

        found = self.cluster.on_chief(check)
        return CriticAssessment(
            found["residuals"],
            float(found["limit"]),
            str(found["trouble"]),
            typical=tuple(found["typical"].tolist()),
        )

    def _check(self, state: DeepState, rng: np.random.Generator, budget: float) -> CriticCheck:
        critics = tf.nest.map_structure(tf.constant, state.critics)
        policy = Policy(self._networks, state.actors)
        return CriticCheck(self.task, self._futures, policy, critics, rng, budget)

    def go_on(self, state: DeepState, stage: int, found: Assessment) -> DeepState | None:
        if found.shift:
            return self._shifted(state, found.shift)
        assert isinstance(found, CriticAssessment)
        if not self._goes_on(state.schedule, found, found.limit <= self.task.rules._promise):
            return None
        return replace(state, schedule=state.schedule.next_round(found.typical[1]))

    def _goes_on(self, schedule: Annealing, found: CriticAssessment, kept: bool) -> bool:
        """Whether another round is worth its time, if the promise is ``kept`` or not."""
        least, most = found.typical
        return schedule.goes_on(kept, least / self.task.rules.accuracy, most)

    def _shifted(self, state: DeepState, shift: Shift) -> DeepState | None:
        """New networks for the play in which a player has taken up the ``shift``."""
        if shift.step or state.schedule.restarts >= ESCAPES or self._networks.inputs.sharing:
            return None
        with on_cpu(), tf.device(self._device):
            noise = self._start.noise
            controls = Policy(self._networks, state.actors).controls(noise)
            owner = self.model.owner * (not self.task.cost_weights)
            controls = controls + shift.move(owner, controls)
            return self._start.playing(lambda step, _: controls[step], state.schedule.restarts + 1)

    def nearby(self, state: DeepState) -> Policy | None:
        """The last stage moves play by about the error that it leaves."""
        return Policy(self._networks, state.previous) if state.previous else None

    def stages_left(self, state: DeepState) -> int:
        return Annealing.stages - state.schedule.position

    def weights(self, state: DeepState) -> Arrays:
        return state.actors

    def pack(self, state: DeepState) -> tuple[Arrays, Arrays]:
        rest = packed(state, DEEP) | prefixed("schedule", packed(state.schedule, DEEP_SCHEDULE))
        rest |= prefixed("critic", state.critics) | prefixed("previous", state.previous)
        return state.actors, rest | prefixed("scales", state.scales) | prefixed(
            "moments", state.moments
        )

    def unpack(self, weights: Arrays, rest: Arrays) -> DeepState:
        return DeepState(
            actors=weights,
            critics=section("critic", rest),
            scales=section("scales", rest),
            moments=section("moments", rest),
            schedule=unpacked(Annealing, section("schedule", rest), DEEP_SCHEDULE),
            costs=rest["costs"],
            spread=rest["spread"],
            residual=float(rest["residual"]),
            previous=section("previous", rest),
        )
