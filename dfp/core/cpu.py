"""The setting in which arithmetic in double precision runs."""

import contextlib
from collections.abc import Iterator
from functools import cache

import numpy as np
import tensorflow as tf
from threadpoolctl import ThreadpoolController


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """The matrices are too small for BLAS to gain by threads. A NaN marks a point as outside."""
    with tf.device("/CPU:0"), np.errstate(all="ignore"), _blas().limit(limits=1):
        yield


@cache
def _blas() -> ThreadpoolController:
    """Found once, since that searches all loaded libraries."""
    return ThreadpoolController().select(user_api="blas")
