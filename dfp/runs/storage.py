"""The run folder. docs/run-folder.md gives the format.

Array files are named after their stage and never change. Replacing ``run.json``, which lists
them, is the one step that moves the folder from one checkpoint to the next.
"""

import contextlib
import errno
import hashlib
import json
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import keras
import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Arrays
from dfp.devices.machine import say_once
from dfp.errors import RunFolderError
from dfp.runs import files
from dfp.runs.checkpoint import COLUMNS, Checkpoint, Result
from dfp.runs.formats import upgraded_manifest, upgraded_state, written_state
from dfp.stored import RESULT, by_field, stored
from dfp.version import __version__

# Marks a manifest as ours.
FORMAT = "dfp-run"
# The format that is written. `formats.py` reads the older ones.
VERSION = 7
MANIFEST = "run.json"
LOCK = "run.lock"
COARSE = "coarse"
# How a file system says that it has no locks.
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)
# What a file manager or version control leaves in a folder that its owner takes to be empty.
LITTER = {".DS_Store", ".gitkeep", ".keep", ".gitignore", "Thumbs.db", "desktop.ini"}

# How it says that a folder cannot be written. A finished run can still be read there.
READ_ONLY = (errno.EACCES, errno.EPERM, errno.EROFS)

_ARRAY_FILE = re.compile(r"(policy|state)-\d{5,}\.npz(\.partial)?")


