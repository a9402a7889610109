"""Three logical CPU devices, and solutions that several test files share."""

import gc
import os
from importlib.metadata import packages_distributions, version
from unittest import mock

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of a small game's time. XLA aborts on a flag that its release lacks.
if version(packages_distributions()["tensorflow"][0]).startswith("2.22."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_llvm_disable_expensive_passes=true "
        "--xla_cpu_parallel_codegen_split_count=1 "
        "--xla_backend_extra_options=xla_cpu_disable_new_fusion_emitters=true",
    )

import pytest  # noqa: E402
import tensorflow as tf  # noqa: E402
from hypothesis import settings  # noqa: E402

import dfp  # noqa: E402
from dfp.devices import compiled, kept  # noqa: E402
from dfp.methods import METHODS  # noqa: E402

tf.config.set_visible_devices([], "GPU")
tf.config.set_logical_device_configuration(
    tf.config.list_physical_devices("CPU")[0], [tf.config.LogicalDeviceConfiguration()] * 3
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")
compiled.KEPT = 1000  # tests of one game share what XLA compiled for it
kept.FUNCTIONS = 1000


@pytest.fixture(autouse=True)
def short_collections():
    """A direct solve ends by collecting garbage, which need not visit what earlier tests left."""
    gc.freeze()


@pytest.fixture(autouse=True)
def own_registry():
    """A method that a test registers is gone after it."""
    with mock.patch.dict(METHODS):
        yield


@pytest.fixture(scope="session")
def banks():
    return dfp.games.InterBank([1.0, 5.0, 7.0, 3.0], q=0.5, rho=0.6)


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("shared") / "run"


@pytest.fixture(scope="session")
def solved(banks, folder):
    return dfp.solve(banks, 6, training=dfp.Training(method="direct"), out=folder, progress=False)


@pytest.fixture(scope="session")
def feedback():
    from tests.cases.oracles import tug_of_war

    play, training = dfp.Play(information="closed-loop"), dfp.Training(method="direct")
    return dfp.solve(tug_of_war(), 6, play=play, training=training, progress=False)
