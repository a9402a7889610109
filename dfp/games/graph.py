"""A game on a graph: everyone wants to end up at the average of her neighbours."""

from typing import Any

import numpy as np
from keras import ops

from dfp import checks
from dfp.arrays import Array
from dfp.games.builtin import BuiltIn
from dfp.problem.grid import Grid
from dfp.problem.labels import aligned, player_order, start_in_order


class Graph(BuiltIn):
    """With the Laplacian ``L = I - adjacency / degree``::

        dX_i = a_i dt + sigma dW_i
        running cost = a_i^2 / 2,  terminal cost = c (L X)_i^2 / 2

    ``adjacency`` is ``[N, N]``. By default it is a star, whose centre, player 0, is a major player.
    """

    def __init__(
        self,
        x0: Any,
        adjacency: Any = None,
        *,
        c: float = 1.0,
        sigma: float = 1.0,
        horizon: float = 1.0,
        names: Any = None,
    ) -> None:
        x0 = start_in_order(x0, names)
        n = len(checks.shaped("x0", x0, "[N]", (None,)))
        if adjacency is None:
            adjacency = (np.arange(n) == 0) ^ (np.arange(n) == 0)[:, None]
        adjacency = aligned("adjacency", adjacency, player_order(x0, names))
        links = checks.shaped("adjacency", adjacency, "[N, N]", (n, n))
        if (links < 0).any() or links.diagonal().any() or not links.any(1).all():
            expected = "non-negative, with a zero diagonal and a neighbour for every player"
            raise ValueError(checks.complaint("adjacency", expected, adjacency))
        c = checks.number("c", c, low=0)
        sigma = checks.number("sigma", sigma)
        self.parameters = dict(x0=x0, adjacency=links, c=c, sigma=sigma, horizon=horizon)
        self._laplacian = laplacian = np.eye(n, dtype=np.float32) - links / links.sum(1)[:, None]
        super().__init__(
            x0=x0,
            horizon=horizon,
            drift=lambda t, x, a: a,
            diffusion=sigma,
            running_cost=lambda t, x, a: ops.square(a) / 2,
            terminal_cost=lambda x: c / 2 * ops.square(ops.matmul(x[..., 0], laplacian.T)),
            names=names,
        )

    def equilibrium(self, noise: Array) -> Array:
        """The open-loop equilibrium, ``a = -(I + c (T - t) L)^-1 c L X``, exact on any grid."""
        grid = Grid(self, np.shape(noise)[1])
        pull = self.parameters["c"] * self._laplacian
        noise = grid.check_noise(noise)
        controls = []
        x = np.tile(self.x0, (len(noise), 1, 1))
        for step, t in enumerate(grid.times[:-1]):
            gain = np.linalg.solve(np.eye(self.players) + (self.horizon - t) * pull, pull)
            controls.append(-gain @ x)
            x = x + grid.dt * controls[-1] + self.parameters["sigma"] * noise[:, step, 1:]
        return np.stack(controls, 1)
