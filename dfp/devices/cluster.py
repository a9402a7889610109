"""The devices of a `tf.distribute` strategy, and the exchange between its workers."""

import contextlib
import copy
import hashlib
import io
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import checks, errors
from dfp.arrays import Array, Arrays
from dfp.devices.machine import cores, grow_gpu_memory

_SHARED_ERRORS = (errors.DivergenceError, errors.RunFolderError)


class Cluster:
    """Where players can live.

    Attributes:
        size: The number of devices, on all workers.
        local: This worker's devices, by their rank among all.
    """

    # The most that one collective gathers from all devices together. Collectives fail at 2 GB.
    message_bytes = 2**28

    def __init__(self, strategy: Any = None) -> None:
        current = tf.distribute.get_strategy()
        if strategy is None or strategy is current:
            strategy = current if tf.distribute.has_strategy() else None
        elif not isinstance(strategy, tf.distribute.Strategy):
            raise TypeError(checks.complaint("strategy", "a tf.distribute.Strategy", strategy))
        devices = _devices_of(strategy) if strategy else _default_devices()
        self.size = strategy.num_replicas_in_sync if strategy else len(devices)
        self._strategy = strategy if self.size > len(devices) else None
        self.local = dict(enumerate(devices))
        if self._strategy:
            context = tf.distribute.get_replica_context
            ranks = strategy.run(lambda: tf.identity(context().replica_id_in_sync_group))
            ranks = strategy.experimental_local_results(ranks)
            self.local = dict(zip(map(int, ranks), devices, strict=True))

    def here(self) -> "Cluster":
        """This worker's devices alone, for work that the others take no part in."""
        alone = copy.copy(self)
        alone.size = len(self.local)
        alone._strategy = None
        alone.local = dict(enumerate(self.local.values()))
        return alone

    def require_same(self, sample: Array) -> None:
        """Refuse workers that did not all draw this random ``sample``."""
        mine = np.array([hashlib.sha256(sample.tobytes()).hexdigest(), np.__version__])
        found = self.share(lambda: {str(min(self.local)): mine})
        if len({digest for digest, _ in found.values()}) > 1:
            versions = ", ".join(str(version) for _, version in found.values())
            raise ValueError(
                "The workers must draw the same random numbers, but do not. Give them the same "
                f"game, seed and NumPy. Received: NumPy {versions}"
            )

    @property
    def workers(self) -> int:
        return self.size // len(self.local)

    @property
    def chief(self) -> bool:
        """Whether this worker writes the run folder."""
        return 0 in self.local

    @property
    def on_gpu(self) -> bool:
        return any("GPU" in device for device in self.local.values())

    def hardware(self) -> str:
        """The devices in a few words, to go beside a timing."""
        if self.on_gpu:
            details = tf.config.experimental.get_device_details(
                tf.config.get_visible_devices("GPU")[0]
            )
            return f"{self.size} x {details.get('device_name', 'GPU')}"
        return (
            f"{self.workers} x " * (self.workers > 1)
            + f"{cores()} CPU cores ({platform.machine()})"
        )

    def share(self, work: Callable[[], Arrays]) -> Arrays:
        """Run ``work`` on every worker, and merge the results. If one fails, all raise."""
        if self._strategy is None:
            return work()
        try:
            arrays = work()
        except Exception as error:
            with contextlib.suppress(errors.WorkerLostError):
                self._gather({"error": np.array([type(error).__name__, str(error)])})
            raise
        merged = self._gather(arrays)
        if "error" in merged:
            name, text = merged["error"]
            known = {kind.__name__: kind for kind in _SHARED_ERRORS}
            if name in known:
                raise known[name](str(text))
            raise errors.WorkerLostError(f"Another worker failed with {name}: {text}")
        return merged

    def on_chief(self, work: Callable[[], Arrays | None]) -> Arrays:
        """Run ``work`` on the chief alone, and give everyone its result."""
        return self.share(lambda: (work() if self.chief else None) or {})

    def _gather(self, arrays: Arrays) -> Arrays:
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        data = buffer.getvalue()
        words = np.frombuffer(data + bytes(-len(data) % 8), np.int64)
        lengths = self._exchange(np.array([len(data)], np.int64))[:, 0]
        longest = -(-int(lengths.max()) // 8)
        most = max(1, self.message_bytes // (8 * self.size))
        words = np.pad(words, (0, longest - len(words)))
        senders = np.flatnonzero(lengths)
        parts = [self._exchange(words[s : s + most])[senders] for s in range(0, longest, most)]
        merged: Arrays = {}
        for row, length in zip(np.concatenate(parts, 1), lengths[senders], strict=True):
            with np.load(io.BytesIO(row.tobytes()[:length]), allow_pickle=False) as npz:
                merged |= dict(npz)
        return merged

    def _exchange(self, words: Array) -> Array:
        """A row from each device. A worker's first sends its ``words``, and its others zeros."""
        first = min(self.local)
        assert self._strategy is not None
        payloads = iter([words[None] * (rank == first) for rank in self.local])
        try:
            values = self._strategy.experimental_distribute_values_from_function(
                lambda _: tf.constant(next(payloads))
            )
            return self._strategy.gather(values, axis=0).numpy()
        except tf.errors.OpError as error:
            raise errors.WorkerLostError(
                "Lost contact with another worker. Start the job again on all workers; with a "
                f"run folder it resumes from the last stage. ({type(error).__name__})"
            ) from error


def _devices_of(strategy: Any) -> list[str]:
    unsupported = (tf.distribute.ParameterServerStrategy, tf.distribute.TPUStrategy)
    if isinstance(strategy, unsupported):
        expected = "a MirroredStrategy, a MultiWorkerMirroredStrategy or a OneDeviceStrategy"
        raise ValueError(f"`strategy` must be {expected}. Received: {type(strategy).__name__}")

    def short(name: str) -> str:
        spec = tf.DeviceSpec.from_string(name)
        return f"{spec.device_type}:{spec.device_index or 0}"

    devices = list(strategy.extended.worker_devices)
    present = [short(device.name) for device in tf.config.list_logical_devices()]
    if absent := [short(name) for name in devices if short(name) not in present]:
        raise ValueError(
            f"`strategy` must name devices that exist: {', '.join(dict.fromkeys(present))}. "
            f"Received: {', '.join(absent)}"
        )
    return devices


def _default_devices() -> list[str]:
    grow_gpu_memory()
    gpus = [device.name for device in tf.config.list_logical_devices("GPU")]
    return gpus or ["/device:CPU:0"]
