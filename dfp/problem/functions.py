"""A game's functions as the solvers call them, and the graphs that they trace to."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Tensor
from dfp.devices.compiled import TRACING
from dfp.problem.base import DATA, BaseGame, Coefficient
from dfp.problem.promotion import call

# Stands for an entry of minus infinity in a constraint. Single precision holds its square.
SLACKEST = 1e15
# Operations that read only the shape of their input.
SHAPE_READERS = ("Shape", "Size", "ZerosLike", "OnesLike")


def as_given(game: BaseGame) -> dict[str, Coefficient]:
    """The game's functions by name, each taking ``(t, x, a)``. Constants are left out.

    A transition meets other examples of the shocks on each path. Moving bounds return the lower
    and the upper ones side by side.
    """
    found: dict[str, Any] = {"drift": game.drift}
    if game.transition:
        found = {"transition": partial(_on_examples, game)}
    found |= {name: weight for name, weight, _ in game.volatilities()}
    for name in ("running_cost", "terminal_cost", "constraints", "terminal_constraints"):
        given = found[name] = getattr(game, name)
        if given and is_terminal(name):
            found[name] = lambda t, x, a, given=given: given(x)
    found["bounds"] = game.moving_bounds and partial(_both_bounds, game)
    return {name: partial(call, function) for name, function in found.items() if callable(function)}


def is_terminal(name: str) -> bool:
    return name.startswith("terminal")


def _on_examples(game: BaseGame, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    assert game.transition is not None
    examples = tf.constant(game.shocks.examples, x.dtype)
    shocks = tf.gather(examples, tf.range(tf.shape(x)[0]) % examples.shape[0])
    return game.transition(t, x, a, tf.ensure_shape(shocks, [x.shape[0], len(game.shocks)]))


def _both_bounds(game: BaseGame, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
    assert game.moving_bounds is not None
    pair = game.moving_bounds(t, x)
    sides = []
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError(f"it must return a pair (low, high). Received: {type(pair).__name__}")
    for none, side in zip((-np.inf, np.inf), pair, strict=True):
        side = side if tf.is_tensor(side) else np.asarray(none if side is None else side, float)
        if tf.is_tensor(side) and len(side.shape) not in (0, len(a.shape)):
            raise ValueError(f"each side must have the shape of a. Received: {list(side.shape)}")
        side = side[:, None] if side.ndim == 1 and game.control_shape[1:] == (1,) else side
        sides.append(tf.ensure_shape(tf.zeros_like(a) + tf.cast(side, a.dtype), a.shape))
    return tf.concat(sides, -1)


def functions(game: BaseGame) -> dict[str, Coefficient]:
    """The same, with a number, or one cost for all players, spread to the full shape."""
    return {name: partial(_in_full, game, name, each) for name, each in as_given(game).items()}


def _in_full(
    game: BaseGame, name: str, function: Coefficient, t: Tensor, x: Tensor, a: Tensor
) -> Tensor:
    value = function(t, x, a)
    is_cost = name.endswith("cost")
    if name.endswith("constraints"):
        value = tf.where(value < -SLACKEST, tf.cast(-SLACKEST, value.dtype), value)
        return value[:, None] if value.shape.rank == 1 else value
    if value.shape.rank not in (0, int(is_cost)):
        return value
    zeros = tf.zeros_like(x, value.dtype)
    if is_cost:
        paths = tf.reshape(zeros, [-1, game.x0.size])[:, :1]
        return paths + tf.reshape(value, [-1, 1]) + np.zeros(game.players)
    if name in ("drift", "transition") or game.owned:
        return zeros + value
    return zeros[..., None] + value * np.eye(game.x0.size)


def probe_paths(game: BaseGame, steps: int) -> int:
    """A number of paths unlike every other size, so that no wrong axis fits by chance."""
    sizes = (*game.x0.shape, *game.control_shape, *game.noise_shape, game.players, steps)
    return next(count for count in (7, 11, 13, 17, 19, 23, 29, 31) if count not in sizes)


def trace(
    game: BaseGame,
    function: Callable[..., Any],
    paths: int,
    dtype: Any = tf.float32,
    **options: Any,
) -> Any:
    """The concrete function of ``(t, x, a)``."""
    shapes = (), (paths, *game.x0.shape), (paths, *game.control_shape)
    with TRACING:
        traced = tf.function(lambda t, x, a: function(t, x, a), autograph=False, **options)
        return traced.get_concrete_function(*(tf.TensorSpec(shape, dtype) for shape in shapes))


def reachable(start: Any, neighbours: Callable[[Any], Iterator[Any]]) -> set[Any]:
    """All that ``neighbours`` leads to from ``start``."""
    seen = {start}
    queue = [start]
    while queue:
        new = set(neighbours(queue.pop())) - seen
        seen |= new
        queue += new
    return seen


def descendants(op: Any) -> set[Any]:
    """The operations that are computed from it."""
    return reachable(op, lambda op: (each for out in op.outputs for each in out.consumers()))


def ancestors(tensor: Tensor, ends: tuple[str, ...] = ()) -> set[Any]:
    """The operations that it is computed by. Those of the types ``ends`` lead no further."""
    return reachable(tensor.op, lambda op: (each.op for each in op.inputs if op.type not in ends))


def digests(game: BaseGame, graphs: dict[str, Any]) -> dict[str, bytes]:
    """A hash of each of the game's data, and of the operations and numbers in each graph.

    It changes with anything that a function closes over, but holds only within one process.
    """
    parts = {name: [np.asarray(getattr(game, name) or 0).tobytes()] for name in DATA[1:]}
    parts["shocks"] = [np.array(shock.describe()).tobytes() for shock in game.shocks]
    parts["x0"] = [game.x0.tobytes()]
    parts |= {n: [np.asarray(v).tobytes()] for n, v, _ in game.volatilities() if not callable(v)}
    for name, traced in graphs.items():
        definition = traced.graph.as_graph_def()
        bodies = [definition.node, *(inner.node_def for inner in definition.library.function)]
        parts[name] = sorted(b"".join(map(_content, nodes)) for nodes in bodies)
        captured = [each for each in traced.captured_inputs if each.dtype != tf.resource]
        parts[name] += [each.numpy().tobytes() for each in (*captured, *traced.variables)]
    return {name: hashlib.sha256(b"".join(each)).digest() for name, each in parts.items()}


def contents(traced: Any) -> set[bytes]:
    """The kinds of operation in a graph, and its numbers."""
    return set(map(_content, traced.graph.as_graph_def().node))


def _content(node: Any) -> bytes:
    value = node.attr["value"].SerializeToString() if node.op == "Const" else b""
    return node.op.encode() + value
