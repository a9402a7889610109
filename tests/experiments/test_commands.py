"""The installed commands."""

import json
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dfp.experiments import diagrams, figures, lq
from dfp.games import InterBankTheory
from tests.helpers import python

LQ = ("-m", "dfp.experiments.lq")
PLAIN = {name: value for name, value in os.environ.items() if not name.startswith("TF_")}


def run(flags, out):
    return lq.main([*flags.split(), "--out", str(out)])


@pytest.mark.parametrize(
    ("flags", "status", "text"),
    [
        ("--help", 0, ""),
        ("--bogus", 2, "unrecognized"),
        ("--n 1", 2, "`--n`"),
        ("--n 3 --x0 1,2", 2, "`--x0` must have --n = 3 values"),
        ("--x0 1 nan", 2, "`x0`"),
        ("--rho 1.5", 2, "`rho`"),
        ("--q 2", 2, "q^2 <= eps"),
        ("--horizon 0", 2, "`horizon`"),
        ("--steps 0", 2, "`--steps`"),
        ("--devices 0", 2, "`--devices`"),
        ("--information sideways", 2, "choose from"),
    ],
)
def test_help_and_bad_flags_answer_without_tensorflow(flags, status, text, tmp_path):
    result = python("-X", "importtime", *LQ, *flags.split(), cwd=tmp_path)
    assert result.returncode == status
    assert text in result.stderr and "Traceback" not in result.stderr
    assert "tensorflow" not in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("flags", ["--n 200000", "--steps 10000000"])
def test_a_problem_too_large_is_refused(flags, tmp_path, capsys):
    assert run(flags, tmp_path / "run") == 2
    assert "--memory-limit" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.slow
def test_ctrl_c_then_a_quiet_finish_on_two_devices(tmp_path):
    command = [*LQ, "--n", "3", "--steps", "4"]
    pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=tmp_path, env=PLAIN)
    heed = dict(preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
    with subprocess.Popen([sys.executable, *command], **pipes, **heed) as process:
        next(line for line in process.stdout if line.startswith("stage 1"))
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate(timeout=120)
    assert process.returncode == 130
    assert errors.count("\n") == 1 and "interrupted" in errors

    result = python(*command, "--devices", "2", cwd=tmp_path, env=PLAIN)
    assert result.returncode == 0 and result.stderr.count("\n") == 1
    assert "the 2 devices are logical CPUs" in result.stderr
    for text in (
        "CPU:1: player 2",
        "Resuming",
        "Control error",
        "gap <=",
        "theorem applies",
        "Status: converged",
    ):
        assert text in result.stdout
    assert "\x1b" not in result.stdout
    folder = tmp_path / result.stdout.split("Files: ")[1].strip()
    summary = json.loads((folder / "summary.json").read_text())
    assert summary["status"] == "converged" and summary["control_error"] < 0.002
    np.testing.assert_allclose(summary["costs"], InterBankTheory([0.5, 1, 1.5]).costs(4), rtol=0.02)
    assert (folder / "solution.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_an_unconverged_closed_loop_run_exits_1_with_a_bar_on_a_terminal(
    tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert run("--n 2 --steps 2 --information closed-loop --max-stages 1", tmp_path) == 1
    printed = capsys.readouterr().out
    assert "\rstage 1/~1" in printed and " left" in printed and "Status: max_stages" in printed


@pytest.mark.slow
def test_refine_keeps_the_finer_policy(tmp_path, capsys):
    assert run("--x0 0 8 --sigma 0.3 --steps 8 --refine --quiet", tmp_path) == 0
    assert "Placement" not in capsys.readouterr().out
    costs = json.loads((tmp_path / "summary.json").read_text())["extrapolated_costs"]
    np.testing.assert_allclose(
        costs, InterBankTheory([0, 8], sigma=0.3).costs(8, "continuous"), rtol=0.004
    )
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["steps"] == 16


@pytest.mark.slow
def test_the_figures_of_one_example(tmp_path):
    out = tmp_path / "figures"
    out.mkdir()
    pd.DataFrame([{"n": 5, "method": "paper preset", "stages": 3}]).to_csv(out / "table.csv")
    assert (
        figures.main(["--n", "10", "--no-refine", "--out", str(out), "--runs", str(tmp_path)]) == 0
    )
    assert len(list(out.glob("*.png"))) == len(list(out.glob("*.pdf"))) == 6
    table = pd.read_csv(out / "table.csv").set_index(["method", "n"])
    assert table.stages["paper preset", 5] == 3  # a row from another run is kept
    # A perfect solver on this grid is 3.51% from the continuous-time costs.
    assert table.cost_error_continuous["fast preset", 10] == pytest.approx(0.0351, abs=2e-4)
    assert table.l1_state_error["fast preset", 10] == pytest.approx(0.0048, abs=2e-4)


def test_the_architecture_is_read_from_the_model(solved):
    graph = diagrams.layer_graph(solved.model(0))
    assert graph["rcost_1"] == ("Rcost", ["belief", "noise", "rcost_0", "subnet_1"])
    assert graph["seen_2"] == ("ConcatenateState", ["noise", "seen_1"])


def test_only_games_and_experiments_know_a_particular_game():
    import dfp

    package = Path(dfp.__file__).parent
    for path in package.rglob("*.py"):
        if not {"games", "experiments"} & set(path.relative_to(package).parts):
            text = path.read_text(encoding="utf-8")
            assert not re.search(rf"\b({'|'.join(dfp.games.__all__)})\b|\.equilibrium\(", text), (
                path
            )
