"""Fictitious play between a population of particles and one agent, without common noise.

A stage holds the particles' paths m, and makes one sweep towards the agent's best response. If all
played that, their paths would be m + r. They move a share w of the way, by Aitken's rule::

    w <- -w r_old . (r - r_old) / |r - r_old|^2

Whole moves would cycle, where agents avoid each other.
"""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, rms, section
from dfp.core.cpu import on_cpu
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.induction.projection import Goal
from dfp.induction.state import SweepState
from dfp.mean_field.amplification import Amplification
from dfp.mean_field.flow import AgentPolicy
from dfp.mean_field.held import HeldPopulation, ParticleSampler
from dfp.mean_field.response import Responses, acting, control_size, difference, particles_of
from dfp.mean_field.task import MeanFieldTask
from dfp.mean_field.valuation import plain_costs, policy_among
from dfp.policies.policy import Policy
from dfp.problem.guesses import constant_guesses
from dfp.solvers.backward.finite import FiniteBackward
from dfp.solvers.proximal import Proximal, refuse_overflow
from dfp.solvers.solver import Solver
from dfp.stored import POPULATION, packed, unpacked
from dfp.task import Task
from dfp.tolerances import LOCAL
from dfp.verify.assessment import Assessment

HERDING = (
    "The agents follow each other so closely that a small error may be far from an equilibrium. "
    "Try a lower Play(accuracy=...), and more Training(particles=...)."
)


@dataclass(frozen=True)
class Relaxing:
    """How the population's iteration stands.

    Attributes:
        miss: r in the controls of some particles, after the last stage.
        share: w, as that stage took it.
        residual: The size of r, beside the controls.
        least: The least that it has been.
        idle: The stages since that last fell clearly.
    """

    costs: Array
    spread: Array
    miss: Array
    share: float = 0.5
    residual: float = 1.0
    least: float = np.inf
    idle: int = 0
    settled: bool = False


@dataclass(frozen=True)
class PopulationState(Relaxing):
    """With the ``agent``'s last sweep, and the ``course`` that the next will answer."""

    agent: SweepState = field(kw_only=True)
    course: Arrays = field(kw_only=True)


