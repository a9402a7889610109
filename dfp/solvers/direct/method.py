"""Fictitious play, which is Hu's Algorithm 1.

In stage n every player i learns her best response to a belief b about the others::

    a_i(n) = argmin over a_i of J_i(a_i, b_-i(n - 1)),    b(n) = sum over m <= n of w_m a(m)

By default the belief is the last stage's play. If that oscillates, only a share of each move is
taken (`Damping`).
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array, Arrays, join, prefixed, section
from dfp.devices.cluster import Cluster
from dfp.information.beliefs import Memory, PathSample
from dfp.policies.policy import Policy
from dfp.solvers.direct.escape import Escape
from dfp.solvers.direct.fast import FastLearner
from dfp.solvers.direct.monitor import ConvergenceMonitor
from dfp.solvers.direct.paper import PaperLearner
from dfp.solvers.direct.schedule import Rounds
from dfp.solvers.direct.sizes import Sizes
from dfp.solvers.newton.free import FreeNewton
from dfp.solvers.solver import Solver
from dfp.stored import MONITOR, packed, unpacked
from dfp.task import Task
from dfp.tolerances import ESCAPES, GIB, LOCAL
from dfp.verify.assessment import Assessment, Shift
from dfp.verify.deviations.estimator import ErrorEstimate, ErrorEstimator
from dfp.verify.deviations.residual import Report


class Direct(Solver[ConvergenceMonitor]):
    """With ``frozen``, the belief never moves, so the stages learn one best response.

    Weights and the optimiser's moments stay on the devices, so the state changes in place.
    """

    supports = {
        "keras engine",
        "recurrent network",
        "paper preset",
        "order",
        "belief",
        "open-loop initial",
        "closed loop",
        "random start",
        "noise",
    }
    scope = "the direct method has no gradient or no check for that"
    clashes = {
        (
            "recurrent network",
            "closed loop",
        ): "a feedback control is a function of (t, x) and has no memory",
        (
            "paper preset",
            "closed loop",
        ): "batch normalisation would make a player's reaction depend on other paths",
    }
    retries = True
    leaves_cycles = True

    # How often a best response is trained again, after a step off a saddle or to a lower minimum.
    # A lower bound on the Nash gap holds after any number.
    restarts = 3

    def __init__(self, task: Task, cluster: Cluster, frozen: bool = False) -> None:
        super().__init__(task, cluster)
        kind = PaperLearner if task.training.preset == "paper" else FastLearner
        self.learner = kind(task, Sizes.of(task))
        self.belief = self.learner.start(cluster, Memory(task.rules, self.past, frozen))
        self.estimator = ErrorEstimator(
            self.learner.evaluator, self.learner.placement, task.model, task.deadline
        )
        self.devices = self.learner.placement.describe()
        self._frozen = frozen
        self._fixed_noise = task.grid.fixed_noise(task.seed)

    @classmethod
    def memory(cls, task: Task) -> int:
        return Sizes.of(task).memory

    @classmethod
    def probe(cls, task: Task) -> None:
        Sizes.of(task).require_paths()

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy(Sizes.of(task).networks, weights)

    @property
    def seconds(self) -> float:
        return self.learner.seconds

    def stages_left(self, state: ConvergenceMonitor) -> int:
        return self.learner.schedule.stages_left(state.error)

    def present(self, noise: Array) -> PathSample:
        """The paths, with everyone playing her newest weights."""
        return self.belief.against(self.learner.weights, noise)

    def start(self, earlier: Policy | None = None, stage: int = 0) -> ConvergenceMonitor:
        return ConvergenceMonitor()

    def step(self, state: ConvergenceMonitor, stage: int) -> ConvergenceMonitor:
        state.before = self.learner.weights
        report = self._respond(stage)
        state.take(report)
        state.concave = bool(report.concave.any())
        self._review(state)
        return state

    def _respond(self, stage: int) -> Report:
        """Let everyone answer the belief that the earlier stages gave: at once, or in turn."""
        learner = self.learner
        everyone = np.arange(learner.grid.players)
        learner.begin(stage, self.belief)
        self.belief.observe(stage - 1, learner.weights, everyone)
        if self.task.rules.order == "simultaneous":
            return learner.respond(self.belief, everyone)
        reports = []
        for player in everyone[:, None]:
            reports.append(vars(learner.respond(self.belief, player)))
            self.belief.observe(stage, learner.weights, player)
        return Report(**join(reports))

    def _review(self, state: ConvergenceMonitor) -> None:
        """Tell the schedule how play moved, and shorten the move if play oscillates."""
        learner = self.learner
        rules = self.task.rules
        damping = state.damping
        step = self._controls(learner.weights) - self._controls(state.before)
        drifting = damping.take(step, state.size, state.error.high, rules.accuracy)
        learner.schedule.update(state.error, damping.move(state.size), drifting, state.aim(rules))
        if rules.damping and rules.belief == "last" and learner.dampable:
            damping.adapt()
        if damping.factor < 1 and not self._frozen:
            back = np.float32(1 - damping.factor)
            learner.set_weights(learner.networks.between(state.before, learner.weights, back))

    def _controls(self, weights: Arrays) -> Array:
        return self.task.grid.batched(
            Policy(self.learner.networks, weights).controls(self._fixed_noise)
        )

    def at_rest(self, state: ConvergenceMonitor, stage: int, quiet: bool, last: bool) -> bool:
        state.quiet *= quiet
        exhausted = self.learner.schedule.exhausted
        if last and exhausted:
            return bool(state.quiet)
        if state.concave and not last and self._escape(state, far=False):
            return False
        if state.audited == stage or not state.hopeful(self.task.rules, exhausted):
            return False
        gain = state.worst(self.learner.check(stage, self.belief))
        return state.at_rest(self.task.rules, gain, exhausted)

    def slopes(self, state: ConvergenceMonitor, stage: int) -> Assessment:
        promise = self.task.rules._promise
        self.learner.evaluator.stage = stage
        self._estimate = self.estimator.estimate(self.present, state.size, promise)
        found = self._estimate.assessment(self.task.grid.game, promise)
        if found.limit < (way := self._newton_way(found.limit)):
            found = replace(found, limit=way if way < LOCAL else np.inf)
            if way > promise:
                trouble = (
                    "Each player is near a best response, but play is far from an equilibrium."
                )
                return replace(found, trouble=f"{trouble} Try method='newton'.")
        damped = f"Play oscillated, so moves were damped to {state.damping.factor:.2f}."
        return replace(
            found,
            trouble=found.trouble and f"{found.trouble} {self._advice(state)}",
            remark=damped * (state.damping.factor < 1),
        )

    def _newton_way(self, limit: float) -> float:
        """On one path, Newton's step shows a slow mode that a few measured slopes can miss."""
        task = self.task
        one_path = not (task.information.reactive or task.model.random)
        fits = FreeNewton.memory(task) < task.training.memory_limit * GIB
        if not (one_path and fits and limit < np.inf):
            return 0.0
        policy = Policy(self.learner.networks, self.learner.weights)
        return ErrorEstimate.margin * FreeNewton(task, self.cluster).way_from(policy)

    def _advice(self, state: ConvergenceMonitor) -> str:
        if state.damping.swings > 1:
            return "Play was oscillating. Try Play(belief='average') or Play(order='alternating')."
        if self._estimate.gain.any():
            return "Try a Play(initial=...) that breaks the symmetry."
        if self._estimate.noise_dominated:
            return "The answer may be good. Try `nash_gap()`, or method='backward'."
        return (
            "Try wider networks (widths), more iterations, a larger batch_size or another "
            "learning_rate."
        )

    def go_on(
        self, state: ConvergenceMonitor, stage: int, found: Assessment
    ) -> ConvergenceMonitor | None:
        going = self._follow(state, found.shift) if found.shift else self._mend(state, found.limit)
        state.audited = stage if going else state.audited
        return state if going else None

    def _follow(self, state: ConvergenceMonitor, shift: Shift) -> bool:
        """Take up a deviation that gains, as far as it is the same on all paths."""
        if shift.step or shift.scale or state.escapes == ESCAPES:
            return False
        self.learner.step_off(self.task.grid.by_owner(shift.change).swapaxes(0, 1))
        state.escaped()
        return True

    def _mend(self, state: ConvergenceMonitor, limit: float) -> bool:
        estimate = self._estimate
        schedule = self.learner.schedule
        rules = self.task.rules
        # An affine policy cannot mend an error in the policy's second derivative.
        if estimate.curvature > state.aim(rules) and not schedule.hidden and schedule.next_round():
            return True
        if limit <= rules._promise:
            return False
        if estimate.gain.any():
            return self._escape(state, far=True)
        if schedule.exhausted and (estimate.noise_dominated or not schedule.next_round()):
            return False
        state.tighten(rules, estimate)
        return True

    def _escape(self, state: ConvergenceMonitor, far: bool) -> bool:
        """Move play off any saddle."""
        if state.escapes == ESCAPES or not Escape(self.learner, self.present).run(far):
            return False
        state.escaped()
        return True

    def nearby(self, state: ConvergenceMonitor) -> Policy | None:
        """The answer, moved back along its last move by as far as it has yet to go."""
        networks = self.learner.networks
        share = np.float32(state.damping.remainder)
        return (
            Policy(networks, networks.between(state.before, self.learner.weights, share))
            if state.before
            else None
        )

    def best_responses(self) -> tuple[ConvergenceMonitor, Arrays]:
        """Learn them, against a frozen belief. Returns the state, and the rivals they answer."""
        state = self.start()
        schedule = self.learner.schedule
        stages = iter(range(1, self.task.stage_limit + 1))

        def setting(noise: Array) -> PathSample:
            return PathSample(self.task.information.initial_batch(noise), rivals)

        for _ in range(self.restarts):
            # The gain missed is second order in the error, so a first pass of training is enough.
            while not schedule.exhausted and (stage := next(stages, 0)):
                self.step(state, stage)
                polishing = isinstance(schedule, Rounds) and schedule.round > 0
                if state.error.high <= self.task.rules.accuracy or polishing:
                    break
            rivals = self.belief.sample("validation").rivals
            if not Escape(self.learner, setting).run(far=True, alone=True):
                break
        return state, rivals

    def weights(self, state: ConvergenceMonitor) -> Arrays:
        return self.learner.weights

    def pack(self, state: ConvergenceMonitor) -> tuple[Arrays, Arrays]:
        rest = prefixed("referee", packed(state, MONITOR)) | prefixed("before", state.before)
        return self.learner.weights, self.learner.state() | rest

    def unpack(self, weights: Arrays, rest: Arrays) -> ConvergenceMonitor:
        self.learner.restore(weights, rest)
        state = unpacked(ConvergenceMonitor, section("referee", rest), MONITOR)
        return replace(state, before=section("before", rest))
