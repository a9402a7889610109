"""The deep method on a mean-field game, with one network that reads the population.

Each iteration draws its own common noise, and the network sees only the present population. So no
agent foresees that noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Arrays
from dfp.devices.cluster import Cluster
from dfp.mean_field.particle_check import ParticleChecks
from dfp.mean_field.particle_game import particle_adjoint, particle_task
from dfp.mean_field.task import MeanFieldTask
from dfp.policies.among import AmongParticles, ParticleNetworks
from dfp.policies.policy import Policy
from dfp.solvers.deep.method import Deep
from dfp.solvers.deep.state import DeepState
from dfp.solvers.solver import Solver
from dfp.task import Task
from dfp.verify.assessment import Assessment
from dfp.verify.critic_limit import CriticCheck


class ParticleDeep(Deep):
    """It solves the game of particles that stands for the ``outer`` task."""

    # The agents who learn on each path of the common noise, and those paths in an iteration.
    agents = 16
    scenarios = 12

    def __init__(self, outer: MeanFieldTask, cluster: Cluster) -> None:
        planner = bool(outer.cost_weights)
        task = particle_task(outer, outer.particles, self.agents, planner)
        training = replace(task.training, batch_size=task.training.batch_size or self.scenarios)
        task = replace(task, training=training)
        self.networks = ParticleNetworks(task.grid, outer.particles, training.jit)
        if warm := outer.warm:
            outputs = self.adjoint_of(task).critic.outputs
            same = bool(warm.critic) and warm.critic["unit"].shape[1] == outputs
            warm = replace(
                warm, policy=self.lifted(warm.policy), critic=warm.critic if same else {}
            )
        super().__init__(replace(task, warm=warm), cluster)
        self._checks = ParticleChecks(outer, planner)

    def lifted(self, policy: Policy) -> Policy:
        """An agent's ``policy``, as that of all the players."""
        return Policy(self.networks, self.networks.from_agent(policy.arrays))

    @classmethod
    def adjoint_of(cls, task: Task) -> AdjointStep:
        return particle_adjoint(task)

    def _check(self, state: DeepState, rng: np.random.Generator, budget: float) -> CriticCheck:
        return self._checks.of(self.networks.to_agent(state.actors), state.critics, rng, budget)


@dataclass(frozen=True)
class SharedState:
    """That of ``everyone``, seen as one agent's."""

    everyone: DeepState

    @property
    def costs(self) -> Array:
        return self.everyone.costs.mean(keepdims=True)

    @property
    def spread(self) -> Array:
        return self.everyone.spread.mean(keepdims=True)

    @property
    def residual(self) -> float:
        return self.everyone.residual

    @property
    def settled(self) -> bool:
        return self.everyone.settled


class SharedNetwork(Solver[SharedState]):
    """It wraps `ParticleDeep`."""

    own_start = True
    leaves_cycles = True

    def __init__(self, task: MeanFieldTask, cluster: Cluster) -> None:
        super().__init__(task, cluster)
        self._deep = ParticleDeep(task, cluster)
        self.devices = self._deep.devices

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy(AmongParticles(task.grid), weights)

    @property
    def seconds(self) -> float:
        return self._deep.seconds

    def start(self, earlier: Policy | None = None, stage: int = 0) -> SharedState:
        return SharedState(self._deep.start(earlier and self._deep.lifted(earlier), stage))

    def step(self, state: SharedState, stage: int) -> SharedState:
        return SharedState(self._deep.step(state.everyone, stage))

    def assess(self, state: SharedState, stage: int) -> Assessment:
        found = self._deep.assess(state.everyone, stage)
        return replace(found, residuals=found.residuals.max(keepdims=True))

    def go_on(self, state: SharedState, stage: int, found: Assessment) -> SharedState | None:
        everyone = self._deep.go_on(state.everyone, stage, found)
        return SharedState(everyone) if everyone else None

    def stages_left(self, state: SharedState) -> int:
        return self._deep.stages_left(state.everyone)

    def pack(self, state: SharedState) -> tuple[Arrays, Arrays]:
        weights, rest = self._deep.pack(state.everyone)
        return self._deep.networks.to_agent(weights), rest

    def unpack(self, weights: Arrays, rest: Arrays) -> SharedState:
        return SharedState(self._deep.unpack(self._deep.networks.from_agent(weights), rest))
