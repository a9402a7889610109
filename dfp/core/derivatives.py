"""Reverse-mode derivatives of a graph on rows, in as few operations as will do.

Tracing a derivative takes longer than using it, in a small game. `tf.gradients` would also
differentiate in every constant, and, not knowing the number of rows, undo a possible broadcast
after every sum and product. The marks that prevent both are those of TensorFlow's own tapes and
custom gradients. If it ignored them, the graph would only be longer.
"""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from dfp.arrays import Tensor
from dfp.problem.functions import ancestors, descendants

GradientRule = Callable[[Tensor, Tensor, Tensor], Tensor]
# From the gradient g in an operation's result to that in x, and to that in y.
RULES: dict[str, tuple[GradientRule, GradientRule]] = {
    "AddV2": (lambda g, x, y: g, lambda g, x, y: g),
    "Sub": (lambda g, x, y: g, lambda g, x, y: -g),
    "Mul": (lambda g, x, y: g * y, lambda g, x, y: x * g),
    "RealDiv": (lambda g, x, y: g / y, lambda g, x, y: g * (-x / y / y)),
}


def pull_back(value: Tensor, sources: list[Tensor], seed: Tensor) -> list[Tensor]:
    """The gradients of ``seed . value``. Each row of the value must read only its own row."""
    varying = set[Any]().union(*(descendants(source.op) for source in sources))
    for op in varying & ancestors(value):
        if op.type in (*RULES, "Pow"):  # on a loop, this mark would spoil second derivatives
            op.skip_input_indices = [i for i, v in enumerate(op.inputs) if v.op not in varying]
        if op.type in RULES:
            plain = all(_same_rows(v, op.outputs[0]) for v in op.inputs if v.op in varying)
            op._gradient_function = _without_broadcast if plain else None
    found = tf.gradients(value, sources, seed, unconnected_gradients="zero")
    pairs = zip(found, sources, strict=True)
    return [tf.ensure_shape(tf.convert_to_tensor(each), source.shape) for each, source in pairs]


def _same_rows(operand: Tensor, result: Tensor) -> bool:
    """Whether both have one row for each point, of the same known shape."""
    if not (operand.dtype.is_floating and operand.shape.rank and result.shape.rank):
        return False
    return list(operand.shape) == list(result.shape) and result.shape[1:].is_fully_defined()


def _without_broadcast(op: Any, gradient: Tensor) -> list[Tensor | None]:
    gradient = tf.convert_to_tensor(gradient)
    rules = enumerate(RULES[op.type])
    return [None if i in op.skip_input_indices else rule(gradient, *op.inputs) for i, rule in rules]
