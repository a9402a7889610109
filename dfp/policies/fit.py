"""A function of the state that a sweep has fitted: a line plus one hidden layer, in NumPy.

::

    u = x - centre                      with log |x - origin| for x where log_in is not zero
    b = u, clipped to the box from low to high
    v = bias + b linear + ramp(b kernel + shift) out + min(u - b, 0) below + max(u - b, 0) above
    y = v                               or log_out exp(v) where log_out is not zero

Neurons extrapolate wildly. So the box is a little wider than their sample, and beyond it the fit
goes on with its mean slopes on the part of the sample that is nearest to that side.

A neuron is a ramp smoothed by a Gaussian, ramp(s) = E max(s + Z, 0). So its mean under Gaussian
noise of variance w is the same ramp, rescaled: c ramp(s / c), with c^2 = 1 + w.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from dfp.arrays import Array, Arrays

HIDDEN = ("kernel", "shift", "out")
# Stands in for a state at or past zero under a logarithm. Single precision can hold it.
TINY = 1e-30
# The arrays that stored fits may lack, with the values that they then have: no box, for instance.
OPTIONAL = {"origin": 0.0, "low": -1 / TINY, "high": 1 / TINY, "below": 0.0, "above": 0.0}
BOX = ("low", "high", "below", "above")


class Ramp:
    """The neuron, by Taylor's formula from a table.

    That takes a third of the time of the normal distribution function, and is within 1e-11.
    """

    # The table has this many points in a unit, and ends where the neuron is straight to rounding.
    density = 1024
    reach = 9

    def __init__(self) -> None:
        self._points = np.linspace(-self.reach, self.reach, 2 * self.reach * self.density + 1)
        self._slopes = ndtr(self._points)
        self._bends = np.exp(-0.5 * self._points**2) / math.sqrt(2 * math.pi)
        self._slopes[0] = self._bends[0] = self._bends[-1] = 0
        self._values = self._points * self._slopes + self._bends

    def __call__(self, s: Array) -> tuple[Array, Array]:
        """Its values, and its slopes."""
        within = np.fmax(np.fmin(s, self.reach), -self.reach)
        nearest = (within * self.density + (self.reach * self.density + 0.5)).astype(np.intp)
        rest = s - self._points.take(nearest)
        turn = self._bends.take(nearest) * rest
        slopes = self._slopes.take(nearest) + turn
        return self._values.take(nearest) + rest * (slopes - 0.5 * turn), slopes


ramp = Ramp()


def to_logs(values: Array, signs: Array, origin: Array | float = 0.0) -> Array:
    """With logarithms in the last axis, where ``signs`` gives the side of the ``origin``."""
    if not signs.any():
        return values
    return np.where(signs != 0, np.log(np.maximum(signs * (values - origin), TINY)), values)


def from_logs(values: Array, signs: Array, origin: Array | float = 0.0) -> Array:
    """The inverse of `to_logs`."""
    if not signs.any():
        return values
    if signs.all():
        return origin + signs * np.exp(values)
    return np.where(signs != 0, origin + signs * np.exp(values * signs**2), values)


@dataclass(frozen=True)
class Fit:
    """From I inputs to O outputs, by H neurons. Its methods take rows ``[..., I]``.

    ``spread`` ``[I]`` is that of the inputs that it was fitted on, and serves only the next fit.
    """

    log_in: Array
    origin: Array
    centre: Array
    spread: Array
    linear: Array
    bias: Array
    kernel: Array
    shift: Array
    out: Array
    log_out: Array
    low: Array
    high: Array
    below: Array
    above: Array

    # Numbers in one working array, so that it stays in a CPU's cache.
    cache = 2**15

    @classmethod
    def constant(cls, inputs: int, value: Array) -> "Fit":
        sizes = shapes(inputs, 0, len(value), always=True)
        blank = {name: np.full(size, OPTIONAL.get(name, 0.0)) for name, size in sizes.items()}
        return cls(**blank | {"spread": np.ones(inputs), "bias": value})

    @classmethod
    def line(cls, centre: Array, value: Array, gains: Array) -> "Fit":
        """With that ``value`` at the ``centre``, and the slopes ``gains`` ``[O, I]``."""
        return replace(cls.constant(len(centre), value), centre=centre, linear=gains.T)

    @property
    def neurons(self) -> int:
        return len(self.shift)

    @property
    def plain(self) -> bool:
        """Whether it takes no logarithms."""
        return not (self.log_in.any() or self.log_out.any())

    @property
    def smoothable(self) -> bool:
        """Whether `smoothed` holds. It does for the exponential of a line too."""
        return self.plain or not (self.log_in.any() or self.neurons)

    @property
    def coefficients(self) -> Array:
        """``[1 + I + H, O]``: the weights of the `features` in v."""
        return np.vstack([self.bias, self.linear, self.out])

    def with_coefficients(self, values: Array) -> "Fit":
        bias, linear, out = np.split(values, [1, 1 + len(self.centre)])
        return replace(self, bias=bias[0], linear=linear, out=out)

    def outputs(self, part: slice) -> "Fit":
        """With only a ``part`` of its outputs."""
        return replace(
            self.with_coefficients(self.coefficients[:, part]),
            log_out=self.log_out[part],
            below=self.below[:, part],
            above=self.above[:, part],
        )

    def features(self, x: Array) -> Array:
        """``[P, 1 + I + H]``: one, b, and the neurons."""
        b = self._boxed(x)[0]
        return np.c_[np.ones(len(b)), b, ramp(b @ self.kernel + self.shift)[0]]

    def beyond(self, x: Array) -> Array:
        """``[P, O]``: the part of v that is not in the `features`."""
        return self._continued(self._boxed(x)[1])

    def _continued(self, outside: Array) -> Array:
        return np.minimum(outside, 0) @ self.below + np.maximum(outside, 0) @ self.above

    def _boxed(self, x: Array) -> tuple[Array, Array]:
        """b, and u - b."""
        u = to_logs(x, self.log_in, self.origin) - self.centre
        b = np.minimum(np.maximum(u, self.low), self.high)
        return b, u - b

    def times(self, factor: float) -> "Fit":
        """The same function, times a positive ``factor``."""
        plain = np.where(self.log_out != 0, 1, factor)
        bias = self.bias * plain + (self.log_out != 0) * math.log(max(factor, TINY))
        slopes = {name: getattr(self, name) * plain for name in ("linear", "out", "below", "above")}
        return replace(self, bias=bias, **slopes)

    def holds(self, x: Array) -> Array:
        """Whether each row is on the side of the origin that its logarithms need."""
        return (((x - self.origin) * self.log_in > 0) | (self.log_in == 0)).all(-1)

    def __call__(self, x: Array) -> Array:
        rows = x.reshape(-1, x.shape[-1])
        size = self.cache // (self.neurons + x.shape[-1])
        parts = [
            self._forward(rows[start : start + size])[0] for start in range(0, len(rows), size)
        ]
        return np.concatenate(parts).reshape(*x.shape[:-1], -1)

    def _forward(self, x: Array) -> tuple[Array, Array, Array]:
        """The values at rows ``[P, I]``, the neurons' slopes, and u - b."""
        if not self.neurons:
            u = to_logs(x, self.log_in, self.origin) - self.centre
            return from_logs(self.bias + u @ self.linear, self.log_out), u[:, :0], u[:, :0]
        b, outside = self._boxed(x)
        neurons, slopes = ramp(b @ self.kernel + self.shift)
        value = self.bias + b @ self.linear + neurons @ self.out
        if outside.any():
            value += self._continued(outside)
        return from_logs(value, self.log_out), slopes, outside

    def pull_back(self, x: Array, seeds: Array) -> Array:
        """``[P, J, I]``: the gradients of ``seeds . y``, for x ``[P, I]`` and ``[P, J, O]``."""
        value, slopes, outside = self._forward(x)
        if self.log_out.any():
            seeds = seeds * np.where(self.log_out != 0, value, 1)[:, None]
        rows = seeds.reshape(-1, seeds.shape[2])
        found = rows @ self.linear.T
        if self.neurons:
            found += ((rows @ self.out.T) * slopes.repeat(seeds.shape[1], 0)) @ self.kernel.T
        if outside.any():
            sides = outside.repeat(seeds.shape[1], 0)
            found = np.select(
                [sides < 0, sides > 0], [rows @ self.below.T, rows @ self.above.T], found
            )
        found = found.reshape(*seeds.shape[:2], -1)
        if not self.log_in.any():
            return found
        return found / np.where(self.log_in != 0, x - self.origin, 1)[:, None]

    def smoothed(self, mean: Array, root: Array, covary: bool) -> tuple[Array, Array | None]:
        """E y ``[P, O]`` at ``mean + Z root``, with Z standard normal, root ``[P or 1, M, I]``.

        With ``covary``, also E Z y ``[P, M, O]``, which is the mean slope along ``root`` (Stein).
        The box acts on the mean alone, which differs only near its sides.
        """
        u, outside = self._boxed(mean)
        value = self.bias + u @ self.linear
        if outside.any():
            value += self._continued(outside)
        flat = root.reshape(-1, root.shape[2])
        moments = None
        if covary or not self.plain:
            moments = (flat @ self.linear).reshape(*root.shape[:2], len(self.bias))
            if not self.plain:
                logs = self.log_out != 0
                value = from_logs(value + logs * np.square(moments).sum(1) / 2, self.log_out)
                moments = moments * np.where(logs, value, 1)[:, None]
        if self.neurons:
            reach = (flat @ self.kernel).reshape(*root.shape[:2], self.neurons)
            width = np.sqrt(1 + np.square(reach).sum(1))
            neurons, slopes = ramp((u @ self.kernel + self.shift) / width)
            value += (width * neurons) @ self.out
            if covary:
                moments = moments + (reach * slopes[:, None]) @ self.out
        return value, moments


