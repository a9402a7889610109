"""Compiles pure functions of tensors: once per device and shape, with XLA where it can."""

import ctypes
import gc
import hashlib
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any

import tensorflow as tf

from dfp.devices.kept import kept_graphs
from dfp.devices.machine import say_once

# Held while a graph or a Keras model is built, which threads must not do at the same time.
TRACING = threading.RLock()
# Compiled graphs kept for later solves: those of a nonlinear game, under both methods.
KEPT = 12
_RECENT: dict[bytes, Any] = {}


class Compiled:
    """A function of nested tensors with no side effects.

    Functions that are given one ``key`` must be equal, and share their graphs.

    Attributes:
        jit: Whether XLA is in use. It turns False if XLA cannot compile the function.
        seconds: Time spent on first calls, which trace and compile.
    """

    def __init__(
        self, function: Callable[..., Any], jit: bool, key: Hashable | None = None
    ) -> None:
        self.jit = jit
        self.seconds = 0.0
        self._function = function
        self._graphs = kept_graphs(key)

    def __call__(self, device: str, *arguments: Any) -> Any:
        with tf.device(device):
            flat = [_tensor(value) for value in tf.nest.flatten(arguments)]
            key = (device, *(tuple(tensor.shape) for tensor in flat))
            if key not in self._graphs:
                return self._first_call(key, arguments, flat)
            return call_flat(self._graphs[key], flat)

    def _first_call(self, key: Any, arguments: Any, flat: list[Any]) -> Any:
        """Only the tracing is done in turn. Several devices may compile at the same time."""
        start = time.perf_counter()
        with TRACING:
            jit = self.jit
            graph = self._trace(arguments, flat)
        try:
            if jit:
                with TRACING:
                    tune_xla()
                    graph = graph if graph.captured_inputs else _reuse(graph, flat[0].device)
            result = graph(*flat)
        except tf.errors.OpError as error:
            if not jit:
                raise
            self.jit = False
            cause = " ".join(error.message.split())[:160]
            result = self._first_call(key, arguments, flat)  # this raises any fault of its own
            say_once("xla", f"XLA failed, so the run goes on without it: {cause}")
            return result
        self._graphs.setdefault(key, graph)
        self.seconds += time.perf_counter() - start
        return result

    def _trace(self, arguments: Any, flat: list[Any]) -> Any:
        layout = tf.nest.map_structure(lambda _: 0, arguments)
        # AutoGraph would print warnings about users' lambdas.
        return tf.function(
            lambda *tensors: self._function(*tf.nest.pack_sequence_as(layout, tensors)),
            jit_compile=self.jit,
            autograph=False,
        ).get_concrete_function(*flat)


def call_flat(graph: Any, tensors: list[Any]) -> Any:
    """``graph(*tensors)``, for tensors that are known to fit its signature.

    Matching them to it takes longer than running a small graph. The entry that skips this is not
    public, so it is used only where it exists.
    """
    direct = getattr(graph, "_call_flat", None)
    return direct(tensors, graph.captured_inputs) if direct else graph(*tensors)


def _tensor(value: Any) -> Any:
    return value if isinstance(value, tf.Tensor) else tf.convert_to_tensor(value)


def _reuse(graph: Any, device: str) -> Any:
    """A recent graph that is the same as ``graph``, if there is one.

    TensorFlow never frees what XLA compiled, so solving one game again should compile nothing.
    """
    definition = graph.graph.as_graph_def()
    inner = sorted(definition.library.function, key=lambda f: _serial_number(f.signature.name))
    text = "".join(map(str, [*definition.node, *inner]))
    for place, function in enumerate(inner):  # each trace numbers its loops anew
        serial = _serial_number(function.signature.name)
        text = re.sub(rf"_(cond|body)_{serial}(?!\d)", rf"_\1#{place}", text)
    layout = tf.nest.map_structure(lambda _: 0, graph.structured_outputs)
    key = hashlib.sha256(f"{device} {layout} {text}".encode()).digest()
    graph = _RECENT[key] = _RECENT.pop(key, graph)
    if len(_RECENT) > KEPT:
        del _RECENT[next(iter(_RECENT))]
    return graph


def present_device() -> str:
    """The one in scope, so that each gets a graph of its own."""
    return tf.zeros([]).device


def release_memory(garbage: bool) -> None:
    """Hand freed memory back to the system. glibc keeps what the compiler's threads have used.

    A search for ``garbage`` visits all of TensorFlow's objects, which takes a quarter of a second.
    """
    if garbage:
        gc.collect()
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def _serial_number(name: str) -> int:
    return int(re.findall(r"\d+", f"0 {name}")[-1])


@cache
def tune_xla() -> None:
    """Keep XLA's CPU backend from handing small reductions to YNNPACK.

    They make a rollout about ten times slower, while its matrix products are the quicker ones.
    XLA reads its flags once per process and aborts on
    one that it does not know. So the flag is set only for the release known to have it, and is
    withdrawn before a child process can inherit it. A file of flags is left alone.
    """
    flag = "--xla_cpu_experimental_ynn_fusion_type"
    before = os.environ.get("XLA_FLAGS")
    names_file = not (before or "--").lstrip().startswith("--")
    if not tf.__version__.startswith("2.22.") or flag in (before or "") or names_file:
        return
    os.environ["XLA_FLAGS"] = f"{before or ''} {flag}=individual_dot"
    try:
        tf.function(lambda x: x + 1, jit_compile=True, autograph=False)(tf.zeros([]))
    finally:
        if before is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = before
