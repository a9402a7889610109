"""Settings of the whole process: its cores, its GPUs' memory and their arithmetic."""

import contextlib
import logging
import os
import threading
from collections.abc import Iterator

import keras
import tensorflow as tf

from dfp.errors import wrong_backend
from dfp.forks import refuse_forked

_LOCK = threading.Lock()
# For each call of `computing` that is under way, the TF32 setting from before the first.
_FOUND: list[bool] = []
_SAID: set[str] = set()


def cores() -> int:
    """How many this process may use, which a scheduler can set below the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def grow_gpu_memory() -> None:
    """Let GPUs take memory as needed, unless TensorFlow has already started."""
    with contextlib.suppress(RuntimeError, ValueError):
        for gpu in tf.config.get_visible_devices("GPU"):
            tf.config.experimental.set_memory_growth(gpu, True)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Wraps every entry point. TF32 keeps 10 bits, too few for a difference of gradients."""
    refuse_forked()
    if keras.backend.backend() != "tensorflow":
        raise wrong_backend(keras.backend.backend())
    with _LOCK:
        if not _FOUND:
            grow_gpu_memory()
            _SAID.clear()
        setting = tf.config.experimental.tensor_float_32_execution_enabled()
        _FOUND.append(_FOUND[0] if _FOUND else setting)
        tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        with _LOCK:
            before = _FOUND.pop()
            tf.config.experimental.enable_tensor_float_32_execution(before and not _FOUND)


def say_once(topic: str, line: str) -> None:
    """Log a warning, which by default is one line on standard error, once in each entry point."""
    if topic not in _SAID:
        _SAID.add(topic)
        logging.getLogger("dfp").warning("dfp: %s", line)
