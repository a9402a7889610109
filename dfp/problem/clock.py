"""The value of t that the game's functions receive at each step, in every solver.

It is k T / steps, correctly rounded. A function may truncate a multiple of t to pick a row of a
table, or compare t with a time on the grid. Rounding then decides the result, and may do so
differently in single precision, in double precision and under XLA. At a step where it would, t is
moved by the least number of roundings that gives the intended result in all three.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.devices.compiled import tune_xla
from dfp.problem.base import BaseGame, Coefficient
from dfp.problem.functions import as_given, descendants, trace

TRUNCATIONS = ("Cast", "Floor", "Ceil", "FloorDiv", "FloorMod")
COMPARISONS = ("Less", "LessEqual", "Greater", "GreaterEqual", "Equal", "UpperBound", "LowerBound")
EPSILON = float(np.finfo(np.float32).eps)
# The relative moves of t that are tried, in units of `EPSILON`.
SHIFTS = (0, 1, -1, 2, -2, 4, -4)

# An operation's type, its inputs and its result.
Decision = tuple[str, list[Array], Array]


def settled_times(game: BaseGame, graphs: dict[str, Any], times: Array, jit: bool) -> Array:
    """``times``, moved where rounding would decide for a function that has one of ``graphs``.

    XLA is asked only with ``jit``.
    """
    readers = {
        name: _readers(game, as_given(game)[name], traced.inputs[1].shape[0], jit)
        for name, traced in graphs.items()
        if _decisions(traced.graph)
    }
    times = times.copy()
    for step, exact in enumerate(times[:-1] if readers else ()):
        intended = {name: each[0](exact) for name, each in readers.items()}
        for shift in SHIFTS:
            t = times[step] = exact * (1 + shift * EPSILON)
            wrong = [
                name
                for name, each in readers.items()
                if not all(_as_intended(read(t), intended[name], len(times)) for read in each)
            ]
            if not wrong:
                break
        else:
            raise ValueError(
                f"`{wrong[0]}` must not leave to rounding which side of t = {exact:g} a step is "
                "on. For data that vary in time, use dfp.piecewise(values, dt)."
            )
    return times


def _decisions(graph: Any) -> list[Any]:
    """The operations that truncate or compare something that depends on t alone."""

    operations = graph.get_operations()
    t, x, a = map(descendants, operations[:3])  # the arguments come first
    return [
        op
        for op in operations
        if op.type in (*TRUNCATIONS, *COMPARISONS)
        and op in t - x - a
        and op.inputs[0].dtype.is_floating
        and (op.type != "Cast" or op.outputs[0].dtype.is_integer)
    ]


def _readers(
    game: BaseGame, function: Coefficient, paths: int, jit: bool
) -> list[Callable[[float], Any]]:
    """From t to the function's decisions: in single precision, in double, and under XLA."""

    def reader(dtype: Any, **options: Any) -> Callable[[float], list[Decision]]:
        kinds: list[str] = []

        def decide(t: Tensor, x: Tensor, a: Tensor) -> list[Any]:
            function(t, x, a)
            found = _decisions(t.graph)
            kinds[:] = (op.type for op in found)
            return [(list(op.inputs), op.outputs[0]) for op in found]

        traced = trace(game, decide, paths, dtype, **options)
        zeros = [tf.zeros(each.shape, dtype) for each in traced.inputs[1:3]]

        def read(t: float) -> list[Decision]:
            found = tf.nest.map_structure(np.asarray, traced(tf.constant(t, dtype), *zeros))
            return [(kind, ins, out) for kind, (ins, out) in zip(kinds, found, strict=True)]

        read(0.0)
        return read

    found = [reader(tf.float32)]
    for dtype, compiled in [(tf.float64, False)] + [(tf.float32, True)] * jit:
        with contextlib.suppress(tf.errors.OpError):  # then no solver can call it that way
            if compiled:
                tune_xla()
            found.append(reader(dtype, jit_compile=compiled))
    return found


def _as_intended(found: list[Decision], single: list[Decision], steps: int) -> bool:
    """Whether comparisons come out as in ``single`` precision at the exact t, and each number that
    is whole but for rounding is truncated to itself."""
    compared = (
        [result for kind, _, result in each if kind in COMPARISONS] for each in (found, single)
    )
    if not all(map(np.array_equal, *compared)):
        return False
    for kind, (value, *divisor), result in (each for each in found if each[0] in TRUNCATIONS):
        ratio = value / divisor[0] if divisor else value
        whole = np.round(ratio)
        result = np.round((value - result) / divisor[0]) if kind == "FloorMod" else result
        rounding = 2 * max(SHIFTS) * EPSILON * np.maximum(np.abs(whole), steps)
        if ((np.abs(ratio - whole) <= rounding) & (result != whole)).any():
            return False
    return True
