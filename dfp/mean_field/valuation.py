"""Plays a stored policy among fresh particles, and finds its costs."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from dfp.arrays import Array, Arrays, Mean, select
from dfp.core.cpu import on_cpu
from dfp.devices.compiled import Compiled
from dfp.errors import DivergenceError
from dfp.mean_field.draws import Draws
from dfp.mean_field.flow import AgentPolicy, Flow
from dfp.mean_field.task import MeanFieldTask
from dfp.policies.among import AmongParticles
from dfp.policies.architecture import slices
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.verify.costs.evaluation import Evaluation
from dfp.verify.values.valuation import Valuation


def policy_among(policy: Policy) -> AgentPolicy:
    """A stored policy, for arrays. Only a network reads the population."""
    if not isinstance(networks := policy.architecture, AmongParticles):
        return lambda step, x, _: policy.act(step, x.reshape(-1, x.shape[2])).reshape(
            *x.shape[:2], -1
        )
    compiled = Compiled(networks.among, jit=False)

    def act(step: int, x: Array, crowd: Array) -> Array:
        given = policy.weights, np.int32(step), np.float32(x), np.float32(crowd)
        return np.asarray(compiled("/CPU:0", *given), float)

    return act


def plain_costs(
    flow: Flow, policy: AgentPolicy, course: Arrays, agents: Draws, common: Array | float = 0.0
) -> Array:
    """``[P, agents / P]``. They are shared out among the P paths of the ``course``, which had that
    ``common`` noise."""
    paths = course["x"].shape[1]
    rows = np.arange(len(agents.starts) // paths * paths).reshape(paths, -1)
    noise = np.pad(agents.noise[:, rows].swapaxes(0, 1), [(0, 0), (0, 0), (1, 0), (0, 0)])
    noise[:, :, 0] = common
    return flow.agents(policy, course, agents.starts[rows], noise)[2]


class MeanFieldValuation(Valuation):
    """Its particles are none that the solver has seen."""

    task: MeanFieldTask

    # The populations behind a cost, whose spread gives its standard error.
    populations = 8
    # The agents beside each, on all paths of the common noise together.
    agents = 2048
    # The paths of the common noise for each population, which come in opposite pairs. Their
    # particles may be few, since those errors average out.
    scenarios = 64
    few_particles = 128
    # The most particles that are played at once, over all paths.
    most_particles = 2**15

    @cached_property
    def act(self) -> AgentPolicy:
        return policy_among(self.policy)

    @cached_property
    def _draws(self) -> Draws:
        return self.task.draws(3)

    @cached_property
    def certain_course(self) -> Arrays:
        """The population's, if there is no common noise."""
        still = np.zeros((1, self.task.grid.steps, self.task.game.noise_dim))
        with on_cpu():
            return self.task.flow.population(self.act, self._draws, still)

    def courses(self, common: Array) -> Iterator[tuple[slice, Arrays]]:
        """For a few paths of the ``common`` noise ``[P, S, m]`` at a time."""
        for rows in slices(len(common), max(1, self.most_particles // len(self._draws.starts))):
            with on_cpu():
                course = self.task.flow.population(self.act, self._draws, common[rows])
            yield rows, course

    def at_step(self, step: int, common: Array) -> Iterator[tuple[slice, Arrays]]:
        """The same, with only the population's arrays at that ``step``."""
        if not self.task.game.has_common_noise:
            yield slice(None), select(self.certain_course, step)
            return
        for rows, course in self.courses(common[:, :step]):
            yield rows, select(course, step)

    def simulate(self, starts: Array, noise: Array) -> list[Array]:
        """As `Flow.agents` does."""
        flow = self.task.flow
        with on_cpu():
            if self.task.game.has_common_noise:
                parts = [
                    flow.agents(self.act, course, starts[rows], noise[rows])
                    for rows, course in self.courses(noise[:, :, 0])
                ]
                return [np.concatenate(each) for each in zip(*parts, strict=True)]
            # All paths share one population, so they are played as so many more agents.
            paths, steps, _, size = noise.shape
            own = noise[:, :, 1:].swapaxes(0, 1).reshape(1, steps, -1, size)
            states, controls, costs = flow.agents(
                self.act,
                self.certain_course,
                starts.reshape(1, -1, starts.shape[2]),
                np.pad(own, [(0, 0), (0, 0), (1, 0), (0, 0)]),
            )
        by_path = (v[0].reshape(v.shape[1], paths, -1, v.shape[3]) for v in (states, controls))
        return [*(each.swapaxes(0, 1) for each in by_path), costs.reshape(paths, -1)]

    def costs(self, stage: int, nearby: Policy | None = None) -> Evaluation:
        task = self.task
        random = task.game.has_common_noise
        rng = generator(task.seed, Stream.EVALUATION)
        shape = self.scenarios // 2, task.grid.steps, task.game.noise_dim
        costs = Mean()
        for number in range(self.populations):
            common = rng.normal(0, task.grid.dt**0.5, shape)
            common = np.vstack([common, -common]) if random else 0 * common[:1]
            particles = task.draws(4, number, count=self.few_particles * random)
            agents = task.draws(5, number, count=self.agents, paths=True)
            with on_cpu():
                course = task.flow.population(self.act, particles, common)
                found = plain_costs(task.flow, self.act, course, agents, common)
            costs.add(found.mean(keepdims=True))
            if number and task.deadline.passed:
                break
        if not np.isfinite(costs.value).all():
            raise DivergenceError(
                f"In the evaluation after stage {stage}: the cost is not finite on a path that was "
                "played. Keep play where the game's functions hold, with `bounds`."
            )
        return Evaluation(costs.value.tolist(), costs.error.tolist(), [0.0])
