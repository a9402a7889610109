"""An earlier solution, moved to another grid, from which a solver may start.

Each step takes the policy of the earlier step that holds the same share of the horizon.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, section, select
from dfp.information.information import Information
from dfp.policies.feedback import Feedback
from dfp.policies.fitted import Fitted, fitted_policy
from dfp.policies.fixed_path import FixedPath
from dfp.policies.policy import Profile
from dfp.problem.base import BaseGame
from dfp.problem.grid import Grid


@dataclass(frozen=True)
class WarmStart:
    """All is on the new grid. The arrays are empty unless its solver can take them as they are.

    Attributes:
        profile: The earlier feedback or, if the policy does not read the state, its mean plan.
        fits, costates: A sweep's.
        record: What its stages found out about the sample and the fits.
        path: The ``states`` of Newton's method, and the ``gains`` that hold play to them.
    """

    profile: Profile
    fits: Arrays
    costates: Arrays
    record: Arrays
    path: Arrays

    @classmethod
    def of(cls, earlier: Profile, stored: Arrays, grid: Grid, planner: bool) -> "WarmStart":
        """``stored`` is the earlier solver's state. A ``planner`` can use only another's arrays."""
        _require_same_shapes(earlier.grid.game, grid.game)
        steps, times = _places(earlier.grid, grid)
        weights = {name: value.numpy() for name, value in earlier.weights.items()}
        profile = _moved(earlier, weights, grid, steps)
        if planner:
            weights, stored = section("planner/weights", stored), section("planner/state", stored)
        fits, costates, path = {}, {}, {}
        if "centre" in weights and (planner or earlier.grid.shared == grid.shared):
            fits = select(weights, (slice(None), steps))
            costates = select(section("costate", stored), (slice(None), times))
        if "path/gains" in stored:
            old, new = (np.linspace(0, 1, count) for count in (len(weights["states"]), len(times)))
            states = np.transpose([np.interp(new, old, each) for each in weights["states"].T])
            path = {"states": states, "gains": stored["path/gains"][steps]}
        record: Arrays = {
            name: stored[name].item() for name in ("line", "doublings") if name in stored
        }
        return cls(profile, fits, costates, record, path)

    def belief(self, information: Information) -> Any:
        """The policy as a user would give it for ``Play.initial``."""
        profile, grid = self.profile, information.grid
        if isinstance(profile.policy, Feedback):
            return profile.feedback if information.reactive else profile.open_loop
        return profile.open_loop(grid.user_noise(grid.fixed_noise(0)[:1]))[0]


def _require_same_shapes(old: BaseGame, new: BaseGame) -> None:
    for part, shapes in {
        "the state": (old.x0.shape, new.x0.shape),
        "the players' controls": (old.control_dims, new.control_dims),
    }.items():
        if shapes[0] != shapes[1]:
            raise ValueError(
                "`initial` must be the solution of a game with the same shapes, but for "
                f"{part} this game has {list(shapes[1])}. Received one with {list(shapes[0])}"
            )


def _places(old: Grid, new: Grid) -> tuple[Array, Array]:
    """The earlier step for each step, and the earlier time for each time."""
    count = new.policy_steps
    if old.game.stationary or new.game.stationary:
        return np.zeros(count, int), np.zeros(count + (not new.game.stationary), int)
    steps, times = (np.arange(count) + 0.5), np.arange(count + 1)
    return (steps * old.steps / count).astype(int), np.round(times * old.steps / count).astype(int)


def _moved(earlier: Profile, weights: Arrays, grid: Grid, steps: Array) -> Profile:
    old, policy = earlier.grid, earlier.policy
    if isinstance(policy, Feedback):
        grid, weights = replace(grid, shared=old.shared), select(weights, (slice(None), steps))
        if isinstance(policy, Fitted):
            return Profile(fitted_policy(grid, weights, jit=False), weights)
        return Profile(type(policy)(grid, policy.widths), weights)
    controls = old.user_controls(earlier.controls(old.fixed_noise(0))).mean(0, np.float64)
    plan = controls.reshape(old.steps, -1)[np.resize(steps, grid.steps)]
    path = np.zeros((grid.steps + 1, grid.state_size)), plan, np.zeros(grid.players)
    return Profile(FixedPath(grid), dict(zip(FixedPath.ARRAYS, path, strict=True)))
