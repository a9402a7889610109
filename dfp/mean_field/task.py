"""All that the solver of a mean-field game is given."""

from dataclasses import dataclass, field
from functools import cached_property

from dfp.mean_field.draws import Draws
from dfp.mean_field.flow import Flow
from dfp.mean_field.reference import tried
from dfp.problem.game import Game
from dfp.problem.grid import Stream, generator
from dfp.problem.mean_field import MeanFieldGame
from dfp.task import Task


@dataclass(frozen=True)
class MeanFieldTask(Task):
    """Its ``grid`` is that of the reference game of one agent."""

    game: MeanFieldGame = field(kw_only=True)

    # The particles of a population that is held, and of one that is trained beside the networks.
    held_particles = 2**13
    trained_particles = 2**5
    # Those that are played beside a network's agents, on each path of the common noise.
    played_particles = 2**9

    @property
    def by_networks(self) -> bool:
        """Whether the population is random, or is to be treated as if it were."""
        return self.game.has_common_noise or self.training.method == "deep"

    @property
    def particles(self) -> int:
        """Those of the solver."""
        usual = self.trained_particles if self.by_networks else self.held_particles
        return self.training.particles or usual

    @cached_property
    def flow(self) -> Flow:
        assert isinstance(self.grid.game, Game)
        summaries = tried(self.game, self.grid.game, planner=bool(self.cost_weights))
        return Flow(self.game, self.grid, summaries)

    def draws(self, *key: int, count: int | None = None, paths: bool = False) -> Draws:
        """The solver's own particles or, with a ``key``, others. Agents need whole ``paths``."""
        usual = max(self.particles, self.played_particles * self.by_networks)
        rng = generator(self.seed, Stream.POPULATION, *key)
        ranked = self.game.state_dim == 1 and not paths
        return Draws.even(self.game, self.grid, count or usual, rng, bool(key), ranked)