def stack(fits: Sequence[Sequence[Fit]], inputs: int = 0, outputs: int = 0) -> Arrays:
    """Arrays ``[rows, steps, ...]`` of fits by row and step, padded with zeros to one size.

    Without neurons and further ``inputs``, the arrays of the hidden layer are left out. So are
    an ``origin`` of zero, and a box that no fit has.
    """
    flat = [fit for row in fits for fit in row]
    neurons = max(int(inputs > 0), *(fit.neurons for fit in flat))
    inputs = max(inputs, *(len(fit.centre) for fit in flat))
    outputs = max(outputs, *(len(fit.bias) for fit in flat))
    arrays = {}
    for name, shape in shapes(inputs, neurons, outputs).items():
        arrays[name] = whole = np.zeros((len(fits), len(fits[0]), *shape))
        for place, fit in zip(np.ndindex(whole.shape[:2]), flat, strict=True):
            value = getattr(fit, name)
            whole[(*place, *map(slice, value.shape))] = value
    unused = ("origin",) * (not arrays["origin"].any())
    unused += BOX * all((fit.high >= OPTIONAL["high"]).all() for fit in flat)
    return {name: value for name, value in arrays.items() if name not in unused}


def unstack(arrays: Arrays, row: int, step: int, outputs: int | None = None) -> Fit:
    """One fit of `stack`, without its padding."""
    one = {name: value[row, step] for name, value in arrays.items()}
    inputs = int(np.count_nonzero(one["spread"]))
    outputs = outputs or len(one["bias"])
    neurons = int(one["kernel"].any(0).sum()) if "kernel" in one else 0
    parts = {}
    for name, shape in shapes(inputs, neurons, outputs, always=True).items():
        parts[name] = (
            one[name][tuple(map(slice, shape))].copy()
            if name in one
            else np.full(shape, OPTIONAL.get(name, 0.0))
        )
    return Fit(**parts)


def shapes(inputs: int, neurons: int, outputs: int, always: bool = False) -> dict[str, tuple]:
    """Those of a fit's arrays. The hidden layer's are there if it has neurons, or ``always``."""
    found: dict[str, tuple] = dict.fromkeys(
        ("log_in", "origin", "centre", "spread", "low", "high"), (inputs,)
    )
    found |= dict.fromkeys(("linear", "below", "above"), (inputs, outputs))
    found |= {"bias": (outputs,), "log_out": (outputs,)}
    hidden = zip(HIDDEN, ((inputs, neurons), (neurons,), (neurons, outputs)), strict=True)
    return found | (dict(hidden) if neurons or always else {})
