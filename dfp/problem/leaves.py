"""Orders points so that neighbours in the order are near in space, by a k-d tree."""

import numpy as np

from dfp.arrays import Array


def in_leaves(points: Array, leaves: int) -> Array:
    """``[P, leaves, n / leaves]``: the rows of ``points`` ``[P, n, d]`` in each leaf.

    Both counts are powers of two. Each node is halved along its widest coordinate, measured against
    that coordinate's spread over all points. A leaf is sorted along its own widest.
    """
    count, size, _ = points.shape
    spread = points.std(1, keepdims=True)
    points = np.nan_to_num(points / np.where(spread > 0, spread, 1)).reshape(count * size, -1)
    order = np.arange(count * size).reshape(count, size)
    while True:
        nodes = points[order]
        widest = nodes.var(1).argmax(1) if points.shape[1] > 1 else 0
        ranks = nodes[np.arange(len(nodes)), :, widest].argsort(1)
        order = np.take_along_axis(order, ranks, 1)
        if len(order) == count * leaves:
            return order.reshape(count, leaves, -1) % size
        order = order.reshape(2 * len(order), -1)
