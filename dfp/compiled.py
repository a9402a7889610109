"""Compiles pure functions of tensors: once per device and shape, with XLA where it can."""

import os
import threading
import time
from collections.abc import Callable
from functools import cache
from typing import Any

import tensorflow as tf

TRACING = threading.RLock()
"""Held while a graph or a Keras model is built, which threads must not do at the same time."""


class Compiled:
    """A function of nested tensors with no side effects.

    Attributes:
        jit: Whether XLA is in use. It turns False if XLA cannot compile the function.
        seconds: Time spent on first calls, which trace and compile.
    """

    def __init__(self, function: Callable[..., Any], jit: bool) -> None:
        self.jit = jit
        self.seconds = 0.0
        self._function = function
        self._graphs: dict[Any, Any] = {}

    def __call__(self, device: str, *arguments: Any) -> Any:
        with tf.device(device):
            flat = [tf.convert_to_tensor(value) for value in tf.nest.flatten(arguments)]
            key = (device, *(tuple(tensor.shape) for tensor in flat))
            if key not in self._graphs:
                with TRACING:
                    if key not in self._graphs:
                        start = time.perf_counter()
                        self._graphs[key], result = self._first_call(arguments, flat)
                        self.seconds += time.perf_counter() - start
                        return result
            return self._graphs[key](*flat)

    def _first_call(self, arguments: Any, flat: list[Any]) -> tuple[Any, Any]:
        graph = self._trace(arguments, flat)
        try:
            return graph, graph(*flat)
        except (tf.errors.InvalidArgumentError, tf.errors.UnimplementedError):
            if not self.jit:
                raise
            self.jit = False
            return self._first_call(arguments, flat)

    def _trace(self, arguments: Any, flat: list[Any]) -> Any:
        if self.jit:
            _tune_xla()
        layout, function = tf.nest.map_structure(lambda _: 0, arguments), self._function
        # AutoGraph would print warnings about users' lambdas.
        return tf.function(
            lambda *tensors: function(*tf.nest.pack_sequence_as(layout, tensors)),
            jit_compile=self.jit,
            autograph=False,
        ).get_concrete_function(*flat)


@cache
def _tune_xla() -> None:
    """Keep XLA's CPU backend from handing small reductions to YNNPACK.

    They make a rollout about ten times slower. XLA reads its flags once per process and aborts on
    one that it does not know. So the flag is set only for the release known to have it, and is
    withdrawn before a child process can inherit it.
    """
    flag, before = "--xla_cpu_experimental_ynn_fusion_type", os.environ.get("XLA_FLAGS")
    if not tf.__version__.startswith("2.22.") or flag in (before or ""):
        return
    os.environ["XLA_FLAGS"] = f"{before or ''} {flag}="
    try:
        tf.function(lambda x: x + 1, jit_compile=True, autograph=False)(tf.zeros([]))
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before
