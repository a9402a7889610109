"""What a player's cost-to-go is taken to depend on, when a control variate is made of it.

A view turns states ``[P, D]`` into R rows of Z inputs. O functions of a row then give all N costs.
"""

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.policies.shared import surroundings
from dfp.problem.grid import Grid


def forms(matrices: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``[R, O]``: bilinear forms ``[F, O, Z]`` in rows ``[R, F]`` and ``[R, Z]``."""
    inputs, outputs, size = matrices.shape
    product = tf.reshape(left @ tf.reshape(matrices, [inputs, -1]), [-1, outputs, size])
    return (
        (product @ right[:, :, None])[..., 0]
        if outputs > 1
        else tf.reduce_sum(product * right[:, None], 2)
    )


class View:
    """The whole state, with a function for each player."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self.outputs, self.size = grid, grid.players, grid.state_size

    def rows(self, states: Tensor) -> Tensor:
        """``[R, Z]``. It is linear in the states."""
        return tf.convert_to_tensor(states)

    def samples(self, paths: int) -> tuple[Array, Array]:
        """The paths and players whose gradients are fitted, in O runs of equal length."""
        players, rows = np.indices((self.outputs, paths)).reshape(2, -1)
        return rows, players

    def hers(self, states: Tensor, players: Array) -> Tensor:
        """``[O, P, Z]``, from a state for each of those samples."""
        return tf.reshape(states, [self.outputs, -1, self.size])

    def gradient(self, slopes: Tensor, players: Array) -> Tensor:
        """The same for gradients in the state."""
        return self.hers(slopes, players)

    def apart(self, hessians: Tensor, moves: Tensor) -> Tensor:
        """``[P, N]``: the sum of a form over the players' own parts of ``moves``, one at a time."""
        count, size = self.grid.game.x0.shape
        mask = np.kron(np.eye(count), np.ones((size, size)))[:, None].astype(np.float32)
        return forms(hessians * mask, moves, moves)


class CrowdView(View):
    """A player's own state and the mean of the others', with one function for all."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._shape = grid, grid.game.x0.shape
        self.outputs, self.size = 1, 2 * self._shape[1]

    def rows(self, states: Tensor) -> Tensor:
        parts = surroundings({}, tf.reshape(states, [-1, *self._shape]))
        return tf.reshape(tf.concat(parts, 2), [-1, self.size])

    def samples(self, paths: int) -> tuple[Array, Array]:
        return np.arange(paths), np.linspace(0, self._shape[0] - 1, paths).round().astype(int)

    def hers(self, states: Tensor, players: Array) -> Tensor:
        chosen = np.arange(len(players)) * self._shape[0] + players
        return tf.gather(self.rows(states), chosen)[None]

    def gradient(self, slopes: Tensor, players: Array) -> Tensor:
        return self.hers(slopes, players) * np.repeat([1, self._shape[0] - 1], self._shape[1])

    def apart(self, hessians: Tensor, moves: Tensor) -> Tensor:
        count, size = self._shape
        moves = tf.reshape(moves, [-1, size])
        own, other = (
            tf.reshape(forms(hessians[part, :, part], moves, moves), [-1, count])
            for part in (slice(size), slice(size, None))
        )
        return own + (tf.reduce_sum(other, 1, keepdims=True) - other) / (count - 1) ** 2
