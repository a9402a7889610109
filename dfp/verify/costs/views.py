"""What a player's cost-to-go is taken to depend on, when a control variate is made of it.

A view maps states ``[P, D]`` linearly to R rows of Z inputs. O functions of a row then give all N
costs.
"""

import numpy as np

from dfp.arrays import Array
from dfp.problem.grid import Grid


def forms(matrices: Array, left: Array, right: Array) -> Array:
    """``[R, O]``: bilinear forms ``[F, O, Z]`` in rows ``[R, F]`` and ``[R, Z]``."""
    product = (left @ matrices.reshape(len(matrices), -1)).reshape(len(left), -1, right.shape[1])
    return np.einsum("roz,rz->ro", product, right)


class View:
    """The whole state, with a function for each player."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.outputs = grid.players
        self.size = grid.state_size

    def rows(self, states: Array) -> Array:
        """``[R, Z]``."""
        return states

    def pull_back(self, slopes: Array) -> Array:
        """``[P, D]``: the gradient in the state, from ``slopes`` ``[R, Z]`` in the rows."""
        return slopes

    def samples(self, paths: int) -> tuple[Array, Array]:
        """The row ``[P]`` that each path gives to the fits, and whose cost it has ``[O, P]``."""
        return np.arange(paths), np.indices((self.outputs, paths))[0]

    def inputs_gradient(self, slopes: Array) -> Array:
        """``[R, Z]``: a row's gradient in its inputs, if its owner's in the state is ``slopes``."""
        return slopes

    def apart(self, hessians: Array, moves: Array) -> Array:
        """``[P, N]``: the sum of a form over the players' own parts of ``moves``, one at a time."""
        count, size = self.grid.game.x0.shape
        mask = np.kron(np.eye(count), np.ones((size, size)))[:, None]
        return forms(hessians * mask, moves, moves)


class CrowdView(View):
    """A row for each player: her own state and the mean of the others'. One function serves all."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._count, self._width = grid.game.x0.shape
        self.outputs = 1
        self.size = 2 * self._width

    def _others(self, values: Array) -> Array:
        return (values.sum(1, keepdims=True) - values) / (self._count - 1)

    def rows(self, states: Array) -> Array:
        own = states.reshape(-1, self._count, self._width)
        return np.concatenate([own, self._others(own)], 2).reshape(-1, self.size)

    def pull_back(self, slopes: Array) -> Array:
        own, others = np.split(slopes.reshape(-1, self._count, self.size), 2, 2)
        return (own + self._others(others)).reshape(len(own), -1)

    def samples(self, paths: int) -> tuple[Array, Array]:
        players = np.linspace(0, self._count - 1, paths).round().astype(int)
        return np.arange(paths) * self._count + players, players[None]

    def inputs_gradient(self, slopes: Array) -> Array:
        return self.rows(slopes) * np.repeat([1, self._count - 1], self._width)

    def apart(self, hessians: Array, moves: Array) -> Array:
        moves = moves.reshape(-1, self._width)
        own, other = (
            forms(hessians[part, :, part], moves, moves).reshape(-1, self._count)
            for part in (slice(self._width), slice(self._width, None))
        )
        return own + self._others(other) / (self._count - 1)
