"""The few players of a crowd who are examined, since examining all would take N^2 work."""

import numpy as np

from dfp.arrays import Array
from dfp.problem.base import BaseGame

MOST = 8
"""On a line, they include both ends and the middle, and leave no gap above a quarter."""


def choose_delegates(game: BaseGame) -> Array:
    """``[N]``: each player's delegate, who is the one that starts nearest to her.

    Like players differ only in where they start. The first delegate starts nearest the mean, and
    each later one furthest from those before her. Two are taken even if all start alike, so that
    a move of one against another is tried.
    """
    starts, drawn = game.x0, game.random_start
    spread = starts.std(0) + (drawn.spread.reshape(starts.shape).mean(0) if drawn else 0)
    if drawn:
        starts, spread = np.hstack([starts, drawn.spread.reshape(starts.shape)]), np.tile(spread, 2)
    starts = (starts - starts.mean(0)) / np.where(spread > 0, spread, 1)
    delegates, distances = np.zeros(len(starts), int), np.full(len(starts), np.inf)
    chosen = int(np.linalg.norm(starts, axis=1).argmin())
    for _ in range(MOST):
        new = np.linalg.norm(starts - starts[chosen], axis=1)
        new[chosen] = -1
        delegates[new < distances], distances = chosen, np.minimum(distances, new)
        chosen = int(distances.argmax())
        if distances[chosen] <= 0 and (distances < 0).sum() > 1:
            break
    return delegates
