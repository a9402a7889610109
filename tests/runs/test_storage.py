"""The run folder: resuming, refusing, and surviving damage."""

import dataclasses
import errno
import io
import json
import shutil
import zipfile
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import dfp
import dfp.layers
from dfp.problem.grid import Grid
from dfp.runs import files, storage
from dfp.runs.identity import describe_game
from dfp.solvers.loop import StageLoop
from tests.cases import plans
from tests.cases.crowds import oscillators
from tests.cases.endless import Saver
from tests.cases.feedback_games import Sharing
from tests.cases.kept import FORMAT_6, format_6_run, format_7_mean_field, format_7_run
from tests.cases.oracles import brownian, error_of, gap, nonlinear_game, own_game, worst_error
from tests.cases.periods import Growth
from tests.cases.small import pair, pollution, unequal
from tests.helpers import DATA, DIRECT, python, snapshot, solve


@pytest.fixture
def copy(solved, folder, tmp_path):
    return Path(shutil.copytree(folder, tmp_path / "run"))


def edit_manifest(folder, change):
    """Change run.json as a forger would, with a matching checksum."""
    manifest = storage.RunFolder(folder).manifest()
    change(manifest)
    files.write_json(folder / "run.json", manifest | {"checksum": storage._checksum(manifest)})


@pytest.mark.slow
def test_a_saved_run_loads_in_a_fresh_process(solved, folder, tmp_path):
    code = "import sys, dfp, numpy\n"
    code += "numpy.save(sys.argv[2], dfp.load(sys.argv[1]).simulate(paths=9).controls)"
    result = python("-c", code, folder, tmp_path / "controls.npy")
    assert result.returncode == 0, result.stderr
    np.testing.assert_array_equal(
        np.load(tmp_path / "controls.npy"), solved.simulate(paths=9).controls
    )


def test_the_folder_holds_only_data(solved, folder):
    assert {path.suffix for path in folder.iterdir()} <= {".json", ".npz", ".csv", ".lock"}
    manifest = json.loads((folder / "run.json").read_text())
    assert {"dfp", "tensorflow", "keras", "numpy", "python"} == set(manifest["versions"])
    assert manifest["settings"]["seed"] == 0
    pd.testing.assert_frame_equal(pd.read_csv(folder / "history.csv"), solved.history)


@pytest.mark.parametrize("name", ["open-loop", "closed-loop", "gru", "paper"])
def test_runs_of_format_1_still_open(name):
    """Never regenerate these folders: they stand for runs that users have saved."""
    solution, expected = (
        dfp.load(DATA / "format-1" / name),
        np.load(DATA / "format-1" / f"{name}.npz"),
    )
    np.testing.assert_allclose(
        solution.simulate(expected["noise"]).controls, expected["controls"], atol=1e-5
    )
    np.testing.assert_array_equal(solution.costs, expected["costs"])
    assert solution.method == "direct"


def test_a_run_of_format_1_still_resumes(tmp_path):
    folder = shutil.copytree(DATA / "format-1" / "unfinished", tmp_path / "run")
    with pytest.raises(dfp.RunFolderError, match="method: stored direct, given backward"):
        dfp.solve(
            dfp.games.InterBank([0, 1, 3]), 3, out=folder, training=dfp.Training(method="backward")
        )
    solution = dfp.solve(dfp.games.InterBank([0, 1, 3]), 3, out=folder, progress=False)
    assert (solution.status, solution.method) == ("converged", "backward")
    assert error_of(solution) < 0.002
    old = dfp.load(DATA / "format-1" / "unfinished").history
    pd.testing.assert_frame_equal(solution.history[: len(old)], old)


SMALL = dict(evaluation_paths=100, iterations=20, widths=(4, 4))
CELL = dict(evaluation_paths=100, iterations=10, widths=(4,))
UNFINISHED = {
    "hidden": (3, dfp.Training(**SMALL), {}),
    "closed-loop": (3, dfp.Training(**SMALL), dict(information="closed-loop")),
    "average": (
        3,
        dfp.Training(evaluation_paths=100),
        dict(information="closed-loop", belief="average"),
    ),
    "gru": (3, dfp.Training(network="gru", **CELL), {}),
    "lstm": (3, dfp.Training(network="lstm", **CELL), {}),
    "paper": (
        2,
        dfp.Training.paper(paths=1024, batch_size=128, epochs=2, evaluation_paths=100),
        {},
    ),
}


