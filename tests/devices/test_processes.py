"""Runs that are killed, and runs on two workers."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from collections import Counter
from functools import partial

import numpy as np
import pytest

import dfp
from tests.cases.oracles import worst_error
from tests.devices import job
from tests.helpers import ROOT, known_limit, python, solve

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """A whole run's controls, and how often it flushes and renames once it has a manifest."""
    out, calls = tmp_path_factory.mktemp("unbroken"), Counter()
    with pytest.MonkeyPatch.context() as patch:
        for kind in ("fsync", "replace"):
            patch.setattr(os, kind, job.watched(out, kind, partial(calls.update, [kind])))
        solution = job.nonlinear(out)
    return solution.simulate().controls, calls


def moments():
    rng = np.random.default_rng(0)
    for attempt in range(20):
        kind = ("delay", "fsync", "replace", "delay")[attempt % 4]
        yield kind, round(rng.uniform(0, 0.99), 2)


@pytest.mark.parametrize(("kind", "share"), list(moments()))
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_controls(unbroken, tmp_path, kind, share):
    controls, calls = unbroken
    count = 4 * share if kind == "delay" else 1 + int(share * calls[kind])
    killed = python("-m", job.__name__, "doomed", tmp_path, kind, count, cwd=ROOT)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    np.testing.assert_allclose(
        job.nonlinear(tmp_path).simulate().controls, controls, rtol=0, atol=1e-6
    )


def isolation():
    """A prefix that runs a command in a loopback-only network namespace, if one can be made."""
    prefix = [
        "unshare",
        "--map-root-user",
        "--net",
        "sh",
        "-c",
        'ip link set lo up && exec "$@"',
        "sh",
    ]
    works = (
        shutil.which("unshare")
        and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
    )
    return prefix if works else []


def two_workers(out, victim, *more):
    with socket.socket() as first, socket.socket() as second:
        for free in (first, second):
            free.bind(("127.0.0.1", 0))
        ports = ",".join(str(free.getsockname()[1]) for free in (first, second))
    flags = ["--x0", "1", "5", "7", "3", "--q", "0.5", "--rho", "0.6", "--steps", "6"]
    command = [
        *isolation(),
        sys.executable,
        "-m",
        job.__name__,
        "workers",
        str(out),
        ports,
        victim,
        *flags,
        *more,
    ]
    result = subprocess.run(command, capture_output=True, text=True, timeout=900, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.slow
@pytest.mark.parametrize("victim", [1, 0])
def test_two_workers_survive_a_death_and_agree_with_one(solved, tmp_path, victim):
    out = tmp_path / "run"
    status, _, errors = two_workers(out, str(victim))[1 - victim]
    assert status == 1
    assert "Lost contact with another worker" in errors and "Traceback" not in errors
    assert dfp.load(out).status != "converged"

    (status, printed, errors), other = two_workers(out, "none")
    assert (status, errors, other) == (0, "", [0, "", ""])
    assert "Resuming after stage" in printed and "on another worker: players 2-3" in printed
    assert not (tmp_path / "run-never").exists()
    assert worst_error(dfp.load(out).simulate().controls, solved.simulate().controls) < 1e-4


@pytest.mark.slow
def test_two_workers_train_deep_networks_through_a_death(banks, tmp_path):
    out = tmp_path / "run"
    assert two_workers(out, "1", "--method", "deep")[0][0] == 1
    (status, printed, _), other = two_workers(out, "none", "--method", "deep")
    assert (status, other[0]) == (0, 0)
    assert "Resuming after stage" in printed and "on another worker: players 2-3" in printed
    two, one = dfp.load(out), solve(banks, 6, training=dfp.Training(method="deep"))
    assert worst_error(two.simulate().controls, one.simulate().controls) < known_limit(two)
