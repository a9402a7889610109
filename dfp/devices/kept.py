"""Graphs that are kept for later solves of the same game, which then need not trace them again."""

import hashlib
from collections.abc import Hashable
from typing import Any

# The functions whose graphs are kept: those of the last few games.
FUNCTIONS = 32
_GRAPHS: dict[Hashable, dict[Any, Any]] = {}


def identity(traced: Any) -> bytes | None:
    """A hash of all that a traced function computes, or None if it reads something outside it."""
    if traced.captured_inputs or any("PyFunc" in op.type for op in traced.graph.get_operations()):
        return None
    return hashlib.sha256(
        traced.graph.as_graph_def().SerializeToString(deterministic=True)
    ).digest()


def kept_graphs(key: Hashable | None) -> dict[Any, Any]:
    """The dict that all functions with this ``key`` share. Without a key it is a new one."""
    if key is None:
        return {}
    graphs = _GRAPHS[key] = _GRAPHS.pop(key, {})
    for oldest in list(_GRAPHS)[:-FUNCTIONS]:
        _GRAPHS.pop(oldest, None)
    return graphs
