"""What the commands share: a quiet start, devices, and the exit status."""

import contextlib
import gc
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from typing import Any

from dfp import checks
from dfp.errors import ConvergenceWarning, DivergenceError, WorkerLostError


def run(name: str, job: Callable[[], int]) -> int:
    """Run a command. Failures become one line on standard error and an exit status."""

    def fail(status: int, message: object) -> int:
        print(f"{name}: {message}", file=sys.stderr, flush=True)
        return status

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the report gives the status
            return job()
    except KeyboardInterrupt:
        return fail(130, "interrupted. The same command resumes from the last finished stage.")
    except (TypeError, ValueError) as error:
        return fail(2, f"error: {error}")
    except WorkerLostError as error:
        sys.stdout.flush()
        os._exit(fail(1, f"failed: {error}"))  # TensorFlow's own shutdown would wait for the dead
    except (DivergenceError, OSError, MemoryError) as error:
        return fail(1, f"failed: {error}")


def load_tensorflow() -> None:
    """Import TensorFlow without its start-up notices, some of which no setting turns off."""
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("MPLBACKEND", "Agg")
    os.environ["KERAS_BACKEND"] = "tensorflow"
    with tempfile.TemporaryFile() as notices, contextlib.ExitStack() as stack:
        kept = os.dup(2)
        stack.callback(os.close, kept)
        stack.callback(os.dup2, kept, 2)
        os.dup2(notices.fileno(), 2)
        if "tensorflow" not in sys.modules and gc.isenabled():
            # Its million objects live for ever, and searching them for garbage takes seconds.
            gc.disable()
            stack.callback(gc.enable)
            stack.callback(gc.freeze)
        _defer("scipy.signal")  # Keras imports it for audio files, which takes a second
        import keras  # noqa: F401
        import tensorflow as tf

        tf.get_logger().setLevel("ERROR")
        tf.config.list_physical_devices()


def why_no_gpu() -> str:
    """In TensorFlow's own words, which only a start that is not quiet shows."""
    if not (shutil.which("nvidia-smi") or os.path.exists("/proc/driver/nvidia")):
        return "no NVIDIA driver was found"
    code = "import tensorflow as tf; tf.config.list_physical_devices()"
    loud = os.environ | {"TF_CPP_MIN_LOG_LEVEL": "0"}
    said = subprocess.run([sys.executable, "-c", code], env=loud, capture_output=True, text=True)
    lines = [each for each in said.stderr.splitlines() if re.search(r"\].*(cuda|gpu)", each, re.I)]
    return " ".join(each.partition("] ")[2] for each in lines)[:600] or "TensorFlow gave no reason"


def _defer(name: str) -> None:
    """Let a package's module load when it is first used, rather than when it is imported."""
    if name in sys.modules or not (spec := importlib.util.find_spec(name)) or not spec.loader:
        return
    spec.loader = importlib.util.LazyLoader(spec.loader)
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    package, _, last = name.rpartition(".")
    setattr(sys.modules[package], last, module)


def workers() -> int:
    """The number of workers that ``TF_CONFIG`` names."""
    text = os.environ.get("TF_CONFIG") or "{}"
    try:
        cluster = json.loads(text).get("cluster", {})
        count = len(cluster.get("chief", [])) + len(cluster.get("worker", []))
        if count > 1:
            task = json.loads(text)["task"]
            cluster[task["type"]][task["index"]]
    except (ValueError, AttributeError, TypeError, LookupError):
        expected = "JSON with a `cluster`, and a `task` that is in it"
        raise ValueError(checks.complaint("TF_CONFIG", expected, text)) from None
    return count


def strategy(devices: int | None) -> Any:
    """The strategy for ``--devices`` and ``TF_CONFIG``. TensorFlow must not have started."""
    import tensorflow as tf

    from dfp.devices.machine import grow_gpu_memory

    gpus = tf.config.get_visible_devices("GPU")
    if devices and gpus:
        if devices > len(gpus):
            expected = f"at most {len(gpus)}, the number of visible GPUs"
            raise ValueError(checks.complaint("--devices", expected, devices))
        tf.config.set_visible_devices(gpus[:devices], "GPU")
    grow_gpu_memory()
    if workers() > 1:
        return tf.distribute.MultiWorkerMirroredStrategy()
    if not devices or gpus:
        return None
    print(
        f"dfp: no GPU is visible, so the {devices} devices are logical CPUs: {why_no_gpu()}",
        file=sys.stderr,
    )
    parts = [tf.config.LogicalDeviceConfiguration()] * devices
    tf.config.set_logical_device_configuration(tf.config.list_physical_devices("CPU")[0], parts)
    return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(devices)])
