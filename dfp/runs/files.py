"""Atomic writes, and reading of arrays from files that may be damaged."""

import contextlib
import hashlib
import json
import logging
import math
import os
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from dfp.arrays import Arrays
from dfp.errors import RunFolderError

# The suffix of a file that is still being written.
PARTIAL = ".partial"
# Seconds between tries. Windows cannot replace a file that a reader or a scanner has open.
PAUSES = (0.02, 0.1, 0.3)


def write_atomically(path: Path, write: Callable[[BinaryIO], Any]) -> None:
    """Whatever happens, ``path`` holds either its old content or all of the new."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with open(partial, "wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        _replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)
    # This makes the rename itself survive a power cut, on the file systems that can.
    with contextlib.suppress(OSError):
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def _replace(source: Path, target: Path) -> None:
    for pause in PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    return os.replace(source, target)


@contextlib.contextmanager
def dispensable(path: Path) -> Iterator[None]:
    """For a file whose loss endangers nothing, such as a copy that is open in a spreadsheet."""
    try:
        yield
    except OSError as error:
        line = "dfp: %s was not updated (%s). The run goes on, and its checkpoint is whole."
        logging.getLogger("dfp").warning(line, path, error.strerror or error)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    write_atomically(path, lambda file: file.write(text.encode()))


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON atomically."""
    write_text(path, json.dumps(content, indent=1, allow_nan=False) + "\n")


def write_arrays(path: Path, arrays: Arrays) -> dict[str, Any]:
    """Write an uncompressed npz atomically, and return its size and checksum."""
    write_atomically(path, lambda file: np.savez(file, **arrays))
    return {"bytes": path.stat().st_size, "sha256": _digest(path)}


def read_arrays(path: Path, entry: dict[str, Any]) -> Arrays:
    """Read what `write_arrays` wrote. It never allocates more than the file's own size."""
    if not path.is_file():
        raise RunFolderError(f"The run folder is damaged: {path} is missing.")
    size = path.stat().st_size
    if size != entry["bytes"]:
        fault = "truncated" if size < entry["bytes"] else "oversized"
        raise RunFolderError(f"{path} is {fault}: expected {entry['bytes']} bytes, found {size}.")
    if _digest(path) != entry["sha256"]:
        raise RunFolderError(f"{path} is damaged: its checksum does not match.")
    try:
        with zipfile.ZipFile(path) as archive:
            claimed = sum(_claimed_bytes(archive, member) for member in archive.namelist())
        if claimed <= size:
            with np.load(path, allow_pickle=False) as npz:
                return dict(npz)
    except (zipfile.BadZipFile, ValueError, EOFError) as error:
        raise RunFolderError(f"{path} is damaged: {error}") from error
    raise RunFolderError(f"{path} is oversized: its arrays claim {claimed} bytes in {size}.")


def _claimed_bytes(archive: zipfile.ZipFile, member: str) -> int:
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) != (1, 0):
            raise ValueError(f"{member} has an unexpected header")
        shape, _, kind = np.lib.format.read_array_header_1_0(file)
    return abs(math.prod(shape)) * kind.itemsize


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
