"""A rule for the mean over a period's shocks.

Each shock has a rule R_j of its own: all values of a discrete one, and Gauss's nodes for a
continuous one, between any breaks. With D_j = R_j - (the value at its centre), their product is::

    product of R_j = sum over sets S of shocks of (the product of D_j over S, the rest at centre)

If that has too many nodes, only the sets of up to a few shocks are kept (an anchored ANOVA). The
size then grows as a power of their number, and every value of every shock is still visited.
"""

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.problem.noise import DiscreteShock, Shock

NodesAndWeights = tuple[Array, Array]


@dataclass(frozen=True)
class ShockRules:
    """Makes the rule for a ``model``, which may be a ``finer`` one."""

    model: Model
    finer: bool

    # A rule with sets of three or more is this large at most. It allows a product of four shocks.
    most_nodes = 200
    # One with all pairs may be this large, which allows about twenty shocks. Beyond that each shock
    # is varied alone.
    pairs_nodes = 1000
    # Nodes for a continuous shock, in order of preference. They are odd, so as to include a centre.
    counts = (7, 5, 3)
    # A discrete shock with more values than this gets Gauss's nodes, moved to the nearest values.
    listed = 32
    # A finer rule also has this many random sets of the next size, weighted so as to stand for all.
    drawn = 16

    def rule(self, rng: np.random.Generator) -> NodesAndWeights:
        """Shocks ``[Q, M]``, and weights ``[Q]`` that add up to one. Some may be negative."""
        shocks = list(zip(self.model.game.shocks, self.model.jumps.breaks, strict=True))
        for count in self.counts:
            rules = [self._own_rule(shock, breaks, count) for shock, breaks in shocks]
            if whole := math.prod(len(nodes) for nodes, _ in rules) <= self.most_nodes:
                break
        if whole:
            if self.finer:
                rules = [
                    self._own_rule(shock, breaks, count + 1, Shock.tail / 100)
                    for shock, breaks in shocks
                ]
            nodes, weights = (
                np.array(list(itertools.product(*part))) for part in zip(*rules, strict=True)
            )
            return nodes, weights.prod(1)
        centre = self.model.game.shocks.centre
        sizes = [
            np.count_nonzero(nodes != middle)
            for (nodes, _), middle in zip(rules, centre, strict=True)
        ]
        # The nodes of all sets of up to each size: sums of elementary symmetric polynomials.
        by_order = np.cumsum(np.abs(np.poly(sizes)))
        order = max(
            1 + (by_order[:3][-1] <= self.pairs_nodes),
            np.count_nonzero(by_order <= self.most_nodes) - 1,
        )
        indices = range(len(rules))
        sets = [
            (s, 1.0) for size in range(order + 1) for s in itertools.combinations(indices, size)
        ]
        if self.finer and order < len(rules):
            share = math.comb(len(rules), order + 1) / self.drawn
            sets += [
                (tuple(rng.choice(len(rules), order + 1, False)), share) for _ in range(self.drawn)
            ]
        return _combined(rules, centre, sets)

    def _own_rule(
        self, shock: Shock, breaks: Array, count: int, tail: float = Shock.tail
    ) -> NodesAndWeights:
        """A discrete shock with an endless support is cut at the ``tail``."""
        if isinstance(shock, DiscreteShock):
            return self._discrete_rule(*shock.values(tail), count)
        return _continuous_rule(shock, breaks, count // 2 + 1 if len(breaks) else count)

    def _discrete_rule(self, values: Array, masses: Array, count: int) -> NodesAndWeights:
        if len(values) <= self.listed:
            return values, masses
        nearest = np.abs(_gauss(values, masses, count)[0][:, None] - values).argmin(1)
        nodes = np.unique(values[nearest])
        mean = masses @ values
        # The weights give the moments that so many nodes can match.
        few, every = (
            np.vander((v - mean) / (np.ptp(nodes) or 1), len(nodes)) for v in (nodes, values)
        )
        return nodes, np.linalg.solve(few.T, masses @ every)


def _combined(
    rules: list[NodesAndWeights], centre: Array, sets: list[tuple[tuple[int, ...], float]]
) -> NodesAndWeights:
    total: dict[tuple[float, ...], float] = defaultdict(float)
    for members, share in sets:
        differences = ([*zip(*rules[j], strict=True), (centre[j], -1.0)] for j in members)
        for choice in itertools.product(*differences):
            node = centre.copy()
            node[list(members)] = [value for value, _ in choice]
            total[tuple(node)] += share * math.prod(weight for _, weight in choice)
    return np.array(list(total)), np.array(list(total.values()))


def _continuous_rule(shock: Shock, breaks: Array, count: int) -> NodesAndWeights:
    """Gauss's rule on each piece, for polynomials in a bounded shock, and else in its normal score.

    So a lognormal shock gets the usual exponentials of Hermite's nodes.
    """
    parts = []
    fine, widths = np.polynomial.legendre.leggauss(100)
    for low, high in itertools.pairwise(np.r_[-8, breaks, 8]):
        scores = low + (high - low) * (fine + 1) / 2
        points = shock.law.ppf(ndtr(scores)) if shock.bounded else scores
        nodes, weights = _gauss(points, widths * np.exp(-(scores**2) / 2), count)
        nodes = nodes if shock.bounded else shock.law.ppf(ndtr(nodes))
        parts.append((nodes, weights * (ndtr(high) - ndtr(low))))
    nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    central = np.abs(nodes - shock.centre) <= 1e-9 * np.ptp(nodes)
    return np.where(central, shock.centre, nodes), weights


def _gauss(points: Array, masses: Array, count: int) -> NodesAndWeights:
    """For the distribution with ``masses`` at ``points``, by Golub and Welsch's eigenproblem."""
    standard = (points - np.average(points, weights=masses)) / np.ptp(points)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * np.vander(standard, count, True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (points[:, None] * basis))
    return nodes, vectors[0] ** 2
