"""What is discrete in a `DiscreteGame`'s transition.

A regime is a coordinate of the state that takes only a few values. A break is a value of a
continuous shock at which the next state jumps, as in ``where(uniform < 0.1, ...)``. Derivatives see
neither, so the controls must not move either.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array


@dataclass(frozen=True)
class Jumps:
    """``regimes`` ``[D]`` marks those coordinates, and ``cells`` ``[C, regimes]`` lists their joint
    values. ``breaks`` has the normal scores of each shock's."""

    regimes: Array
    cells: Array
    breaks: list[Array]

    def cell(self, x: Array) -> Array:
        """``[...]``: the nearest to each state."""
        return np.abs(x[..., None, self.regimes] - self.cells).sum(-1).argmin(-1)

    def placed(self, x: Array, cells: Array) -> Array:
        """A copy of the states, in the given ``cells``."""
        x = x.copy()
        x[..., self.regimes] = self.cells[cells]
        return x
