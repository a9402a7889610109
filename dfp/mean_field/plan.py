"""The plan of a mean-field game: which of the two solvers it takes, and what it refuses."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from dfp import checks
from dfp.arrays import Arrays
from dfp.devices.cluster import Cluster
from dfp.mean_field.common_noise import SharedNetwork
from dfp.mean_field.fixed_point import PopulationPlay
from dfp.mean_field.reference import reference_game
from dfp.mean_field.task import MeanFieldTask
from dfp.mean_field.valuation import MeanFieldValuation
from dfp.memory import require_memory
from dfp.plan import Plan
from dfp.policies.among import AmongParticles
from dfp.policies.policy import Policy
from dfp.policies.warm import WarmStart
from dfp.probes.game import probe
from dfp.problem.grid import Grid
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.options import Play, Training
from dfp.runs.checkpoint import Checkpoint
from dfp.solvers.solver import Solver
from dfp.tolerances import GIB


@dataclass(frozen=True)
class MeanFieldPlan(MeanFieldTask, Plan):
    """Open and closed loop are the same here, and both are stored as closed loop."""

    @classmethod
    def of(
        cls,
        game: MeanFieldGame,
        steps: int | None,
        dt: float | None,
        play: Play,
        training: Training,
        seed: int,
        planner: bool,
    ) -> "MeanFieldPlan":
        """The plan for a caller's arguments."""
        checks.instance("training", training, Training)
        grid = replace(Grid.checked(reference_game(game), steps, dt), jit=training.jit)
        rules = replace(play, information="closed-loop")
        weights = (1.0,) if planner else None
        plan = cls(grid, rules, training, checks.integer("seed", seed, 0), weights, game=game)
        plan._refuse_options()
        return plan

    def _refuse_options(self) -> None:
        features = self.features
        methods = ["auto", "deep"] + ["backward"] * (not self.game.has_common_noise)
        if self.training.method not in methods:
            expected = f"{' or '.join(map(repr, methods))} for this MeanFieldGame"
            raise ValueError(checks.complaint("method", expected, self.training.method))
        for each in ("order", "belief", "keras engine", "recurrent network", "paper preset"):
            if each in features:
                raise ValueError(
                    f"{features[each]} cannot be combined with a MeanFieldGame, whose agents all "
                    "move at once against a population. Use the default."
                )
        if self.by_networks and ("moving bounds" in features or callable(self.rules.initial)):
            what = features.get("moving bounds", "a function as `initial`")
            raise ValueError(
                f"{what} cannot be combined with a common noise or method='deep' in a "
                "MeanFieldGame. Give numbers."
            )
        game = self.game
        numbers = game.control_dim + game.state_dim * (2 + game.state_dim + game.noise_dim)
        require_memory(
            what=f"`particles`={self.particles:,} on {self.grid.steps} steps",
            size=GIB + self._copies * 8 * self.particles * self.grid.steps * numbers,
            limit=self.training.memory_limit,
            cure="Use fewer particles or steps",
        )

    @property
    def _copies(self) -> int:
        """Of a particle's path: on the paths that compare stages, or in the check."""
        return 2048 if self.by_networks else 12

    def started_from(self, earlier: Policy, solver_state: Arrays) -> "MeanFieldPlan":
        if self.by_networks and not isinstance(earlier.architecture, AmongParticles):
            raise ValueError(
                "`initial` must be the deep method's solution of a MeanFieldGame, since this game "
                "takes that method. Received: another solution"
            )
        return replace(self, warm=WarmStart.of(earlier, solver_state, self.grid, planner=False))

    @cached_property
    def method(self) -> str:
        return "deep" if self.by_networks else "backward"

    @cached_property
    def probed(self) -> type[Solver[Any]]:
        _ = self.flow  # which tries what the functions do with the population
        probe(self.information, self.rules, guessing=True)
        return self._kind

    @property
    def _kind(self) -> type[Solver[Any]]:
        return SharedNetwork if self.by_networks else PopulationPlay

    def solver(self, method: str, cluster: Cluster) -> Solver[Any]:
        return self._kind(self, cluster)

    def policy(self, saved: Checkpoint) -> Policy:
        return self._kind.policy(self, saved.weights)

    def valuation(self, saved: Checkpoint, cluster: Cluster) -> MeanFieldValuation:
        return MeanFieldValuation(self, self.policy(saved), saved.solver_state, cluster)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"mean_field": True}
