"""A planner's solver, seen as one of the game itself.

The planner is one player, who has all the controls and pays a weighted sum of the costs. Her policy
is stored as the players' own, so that all that reads a solution sees the game's shapes.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, prefixed, section
from dfp.information.information import Information
from dfp.learning.backward.method import Backward
from dfp.learning.backward.moves import on_cpu
from dfp.learning.backward.rollout import Rollout
from dfp.learning.method import Assessment, Method, Task
from dfp.policies.fit import stack, unstack
from dfp.policies.policy import Profile
from dfp.policies.simulation import user_states
from dfp.problem.promotion import call
from dfp.tolerances import LOCAL, NEGLIGIBLE_CONTROL


def planner_initial(information: Information, given: Any, seed: int) -> Any:
    """The players' ``given`` initial belief, with all controls side by side."""
    grid = information.grid
    if not callable(given):
        plan = grid.user_controls(grid.fixed_play("initial", given)[: grid.policy_steps])
        return plan.reshape(grid.policy_steps, -1)
    if information.reactive:
        shape = [-1, sum(grid.game.control_dims)]
        return lambda t, x: tf.reshape(call(given, t, user_states(grid, x)), shape)
    played = grid.user_controls(information.initial_play(grid.fixed_noise(seed)))
    return played.mean(0).reshape(grid.steps, -1)


@dataclass(frozen=True)
class PlannerState:
    """The planner's state, with each player's ``costs`` and the ``sizes`` of her controls."""

    planner: Any
    costs: Array
    spread: Array
    sizes: Array

    @property
    def residual(self) -> float:
        return self.planner.residual

    @property
    def settled(self) -> bool:
        return self.planner.settled


class Cooperation(Method[PlannerState]):
    """``planner`` solves her game."""

    def __init__(self, task: Task, planner: Method[Any]) -> None:
        super().__init__(task)
        self._planner = planner
        self.name, self.version, self.devices = planner.name, planner.version, planner.devices

    def _shared(self, state: Any) -> PlannerState:
        model = self.model
        with on_cpu():
            if isinstance(self._planner, Backward):
                played = self._planner.played(state, model)
            else:
                path = self._planner.pack(state)[0]
                costs = model.path_costs(path["states"], path["controls"])[None]
                played = Rollout(
                    path["states"][:, None], path["controls"][:, None], costs, np.ones(1, bool)
                )
        costs = played.costs[played.inside] if played.inside.any() else np.zeros((1, model.players))
        return PlannerState(state, costs.mean(0), costs.std(0), played.sizes(model))

    def start(self, earlier: Profile | None = None, stage: int = 0) -> PlannerState:
        return self._shared(self._planner.start(earlier, stage))

    def step(self, state: PlannerState, stage: int) -> PlannerState:
        return self._shared(self._planner.step(state.planner, stage))

    def assess(self, state: PlannerState, stage: int) -> Assessment:
        """The limit is as if all of the planner's error fell on one player."""
        found, counts = self._planner.assess(state.planner, stage), np.bincount(self.model.owner)
        squares = counts * state.sizes**2
        least = max(squares.min(), NEGLIGIBLE_CONTROL**2 * squares.mean())
        limit = found.limit * np.sqrt(squares.sum() / least) if least else found.limit
        residuals = found.residuals.repeat(self.model.players)
        return Assessment(residuals, limit if limit < LOCAL else np.inf, found.trouble)

    def pack(self, state: PlannerState) -> tuple[Arrays, Arrays]:
        weights, rest = self._planner.pack(state.planner)
        own = prefixed("planner/weights", weights) | prefixed("planner/state", rest)
        own |= prefixed("window", section("window", rest))
        if not isinstance(self._planner, Backward):
            return weights | {"costs": state.costs}, own
        fits = [unstack(weights, 0, step) for step in range(self.model.grid.policy_steps)]
        parts = map(self.model.game.own_controls, range(self.model.players))
        return stack([[fit.outputs(part) for fit in fits] for part in parts]), own

    def unpack(self, weights: Arrays, rest: Arrays) -> PlannerState:
        parts = section("planner/weights", rest), section("planner/state", rest)
        return self._shared(self._planner.unpack(*parts))
