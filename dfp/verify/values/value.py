"""A feedback policy's cost-to-go, from its gradient.

The value is the integral I of the costate along a line from an anchor, plus a level c. With x' the
next state, the Bellman equation gives the level at each step::

    c = cost(x) + beta (E I'(x') + c') - I(x)

If the costates were exact, every x would give the same c. So it is averaged over states that play
visits, and its spread there measures the error. No line leads from one regime to another, so each
has a level of its own.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Costates
from dfp.policies.fit import from_logs, to_logs


@dataclass(frozen=True)
class Value:
    """The cost-to-go at one step. The line is straight in logarithms where ``signs`` is not zero.

    ``level`` is ``[regimes, n]``. Like players have one costate and one level: those of player 0.
    """

    model: Model
    costates: Costates
    anchor: Array
    signs: Array
    origin: Array
    level: Array

    # On the line from the anchor. They integrate a fit with neurons to far below its misfit.
    legendre_nodes = 12
    # The numbers in one working array.
    chunk_numbers = 2**20

    @classmethod
    def around(cls, model: Model, costates: Costates, states: Array, domain: Domain) -> "Value":
        """With its anchor amid ``states`` ``[P, D]``, and no level yet."""
        copies = model.grid.grouping.copies
        anchor = np.tile(np.median(states.reshape(len(states) * copies, -1), 0), copies)
        logs = any(each.log_in.any() for each in costates.fits)
        signs = domain.signs * ((states - domain.origin) * domain.signs > 0).all(0)
        signs = signs * logs * ~model.jumps.regimes
        level = np.zeros((len(model.jumps.cells), model.players // copies))
        return cls(model, costates, anchor, signs, domain.origin, level)

    @cached_property
    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = np.polynomial.legendre.leggauss(
            1 if self.costates.affine else self.legendre_nodes
        )
        return (nodes + 1) / 2, weights / 2

    @property
    def work(self) -> int:
        """About how many numbers the value at one state takes."""
        neurons = sum(each.neurons for each in self.costates.fits)
        return len(self._rule[0]) * (len(self.costates.fits) * self.model.states + neurons)

    def __call__(self, x: Array) -> Array:
        """``[P, n]``, for the players who have costates."""
        size = max(1, self.chunk_numbers // self.work)
        parts = [self._integral(x[start : start + size]) for start in range(0, len(x), size)]
        return np.concatenate(parts) + self.level[self.model.jumps.cell(x)]

    def _integral(self, x: Array) -> Array:
        start = to_logs(np.where(self.model.jumps.regimes, x, self.anchor), self.signs, self.origin)
        shares, weights = self._rule
        way = to_logs(x, self.signs, self.origin) - start
        points = from_logs(start + shares[:, None, None] * way, self.signs, self.origin)
        tangents = way * np.where(self.signs != 0, points - self.origin, 1)
        return np.einsum("g,gpnd,gpd->pn", weights, self.costates(points), tangents)

    def levels(
        self, step: int, x: Array, a: Array, later: "Value", nodes: Nodes
    ) -> tuple[Array, Array]:
        """By how much each state's Bellman equation would raise the level ``[P, n]``, and the odds
        ``[P, regimes]`` of its next regime."""
        noise, weights = nodes.at(self.model, x)
        following, costs = self.model.advance(step, x, a, noise.swapaxes(0, 1))
        values = later(following.reshape(-1, x.shape[1])).reshape(*following.shape[:2], -1)
        regimes = np.eye(len(self.level))[self.model.jumps.cell(following)]
        ahead, odds = ((weights.T[..., None] * v).sum(0) for v in (values, regimes))
        return costs[:, : ahead.shape[1]] + self.model.beta * ahead - self(x), odds

    def raised(self, change: Array) -> "Value":
        return replace(self, level=self.level + change)

    def values(self, x: Array) -> Array:
        """``[P, N]``."""
        return np.hstack(
            [self(self._swapped(x, i)) for i in range(self.model.grid.grouping.copies)]
        )

    def gradients(self, x: Array) -> Array:
        """``[P, N, D]``."""
        users = range(self.model.grid.grouping.copies)
        return np.hstack([self._swapped(self.costates(self._swapped(x, i)), i) for i in users])

    def _swapped(self, x: Array, user: int) -> Array:
        """With the parts of a policy's first user and another exchanged."""
        order = np.arange(self.model.grid.grouping.copies)
        order[[0, user]] = user, 0
        return self.model.grid.grouping.reordered(x, order[None])