class RunFolder:
    """Reads and writes checkpoints in one folder."""

    # A larger manifest is refused unread. That of 10,000 players over 100 stages is still below it.
    manifest_bytes = 2**27

    def __init__(self, path: str | os.PathLike[str], name: str = "folder") -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise TypeError(checks.complaint(name, "a path", path))
        self.path = Path(path).expanduser()
        self._entries: dict[str, Any] = {}

    def vacant(self) -> bool:
        """Whether the folder is missing, or holds nothing of value but a coarser run."""
        if not self.path.exists():
            return True
        scraps = {LOCK, MANIFEST + files.PARTIAL, *LITTER}
        if any((self.path / COARSE / name).exists() for name in (LOCK, MANIFEST)):
            scraps.add(COARSE)
        return self.path.is_dir() and all(entry.name in scraps for entry in self.path.iterdir())

    def awaits_first_stage(self) -> bool:
        """Whether it is vacant, or has a coarser run and a finer one that was cut off at once."""
        return self.vacant() or ((self.path / COARSE).exists() and not self.manifest()["history"])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system drops the lock if this process is killed."""
        self.path.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(self.path / LOCK, timeout=0)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise RunFolderError(
                f"{self.path} is in use by another live run. If you are sure that none is, as "
                f"after a job died on another node, delete {self.path / LOCK}."
            ) from None
        except (OSError, NotImplementedError) as error:
            code = getattr(error, "errno", errno.ENOLCK)
            if code in NO_LOCKS:
                say_once(
                    "lock", f"{self.path} cannot be locked, so do not start a second run on it."
                )
            elif code not in READ_ONLY or self.vacant() or not self.manifest().get("result"):
                raise
        try:
            yield
        finally:
            lock.release()

    def create(self, saved: Checkpoint) -> None:
        """Write a new folder. If that fails before it is whole, only our own files are removed."""
        existed = self.path.exists()
        if existed and (
            not self.path.is_dir() or any(e.name not in LITTER for e in self.path.iterdir())
        ):
            raise FileExistsError(f"`folder` must be new or empty, but {self.path} is not.")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self.write(saved)
        finally:
            if not (self.path / MANIFEST).exists():
                self._remove_arrays({})
                if not existed:
                    with contextlib.suppress(OSError):
                        self.path.rmdir()

    def _remove_arrays(self, kept: dict[str, Any]) -> None:
        """Remove other array files. One that is still open elsewhere goes with a later stage."""
        for entry in self.path.iterdir():
            if _ARRAY_FILE.fullmatch(entry.name) and entry.name not in kept:
                with contextlib.suppress(OSError):
                    entry.unlink()

    def manifest(self) -> dict[str, Any]:
        """The checked content of ``run.json``."""
        path = self.path / MANIFEST
        if not self.path.exists():
            raise FileNotFoundError(f"There is no run folder at {self.path}.")
        foreign = RunFolderError(
            f"{self.path} is not a dfp run folder: it has no {MANIFEST} of ours."
        )
        if not path.is_file():
            raise foreign
        if path.stat().st_size > self.manifest_bytes:
            raise RunFolderError(f"{path} is oversized: it exceeds {self.manifest_bytes} bytes.")
        try:
            manifest = json.loads(path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise RunFolderError(f"{path} is damaged or truncated: {error}") from None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            raise foreign
        version = manifest.get("format_version")
        if isinstance(version, int) and version > VERSION:
            raise RunFolderError(
                f"{self.path} has format version {version}, newer than the version {VERSION} that "
                f"dfp {__version__} reads. Upgrade dfp."
            )
        if manifest.pop("checksum", None) != _checksum(manifest):
            raise RunFolderError(f"{path} is damaged: its checksum does not match.")
        return manifest

    def read(self) -> Checkpoint:
        """The last checkpoint, with every file verified."""
        manifest = self.manifest()
        try:
            return self._read(upgraded_manifest(manifest))
        except (KeyError, TypeError, AttributeError) as error:
            raise RunFolderError(f"{self.path / MANIFEST} is damaged: {error!r}") from error
        except RunFolderError:
            if self.manifest() == manifest:
                raise
            return self.read()  # a live run has moved on to its next checkpoint

    def _read(self, manifest: dict[str, Any]) -> Checkpoint:
        history = [dict(zip(COLUMNS, row, strict=False)) for row in manifest["history"]]
        result = manifest["result"] and Result(**by_field(manifest["result"], RESULT))
        saved = Checkpoint(manifest["settings"], history, result=result, method=manifest["method"])
        self._entries = manifest["files"]

        def arrays(kind: str, stage: int) -> Arrays:
            name = _name(kind, stage)
            return files.read_arrays(self.path / name, self._entries[name])

        if saved.stage:
            saved.weights = arrays("policy", saved.stage)
            saved.state = upgraded_state(arrays("state", saved.stage), saved)
        for stage in manifest["past"]:
            saved.past[stage] = arrays("policy", stage)
        return saved

    def write(self, saved: Checkpoint) -> None:
        """Store a checkpoint. If this fails or is killed, the last one is still whole."""
        entries: dict[str, Any] = {}
        try:
            if saved.stage:
                for kind, arrays in (("policy", saved.weights), ("state", written_state(saved))):
                    name = _name(kind, saved.stage)
                    entries[name] = self._entries.get(name) or files.write_arrays(
                        self.path / name, arrays
                    )
            for stage in saved.past:
                name = _name("policy", stage)
                known = entries.get(name) or self._entries.get(name)
                entries[name] = known or files.write_arrays(self.path / name, saved.past[stage])
            manifest = _manifest(saved, entries)
            files.write_json(self.path / MANIFEST, manifest | {"checksum": _checksum(manifest)})
            self._entries = entries
            self._remove_arrays(entries)
            self.write_views(saved)
        except OSError as error:
            cause = error.strerror or error
            message = f"Could not write to {self.path}: {cause}. The last checkpoint is whole."
            raise OSError(error.errno, message) from error

    def write_views(self, saved: Checkpoint, replace: bool = True) -> None:
        """Write ``history.csv`` and ``summary.json``, which repeat parts of ``run.json``."""
        history = self.path / "history.csv"
        summary = self.path / "summary.json"
        with files.dispensable(history):
            if replace or not history.exists():
                files.write_text(history, saved.frame().to_csv(index=False))
        with files.dispensable(summary):
            if saved.result is None:
                if saved.stage:
                    summary.unlink(missing_ok=True)
            elif replace or not summary.exists():
                files.write_json(summary, stored(saved.result, RESULT) | {"stages": saved.stage})


def _name(kind: str, stage: int) -> str:
    return f"{kind}-{int(stage):05d}.npz"


def _manifest(saved: Checkpoint, entries: dict[str, Any]) -> dict[str, Any]:
    libraries = {module.__name__: module.__version__ for module in (tf, keras, np)}
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "versions": {"dfp": __version__} | libraries | {"python": platform.python_version()},
        "method": saved.method,
        "result": saved.result and stored(saved.result, RESULT),
        "files": entries,
        "past": list(saved.past),
        "settings": saved.settings,
        "history": [[row[column] for column in COLUMNS] for row in saved.history],
    }


def _checksum(manifest: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(manifest, sort_keys=True).encode()).hexdigest()
