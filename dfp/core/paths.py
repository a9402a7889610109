"""Play along some paths: as the solvers hold it, and in the shapes that the user sees."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from dfp.arrays import Array
from dfp.problem.grid import Grid
from dfp.problem.labels import column_names

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Paths:
    """``states`` ``[steps + 1, P, D]``, ``controls`` ``[steps, P, K]`` and ``costs`` ``[P, N]``.

    ``inside`` ``[P]`` says which paths are finite and keep to any domain that was given.
    """

    states: Array
    controls: Array
    costs: Array
    inside: Array

    # A path on which the state grows by this factor is taken to run away, and is of no use to
    # linearise about or to sample from.
    runaway = 1e3
    # In single precision, the moves of a state that is this many times as large keep four digits.
    large_level = 300

    @classmethod
    def of(cls, states: Array, controls: Array, costs: Array) -> "Paths":
        return cls(states, controls, costs, np.isfinite(costs).all(1))

    @classmethod
    def joined(cls, parts: Sequence["Paths"]) -> "Paths":
        if len(parts) == 1:
            return parts[0]
        return cls.of(
            states=np.concatenate([part.states for part in parts], 1),
            controls=np.concatenate([part.controls for part in parts], 1),
            costs=np.concatenate([part.costs for part in parts]),
        )

    @property
    def moderate(self) -> Array:
        """``[P]``: which of the paths inside do not run away from the typical one."""
        sizes = np.where(self.inside, np.abs(self.states).max((0, 2)), np.inf)
        return self.inside & (sizes <= self.runaway * np.quantile(sizes, 0.25, method="lower"))

    def needs_double(self, or_still: bool) -> bool:
        """Whether a coordinate is so large beside its moves that single precision blurs them.

        That can hide them altogether, so a coordinate that stands still may count too.
        """
        states = self.states[:, self.inside]
        sizes = np.abs(states).max((0, 1), initial=0)
        moves = np.abs(states - states[0]).max((0, 1), initial=0)
        return bool(((sizes > self.large_level * moves) & (or_still | (moves > 0))).any())

    def on(self, rows: slice | Array) -> "Paths":
        """Only those paths."""
        return Paths(
            self.states[:, rows], self.controls[:, rows], self.costs[rows], self.inside[rows]
        )

    def sizes(self, owner: Array, controls: Array | None = None) -> Array:
        """``[N]``: the root mean square of each player's ``controls``, by default those played."""
        values = (self.controls if controls is None else controls)[:, self.inside]
        squares = np.square(values).sum((0, 1)) / max(1, values[..., 0].size)
        return np.sqrt(np.bincount(owner, squares) / np.bincount(owner))

    def cost_moments(self) -> tuple[Array, Array]:
        """The mean of the costs on the paths inside, and their deviation. Both are ``[N]``."""
        costs = self.costs[self.inside] if self.inside.any() else np.zeros(self.costs[:1].shape)
        return costs.mean(0), costs.std(0)


@dataclass(frozen=True)
class Simulation:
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
    def _of(cls, grid: Grid, played: Paths) -> "Simulation":
        states = played.states.swapaxes(0, 1).reshape(-1, grid.steps + 1, *grid.game.x0.shape)
        controls = grid.user_play(played.controls)
        return cls(np.ascontiguousarray(states), np.ascontiguousarray(controls), played.costs, grid)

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
        for names, word, values in (
            (game.state_names, "state", self.states),
            (game.control_names, "control", controls),
        ):
            for j, name in enumerate(column_names(names, word, values.shape[-1])):
                columns[name] = values[..., j].ravel()
        return pd.DataFrame(columns)
