"""An earlier solution, moved to another grid, from which a solver may start.

Each step takes the policy of the earlier step that holds the same share of the horizon.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, section, select
from dfp.policies.fixed_path import FixedPath
from dfp.policies.policy import Policy
from dfp.policies.reacting import Reacting
from dfp.problem.base import BaseGame
from dfp.problem.grid import Grid
from dfp.stored import SWEEP


@dataclass(frozen=True)
class WarmStart:
    """All is on the new grid. The arrays are empty unless its solver can take them as they are.

    Attributes:
        policy: The earlier feedback or, if the policy does not read the state, its mean plan.
        fits, costates: A sweep's.
        record: What its stages found out about the sample and the fits.
        path: The ``states`` of Newton's method, and the ``gains`` that hold play to them.
        critic: The deep method's.
    """

    policy: Policy
    fits: Arrays
    costates: Arrays
    record: Arrays
    path: Arrays
    critic: Arrays

    @classmethod
    def of(cls, earlier: Policy, stored: Arrays, grid: Grid, planner: bool) -> "WarmStart":
        """``stored`` is the earlier solver's state. A ``planner`` can use only another's arrays."""
        _require_same_shapes(earlier.grid.game, grid.game)
        steps, times = grid.horizon.places(earlier.grid.horizon)
        weights = earlier.arrays
        critic = section("critic", stored)
        if critic:
            critic["level"] = critic["level"][:, steps]
        if planner:
            weights = section("planner/weights", stored)
            stored = section("planner/state", stored)
        fits = {}
        costates = {}
        path = {}
        if "centre" in weights and (planner or earlier.grid.shared == grid.shared):
            fits = select(weights, (slice(None), steps))
            costates = select(section("costate", stored), (slice(None), times))
        if "path/gains" in stored:
            old, new = (np.linspace(0, 1, count) for count in (len(weights["states"]), len(times)))
            states = np.transpose([np.interp(new, old, each) for each in weights["states"].T])
            path = {"states": states, "gains": stored["path/gains"][steps]}
        record = {SWEEP[key]: stored[key].item() for key in ("line", "doublings") if key in stored}
        return cls(_moved(earlier, grid, steps), fits, costates, record, path, critic)

    def outline(self) -> list[float]:
        """Its controls at x0, at the first, the middle and the last step. They identify it."""
        grid = self.policy.grid
        steps = np.linspace(0, grid.policy_steps - 1, 3).astype(int)
        if self.policy.reads_state:
            controls = [self.policy.act(step, grid.game.x0.reshape(1, -1)) for step in steps]
        else:
            controls = self.policy.arrays["controls"][steps]
        return np.nan_to_num(controls).ravel().tolist()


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


def _moved(earlier: Policy, grid: Grid, steps: Array) -> Policy:
    old = earlier.architecture
    if isinstance(old, Reacting):
        return Policy(*old.moved(grid, earlier.arrays, steps))
    plan = earlier.controls(old.grid.fixed_noise(0)).mean(1, np.float64)
    path = {
        "states": np.zeros((grid.steps + 1, grid.state_size)),
        "controls": plan[np.resize(steps, grid.steps)],
        "costs": np.zeros(grid.players),
    }
    return Policy(FixedPath(grid), path)
