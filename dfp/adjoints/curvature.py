"""How the players' slopes at a step change with their controls there, as their critics see it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Tensor, Tensors
from dfp.devices.compiled import Compiled, present_device
from dfp.policies.deep import rows_for
from dfp.problem.grid import Grid
from dfp.problem.grouping import Grouping

# With more players than this, only some of each group are examined. All would take N^2 work.
MOST_EXAMINED = 64


def delegates_of(grid: Grid) -> Array:
    """``[N]``: the player who is examined for each."""
    players = np.arange(grid.players)
    if grid.players <= MOST_EXAMINED and not grid.grouping.only_delegates:
        return players
    if grid.shared:
        return grid.grouping.delegates
    for group in np.unique(grid.groups):
        members = np.flatnonzero(np.equal(grid.groups, group))
        for part in np.array_split(members, Grouping.most_delegates):
            players[part] = part[:1]
    return players


@dataclass(frozen=True)
class Curvature:
    """Among the E = n k controls of the examined players."""

    adjoint: AdjointStep
    jit: bool

    # The step of the differences, in units of the control. Single precision resolves it.
    nudge = 0.02

    @cached_property
    def players(self) -> Array:
        return np.unique(delegates_of(self.adjoint.actors.grid)).astype(np.int32)

    @cached_property
    def rows(self) -> int:
        """The states in one call, so that its largest arrays have about a million numbers."""
        numbers = (
            len(self.players)
            * self.adjoint.actors.grid.state_size
            * len(self.adjoint.noise.weights)
        )
        return int(np.clip(2 ** int(np.log2(2**21 / numbers)), 16, 256))

    @cached_property
    def compiled(self) -> Compiled:
        return Compiled(self._slopes, self.jit)

    def critics(self, critics: Tensors) -> Tensors:
        """Those of the examined players."""
        return rows_for(critics, np.array(self.adjoint.actors.inputs.groups)[self.players])

    def _slopes(
        self, actors: Tensors, critics: Tensors, step: Tensor, x: Tensor, a: Tensor, drawn: Tensor
    ) -> Tensor:
        adjoint = self.adjoint
        players = tf.constant(self.players)
        noises = adjoint.noise.nodes(drawn)
        following = adjoint.branches(step, x, a, noises)[0]
        guesses = adjoint.critic.guess(self.critics(critics), actors, players, step, following)
        in_a = adjoint.gradients(actors, step, x, a, noises, players, guesses, missed=0.0)[1]
        return tf.transpose(adjoint.own(in_a, players), [1, 0, 2])

    def matrices(
        self,
        actors: Tensors,
        critics: Tensors,
        step: int,
        x: Array,
        controls: Array,
        rng: np.random.Generator,
    ) -> Array:
        """``[P, E, E]``, at states ``[P, D]`` and ``controls`` ``[P, K]``. A row is one slope's."""
        grid = self.adjoint.actors.grid
        a = grid.by_owner(controls)
        low, high = grid.limits
        units = np.asarray(actors["unit"])[list(self.adjoint.actors.inputs.groups)]
        nudges = np.minimum(self.nudge * units, (high - low) / 2)
        nudges = np.where(a + nudges > high, -nudges, nudges)
        places = np.arange(a[0].size).reshape(a[0].shape)[self.players].ravel()
        chosen = np.r_[-1, places][:, None] == np.arange(a[0].size)
        nudged = a[:, None] + nudges[:, None] * chosen.reshape(-1, *a[0].shape)
        nudged = nudged.reshape(-1, *a[0].shape)
        drawn = rng.standard_normal((len(x), grid.step_noises), np.float32)
        parts = []
        for rows in np.resize(np.arange(len(nudged)), (-(-len(nudged) // self.rows), self.rows)):
            paths = rows // len(chosen)
            point = np.float32(x[paths]), nudged[rows], drawn[paths]
            parts.append(self.compiled(present_device(), actors, critics, np.int32(step), *point))
        slopes = np.concatenate(parts)[: len(nudged)].reshape(len(x), len(chosen), -1).astype(float)
        with np.errstate(all="ignore"):
            found = (slopes[:, 1:] - slopes[:, :1]).mT / nudges.reshape(len(x), 1, -1)[..., places]
        return np.nan_to_num(found, posinf=0, neginf=0)
