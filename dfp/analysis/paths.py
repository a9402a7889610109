"""Simulated play, in the shapes that the user sees."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from dfp.arrays import Array
from dfp.policies.simulation import Trajectories
from dfp.problem.grid import Grid


@dataclass(frozen=True)
class Paths:
    """Simulated play.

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
        return cls(states, played.controls, played.costs, grid)

    def to_frame(self) -> pd.DataFrame:
        """A tidy table with a row per path, step and player. The last step has no control."""
        game = self._grid.game
        path, step, player = np.indices(self.states.shape[:3]).reshape(3, -1)
        columns = {"path": path, "step": step, "time": self._grid.times[step], "player": player}
        if game.names:
            columns["name"] = np.array(game.names)[player]
        controls = np.pad(self.controls, [(0, 0), (0, 1), (0, 0), (0, 0)], constant_values=np.nan)
        for label, values in (("state", self.states), ("control", controls)):
            size = values.shape[-1]
            for j in range(size):
                columns[label if size == 1 else f"{label}_{j}"] = values[..., j].ravel()
        return pd.DataFrame(columns)