class PopulationPlay(Solver[PopulationState]):
    """It wraps the backward method, which solves the agent's game."""

    task: MeanFieldTask
    own_start = True

    # The least share of a move, so that noise in the fits cannot halt play, and the most.
    share_range = (0.1, 1.0)
    # The particles whose residuals choose the share, and the agents whose costs are compared.
    watched = 512
    # The sample is doubled from the start, since thousands of particles try its fits.
    doublings = 1
    # Inexact fits have settled once the residual is below this multiple of the accuracy.
    still = 2.5
    # After so many stages that leave the residual above this share of its least, the fits are at
    # fault. Their sample then doubles, or play ends.
    patience = 4
    closing_in = 0.8
    # A response runs away if its controls are this many times the population's. It is then made
    # again, up to so many times in all.
    growth = 3.0
    trials = 4

    def __init__(self, task: MeanFieldTask, cluster: Cluster) -> None:
        super().__init__(task, cluster)
        self._responses = Responses(task, task.draws())
        self._agents = task.draws(1, count=self.watched, paths=True)
        with on_cpu():
            self._first = self._first_course()
            self._held = HeldPopulation(task.flow, task, self._first, bool(task.cost_weights))
        self._agent = FiniteBackward(self._held.task, cluster.here())
        self._agent.runner.samplers = partial(ParticleSampler, self._held)

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy.fitted(task.grid, weights)

    @property
    def seconds(self) -> float:
        return self._agent.seconds

    def _first_course(self) -> Arrays:
        """That of a warm start, the initial belief or a constant: the first with finite costs."""
        task = self.task
        grid = task.grid
        guesses: list[AgentPolicy] = []
        if task.warm:
            guesses.append(policy_among(task.warm.policy))
        if not callable(task.rules.initial):
            plan = grid.fixed_play("initial", task.rules.initial).astype(float)
            guesses.append(lambda step, x, _: plan[step] + 0 * x[..., :1])
        for a in constant_guesses(grid.game):
            guesses.append(lambda step, x, _, a=a: a + 0 * x[..., :1])  # type: ignore[misc]
        for guess in guesses:
            course = self._responses.course(guess, [])
            if np.isfinite(plain_costs(task.flow, guess, course, self._agents)).all():
                return course
        raise DivergenceError(
            "In stage 1: no constant control keeps the population's costs finite. Give "
            "Play(initial=...), or `bounds` that keep play where the game's functions hold."
        )

    def start(self, earlier: Policy | None = None, stage: int = 0) -> PopulationState:
        self._held.hold(self._first)
        agent = self._agent.start(earlier, stage)
        doublings = max(self.doublings, agent.record.doublings)
        agent = replace(agent, record=replace(agent.record, doublings=doublings))
        course = self._first
        if earlier or self.task.warm or callable(self.task.rules.initial):
            course = self._responses.course(acting(agent.policy), agent.costates)
        return PopulationState(agent.costs, agent.spread, np.zeros(0), agent=agent, course=course)

    def _facing(self, course: Arrays, agent: SweepState) -> SweepState:
        """The ``agent`` before that population. Nothing that she has played so far is reused."""
        self._held.hold(course)
        return replace(agent, policy=list(agent.policy))

    def step(self, state: PopulationState, stage: int) -> PopulationState:
        agent, played = self._response(state, stage)
        with on_cpu():
            costs = plain_costs(self.task.flow, acting(agent.policy), played, self._agents)
        refuse_overflow(self.model, stage, costs.mean(1), played["x"])
        change = difference(played, state.course)
        miss = change["a"][:-1, 0, :: max(1, self.task.particles // self.watched)].ravel()
        share = self._share(state, miss)
        size = max(control_size(played), float(agent.record.sizes[0]), np.finfo(float).tiny)
        new = replace(
            state,
            costs=costs.mean(1),
            spread=costs.std(1),
            miss=miss,
            share=share,
            residual=float(rms(change["a"][:-1])) / size,
            agent=agent,
            course=self._responses.moved(state.course, change, share),
        )
        return self._reviewed(new)

    def _response(self, state: PopulationState, stage: int) -> tuple[SweepState, Arrays]:
        """The agent's next sweep, and the course of particles who play it.

        Her best response to a population that is far from the equilibrium may be unbounded, as when
        she flees a crowd that is too dense. If it runs away, a proximal weight holds her back.
        """
        record = replace(state.agent.record, precise=False, settled=False)
        usual = control_size(state.course) if len(state.miss) else np.inf
        for refusals in range(self.trials):
            agent = self._facing(state.course, replace(state.agent, record=record))
            agent = self._agent.step(agent, stage)
            with on_cpu():
                played = self._responses.course(acting(agent.policy), agent.costates)
            if control_size(played) <= self.growth * usual:
                break
            record = replace(record, weight=Proximal.raised(record.weight, refusals))
        return agent, played

    def _share(self, state: PopulationState, miss: Array) -> float:
        if not len(state.miss) or not (turn := miss - state.miss).any():
            return state.share
        share = -state.share * (state.miss @ turn) / (turn @ turn)
        # A residual that grows along the last move leads away from an unstable point.
        return float(np.clip(share, *self.share_range)) if share > 0 else Relaxing.share

    def _reviewed(self, state: PopulationState) -> PopulationState:
        record = state.agent.record
        sound = record.plain and record.precise
        # Unless lines are exact, the fits' own error moves the population in every stage.
        enough = self._agent.runner.aim * (1 if record.line < Goal.exact else self.still)
        if state.residual < self.closing_in * state.least or state.residual > LOCAL:
            state = replace(state, least=state.residual, idle=0)
        else:
            state = replace(state, idle=state.idle + 1)
        stuck = state.idle >= self.patience
        if stuck and record.doublings < self._agent.runner.most_doublings:
            agent = replace(state.agent, record=replace(record, doublings=record.doublings + 1))
            return replace(state, agent=agent, idle=0, settled=False)
        return replace(state, settled=stuck or (sound and state.residual <= enough))

    def assess(self, state: PopulationState, stage: int) -> Assessment:
        """The agent's verdict against fresh particles who play her policy, carried through to the
        equilibrium."""
        fresh = Responses(self.task, self.task.draws(2, stage))
        with on_cpu():
            course = fresh.course(acting(state.agent.policy), state.agent.costates)
        found = self._agent.assess(self._facing(course, state.agent), stage)
        if not np.isfinite(found.limit) or not state.agent.costates:
            return replace(found, limit=np.inf)
        with on_cpu():
            factor = Amplification(self._agent.runner, self._held, fresh, state.agent)(course)
        # Each set of particles misses the law by about one of them, and two may miss it alike.
        limit = factor * (found.limit + 1 / self.task.particles)
        trouble = found.trouble or HERDING * bool(limit > self.task.rules._promise)
        return replace(
            found,
            residuals=factor * found.residuals,
            limit=limit if limit < LOCAL else np.inf,
            trouble=trouble,
        )

    def go_on(
        self, state: PopulationState, stage: int, found: Assessment
    ) -> PopulationState | None:
        agent = self._agent.go_on(self._facing(state.course, state.agent), stage, found)
        return replace(state, agent=agent, least=np.inf, idle=0, settled=False) if agent else None

    def weights(self, state: PopulationState) -> Arrays:
        return self._agent.weights(state.agent)

    def pack(self, state: PopulationState) -> tuple[Arrays, Arrays]:
        weights, rest = self._agent.pack(state.agent)
        particles = {name: np.float32(value) for name, value in particles_of(state.course).items()}
        own = packed(state, POPULATION) | prefixed("particles", particles)
        return weights, rest | prefixed("population", own)

    def unpack(self, weights: Arrays, rest: Arrays) -> PopulationState:
        own = section("population", rest)
        particles = {name: np.float64(value) for name, value in section("particles", own).items()}
        return PopulationState(
            **vars(unpacked(Relaxing, own, POPULATION)),
            agent=self._agent.unpack(weights, rest),
            course=self.task.flow.summaries(particles),
        )
