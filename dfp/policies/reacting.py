"""What all policies that read the present state have in common."""

from abc import abstractmethod
from typing import Any, Self

import numpy as np

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.paths import Paths
from dfp.core.rollout import scan, simulate
from dfp.devices.compiled import Compiled, present_device
from dfp.policies.architecture import Architecture
from dfp.problem.grid import Grid


class Reacting(Architecture):
    """A subclass gives its `reaction`. With ``jit``, long simulations are compiled."""

    reads_state = True
    jit = False
    # On fewer steps, tracing a simulation takes longer than it saves.
    long_grid = 10
    # Paths in one traced simulation. Its hidden layers then stay in a CPU's cache.
    chunk = 512
    # XLA takes about as long to compile a simulation as it saves on this many chunks.
    many_chunks = 24

    @property
    @abstractmethod
    def form(self) -> tuple[Any, ...]:
        """All that its graph depends on, but for the grid and the shapes of the weights."""

    @abstractmethod
    def moved(self, grid: Grid, weights: Arrays, steps: Array) -> tuple[Self, Arrays]:
        """The same policy on another ``grid``, whose steps play these ``steps`` of its own."""

    def simulate(self, weights: Tensors, noise: Array) -> Paths:
        """Chunks are filled up to one size, so that one graph serves every call on this grid."""
        grid = self.grid
        paths = len(noise)
        if grid.steps < self.long_grid and not grid.game.stationary:
            return simulate(grid, noise, self.reaction(weights))
        size = min(grid.thinned(self.chunk, most=32), grid.chunk)
        if grid.game.stationary and paths <= 2 * size:  # it may have very many steps
            size = paths
        jit = self.jit and grid.steps >= self.long_grid
        jit = jit and paths > min(self.many_chunks * size, grid.chunk - 1)
        if (key := (type(self), self.form, jit)) not in grid.traced:
            grid.traced[key] = Compiled(self._trace, jit, grid.key(key))
        graph = grid.traced[key]
        chunks = np.resize(np.arange(paths), (-(-paths // size), size))
        parts = [graph(present_device(), weights, np.float32(noise[rows])) for rows in chunks]
        return Paths.joined([Paths.of(*map(np.asarray, part)) for part in parts]).on(slice(paths))

    def _trace(self, weights: Tensors, noise: Tensor) -> tuple[Tensor, ...]:
        return scan(self.grid, noise, self.reaction(weights))
