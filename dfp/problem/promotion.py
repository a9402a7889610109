"""Lets the user's functions mix tensors of different dtypes.

``keras.ops`` keeps a NumPy constant's dtype, so ``ops.matmul(A, x)`` can be float64. TensorFlow's
operators then refuse to add a float32 tensor to it. Its own switch for that is global and changes
other results too. So a function that fails is tried again with operators that cast to the
type of its arguments, in the calling thread alone and only while it runs.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dfp.arrays import Tensor

ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
OPERATORS = [f"__{side}{name}__" for name in ARITHMETIC for side in ("", "r")]
OPERATORS += [f"__{name}__" for name in ("lt", "le", "gt", "ge")]
_PATCHING = threading.RLock()


def call(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """The function's value, in the dtype of its last argument."""
    import tensorflow as tf

    dtype = tf.as_dtype(arguments[-1].dtype)
    try:
        value = function(*arguments)
    except (TypeError, ValueError, tf.errors.InvalidArgumentError):
        with _promoting(tf, dtype):
            value = function(*arguments)
    return tf.cast(value, dtype)


@contextlib.contextmanager
def _promoting(tf: Any, dtype: Any) -> Iterator[None]:
    thread = threading.get_ident()

    def mixed(*operands: Any) -> bool:
        kinds = {each.dtype for each in operands if tf.is_tensor(each)}
        fractional = any(np.asarray(v).dtype.kind == "f" for v in operands if not tf.is_tensor(v))
        floating = fractional or any(tf.as_dtype(kind).is_floating for kind in kinds)
        return floating and any(tf.as_dtype(kind) != dtype for kind in kinds)

    def promoting(operator: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def apply(left: Tensor, right: Any, *rest: Any, **options: Any) -> Tensor:
            if threading.get_ident() == thread and mixed(left, right):
                left, right = tf.cast(left, dtype), tf.cast(right, dtype)
            return operator(left, right, *rest, **options)

        return apply

    with _PATCHING:
        originals = {name: getattr(tf.Tensor, name) for name in OPERATORS}
        try:
            for name, operator in originals.items():
                setattr(tf.Tensor, name, promoting(operator))
            yield
        finally:
            for name, operator in originals.items():
                setattr(tf.Tensor, name, operator)
