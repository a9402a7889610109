"""Puts the entries of a labelled pandas object in the order of the players' names."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dfp import checks


def labels_of(value: Any) -> tuple[str, ...] | None:
    """The index of a pandas object, if it can serve as names."""
    labels = list(value.index) if hasattr(value, "iloc") else [None]
    usable = all(isinstance(n, str) for n in labels) and len(set(labels)) == len(labels)
    return tuple(map(str, labels)) if usable else None


def aligned(name: str, value: Any, names: Sequence[str] | None) -> Any:
    """``value``, with each axis that is labelled by the ``names`` in their order.

    An axis with none of them is read by position. One with only some of them is refused.
    """
    if not (names and hasattr(value, "iloc")):
        return value
    for axis, index in enumerate(value.axes):
        labels = [label for label in index if isinstance(label, str)]
        if set(labels).isdisjoint(names):
            continue
        if sorted(labels) != sorted(names) or len(index) > len(names):
            expected = f"labelled by each of {list(names)} once, or by none of them"
            raise ValueError(checks.complaint(name, expected, list(index)))
        value = value.take(index.get_indexer(list(names)), axis=axis)
    return value


def names_given(names: Any) -> tuple[str, ...] | None:
    """A caller's ``names``, which must have an order."""
    if names is None:
        return None
    if not np.iterable(names) or isinstance(names, str | set | frozenset):
        raise ValueError(checks.complaint("names", "different names, in a list", names))
    return tuple(map(str, names))


def player_order(x0: Any, names: Any) -> tuple[str, ...] | None:
    """The labels by which other arguments are aligned. It leaves an iterator of names unread."""
    return labels_of(x0) or (names_given(names) if isinstance(names, Collection) else None)


def start_in_order(x0: Any, names: Any) -> Any:
    """``x0`` in the order of the ``names``, if those are its labels. Other names rename them."""
    given = player_order(None, names)
    return aligned("x0", x0, given) if sorted(given or ()) == sorted(labels_of(x0) or ()) else x0


def numbered(name: str, labels: Any, players: int) -> tuple[int, ...]:
    """A number for each player's label, in the order in which the labels first come."""
    expected = f"a bool, or a list with a label for each of the {players} players"
    listed = isinstance(labels, Sequence) or getattr(labels, "ndim", 0) == 1
    if not listed or isinstance(labels, str | bytes):
        raise TypeError(checks.complaint(name, expected, labels))
    if len(labels) != players:
        raise ValueError(checks.complaint(name, expected, labels))
    numbers: dict[Any, int] = {}
    try:
        if any(label != label for label in labels):  # as a missing value is
            raise TypeError
        return tuple(numbers.setdefault(label, len(numbers)) for label in labels)
    except (TypeError, ValueError):
        expected += ", such as a number or a word"
        raise TypeError(checks.complaint(name, expected, labels)) from None
