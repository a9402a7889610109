"""A function f(t, z) of rows z, with exact first and second derivatives by reverse mode.

For a seed s and a direction v, the three graphs give::

    value      f(t, z)
    gradient   g = (df/dz)' s
    curvature  (dg/dz) v  and  (df/dz) v

Each is traced once, when first used, for any number of rows. A later function with the same value
takes over the other two. Arrays are NumPy's, in float64.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.derivatives import pull_back
from dfp.devices.compiled import TRACING, call_flat
from dfp.devices.kept import identity, kept_graphs
from dfp.problem.functions import ancestors, contents, reachable


def spec(*shape: int | None) -> tf.TensorSpec:
    return tf.TensorSpec(shape, tf.float64)


class Traced:
    """A traced function of float64 arrays that returns a list of them.

    On a CPU it runs in the calling thread, unless it has a loop. That is as quick for graphs this
    small, and adds the terms of a gradient in one order, so that results repeat to the last bit.

    Attributes:
        seconds: The time that tracing took.
    """

    def __init__(self, function: Callable[..., list[Tensor]], *specs: tf.TensorSpec) -> None:
        start = time.perf_counter()
        with TRACING:
            self.traced = tf.function(function, autograph=False).get_concrete_function(*specs)
        self.seconds = time.perf_counter() - start
        # The single-threaded executor refuses loops, and can deadlock on one traced to suit it.
        loops = any("While" in op.type for op in self.traced.graph.get_operations())
        self._in_thread = not (loops or tf.config.list_logical_devices("GPU"))

    def __call__(self, *arrays: Any) -> list[Array]:
        tensors = [tf.constant(np.asarray(array, np.float64)) for array in arrays]
        executor = "SINGLE_THREADED_EXECUTOR" if self._in_thread else ""
        try:
            with tf.experimental.function_executor_type(executor):
                return [result.numpy() for result in call_flat(self.traced, tensors)]
        except tf.errors.OpError:
            if not self._in_thread:
                raise
        self._in_thread = False  # that executor lacks some operations
        return self(*arrays)


class Differentiable:
    """``function`` maps a time and rows ``[R, inputs]`` to rows ``[R, outputs]``.

    The methods take arrays whose leading axes broadcast against each other. Their ``t`` is a
    number, or an array of the times along the first of those axes. Rows where the value is not
    finite lie outside the game's domain, and their derivatives are NaN.

    Attributes:
        precision: The machine epsilon of the coarsest floating type between z and the value.
        timed: Whether the function reads t.
        seconds: Time spent so far on tracing.
    """

    # The size of the arrays in one call, which bounds the memory of the user's intermediate ones.
    chunk_numbers = 2**20
    # A function that needs to know its number of rows is called on this many at a time. Any number
    # would do.
    fixed_rows = 64

    def __init__(self, function: Callable[[Tensor, Tensor], Tensor], inputs: int) -> None:
        self.function = function
        self.inputs = inputs
        try:
            value = Traced(self._value, spec(), spec(None, inputs))
            inspected = value.traced
        except (TypeError, ValueError):  # it reads x.shape[0]
            fixed = Traced(self._value, spec(), spec(self.fixed_rows, inputs)).traced
            self.function = _in_fixed_chunks(fixed)
            inspected = fixed
            value = Traced(self._value, spec(), spec(None, inputs))
        self._graphs = {(0, False): value}
        self._derivatives = kept_graphs(identity(value.traced))
        self.seconds = value.seconds
        self.outputs = inspected.outputs[0].shape[1]
        used = ancestors(inspected.outputs[0])
        self.timed = inspected.inputs[0].op in used
        self.precision = _precision(inspected.inputs[1], used)
        self._constant = all(op.type == "Shape" for op in used & {*inspected.inputs[1].consumers()})
        self._opaque = any("PyFunc" in op.type for op in used)

    def value(self, t: Any, z: Array) -> Array:
        return self._run(0, t, z)[0]

    def gradient(self, t: Any, z: Array, seed: Array) -> Array:
        return self._differentiate(1, t, z, seed)[0]

    def curvature(self, t: Any, z: Array, seed: Array, direction: Array) -> list[Array]:
        return self._differentiate(2, t, z, seed, direction)

    def jacobian(self, t: Any, z: Array, outputs: int) -> Array:
        """``[..., outputs, inputs]``, for the first ``outputs``.

        Each has a seed as long as all of them, so many outputs are taken a few at a time.
        """
        size = max(1, 4 * self.chunk_numbers // (self.outputs * math.prod(z.shape[:-1])))
        seeds = (np.eye(min(size, outputs - j), self.outputs, j) for j in range(0, outputs, size))
        return np.concatenate([self.gradient(t, z[..., None, :], each) for each in seeds], -2)

    def traced(self, order: int) -> Any:
        """The value (0) or the gradient (1), to call inside another graph. The value comes last."""
        return self._graph(order, False).traced

    def offset(self, z: Any) -> Any:
        """A move from an array or a tensor z, just large enough to survive rounding.

        It differs between coordinates, so that it also parts two which are equal.
        """
        shares = self.precision ** (2 / 3) * np.linspace(0.5, 1, self.inputs)
        zero = tf.cast(z == 0, tf.float64) if tf.is_tensor(z) else z == 0
        return shares * (abs(z) + zero)

    def _differentiate(self, order: int, t: Any, z: Array, *more: Array) -> list[Array]:
        """Where only a derivative is not finite, as for |v| v at zero, it is taken next to z."""
        if self._constant:  # as a missing terminal cost is, whose derivatives need no graphs
            zero = 0 * self.value(t, z).sum(-1, keepdims=True) + sum(0 * v[..., :1] for v in more)
            return [zero.repeat(size, -1) for size in (self.inputs, self.outputs)[:order]]
        *found, value = self._run(order, t, z, *more)
        outside = ~_finite(value)
        for side in (1, -1):
            singular = ~outside & ~np.all([_finite(part) for part in found], 0)
            if not singular.any():
                break
            *near, beside = self._run(order, t, z + side * self.offset(z), *more)
            taken = (singular & _finite(beside))[..., None]
            found = [np.where(taken, new, old) for new, old in zip(near, found, strict=True)]
        return [np.where(outside[..., None], np.nan, v) for v in found] if outside.any() else found

    def _run(self, order: int, t: Any, *arrays: Array) -> list[Array]:
        lead = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        looped = self.timed and np.size(t) > 1
        graph = self._graph(order, looped)
        views = []
        for array in arrays:
            views.append(np.broadcast_to(array, (*(lead or (1,)), array.shape[-1])))
        numbers = math.prod(lead[1:]) * (self.inputs + self.outputs)
        size = max(1, self.chunk_numbers // numbers)
        parts = []
        for start in range(0, max(1, len(views[0])), size):
            chunk = [view[start : start + size] for view in views]
            shape = (len(chunk[0]), -1) if looped else (-1,)
            now = t[start : start + size] if looped else np.ravel(t)[0]
            parts.append(graph(now, *(rows.reshape(*shape, rows.shape[-1]) for rows in chunk)))
        joined = parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        return [result.reshape(*lead, result.shape[-1]) for result in joined]

    def _graph(self, order: int, looped: bool) -> Traced:
        if (order, looped) not in self._graphs:
            kept = None if looped else self._derivatives.get(order)
            self._graphs[order, looped] = kept or self._trace(order, looped)
        return self._graphs[order, looped]

    def _trace(self, order: int, looped: bool) -> Traced:
        sizes = (self.inputs, self.outputs, self.inputs)[: order + 1]
        if looped:
            specs = spec(None), *(spec(None, None, size) for size in sizes)
            graph = Traced(_for_each_time(self.traced(order)), *specs)
        else:
            function = (self._value, self._gradient, self._curvature)[order]
            graph = Traced(function, spec(), *(spec(None, size) for size in sizes))
            # What the function closes over may have changed since its value was traced.
            if contents(self.traced(0)) <= contents(graph.traced):
                self._derivatives[order] = graph
        self.seconds += graph.seconds
        return graph

    def _value(self, t: Tensor, z: Tensor) -> list[Tensor]:
        return [self.function(t, z)]

    def _gradient(self, t: Tensor, z: Tensor, seed: Tensor) -> list[Tensor]:
        value = self.function(t, z)
        return [*pull_back(value, [z], seed), value]

    def _curvature(self, t: Tensor, z: Tensor, seed: Tensor, direction: Tensor) -> list[Tensor]:
        gradient, value = self._gradient(t, z, seed)
        if not self._opaque:
            with contextlib.suppress(LookupError):
                return [*pull_back(gradient, [z, seed], direction), value]
        # TensorFlow has no second derivative of one of the operations, so take a difference.
        length = tf.reduce_max(abs(direction) / (abs(z) + 1), 1, keepdims=True)
        step = self.precision**0.5 / tf.where(length > 0, length, tf.ones_like(length))
        ahead, moved = self._gradient(t, z + step * direction, seed)
        return [(ahead - gradient) / step, (moved - value) / step, value]


def _finite(rows: Array) -> Array:
    return np.isfinite(rows).all(-1)


def _for_each_time(traced: Any) -> Callable[..., list[Tensor]]:
    def looped(*tensors: Tensor) -> list[Tensor]:
        results = [spec(*output.shape) for output in traced.outputs]
        return tf.map_fn(lambda one: traced(*one), tensors, fn_output_signature=results)

    return looped


def _in_fixed_chunks(fixed: Any) -> Callable[[Tensor, Tensor], Tensor]:
    def function(t: Tensor, z: Tensor) -> Tensor:
        rows = tf.shape(z)[0]
        padded = tf.gather(z, tf.range(rows + -rows % Differentiable.fixed_rows) % rows)
        chunks = tf.reshape(padded, [-1, Differentiable.fixed_rows, z.shape[1]])
        values = tf.map_fn(lambda chunk: fixed(t, chunk)[0], chunks)
        return tf.reshape(values, [-1, values.shape[2]])[:rows]

    return function


def _precision(z: Tensor, used: set[Any]) -> float:
    def floating(op: Any) -> list[Tensor]:
        return [output for output in op.outputs if output.dtype.is_floating]

    def consumers(op: Any) -> Iterator[Any]:
        return (each for output in floating(op) for each in output.consumers() if each in used)

    kinds = {output.dtype for op in reachable(z.op, consumers) for output in floating(op)}
    return float(np.finfo(np.float64 if kinds == {tf.float64} else np.float32).eps)
