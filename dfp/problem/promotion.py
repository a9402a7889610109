"""Calls the user's functions in single or double precision, whatever dtypes they close over.

``keras.ops`` keeps a NumPy constant's dtype, so ``ops.matmul(A, x)`` can be float64, and
TensorFlow's operators then refuse to add a float32 tensor to it. They refuse ``1 + (t < 1)`` too.
TensorFlow's own switch for NumPy's rules is global and changes other results too. So a function
that fails is tried again with operators that cast their operands. Those replace the operators of
``tf.Tensor`` and ``tf.Variable`` only while it runs, and act only in the calling thread.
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
    """The function's value, in the dtype of its last argument.

    A function that works only in the other precision is called in that.
    """
    import tensorflow as tf

    refusals = TypeError, ValueError, NotImplementedError, tf.errors.InvalidArgumentError
    wanted = tf.as_dtype(arguments[-1].dtype)
    errors = []
    for dtype in (wanted, tf.float64 if wanted == tf.float32 else tf.float32):
        cast = [tf.cast(argument, dtype) for argument in arguments]
        for operators in (contextlib.nullcontext(), _promoting(tf, dtype)):
            try:
                with operators:
                    value = function(*cast)
                return tf.cast(np.asarray(value) if np.isscalar(value) else value, wanted)
            except refusals as error:
                errors.append(error)
    raise errors[1]  # that of the wanted precision, where dtypes were not the cause


@contextlib.contextmanager
def _promoting(tf: Any, dtype: Any) -> Iterator[None]:
    thread = threading.get_ident()

    def mixed(*operands: Any) -> bool:
        kinds = {tf.as_dtype(each.dtype) for each in operands if tf.is_tensor(each)}
        fractional = any(np.asarray(v).dtype.kind == "f" for v in operands if not tf.is_tensor(v))
        floating = fractional or any(kind.is_floating or kind.is_bool for kind in kinds)
        return floating and any(kind != dtype for kind in kinds)

    def promoting(name: str, operator: Callable[..., Tensor]) -> Callable[..., Tensor]:
        def apply(left: Tensor, right: Any, *rest: Any, **options: Any) -> Tensor:
            if threading.get_ident() == thread:
                right = right.to_numpy() if hasattr(right, "iloc") else right
                if mixed(left, right):
                    right = right if tf.is_tensor(right) else np.asarray(right)
                    left = tf.cast(tf.convert_to_tensor(left), dtype)
                    return getattr(left, name)(tf.cast(right, dtype), *rest, **options)
            return operator(left, right, *rest, **options)

        return apply

    with _PATCHING, contextlib.ExitStack() as restore:
        for kind in (tf.Tensor, tf.Variable):
            for name in OPERATORS:
                restore.callback(setattr, kind, name, operator := getattr(kind, name))
                setattr(kind, name, promoting(name, operator))
        if not hasattr(tf.Tensor, "__pandas_priority__"):  # pandas then leaves `series * x` to x
            restore.callback(delattr, tf.Tensor, "__pandas_priority__")
            tf.Tensor.__pandas_priority__ = np.inf
        yield
