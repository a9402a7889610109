"""Data that vary in time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Tensor

# A time this share short of a row's start is that start, rounded to single precision.
SLACK = 1e-6


def piecewise(values: Any, dt: float) -> Callable[[Tensor], Tensor]:
    """A function of ``t``, for use inside a game. Row k of ``values`` holds from ``k * dt`` on.

    Args:
        values: A list, an array or a pandas object, whose first axis runs over time. The last row
            holds for ever.
        dt: How long each row holds. It need not be the solver's step.
    """
    table = checks.array("values", values)
    dt = checks.positive("dt", dt)
    if not table.ndim or not table.size:
        raise ValueError(checks.complaint("values", "an array with a row for each time", values))

    def at(t: Tensor) -> Tensor:
        import tensorflow as tf

        t = t if tf.is_tensor(t) else tf.constant(np.asarray(t, float))
        rows = tf.clip_by_value(tf.cast(t, tf.float64) / dt * (1 + SLACK), 0, len(table) - 1)
        return tf.cast(tf.gather(table, tf.cast(rows, tf.int32)), t.dtype)

    return at
