"""GPUs, clusters and their file systems. What is absent here is mocked."""

import errno
import os
import stat
from types import SimpleNamespace

import filelock
import numpy as np
import pytest
import tensorflow as tf
from matplotlib import pyplot as plt

import dfp
from dfp.devices import cluster, compiled, machine
from dfp.experiments import lq, selfcheck
from dfp.runs import files
from dfp.runs.storage import RunFolder
from tests.cases.oracles import gap, own_game
from tests.helpers import snapshot, solve

CONFIG = tf.config.experimental


@pytest.fixture(scope="module")
def watched():
    """A solution on the second device, and where and how its game's drift has since been called."""
    calls = []

    def drift(t, x, a):
        calls.append((CONFIG.tensor_float_32_execution_enabled(), x.device[-5:]))
        return gap(x) + a

    game = own_game(x0=[0.0, 1.0], drift=drift, names=["US$ 50% / HK$ 50%", "_reserve"])
    return solve(game, 2, strategy=tf.distribute.OneDeviceStrategy("CPU:1")), calls


def test_tf32_is_off_and_the_chosen_device_is_used(watched):
    solution, calls = watched
    assert calls and not any(on for on, _ in calls)
    assert CONFIG.tensor_float_32_execution_enabled()
    for use in (solution.simulate, solution.nash_gap):
        calls.clear()
        use()
        assert not any(on for on, _ in calls)
    assert solution._cluster.local == {0: "/job:localhost/replica:0/task:0/device:CPU:1"}
    calls.clear()
    solution.simulate(paths=2)
    assert {device for _, device in calls} - {""} == {"CPU:1"}  # tracing has no device


@pytest.mark.parametrize("setting", [False, True])
def test_the_users_tf32_setting_survives_an_error(setting):
    CONFIG.enable_tensor_float_32_execution(setting)
    with pytest.raises(ValueError, match="steps"), machine.computing():
        dfp.refine(own_game(), 0)
    assert CONFIG.tensor_float_32_execution_enabled() == setting


def test_evaluation_is_shared_out_over_the_devices():
    from dfp.verify.costs.evaluation import spread

    two = cluster.Cluster(tf.distribute.MirroredStrategy(["CPU:1", "CPU:2"]))
    found = list(spread(two, lambda chunk: (chunk, tf.ones(1).device[-5:]), range(3)))
    assert found == [(0, "CPU:1"), (1, "CPU:2"), (2, "CPU:1")]


@pytest.mark.parametrize("entry", ["solve", "refine", "nash_gap", "load"])
def test_memory_growth_is_set_before_anything_else(entry, monkeypatch):
    def grow(gpu, on):
        raise LookupError(f"{gpu} {on}")

    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: [kind])
    monkeypatch.setattr(CONFIG, "set_memory_growth", grow)
    with pytest.raises(LookupError, match="GPU True"):
        getattr(dfp, entry)()


@pytest.mark.parametrize("kind", [tf.errors.InternalError, tf.errors.NotFoundError])
def test_any_failure_of_xla_falls_back_with_one_line(kind, monkeypatch, caplog):
    def fail():
        raise kind(None, None, "libdevice\nnot found")

    monkeypatch.setattr(compiled, "tune_xla", fail)
    with machine.computing():
        found = [compiled.Compiled(lambda x, n=n: n * x, True)("CPU:0", 2.0) for n in (2, 3)]
    assert [float(value) for value in found] == [4, 6]
    (line,) = caplog.messages
    assert line.startswith("dfp: XLA failed") and line.endswith("libdevice not found")


def test_flags_kept_in_a_file_are_left_alone(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "flags.txt")
    monkeypatch.setattr(tf, "function", None)
    compiled.tune_xla.__wrapped__()
    assert os.environ["XLA_FLAGS"] == "flags.txt"


def test_the_command_can_turn_xla_off(monkeypatch, tmp_path):
    def stop(*_, training, **__):
        raise ValueError(f"jit={training.jit}")

    monkeypatch.setattr(dfp, "solve", stop)
    with pytest.raises(ValueError, match="jit=False"):
        lq.job(lq.make_parser().parse_args(["--no-jit"]))


def test_absent_devices_and_unsupported_strategies_are_refused():
    with pytest.raises(
        ValueError, match="`strategy` must name devices that exist.*Received: GPU:0"
    ):
        dfp.solve(own_game(), 2, strategy=tf.distribute.MirroredStrategy(["GPU:0", "GPU:1"]))
    with pytest.raises(ValueError, match="`strategy` must be .*Received: ParameterServerStrategy"):
        dfp.solve(own_game(), 2, strategy=object.__new__(tf.distribute.ParameterServerStrategy))


