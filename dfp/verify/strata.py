"""What a rule's nodes miss of the mean over a period's shocks, from stratified draws.

For one shock at each point, and with the others as they were drawn there::

    mean over a draw from each stratum  -  sum over the shock's own nodes

is an unbiased estimate of what those nodes miss. The strata reach far into the tails. A shock
with a node at each of its values, as a Markov chain has, needs none.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from dfp.arrays import Array
from dfp.core.jumps import middles, piece_odds
from dfp.core.model import Model
from dfp.induction.functions import Costates
from dfp.induction.shock_rules import ShockRules
from dfp.induction.shocked_game import summed, with_shocks
from dfp.problem.chains import ChainShock
from dfp.problem.noise import DiscreteShock, Shock


@dataclass(frozen=True)
class Strata:
    """Those of the shocks of a ``model``, whose stage games have the finer ``rules``."""

    model: Model
    rules: ShockRules
    rng: np.random.Generator

    # The normal scores that bound the strata, beside a shock's own breaks.
    edges = np.r_[0, np.outer([1, -1], [0.4, 0.8, 1.3, 1.9, 2.6, 3.5, 4.5, 5.5]).ravel()]
    # Pairs of opposite draws that are kept for each stratum, since quantiles can be slow to find.
    pairs = 128
    # Strata that are halved because the shock moves most in them, as across a gap in a histogram.
    halvings = 8

    @cached_property
    def _tables(self) -> list[tuple[int, Array, Array]]:
        """For each shock, its column, and rows of values and their weights, both ``[pairs, Q]``."""
        tables = []
        for column, (shock, (nodes, weights)) in enumerate(
            zip(self.model.game.shocks, self.rules.own_rules, strict=True)
        ):
            if isinstance(shock, ChainShock) or _lists_all(shock, nodes):
                continue
            edges = np.r_[self.edges, self.model.jumps.breaks[column]]
            if isinstance(shock, DiscreteShock) and len(shock.table[0]) <= shock.few:
                edges = np.r_[edges, ndtri(np.cumsum(shock.table[1][:-1]))]
            edges = self._refined(shock, np.unique(edges[np.abs(edges) < shock.widest]))
            shares = (np.arange(self.pairs) + self.rng.random(self.pairs)) / (2 * self.pairs)
            scores = np.array([np.r_[middles(edges, u), middles(edges, 1 - u)] for u in shares])
            values = shock.at(scores)
            odds = _balanced(values, np.tile(piece_odds(edges) / 2, 2))
            own = np.tile([[nodes], [-weights]], (1, self.pairs, 1))
            tables.append((column, np.hstack([values, own[0]]), np.hstack([odds, own[1]])))
        return tables

    def _refined(self, shock: Shock, edges: Array) -> Array:
        for _ in range(self.halvings):
            low, middle, high = shock.at(np.array([middles(edges, u) for u in (0.02, 0.5, 0.98)]))
            # Opposite draws cancel whatever is straight.
            bends = piece_odds(edges) * np.abs(low + high - 2 * middle)
            edges = np.unique(np.r_[edges, middles(edges)[bends.argmax()]])
        return edges

    def missed(self, step: int, z: Array, drawn: Array, later: Costates) -> Array:
        """``[P, n, D + K]``: of the Hamiltonians' gradients at ``z``, with the shocks ``drawn``."""
        count = len(self._tables)
        if not count:
            return np.zeros(1)
        order = self.rng.permutation(len(z))
        parts = []
        for turn, (column, values, weights) in enumerate(self._tables[: len(z)]):
            rows = order[turn::count]
            chosen = self.rng.choice(len(values), len(rows))
            shocks = drawn[rows, None].repeat(values.shape[1], 1).astype(float)
            shocks[..., column] = values[chosen]
            points = with_shocks(z[rows], shocks)
            parts.append(summed(self.model, step, points, weights[chosen], later)[0])
        places = np.concatenate([order[turn::count] for turn in range(count)])
        return count * np.nan_to_num(np.concatenate(parts)[np.argsort(places)], posinf=0, neginf=0)


def _lists_all(shock: Shock, nodes: Array) -> bool:
    return isinstance(shock, DiscreteShock) and shock.bounded and len(shock.table[0]) == len(nodes)


def _balanced(values: Array, odds: Array, degree: int = 3) -> Array:
    """The ``odds`` for each row of ``values``, moved so that all rows have the same moments.

    The smooth part of a function then gets no noise from the choice of a row.
    """
    middle = np.median(values)
    powers = ((values - middle) / (np.abs(values - middle) @ odds).mean().clip(1e-300))[..., None]
    powers = powers ** np.arange(degree + 1)
    moments = odds @ powers
    weighted = odds[:, None] * powers
    excess = (moments - moments.mean(0))[..., None]
    return odds - (weighted @ np.linalg.pinv(powers.mT @ weighted, 1e-10) @ excess)[..., 0]