def unfinished(name):
    """The game of a run that release 0585dbb left interrupted, its folder, and what it played."""
    nonlinear, folder = (
        UNFINISHED[name][1].iterations == 20,
        DATA / "format-1" / f"unfinished-{name}",
    )
    game = nonlinear_game("quartic") if nonlinear else dfp.games.InterBank([0, 2])
    return game, folder, np.load(f"{folder}.npz")


@pytest.mark.parametrize("name", UNFINISHED)
def test_every_policy_of_format_1_opens(name):
    game, folder, expected = unfinished(name)
    controls = dfp.load(folder, game).simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "average")) for n in UNFINISHED]
)
def test_every_policy_of_format_1_resumes_as_its_release_did(name, tmp_path):
    """That release then played two more stages on a copy."""
    (steps, training, play), (game, stored, expected) = UNFINISHED[name], unfinished(name)
    folder = shutil.copytree(stored, tmp_path / "run")
    noise, stages = expected["noise"], dfp.load(folder, game).history.stage.max() + 2
    training = dataclasses.replace(training, method="direct")
    resumed = solve(game, steps, out=folder, training=training, max_stages=stages, **play)
    moved = np.abs(expected["resumed"] - expected["controls"]).max()
    assert np.abs(resumed.simulate(noise).controls - expected["resumed"]).max() < 0.05 * moved


@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_runs_of_format_2_still_open_and_resume(information, tmp_path):
    """Each stopped at its stage limit, soon after the backward method took over."""
    game, stored = nonlinear_game("quartic"), DATA / "format-2" / information
    solution, expected = dfp.load(stored, game), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    np.testing.assert_array_equal(solution.costs, expected["costs"])
    options = dict(training=dfp.Training(**SMALL), max_stages=solution.history.stage.max() + 1)
    folder = shutil.copytree(stored, tmp_path / "run")
    resumed = solve(game, 3, out=folder, information=information, **options)
    assert (resumed.method, len(resumed.history)) == ("backward", len(solution.history) + 2)
    assert worst_error(resumed.simulate(expected["noise"]).controls, controls) < 0.2


def format_3_run(name, out, stages):
    """Random starts under each method: a shared state with unequal controls, and a `Game`.

    The crowd has hidden layers.
    """
    if name == "crowd":
        game = oscillators(3)
        options = dict(training=dfp.Training(**SMALL | {"widths": (12, 12)}), accuracy=0.05)
    elif name == "joint":
        game = unequal(x0=lambda rng, paths: rng.normal([1, -2], 0.5, (paths, 2)))
        options = dict(information="closed-loop", training=dfp.Training(method="backward", **SMALL))
    else:
        game = own_game(x0=lambda rng, paths: rng.uniform(0, 4, (paths, 3)), discount=0.2)
        options = dict(training=dfp.Training(**SMALL))
    return solve(game, 2, out=out, max_stages=stages, **options) if stages else dfp.load(out, game)


