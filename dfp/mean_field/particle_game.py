"""The game of like players on which the deep method trains a mean-field policy.

The first players are the population. A few more agents take it as given and do not move it, and the
policy learns from those. A planner has no such agents: all her particles learn, from the sum of
their costs.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import tensorflow as tf

from dfp.adjoints.agents import AgentStep
from dfp.adjoints.draws import StepNoise
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Tensor
from dfp.mean_field.task import MeanFieldTask
from dfp.policies.among import ParticleNetworks
from dfp.problem.grid import Grid
from dfp.problem.grouping import Crowd, Grouping
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.population import of_players
from dfp.task import Task


class LastPlayers(Crowd):
    """The last few are examined, for all."""

    only_delegates = True

    @cached_property
    def delegates(self) -> Array:
        players = np.arange(self.copies)
        return self.copies - 1 - players[::-1] % min(self.most_delegates, self.copies)


@dataclass(frozen=True)
class ParticleGrid(Grid):
    """The first ``particles`` of its players are the population."""

    particles: int = 0

    @cached_property
    def grouping(self) -> Grouping:
        return LastPlayers(self.game) if self.game.players > 1 else Grouping(self.game)


def particle_task(outer: MeanFieldTask, particles: int, agents: int, planner: bool) -> Task:
    """The game has one more player for each of the ``agents``, unless it is a ``planner``'s."""
    game = outer.game
    agents *= not planner

    def valued(name: str, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        crowd = [v if planner or v is None else tf.stop_gradient(v[:, :particles]) for v in (x, a)]
        return game.value(name, t, x, a, of_players(*crowd))

    draw = partial(_even_starts, game, (particles, agents))
    everyone = game.of_players(particles + agents, valued, draw, symmetric=True)
    grid = ParticleGrid(everyone, outer.grid.steps, True, None, outer.grid.jit, particles)
    vars(grid)["clock"] = outer.grid.clock
    return Task(
        grid,
        replace(outer.rules, information="open-loop"),
        outer.training,
        outer.seed,
        cost_weights=(1.0,) * particles if planner else None,
        deadline=outer.deadline,
    )


def _even_starts(
    game: MeanFieldGame, counts: tuple[int, ...], rng: np.random.Generator, paths: int
) -> Array:
    """Each set of players has one from each stratum of the law, in a random order."""
    shares = [
        (rng.permuted(np.tile(np.arange(n), (paths, 1)), axis=1) + rng.random((paths, n))) / n
        for n in counts
        if n
    ]
    return game.law.at(np.hstack(shares))


def particle_adjoint(task: Task) -> AdjointStep:
    assert isinstance(task.grid, ParticleGrid)
    networks = ParticleNetworks(task.grid, task.grid.particles, task.training.jit)
    if task.cost_weights:
        return AdjointStep.of(task, networks)
    return AgentStep(networks, StepNoise(task.grid, task.model.controlled), reactive=False)
