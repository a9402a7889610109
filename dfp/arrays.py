"""Type aliases, and helpers for dicts of arrays whose first axis runs over players."""

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = np.ndarray
Arrays: TypeAlias = dict[str, Any]
Tensor: TypeAlias = Any
Tensors: TypeAlias = dict[str, Any]
Fields = TypeVar("Fields")


def select(arrays: Mapping[str, Any], rows: Any) -> Arrays:
    """The same rows of every array."""
    return {name: value[rows] for name, value in arrays.items()}


def join(parts: Sequence[Mapping[str, Any]], axis: int = 0) -> Arrays:
    """Concatenate like-named arrays."""
    return {name: np.concatenate([part[name] for part in parts], axis) for name in parts[0]}


def with_rows(arrays: Mapping[str, Any], rows: Array, new: Mapping[str, Any]) -> Arrays:
    """Copies of ``arrays`` with ``new`` in the given rows. What they lack is zero elsewhere."""
    count = len(next(iter(arrays.values())))
    merged = {}
    for name, value in new.items():
        merged[name] = np.zeros((count, *value.shape[1:]), value.dtype)
        if len(rows) < count and name in arrays:
            merged[name][:] = arrays[name]
        merged[name][rows] = value
    return merged


def prefixed(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    """File arrays under ``prefix/``."""
    return {f"{prefix}/{name}": value for name, value in arrays.items()}


def section(prefix: str, arrays: Mapping[str, Any]) -> Arrays:
    """The arrays filed under ``prefix/``, under their own names."""
    start = f"{prefix}/"
    return {n.removeprefix(start): value for n, value in arrays.items() if n.startswith(start)}


def to_arrays(record: Any) -> Arrays:
    """The fields of a dataclass of arrays, numbers and other such dataclasses."""
    arrays: Arrays = {}
    for name, value in vars(record).items():
        nested = is_dataclass(value)
        arrays |= prefixed(name, to_arrays(value)) if nested else {name: np.asarray(value)}
    return arrays


def from_arrays(kind: type[Fields], arrays: Mapping[str, Any]) -> Fields:
    """The inverse of `to_arrays`. A field that is newer than the arrays takes its default."""
    values: Arrays = {}
    for field in fields(kind):  # type: ignore[arg-type]
        if isinstance(field.type, type) and is_dataclass(field.type):
            values[field.name] = from_arrays(field.type, section(field.name, arrays))
        elif field.name in arrays or field.default is field.default_factory is MISSING:
            value = arrays[field.name]
            values[field.name] = value if value.ndim else value.item()
    return kind(**values)


def rms(values: Array, axis: Any = None) -> Array:
    """Root mean square, in double precision so that large units do not overflow."""
    return np.sqrt(np.mean(np.square(values, dtype=np.float64), axis=axis))


class Mean:
    """A running mean over the first axis, with its standard error."""

    def __init__(self) -> None:
        self.count = 0
        self.value: Any = 0.0
        self._squares: Any = 0.0

    def add(self, samples: Array) -> None:
        samples = np.asarray(samples, np.float64)
        size = len(samples)
        mean = samples.mean(0)
        shift = mean - self.value
        total = self.count + size
        self._squares += np.square(samples - mean).sum(0) + shift**2 * self.count * size / total
        self.value = self.value + shift * size / total
        self.count = total

    @property
    def deviation(self) -> Array:
        return np.sqrt(self._squares / max(self.count - 1, 1))

    @property
    def error(self) -> Array:
        return self.deviation / np.sqrt(self.count)
