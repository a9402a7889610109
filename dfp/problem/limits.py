"""Reads a ``(low, high)`` argument, and tells it from SciPy's list with a pair for each entry."""

import reprlib
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array


def limit_arrays(
    name: str, value: Any, shape: tuple[int, ...], align: Callable[[str, Any], Any]
) -> tuple[Array, Array]:
    """Both sides, put in order by ``align`` and broadcast to ``shape``. None means no limit.

    If the last axis has size 1, a flat list has one value for each player.
    """
    _refuse_pairs(name, value)
    try:
        sides = dict(zip((-np.inf, np.inf), value, strict=True))
    except (TypeError, ValueError):
        raise ValueError(checks.complaint(name, "a pair (low, high)", value)) from None
    arrays = (
        checks.array(name, d if s is None else align(name, s), inf=True) for d, s in sides.items()
    )
    by_player = (v[:, None] if v.ndim == 1 and shape[1:] == (1,) else v for v in arrays)
    low, high = (checks.array(name, side, shape, inf=True) for side in by_player)
    return low, high


def _refuse_pairs(name: str, value: Any) -> None:
    """If ``value`` also makes sense as SciPy's pairs: refuse it, or warn if it is likely ours."""
    try:
        pairs = np.array(value, float)  # None becomes NaN
    except (TypeError, ValueError, OverflowError):
        return
    if pairs.ndim != 2 or pairs.shape[1] != 2 or (pairs[:, 0] >= pairs[:, 1]).any():
        return
    lows, highs = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs).T.tolist()
    text = (
        f"`{name}` must be (low, high), with all the lower limits first, and not a pair for each "
        f"entry as in SciPy. Received: {reprlib.repr(value)}. If those are pairs, write "
        f"{name}=({reprlib.repr(lows)}, {reprlib.repr(highs)})."
    )
    if len(pairs) != 2 or np.isnan(pairs).any() or (pairs[0] > pairs[1]).any():
        raise ValueError(text)
    text += (
        f" That is ambiguous here: for low = {pairs[0].tolist()} and high = {pairs[1].tolist()}, "
        f"write a tuple of two lists."
    )
    pinned = pairs[0] == pairs[1]
    tuples = isinstance(value[0], tuple)
    if pinned.all() or (pinned.any() and tuples and isinstance(value, list)):
        raise ValueError(text)
    if (tuples or not isinstance(value, tuple)) and not np.array_equal(pairs, pairs.T):
        warnings.warn(f"{text} It is read that way.", stacklevel=5)
