"""What is discrete in a `DiscreteGame`'s transition.

A regime is a coordinate of the state that takes only a few values. A break is a value of a
continuous shock at which the next state jumps, as in ``where(uniform < 0.1, ...)``. Derivatives see
neither, so the controls must not move either.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from dfp.arrays import Array
from dfp.problem.noise import Shock


@dataclass(frozen=True)
class Jumps:
    """What a search found.

    Attributes:
        regimes: ``[D]``, which coordinates are regimes.
        cells: ``[C, regimes]``, their joint values.
        breaks: The normal scores of each shock's breaks.
        switches: Whether each shock acts only through the side of its breaks that it is on.
    """

    regimes: Array
    cells: Array
    breaks: Sequence[Array] = ()
    switches: Sequence[bool] = ()

    def cell(self, x: Array) -> Array:
        """``[...]``: the nearest to each state."""
        return np.abs(x[..., None, self.regimes] - self.cells).sum(-1).argmin(-1)

    def placed(self, x: Array, cells: Array) -> Array:
        """A copy of the states, in the given ``cells``."""
        x = x.copy()
        x[..., self.regimes] = self.cells[cells]
        return x


def middles(breaks: Array, share: float = 0.5) -> Array:
    """For each piece between the ``breaks``, the score below which lies that ``share`` of it."""
    edges = np.r_[-Shock.widest, breaks, Shock.widest]
    side = np.where(edges[:-1] > 0, -1, 1)  # the upper tail is mirrored, to keep its digits
    below = (1 - share) * ndtr(side * edges[:-1]) + share * ndtr(side * edges[1:])
    return side * ndtri(below)


def piece_odds(breaks: Array) -> Array:
    """The probability of each piece between the ``breaks``."""
    edges = np.r_[-np.inf, breaks, np.inf]
    return np.where(edges[:-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges)))
