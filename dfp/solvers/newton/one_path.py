"""What Newton's method is, with or without constraints."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Fields, from_arrays, to_arrays
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.memory import require_memory
from dfp.policies.fixed_path import FixedPath
from dfp.policies.policy import Policy
from dfp.solvers.newton.restarts import Restarts
from dfp.solvers.solver import S, Solver
from dfp.task import Task
from dfp.tolerances import GIB
from dfp.verify.assessment import Assessment


class OnePath(Solver[S]):
    """It runs on the chief worker's CPU: one path is too little work to share out."""

    supports = {
        "constraints",
        "open-loop initial",
        "cooperation",
        "moving bounds",
        "periods",
        "crowd",
    }
    scope = (
        "Newton's method, which alone takes constraints, solves for one open-loop path, with all "
        "players moving at once"
    )
    clashes = {
        ("constraints", "crowd"): "constraints may tell like players apart",
        ("cooperation", "crowd"): "one planner sets all controls",
    }
    own_start = True
    devices = ["CPU: all players, on one path"]

    @classmethod
    def suits(cls, task: Task) -> bool:
        """A sweep is quicker on a large crowd."""
        return "constraints" in task.features or not task.grid.grouping.large

    @classmethod
    def preferred(cls, task: Task) -> bool:
        """A sweep keeps within bounds that read the state, where a penalty would pass them."""
        return not task.model.bounds_read_state

    @classmethod
    def memory(cls, task: Task) -> int:
        """A few copies of everyone's Hessians make up most."""
        size = task.grid.state_size + sum(task.grid.game.control_dims)
        return GIB + 8 * task.grid.steps * size * (
            8 * task.grid.players * size + 16 * Restarts.start_count
        )

    @classmethod
    def probe(cls, task: Task) -> None:
        """Only a trace of the game tells how many constraints it has."""
        grid = task.grid
        shapes = (graph.outputs[0].shape for n, graph in grid.graphs.items() if "constraints" in n)
        count = sum(math.prod(shape[1:]) for shape in shapes if shape.is_fully_defined())
        size = grid.state_size + len(grid.slots)
        # Each entry has its slopes, and its values on the plans of a search.
        each = 8 * (grid.steps * (4 * size + 32) + 16 * Restarts.start_count)
        require_memory(
            what=f"{count} constraints on {grid.steps} steps",
            size=cls.memory(task) + count * each,
            limit=task.training.memory_limit,
            cure="Use fewer constraints or steps",
        )

    @classmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        return Policy(FixedPath(task.grid), weights)

    @cached_property
    def version(self) -> int:  # type: ignore[override]
        """Version 1 priced bounds that read only the time."""
        return 1 + bool(self.model.game.moving_bounds and not self.model.bounds_read_state)

    def on_chief(self, work: Callable[[], Fields], kind: type[Fields]) -> Fields:
        with tf.device("/CPU:0"), np.errstate(all="ignore"):
            return from_arrays(kind, self.cluster.on_chief(lambda: to_arrays(work())))

    def shared_out(self, state: S, model: Model) -> tuple[Paths, Arrays]:
        path = self.weights(state)
        costs = model.path_costs(path["states"], path["controls"])
        return Paths.of(path["states"][:, None], path["controls"][:, None], costs[None]), path | {
            "costs": costs
        }

    @abstractmethod
    def assess(self, state: S, stage: int) -> Assessment:
        """Newton's step is exact, and the restarts of its last stage have tried other plans."""

    @abstractmethod
    def deviation(self, state: S, stages: int) -> tuple[Array, Array]:
        """What each player gains by her best feasible response, and whether that was found."""
