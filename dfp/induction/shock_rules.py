"""A rule for the mean over a period's shocks.

Each shock has a rule R_j of its own, from `gauss.py`. With D_j = R_j - (the value at its centre),
their product is::

    product of R_j = sum over sets S of shocks of (the product of D_j over S, the rest at centre)

If that has too many nodes, only the sets of up to a few shocks are kept (an anchored ANOVA). The
size then grows as a power of their number, and every value of every shock is still visited.

A Markov chain's odds depend on the state. So it counts as one node here, and `Nodes.at` adds its
values to each of the others.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfp.core.jumps import middles, piece_odds
from dfp.core.model import Model
from dfp.induction.gauss import NodesAndWeights, continuous_rule, discrete_rule
from dfp.problem.chains import ChainShock
from dfp.problem.noise import DiscreteShock, Shock


@dataclass(frozen=True)
class ShockRules:
    """Makes the rule for a ``model``, which may be a ``finer`` one.

    A ``small`` rule is for work whose error is corrected in another way.
    """

    model: Model
    finer: bool
    small: bool = False

    # A rule with sets of three or more is this large at most. It allows a product of four shocks.
    most_nodes = 200
    # A small product has at most this many, if that leaves each shock its fewest.
    small_nodes = 32
    # One with all pairs may be this large, which allows about twenty shocks. Beyond that each shock
    # is varied alone.
    pairs_nodes = 1000
    # Nodes for a continuous shock, in order of preference. They are odd, so as to include a centre.
    counts = (7, 5, 3)
    # A finer rule that is not small also has this many random sets of the next size, weighted so as
    # to stand for all.
    drawn = 16

    @cached_property
    def _count(self) -> int:
        """The most nodes of a continuous shock with which the product is small enough, or zero."""
        columns = range(len(self.model.game.shocks))
        sizes = {n: math.prod(len(self._own_rule(j, n)[0]) for j in columns) for n in self.counts}
        most = self.most_nodes
        if self.small:
            most = min(most, max(self.small_nodes, sizes[self.counts[-1]]))
        return next((n for n, size in sizes.items() if size <= most), 0)

    @cached_property
    def own_rules(self) -> list[NodesAndWeights]:
        """Those of each shock. They are finer only if their whole product is taken."""
        columns = range(len(self.model.game.shocks))
        if self.finer and self._count:
            return [self._own_rule(j, self._count + 1, Shock.tail / 100) for j in columns]
        return [self._own_rule(j, self._count or self.counts[-1]) for j in columns]

    @cached_property
    def order(self) -> int:
        """The most shocks that vary together. It is all of them if their product is taken."""
        if self._count:
            return len(self.own_rules)
        sizes = [
            np.count_nonzero(nodes != middle)
            for (nodes, _), middle in zip(
                self.own_rules, self.model.game.shocks.centre, strict=True
            )
        ]
        # The nodes of all sets of up to each size: sums of elementary symmetric polynomials.
        by_order = np.cumsum(np.abs(np.poly(sizes)))
        return max(
            1 + int(by_order[:3][-1] <= self.pairs_nodes),
            int(np.count_nonzero(by_order <= self.most_nodes)) - 1,
        )

    def rule(self, rng: np.random.Generator) -> NodesAndWeights:
        """Shocks ``[Q, M]``, and weights ``[Q]`` that add up to one. Some may be negative."""
        rules = self.own_rules
        if self._count:
            nodes, weights = (
                np.array(list(itertools.product(*part))) for part in zip(*rules, strict=True)
            )
            return nodes, weights.prod(1)
        sets = [
            (members, 1.0)
            for size in range(self.order + 1)
            for members in itertools.combinations(range(len(rules)), size)
        ]
        if self.finer and not self.small and self.order < len(rules):
            share = math.comb(len(rules), self.order + 1) / self.drawn
            sets += [
                (tuple(rng.choice(len(rules), self.order + 1, False)), share)
                for _ in range(self.drawn)
            ]
        return self.combined(sets)

    def combined(self, sets: list[tuple[tuple[int, ...], float]]) -> NodesAndWeights:
        """The sum over ``sets`` of a share times the product of D_j over the set's members."""
        rules = self.own_rules
        centre = self.model.game.shocks.centre
        total: dict[tuple[float, ...], float] = defaultdict(float)
        for members, share in sets:
            differences = ([*zip(*rules[j], strict=True), (centre[j], -1.0)] for j in members)
            for choice in itertools.product(*differences):
                node = centre.copy()
                node[list(members)] = [value for value, _ in choice]
                total[tuple(node)] += share * math.prod(weight for _, weight in choice)
        return np.array(list(total)), np.array(list(total.values()))

    def _own_rule(self, column: int, count: int, tail: float = Shock.tail) -> NodesAndWeights:
        """That of one shock. A discrete one with an endless support is cut at the ``tail``."""
        shock = list(self.model.game.shocks)[column]
        breaks = self.model.jumps.breaks[column]
        if isinstance(shock, ChainShock):
            return np.array([shock.centre]), np.ones(1)
        if isinstance(shock, DiscreteShock):
            return discrete_rule(shock, tuple(breaks), count, tail)
        if self.model.jumps.switches[column]:
            return shock.at(middles(breaks)), piece_odds(breaks)
        return continuous_rule(shock, tuple(breaks), count)
