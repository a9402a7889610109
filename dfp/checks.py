"""Checks on arguments. Each error gives the name, what was expected and what came."""

import inspect
import math
import numbers
import reprlib
from collections.abc import Collection
from typing import Any

import numpy as np

from dfp.arrays import Array


def complaint(name: str, expected: str, received: Any) -> str:
    """The text of an error about one argument."""
    return f"`{name}` must be {expected}. Received: {reprlib.repr(received)}"


def integer(name: str, value: Any, minimum: int = 1) -> int:
    """``value`` as an int of at least ``minimum``."""
    message = complaint(name, f"an integer of at least {minimum}", value)
    value = _scalar(value)
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    if isinstance(value, bool) or not (whole or isinstance(value, numbers.Integral)):
        raise TypeError(message)
    if int(value) < minimum:
        raise ValueError(message)
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """``value`` as a finite float in ``[low, high]``."""
    value = _scalar(value)
    expected = "a finite number"
    if high < math.inf:
        expected = f"a number between {low:g} and {high:g}"
    elif low > -math.inf:
        expected += f" of at least {low:g}"
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(complaint(name, expected, value))
    if not (math.isfinite(_float(value)) and low <= float(value) <= high):
        raise ValueError(complaint(name, expected, value))
    return float(value)


def _scalar(value: Any) -> Any:
    """The one entry of an array without axes, or else the value itself."""
    return value[()] if isinstance(value, np.ndarray) and not value.ndim else value


def _float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf


def positive(name: str, value: Any) -> float:
    """``value`` as a finite float above zero."""
    if number(name, value) <= 0:
        raise ValueError(complaint(name, "a number above 0", value))
    return float(value)


def is_infinite(value: Any) -> bool:
    """Whether ``value`` is the number plus infinity."""
    return isinstance(_scalar(value), float | np.floating) and bool(value == math.inf)


def flag(name: str, value: Any) -> bool:
    """``value`` as a bool, which may be NumPy's."""
    if not isinstance(_scalar(value), bool | np.bool_):
        raise TypeError(complaint(name, "a bool", value))
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """``value``, which must be one of ``options``."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(complaint(name, "one of " + ", ".join(map(repr, options)), value))
    return value


def instance(name: str, value: Any, kind: type) -> None:
    """Require an instance of ``kind``."""
    if not isinstance(value, kind):
        raise TypeError(complaint(name, f"a {kind.__name__}", value))


def signature(name: str, function: Any, arguments: tuple[str, ...]) -> None:
    """Require that ``function`` can be called with the named positional arguments."""
    expected = f"a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(complaint(name, expected, function))
    try:
        found = inspect.signature(function)
        found.bind(*arguments)
    except ValueError:  # a builtin, with no signature to inspect
        return
    except TypeError:
        raise TypeError(f"`{name}` must be {expected}. Received one of {found}") from None


def array(
    name: str,
    value: Any,
    shape: tuple[int, ...] | None = None,
    inf: bool = False,
    expected: str = "a regular array of real numbers",
) -> Array:
    """A float64 copy of ``value``, broadcast to ``shape``; finite unless ``inf`` allows it."""
    try:
        if value is None or np.asarray(value).dtype.kind in "cSUMm":
            raise TypeError
        result = np.array(value, dtype=np.float64)
    except (TypeError, ValueError, OverflowError):
        raise TypeError(complaint(name, expected, value)) from None
    if np.ma.is_masked(value):
        raise ValueError(complaint(name, "free of masked entries", value))
    if np.isnan(result).any() or (not inf and np.isinf(result).any()):
        raise ValueError(complaint(name, "free of NaN" if inf else "finite", value))
    try:
        return result if shape is None else np.array(np.broadcast_to(result, shape))
    except ValueError:
        message = f"`{name}` must broadcast to shape {shape}. Received shape: {result.shape}"
        raise ValueError(message) from None


def shaped(name: str, value: Any, legend: str, shape: tuple[int | None, ...]) -> Array:
    """A finite float32 array of exactly ``shape``, where None stands for any size above zero."""
    result = array(name, value)
    if result.ndim != len(shape) or any(
        size == 0 if wanted is None else size != wanted
        for size, wanted in zip(result.shape, shape, strict=True)
    ):
        sizes = ", ".join("P" if size is None else str(size) for size in shape)
        message = f"`{name}` must have shape {legend} = [{sizes}]. Received shape: {result.shape}"
        raise ValueError(message)
    return result.astype(np.float32)
