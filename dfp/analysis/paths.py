"""Simulated play, in the shapes that the user sees."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dfp.arrays import Array
from dfp.policies.simulation import Trajectories
from dfp.problem.grid import Grid

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Paths:
    """Simulated play. For a `JointGame`, the last two axes of the first two arrays are D and K.

    Attributes:
        states: ``[P, steps + 1, N, d]``.
        controls: ``[P, steps, N, k]``.
        costs: ``[P, N]``.
    """

    states: Array
    controls: Array
    costs: Array
    _grid: Grid = field(repr=False)

    @classmethod
    def _of(cls, grid: Grid, played: Trajectories) -> "Paths":
        states = played.states.reshape(-1, grid.steps + 1, *grid.game.x0.shape)
        return cls(states, grid.user_controls(played.controls), played.costs, grid)

    def to_frame(self) -> "pd.DataFrame":
        """A tidy table with a row per path, step and player. The last step has no control.

        A `JointGame` has a row per path and step, with each entry of ``x`` and ``a`` in a column.
        """
        import pandas as pd

        game = self._grid.game
        rows = np.indices(self.states.shape[:-1]).reshape(self.states.ndim - 1, -1)
        columns = {"path": rows[0], "step": rows[1], "time": self._grid.times[rows[1]]}
        if game.owned:
            columns["player"] = rows[2]
            columns |= {"name": np.array(game.names)[rows[2]]} if game.names else {}
        controls = np.concatenate([self.controls, np.nan * self.controls[:, :1]], 1)
        for label, values in (("state", self.states), ("control", controls)):
            size = values.shape[-1]
            for j in range(size):
                columns[label if size == 1 else f"{label}_{j}"] = values[..., j].ravel()
        return pd.DataFrame(columns)
