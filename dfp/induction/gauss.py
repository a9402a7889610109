"""A rule for the mean over one shock: Gauss's nodes on each piece between its breaks.

They are exact for polynomials in a bounded or discrete shock, and else in its normal score. So a
lognormal shock gets the usual exponentials of Hermite's nodes.
"""

import itertools
from functools import lru_cache

import numpy as np

from dfp.arrays import Array
from dfp.core.jumps import piece_odds
from dfp.problem.noise import DiscreteShock, Shock

NodesAndWeights = tuple[Array, Array]


@lru_cache(256)
def discrete_rule(
    shock: DiscreteShock, breaks: tuple[float, ...], count: int, tail: float
) -> NodesAndWeights:
    """A piece with few values has them all. Any other has ``count`` of them."""
    lasts = shock.at(np.array(breaks))
    values, masses = shock.values(tail, singled=np.r_[lasts, shock.at(np.array(breaks) + 1e-9)])
    piece = np.searchsorted(lasts + 1e-9 * np.abs(lasts), values)
    few = shock.few // min(1 + len(breaks), shock.few // count)
    parts = [(values[piece == j], masses[piece == j]) for j in np.unique(piece)]
    return _joined([part if len(part[0]) <= few else _on_values(*part, count) for part in parts])


def _on_values(values: Array, masses: Array, count: int) -> NodesAndWeights:
    """Gauss's nodes, moved to the nearest values, with the moments that so many can match."""
    nearest = np.abs(_gauss(values, masses, count)[0][:, None] - values).argmin(1)
    nodes = np.unique(values[nearest])
    mean = np.average(values, weights=masses)
    few, every = (np.vander((v - mean) / (np.ptp(nodes) or 1), len(nodes)) for v in (nodes, values))
    return nodes, np.linalg.solve(few.T, masses @ every)


@lru_cache(256)
def continuous_rule(shock: Shock, breaks: tuple[float, ...], count: int) -> NodesAndWeights:
    """With ``count`` nodes if there is one piece, and else about half as many on each."""
    edges = _edges(shock, breaks)
    count = count if len(edges) == 2 else count // 2 + 1
    nodes, weights = _joined([_piece(shock, *ends, count) for ends in itertools.pairwise(edges)])
    central = np.abs(nodes - shock.centre) <= 1e-9 * np.ptp(nodes)
    return np.where(central, shock.centre, nodes), weights


@lru_cache(256)
def _edges(
    shock: Shock,
    breaks: tuple[float, ...],
    # The share of the deviation, and of the variance, by which one piece's nodes may miss.
    tolerance: float = 5e-4,
    # The most pieces that are halved. Tails without a variance would never be done.
    most_halvings: int = 12,
) -> tuple[float, ...]:
    """The scores that bound the pieces: the ``breaks``, and more where the law itself has a narrow
    or a rare part, as a mixture or a histogram may. The worst piece is halved each time."""
    edges = [-shock.widest, *breaks, shock.widest]
    for _ in range(most_halvings):
        pieces = list(itertools.pairwise(edges))
        fine = [_fine(shock, low, high) for low, high in pieces]
        values, masses = _joined(fine)
        mean = masses @ values
        deviation = np.sqrt(masses @ (values - mean) ** 2)
        rules = (_piece(shock, *ends, 7 if len(pieces) == 1 else 4) for ends in pieces)
        coarse, exact = (
            np.array(
                [weights @ np.vander((nodes - mean) / deviation, 3) for nodes, weights in each]
            )
            for each in (rules, fine)
        )
        misses = np.abs(coarse - exact).max(1)
        if not misses.max() > tolerance:
            break
        worst = int(misses.argmax())
        edges.insert(worst + 1, sum(pieces[worst]) / 2)
    return tuple(edges)


@lru_cache(1024)
def _fine(shock: Shock, low: float, high: float, parts: int = 3) -> NodesAndWeights:
    """Many values between two scores, with their probabilities."""
    scores, masses = _scores(np.linspace(low, high, parts + 1))
    return shock.at(scores), masses


def _scores(edges: Array) -> NodesAndWeights:
    """A fine rule for a standard normal variable, between each pair of ``edges``."""
    places, widths = np.polynomial.legendre.leggauss(100)
    scores = edges[:-1, None] + np.diff(edges)[:, None] * (places + 1) / 2
    masses = widths * np.exp(-(scores**2) / 2)
    masses *= (piece_odds(edges)[1:-1] / masses.sum(1))[:, None]
    return scores.ravel(), masses.ravel()


@lru_cache(1024)
def _piece(shock: Shock, low: float, high: float, count: int) -> NodesAndWeights:
    if shock.bounded:
        return _gauss(*_fine(shock, low, high, parts=1), count)
    scores, weights = _gauss(*_scores(np.array([low, high])), count)
    return shock.at(scores), weights


def _gauss(points: Array, masses: Array, count: int) -> NodesAndWeights:
    """For the ``masses`` at ``points``, by Golub and Welsch's eigenproblem."""
    standard = (points - np.average(points, weights=masses)) / (np.ptp(points) or 1)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * np.vander(standard, count, True))[0]
    nodes, vectors = np.linalg.eigh(basis.T @ (points[:, None] * basis))
    return nodes, masses.sum() * vectors[0] ** 2


def _joined(parts: list[NodesAndWeights]) -> NodesAndWeights:
    nodes, weights = map(np.concatenate, zip(*parts, strict=True))
    return nodes, weights
