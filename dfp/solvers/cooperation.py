"""A planner's solver, seen as one of the game itself.

The planner is one player, who has all the controls and pays a weighted sum of the costs. Her policy
is stored as the players' own, so that all that reads a solution sees the game's shapes.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section
from dfp.core.cpu import on_cpu
from dfp.core.derived import OnePlayer
from dfp.devices.cluster import Cluster
from dfp.policies.policy import Policy
from dfp.solvers.solver import Solver
from dfp.task import Task
from dfp.tolerances import LOCAL, NEGLIGIBLE_CONTROL
from dfp.verify.assessment import Assessment


@dataclass(frozen=True)
class PlannerState:
    """The planner's state, with each player's ``weights``, ``costs`` and ``sizes`` of controls."""

    planner: Any
    weights: Arrays
    costs: Array
    spread: Array
    sizes: Array

    @property
    def residual(self) -> float:
        return self.planner.residual

    @property
    def settled(self) -> bool:
        return self.planner.settled


class Cooperation(Solver[PlannerState]):
    """It wraps a solver of the given ``kind``, which solves the planner's game."""

    def __init__(self, task: Task, cluster: Cluster, kind: type[Solver[Any]]) -> None:
        super().__init__(task, cluster)
        game = OnePlayer(
            task.model, np.arange(task.model.controls), np.array(task.cost_weights)
        ).game()
        hers = Task(
            replace(task.grid, game=game),
            replace(task.rules, initial=task.information.planner_initial(task.seed)),
            task.training,
            task.seed,
            warm=task.warm,
            deadline=task.deadline,
        )
        self._planner = kind.of(hers, cluster.here())
        self.version = self._planner.version
        self.devices = self._planner.devices

    def policy(self, task: Task, weights: Arrays) -> Policy:  # type: ignore[override]
        return self._planner.policy(task, weights)

    def _shared_out(self, state: Any) -> PlannerState:
        with on_cpu():
            played, weights = self._planner.shared_out(state, self.model)
        return PlannerState(state, weights, *played.cost_moments(), played.sizes(self.model.owner))

    def start(self, earlier: Policy | None = None, stage: int = 0) -> PlannerState:
        return self._shared_out(self._planner.start(earlier, stage))

    def step(self, state: PlannerState, stage: int) -> PlannerState:
        return self._shared_out(self._planner.step(state.planner, stage))

    def assess(self, state: PlannerState, stage: int) -> Assessment:
        """The limit is as if all of the planner's error fell on one player."""
        found = self._planner.assess(state.planner, stage)
        squares = np.bincount(self.model.owner) * state.sizes**2
        least = max(squares.min(), NEGLIGIBLE_CONTROL**2 * squares.mean())
        limit = found.limit * np.sqrt(squares.sum() / least) if least else found.limit
        residuals = found.residuals.repeat(self.model.players)
        return replace(found, residuals=residuals, limit=limit if limit < LOCAL else np.inf)

    def go_on(self, state: PlannerState, stage: int, found: Assessment) -> PlannerState | None:
        hers = self._planner.go_on(state.planner, stage, found)
        return hers and self._shared_out(hers)

    def pack(self, state: PlannerState) -> tuple[Arrays, Arrays]:
        weights, rest = self._planner.pack(state.planner)
        own = prefixed("planner/weights", weights) | prefixed("planner/state", rest)
        return state.weights, own | prefixed("window", section("window", rest))

    def unpack(self, weights: Arrays, rest: Arrays) -> PlannerState:
        hers = self._planner.unpack(
            section("planner/weights", rest), section("planner/state", rest)
        )
        return self._shared_out(hers)
