"""The direct method's batches, paths and memory. They depend on the problem's dimensions alone."""

import math
from dataclasses import dataclass
from functools import cached_property

from dfp import checks
from dfp.devices.placement import Placement
from dfp.policies.architecture import Networks
from dfp.policies.feedback import Feedback
from dfp.policies.history import History
from dfp.policies.published import Published
from dfp.policies.recurrent import GRU, LSTM
from dfp.problem.options import Training
from dfp.solvers.direct.variate import Variate
from dfp.task import Task
from dfp.tolerances import GIB, LARGEST_ARRAY
from dfp.verify.deviations.residual import Branching

CELLS: dict[str, type[Networks]] = {"gru": GRU, "lstm": LSTM}


@dataclass(frozen=True)
class Sizes:
    """With ``fixed_paths``, all stages train on the same paths."""

    networks: Networks
    training: Training
    fixed_paths: bool

    # The fewest batches that a fixed set of paths must hold.
    least_batches = 1

    # Working set of the players trained at once. Small shards stay in a CPU's cache.
    cache_bytes = 28 * 2**20
    # A GPU gains by wide products instead. A few arrays of this size fit on any.
    gpu_bytes = 2**29

    @staticmethod
    def of(task: Task) -> "Sizes":
        """With the networks that the task's options ask for."""
        training = task.training
        paper = training.preset == "paper"
        subnets = Feedback if task.information.reactive else Published if paper else History
        networks = CELLS.get(training.network, subnets)(task.grid, training.widths)
        # A weighted open-loop belief is a running sum of play, which needs the paths to stay.
        summed = "belief" in task.features and not networks.reads_state
        fixed = paper or summed or training.paths is not None
        return (PaperSizes if paper else Sizes)(networks, training, fixed_paths=fixed)

    def require_paths(self) -> None:
        """Refuse a fixed set of paths that does not fill the batches."""
        least = self.batch * self.least_batches
        if (self.training.paths or least) < least:
            expected = f"at least {least} with batch_size={self.batch}"
            raise ValueError(checks.complaint("paths", expected, self.training.paths))

    @property
    def _rollout(self) -> int:
        """Numbers touched by all players' deviations on one path."""
        grid = self.networks.grid
        return grid.players * grid.steps * (grid.state_size + grid.players * grid.control_dim)

    @cached_property
    def batch(self) -> int:
        if self.training.batch_size:
            return self.training.batch_size
        if self.networks.stepwise:
            return 128
        return 128 if self._rollout > 8000 else 256 if self._rollout > 200 else 512

    @property
    def variate(self) -> Variate:
        return Variate(self.networks, self.batch)

    def iterations(self, hidden: bool) -> int:
        """Optimiser steps in a stage, with or without hidden layers.

        The linear path gets enough to cut its error about tenfold. Hidden layers get a fixed
        amount of arithmetic, so small games take more steps.
        """
        if self.training.iterations:
            return self.training.iterations
        linear = max(20, math.ceil(6 * (1 + self.variate.size / self.batch)))
        if not hidden:
            return linear
        grid = self.networks.grid
        work = self._rollout + 4 * grid.players * grid.steps * sum(self.networks.widths)
        return max(linear, 60, min(300, 2**29 // (self.batch * work)))

    @property
    def _path_numbers(self) -> int:
        grid = self.networks.grid
        return grid.path_noises + grid.steps * grid.drawn_size + math.prod(grid.play_shape)

    def pool(self, iterations: int) -> int:
        """The number of training paths for a stage of ``iterations`` steps, in whole batches."""
        if self.training.paths:
            return self.training.paths // self.batch * self.batch
        if self.fixed_paths:
            iterations = max(self.iterations(hidden=True), 16 * self.variate.size // self.batch)
        affordable = max(1, LARGEST_ARRAY // (self._path_numbers * self.batch))
        return min(iterations, affordable) * self.batch

    @property
    def burst(self) -> int:
        """Optimiser steps in one compiled call."""
        return max(1, min(20, 2**23 // (self._path_numbers * self.batch)))

    @property
    def _player_bytes(self) -> int:
        """Working set of one player's optimiser step."""
        grid = self.networks.grid
        return 4 * self.batch * grid.steps * (grid.state_size + self.networks.activations)

    @property
    def _shard_bytes(self) -> int:
        """A recurrent cell touches one step at a time, so its shards need not fit in cache."""
        return self.cache_bytes * (4 if self.networks.stepwise else 1)

    def shards(self, players: int, on_gpu: bool = False) -> int:
        """Into how many shards a device's players are split."""
        size = players * self._player_bytes
        count = min(players, math.ceil(size / (self.gpu_bytes if on_gpu else self._shard_bytes)))
        # An even count keeps two cores busy.
        if players % 2 == 0 and size > self.cache_bytes / 8 and not on_gpu:
            count = max(2, count - count % 2)
        # Shards of one size need one compilation, so prefer a count that divides the players.
        return next((c for c in range(count, 2 * count) if players % c == 0), count)

    @property
    def memory(self) -> int:
        """An estimate of the peak memory in bytes, with the hidden layers in use."""
        grid = self.networks.grid
        rows = grid.steps * grid.control_dim
        # Weights and two Adam moments, on the device and on the host, and the last stage's.
        player = 7 * self.networks.weight_count + 3 * rows * self.variate.size + 8 * rows**2
        player += (
            3 * grid.steps * self.networks.inputs**2 if self.networks.reads_state else 0
        )  # the whitening
        paths = self.pool(self.iterations(hidden=True)) + math.prod(Branching.of(grid))
        data = 2 * paths * self._path_numbers
        working = 3 * Placement.most_lanes * max(self._shard_bytes, self._player_bytes)
        return GIB * 3 // 4 + 4 * (grid.players * player + data) + working


class PaperSizes(Sizes):
    """The published number of training ``paths``, and the share held out for early stopping."""

    paths = 2**16
    validation_share = 0.25
    least_batches = round(1 / validation_share)

    def pool(self, iterations: int) -> int:
        return (self.training.paths or self.paths) // self.batch * self.batch
