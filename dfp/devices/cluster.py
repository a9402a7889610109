"""The devices of a `tf.distribute` strategy, and the exchange between its workers."""

import contextlib
import io
import os
import platform
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import checks, errors
from dfp.arrays import Arrays

_SHARED_ERRORS = (errors.DivergenceError, errors.RunFolderError)


class Cluster:
    """Where players can live. ``local_only`` ignores any strategy in scope.

    Attributes:
        size: The number of devices, on all workers.
        local: This worker's devices, by their rank among all.
    """

    def __init__(self, strategy: Any = None, local_only: bool = False) -> None:
        current = tf.distribute.get_strategy()
        if local_only:
            strategy = None
        elif strategy is None or strategy is current:
            strategy = current if tf.distribute.has_strategy() else None
        elif not isinstance(strategy, tf.distribute.Strategy):
            raise TypeError(checks.complaint("strategy", "a tf.distribute.Strategy", strategy))
        devices = list(strategy.extended.worker_devices) if strategy else _default_devices()
        self.size = strategy.num_replicas_in_sync if strategy else len(devices)
        self._strategy = strategy if self.size > len(devices) else None
        self.local = dict(enumerate(devices))
        if self._strategy:
            context = tf.distribute.get_replica_context
            ranks = strategy.run(lambda: tf.identity(context().replica_id_in_sync_group))
            ranks = strategy.experimental_local_results(ranks)
            self.local = dict(zip(map(int, ranks), devices, strict=True))

    @property
    def chief(self) -> bool:
        """Whether this worker writes the run folder."""
        return 0 in self.local

    def hardware(self) -> str:
        """The devices in a few words, to go beside a timing."""
        if any("GPU" in device for device in self.local.values()):
            details = tf.config.experimental.get_device_details(
                tf.config.get_visible_devices("GPU")[0]
            )
            return f"{self.size} x {details.get('device_name', 'GPU')}"
        workers = self.size // len(self.local)
        return (
            f"{workers} x " * (workers > 1) + f"{os.cpu_count()} CPU cores ({platform.machine()})"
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
        words = np.frombuffer(
            np.int64(len(data)).tobytes() + data + bytes(-len(data) % 8), np.int64
        )
        first, strategy = min(self.local), self._strategy
        assert strategy is not None
        payloads = iter([words if rank == first else np.zeros(1, np.int64) for rank in self.local])
        try:
            values = strategy.experimental_distribute_values_from_function(
                lambda _: tf.constant(next(payloads))
            )
            words = strategy.gather(values, axis=0).numpy()
        except tf.errors.OpError as error:
            raise errors.WorkerLostError(
                "Lost contact with another worker. Start the job again on all workers; with a "
                f"run folder it resumes from the last stage. ({type(error).__name__})"
            ) from error
        merged: Arrays = {}
        while len(words):
            length = int(words[0])
            end = 1 + -(-length // 8)
            if length:
                with np.load(
                    io.BytesIO(words[1:end].tobytes()[:length]), allow_pickle=False
                ) as npz:
                    merged |= dict(npz)
            words = words[end:]
        return merged


def grow_gpu_memory() -> None:
    """Let GPUs take memory as needed, unless TensorFlow has already started."""
    with contextlib.suppress(RuntimeError, ValueError):
        for gpu in tf.config.get_visible_devices("GPU"):
            tf.config.experimental.set_memory_growth(gpu, True)


def _default_devices() -> list[str]:
    grow_gpu_memory()
    gpus = [device.name for device in tf.config.list_logical_devices("GPU")]
    return gpus or ["/device:CPU:0"]