@pytest.mark.parametrize("name", ["joint", "starts", "crowd"])
def test_runs_of_format_3_still_open(name):
    stored = DATA / "format-3" / name
    solution, expected = format_3_run(name, stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"], x0=expected["x0"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    assert solution.error_limit == expected["error_limit"]


@pytest.mark.parametrize("name", ["joint", "starts", "crowd"])
def test_runs_of_format_3_still_resume(name, tmp_path):
    """Each was stopped early."""
    folder = shutil.copytree(DATA / "format-3" / name, tmp_path / "run")
    assert format_3_run(name, folder, 9).status == "converged"


def format_4_run(name, out, stages):
    """One for each method's policy. Those of sweeps have units, logarithms or a past."""
    game, steps, play = {
        "newton": (plans.Drones(drag=2.0).game(), 4, {}),
        "logarithms": (Sharing(steps=2).game(), 2, dict(information="closed-loop")),
        "crowd": (oscillators(3), 2, {}),
        "average": (dfp.games.Cournot(3), 2, dict(belief="average")),
    }[name]
    return solve(game, steps, out=out, max_stages=stages, **play) if stages else dfp.load(out, game)


@pytest.mark.parametrize("name", ["newton", "logarithms", "crowd", "average"])
def test_runs_of_format_4_still_open_and_resume(name, tmp_path):
    stored = DATA / "format-4" / name
    solution, expected = format_4_run(name, stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    resumed = format_4_run(name, shutil.copytree(stored, tmp_path / "run"), 100)
    assert solution.status == "max_stages" and len(resumed.history) > len(solution.history)
    pd.testing.assert_frame_equal(resumed.history[: len(solution.history)], solution.history)
    assert resumed.status == "converged"


def format_5_run(name, out, stages):
    """Those with no end, in periods, under constraints, and of a planner."""
    closed = dfp.Play(information="closed-loop", max_stages=stages or None)
    solver, game, options = {
        "stationary": (dfp.solve, Saver().game(), dict(dt=0.5, play=closed)),
        "periods": (dfp.solve, Growth().game(), dict(play=closed)),
        "constraints": (dfp.solve, pair(), dict(steps=2, play=dfp.Play(max_stages=stages or None))),
        "planner": (dfp.cooperate, pollution(4), dict(steps=2, weights=[1, 3], play=closed)),
    }[name]
    return solver(game, out=out, progress=False, **options) if stages else dfp.load(out, game)


@pytest.mark.parametrize("name", ["stationary", "periods", "constraints", "planner"])
@pytest.mark.parametrize("resume", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_runs_of_format_5_still_open_and_resume(name, resume, tmp_path):
    stored = DATA / "format-5" / name
    solution, expected = format_5_run(name, stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    if resume:
        resumed = format_5_run(name, shutil.copytree(stored, tmp_path / "run"), 100)
        assert (solution.status, resumed.status) == ("max_stages", "converged")
        pd.testing.assert_frame_equal(resumed.history[: len(solution.history)], solution.history)


@pytest.mark.parametrize("name", FORMAT_6)
@pytest.mark.parametrize("resume", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_runs_of_format_6_still_open_and_resume(name, resume, tmp_path):
    stored = DATA / "format-6" / name
    solution, expected = format_6_run(name, stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    if resume:
        resumed = format_6_run(name, shutil.copytree(stored, tmp_path / "run"), 100)
        assert (solution.status, resumed.status) == ("max_stages", "converged")
        pd.testing.assert_frame_equal(resumed.history[: len(solution.history)], solution.history)


@pytest.mark.parametrize("resume", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_deep_run_of_format_7_and_its_model_still_open(resume, tmp_path):
    stored = DATA / "format-7" / "deep"
    solution, expected = format_7_run(stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    model = keras.models.load_model(f"{stored}.keras", custom_objects={"game": solution.game})
    starts = np.float32([solution.game.x0] * len(controls))
    found = model({"x0": starts, "noise": expected["noise"]})["controls"]
    np.testing.assert_allclose(found, expected["controls"][:, :, 0], atol=1e-4)
    if resume:
        resumed = format_7_run(shutil.copytree(stored, tmp_path / "run"), 100)
        assert (solution.status, resumed.status) == ("max_stages", "converged")
        pd.testing.assert_frame_equal(resumed.history[: len(solution.history)], solution.history)


@pytest.mark.parametrize("resume", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_mean_field_run_of_format_7_and_its_model_still_open(resume, tmp_path):
    stored = DATA / "format-7" / "mean-field"
    solution, expected = format_7_mean_field(stored, 0), np.load(f"{stored}.npz")
    controls = solution.simulate(expected["noise"], x0=[9.0]).controls
    np.testing.assert_allclose(controls, expected["controls"], atol=1e-4)
    model = keras.models.load_model(f"{stored}.keras", custom_objects={"game": solution.game})
    starts = np.full((len(controls), 1, 1), 9.0, np.float32)
    found = model({"x0": starts, "noise": expected["noise"]})["controls"]
    np.testing.assert_allclose(found, expected["controls"][:, :, 0], atol=1e-4)
    if resume:
        resumed = format_7_mean_field(shutil.copytree(stored, tmp_path / "run"), 100)
        assert (solution.status, resumed.status) == ("max_stages", "converged")
        pd.testing.assert_frame_equal(resumed.history[: len(solution.history)], solution.history)


def test_a_direct_run_of_format_5_resumes_as_an_unbroken_one(solved, tmp_path):
    stored = DATA / "format-5" / "direct"
    resumed = solve(solved.game, 6, training=DIRECT, out=shutil.copytree(stored, tmp_path / "run"))
    assert (dfp.load(stored).status, resumed.status) == ("max_stages", "converged")
    np.testing.assert_allclose(resumed.history.cost, solved.history.cost, rtol=1e-4)


def test_a_finished_run_reports_without_training(solved, copy, monkeypatch):
    before = snapshot(copy)
    monkeypatch.setattr(StageLoop, "play", None)
    np.testing.assert_array_equal(
        dfp.solve(solved.game, 6, training=DIRECT, out=copy).costs, solved.costs
    )
    assert snapshot(copy) == before


@pytest.mark.slow
def test_a_higher_limit_goes_on_exactly_as_an_unbroken_run(tmp_path):
    game, training = (
        nonlinear_game("quartic"),
        dfp.Training(method="direct", iterations=20, evaluation_paths=100),
    )
    whole = solve(game, 3, training=training, max_stages=9)
    early = solve(game, 3, training=training, max_stages=7, out=tmp_path)
    assert "out" in early._saved.weights  # so Adam's moments and the schedule must carry over
    resumed = solve(game, 3, training=training, max_stages=9, out=tmp_path)
    np.testing.assert_array_equal(resumed.simulate().controls, whole.simulate().controls)
    np.testing.assert_array_equal(resumed.history.cost, whole.history.cost)
    assert len(list(tmp_path.glob("*.npz"))) == 2


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        (dict(seed=1), "seed: stored 0, given 1"),
        (dict(steps=5), "steps"),
        (dict(play=dfp.Play(belief="average")), "belief"),
        (dict(training=dfp.Training(engine="keras")), "engine"),
        (
            dict(game=dfp.games.InterBank([1.0, 5.0, 7.0, 3.0], q=0.5, rho=0.6, c=1.01)),
            "terminal_cost",
        ),
    ],
)
def test_other_settings_are_refused(banks, copy, changes, text):
    before = snapshot(copy)
    with pytest.raises(dfp.RunFolderError, match=f"different settings.*{text}"):
        dfp.solve(**(dict(game=banks, steps=6, training=DIRECT, out=copy) | changes))
    assert snapshot(copy) == before


@pytest.mark.parametrize("name", ["notes.txt", "run.json"])
def test_a_strangers_folder_is_left_alone(solved, tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(dfp.RunFolderError, match="not a dfp run folder"):
        dfp.solve(solved.game, 6, out=tmp_path)
    with pytest.raises(FileExistsError):
        solved.save(tmp_path)
    assert snapshot(tmp_path) == {name: b"{}"}


def test_a_second_live_run_is_refused(banks, copy):
    with storage.RunFolder(copy).locked():
        before = snapshot(copy)
        with pytest.raises(dfp.RunFolderError, match="another live run"):
            dfp.solve(banks, 6, training=DIRECT, out=copy)
        assert snapshot(copy) == before


@pytest.mark.parametrize(
    ("pattern", "change", "text"),
    [
        ("policy*", lambda data: data[:-10], "truncated"),
        ("state*", lambda data: data + bytes(999), "oversized"),
        ("policy*", lambda data: data[:300] + b"?" + data[301:], "damaged"),
        ("run.json", lambda data: data[:200], "damaged or truncated"),
        ("run.json", lambda data: data.replace(b'"steps": 6', b'"steps": 7'), "damaged"),
        (
            "run.json",
            lambda data: data.replace(b'"format_version": 7', b'"format_version": 8'),
            "newer",
        ),
    ],
)
def test_damage_is_named(banks, copy, pattern, change, text):
    (path,) = copy.glob(pattern)
    path.write_bytes(change(path.read_bytes()))
    before = snapshot(copy)
    for use in (lambda: dfp.load(copy), lambda: dfp.solve(banks, 6, training=DIRECT, out=copy)):
        with pytest.raises(dfp.RunFolderError, match=text):
            use()
    assert snapshot(copy) == before


@pytest.mark.parametrize(
    ("kind", "shape", "text"), [("<f4", (10**12,), "oversized"), ("|O", (1,), "damaged")]
)
def test_arrays_that_claim_too_much_or_hold_objects_are_not_read(copy, kind, shape, text):
    (path,), header = copy.glob("policy*"), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": kind, "fortran_order": False, "shape": shape}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("bias.npy", header.getvalue())
    entry = {"bytes": path.stat().st_size, "sha256": files._digest(path)}
    edit_manifest(copy, lambda manifest: manifest["files"].update({path.name: entry}))
    with pytest.raises(dfp.RunFolderError, match=text):
        dfp.load(copy)


def test_a_name_in_the_folder_is_never_imported(copy):
    edit_manifest(
        copy, lambda manifest: manifest["settings"]["game"]["builtin"].update(name="this")
    )
    with pytest.raises(dfp.RunFolderError, match="unknown built-in game"):
        dfp.load(copy)


def test_a_users_game_is_passed_in_and_checked(tmp_path):
    solve(own_game(), 2, out=tmp_path, max_stages=1)
    assert dfp.load(tmp_path, own_game()).status == "max_stages"
    with pytest.raises(dfp.RunFolderError, match=r"game=\.\.\."):
        dfp.load(tmp_path)
    for name, value in dict(
        x0=[1, 5, 8], diffusion=0.9, drift=lambda t, x, a: gap(x) + a * (1 + t)
    ).items():
        with pytest.raises(dfp.RunFolderError, match=f"not the game .* differs in {name}"):
            dfp.load(tmp_path, own_game(**{name: value}))


@pytest.mark.parametrize(
    "game",
    [
        dfp.games.LinearQuadratic.random(),
        dfp.games.MajorBank([0, 1, 2], share=0.7, q=0.1, names=list("abc")),
        dfp.games.Graph(pd.Series([0, 1, 2], list("abc")), c=2),
        dfp.games.Cournot(4, demand=2),
        dfp.games.CARAPortfolio([0, 1], theta=[0.1, 0.2]),
        dfp.games.CRRAPortfolio([0, 1], delta=2),
        dfp.games.Flocking(np.eye(2, 4), beta=0.2),
    ],
    ids=lambda game: type(game).__name__,
)
def test_built_in_games_are_rebuilt(game):
    stored = json.loads(json.dumps(describe_game(Grid(game, 4))))
    assert describe_game(Grid(dfp.games.rebuild(stored["builtin"]), 4)) == stored


@pytest.mark.slow
def test_a_full_disk_leaves_the_last_checkpoint_whole(tmp_path, monkeypatch):
    game, write = dfp.games.InterBank([0, 1]), files.write_atomically
    first, noise = solve(game, 2, out=tmp_path, max_stages=1), brownian(game, 2, 5)

    def run_out(file):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    for victim in ("state", "run"):
        with (
            monkeypatch.context() as patch,
            pytest.raises(OSError, match="No space.*checkpoint is whole"),
        ):
            patch.setattr(
                files,
                "write_atomically",
                lambda p, w, v=victim: write(p, run_out if p.name.startswith(v) else w),
            )
            solve(game, 2, out=tmp_path)
        np.testing.assert_array_equal(
            dfp.load(tmp_path).simulate(noise).controls, first.simulate(noise).controls
        )
    assert solve(game, 2, out=tmp_path).status == "converged"
