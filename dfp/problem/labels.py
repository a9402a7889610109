"""Names of players and of coordinates, and labelled pandas objects in the players' order."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from dfp import checks

# The columns that a table of paths has beside those of the states and the controls.
PATH_COLUMNS = ("path", "step", "time", "player", "name")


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


def names_given(names: Any, argument: str = "names") -> tuple[str, ...] | None:
    """A caller's ``names``, which must have an order."""
    if names is None:
        return None
    if not np.iterable(names) or isinstance(names, str | bytes | set | frozenset):
        raise ValueError(checks.complaint(argument, "different names, in a list", names))
    return tuple(map(str, names))


def coordinate_names(
    argument: str, names: Any, size: int, others: Sequence[str] | None = None
) -> tuple[str, ...] | None:
    """A caller's ``names`` for ``size`` coordinates. Each heads a column, as the ``others`` do."""
    found = names_given([names] if isinstance(names, str) and size == 1 else names, argument)
    if found is None:
        return None
    if not len(found) == len(set(found)) == size:
        expected = f"{size} different names, one for each coordinate"
        raise ValueError(checks.complaint(argument, expected, list(found)))
    if taken := [name for name in found if name in (*PATH_COLUMNS, *(others or ()))]:
        expected = f"without {taken[0]!r}, which heads another column in a table of paths"
        raise ValueError(checks.complaint(argument, expected, list(found)))
    return found


def column_names(names: tuple[str, ...] | None, word: str, size: int) -> tuple[str, ...]:
    """The columns of ``size`` coordinates in a table of paths: their ``names``, if given."""
    return names or tuple(word if size == 1 else f"{word}_{j}" for j in range(size))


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
