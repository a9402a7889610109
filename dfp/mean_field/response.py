"""The map from a population to the one that answers it, without common noise."""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms, select
from dfp.induction.functions import Controls, Costates
from dfp.mean_field.draws import Draws
from dfp.mean_field.flow import AgentPolicy
from dfp.mean_field.task import MeanFieldTask

# The arrays of a course that belong to the particles themselves, and can be averaged.
PARTICLES = ("x", "a", "centre", "variance", "costate", "loading")


def acting(policy: list[Controls]) -> AgentPolicy:
    return lambda step, x, _: policy[step](x.reshape(-1, x.shape[2])).reshape(*x.shape[:2], -1)


@dataclass(frozen=True)
class Responses:
    """Of the particles with those ``draws``."""

    task: MeanFieldTask
    draws: Draws

    def course(self, policy: AgentPolicy, costates: list[Costates]) -> Arrays:
        """That of the ``policy``. A planner's is priced by any ``costates``."""
        flow = self.task.flow
        still = np.zeros((1, flow.grid.steps, flow.game.noise_dim))
        course = flow.population(policy, self.draws, still)
        if not self.task.cost_weights:
            return course
        loadings = np.zeros((*course["x"].shape, flow.game.noise_dim))
        prices = {"costate": np.zeros(course["x"].shape), "loading": loadings}
        if flow.game.functions.keys() & {"drift", "diffusion"}:
            for step, later in enumerate(costates[1:]):
                prices["costate"][step], loadings[step] = self._prices(step, course, later)
        return flow.summaries(particles_of(course) | prices)

    def _prices(self, step: int, course: Arrays, later: Costates) -> tuple[Array, Array]:
        """beta E p, and beta E p w' / dt. The nodes lie on both sides along each noise."""
        flow = self.task.flow
        grid = flow.grid
        now = select(course, step)
        count = flow.game.noise_dim
        centre, own = flow.moments(step, now["x"], now["a"], now, np.zeros((1, count)))
        reach = np.sqrt(count * grid.dt)
        up, down = (later(centre[..., None, :] + s * reach * own.mT)[..., 0, :] for s in (1, -1))
        beta = grid.game.weight(grid.dt)
        means = beta * (up + down).mean(2) / 2
        return np.nan_to_num(means), np.nan_to_num(beta * (up - down).mT / (2 * reach))

    def moved(self, course: Arrays, change: Arrays, share: float) -> Arrays:
        """The ``course`` after that ``share`` of a ``change`` in its particles."""
        return self.task.flow.summaries({n: course[n] + share * v for n, v in change.items()})


def particles_of(course: Arrays) -> Arrays:
    return {name: course[name] for name in PARTICLES if name in course}


def difference(new: Arrays, old: Arrays) -> Arrays:
    return {name: value - old[name] for name, value in particles_of(new).items()}


def control_size(course: Arrays) -> float:
    return float(rms(course["a"][:-1]))