def test_cores_follow_the_affinity(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {3, 7, 9}, raising=False)
    assert cluster.Cluster().hardware().startswith("3 CPU cores")


def pair_of_workers(other):
    """The first of two workers. ``other`` makes the second's message from the first's."""
    first, sent = cluster.Cluster(), []

    def exchange(words):
        sent.append(2 * words.nbytes)
        return np.stack([words, other(words)])

    first.size, first._strategy, first._exchange = 2, SimpleNamespace(), exchange
    return first, sent


def test_no_message_exceeds_the_limit(monkeypatch):
    monkeypatch.setattr(cluster.Cluster, "message_bytes", 4096)
    (first, sent), big = pair_of_workers(np.zeros_like), np.arange(5001.0)
    np.testing.assert_array_equal(first.on_chief(lambda: {"past": big})["past"], big)
    assert max(sent) <= 4096 < sum(sent) / 10


def test_workers_with_other_noise_are_refused(monkeypatch):
    first = cluster.Cluster()
    monkeypatch.setattr(first, "share", lambda work: work() | {"1": work()["0"]})
    first.require_same(np.ones(3))
    monkeypatch.setattr(first, "share", lambda work: work() | {"1": ["other", "9.9"]})
    with pytest.raises(ValueError, match=r"same random numbers.*NumPy .*9\.9"):
        first.require_same(np.ones(3))


def failing(monkeypatch, owner, name, when, code):
    real = getattr(owner, name)

    def call(*arguments, **options):
        if when(*arguments):
            raise OSError(code, os.strerror(code))
        return real(*arguments, **options)

    monkeypatch.setattr(owner, name, call)


def test_a_folder_that_cannot_be_flushed_and_a_table_that_is_open(
    solved, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr(files, "PAUSES", (0,))
    failing(monkeypatch, os, "fsync", lambda fd: stat.S_ISDIR(os.fstat(fd).st_mode), errno.EINVAL)
    failing(monkeypatch, os, "replace", lambda _, to: to.suffix == ".csv", errno.EACCES)
    solved.save(tmp_path)
    np.testing.assert_array_equal(dfp.load(tmp_path).costs, solved.costs)
    assert "history.csv was not updated" in caplog.text and not list(tmp_path.glob("*.partial"))


def test_a_failed_save_leaves_nothing_of_its_own(solved, tmp_path, monkeypatch):
    failing(monkeypatch, os, "replace", lambda _, to: to.name == "run.json", errno.ENOSPC)
    for folder in (tmp_path, tmp_path / "new"):
        with pytest.raises(OSError, match="No space"):
            solved.save(folder)
        assert snapshot(tmp_path) == {}


def test_saving_into_the_working_directory_keeps_it(solved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solved.save(".")
    assert os.path.samefile(".", tmp_path) and dfp.load(".").status == "converged"


def test_a_dead_jobs_marker_and_a_system_without_locks(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    (tmp_path / "run.lock").write_text("4321\nanother-node\n")
    with (
        pytest.raises(dfp.RunFolderError, match=r"delete .*run\.lock"),
        RunFolder(tmp_path).locked(),
    ):
        pass
    failing(monkeypatch, filelock.SoftFileLock, "acquire", lambda _: True, errno.ENOLCK)
    with machine.computing(), RunFolder(tmp_path).locked():
        assert "cannot be locked" in caplog.text


def test_names_are_drawn_as_plain_text(watched):
    solution, _ = watched
    figure, plane = solution.plot(gap=True), solution.plot_paths()
    for each in (figure, plane):
        each.canvas.draw()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == list(solution.game.names)
    plt.close("all")


def test_the_selfcheck_reports_each_trial(monkeypatch, capsys):
    trials = {"first": ("open-loop", {}), "second": ("closed-loop", {"memory_limit": 0.01})}
    monkeypatch.setattr(selfcheck, "TRIALS", trials)
    monkeypatch.setattr(selfcheck, "STEPS", 2)
    assert selfcheck.main([]) == 1
    printed = " ".join(capsys.readouterr().out.split())
    for text in (
        f"tensorflow {tf.__version__}",
        "CPU:0: players 0-3",
        "first ok converged, error 0.0",
    ):
        assert text in printed
    assert "second FAILED TooLargeError" in printed and "1 of 2 trials failed" in printed
