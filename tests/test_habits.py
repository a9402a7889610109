"""What Python's users do without a thought: pickle, fork, mix dtypes, and spell things freely."""

import copy
import gc
import json
import multiprocessing
import pickle
import sys
import tracemalloc

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops

import dfp
from dfp.core.rollout import replay
from dfp.core.transition import model_of
from dfp.experiments import lq
from dfp.plan import Plan, solver_class
from dfp.runs import storage
from tests.cases.small import joint, plain
from tests.helpers import DIRECT, solve

COPIES = [lambda value: pickle.loads(pickle.dumps(value)), copy.deepcopy]


def played(game):
    """The states and costs under fixed noise and controls, once the game has passed the probe."""
    plan = Plan.checked(game, 4, dfp.Play(), DIRECT, 0)
    assert plan.probed is solver_class("direct")
    grid, rng = plan.grid, np.random.default_rng(0)
    paths = replay(grid, grid.noise(rng, 2), rng.random((4, 2, len(grid.slots)), "f"))
    model = model_of(grid)
    double = model.step.value(model.times, rng.random((4, model.step.inputs)))
    return np.r_[paths.states.ravel(), paths.costs.ravel(), double[:, :4].ravel()]


@pytest.mark.parametrize(
    "make",
    [
        lambda: dfp.games.InterBank([1, 2], q=0.3),
        lambda: dfp.games.CARAPortfolio([1, 2]),
        lambda: joint(running_cost=[lambda t, x, a: a[:, 0] ** 2, lambda t, x, a: x[:, 0]]),
        lambda: plain(x0=lambda rng, paths: rng.normal(size=(paths, 2))),
    ],
)
def test_games_pickle_and_copy(make):
    game = make()
    for again in (copied(game) for copied in COPIES):
        assert type(again) is type(game) and np.array_equal(played(again), played(game))


def test_solutions_pickle_and_copy(tmp_path):
    solution = solve(dfp.games.InterBank([1, 2]), 10, belief="average", max_stages=2)
    paths, costs = solution.simulate(paths=3), solution.costs
    copies = [copied(solution) for copied in COPIES]
    del solution
    gc.collect()  # and with it the folder that held its past stages
    for again in copies:
        assert again.method == "backward" and np.array_equal(again.costs, costs)
    assert np.array_equal(copies[0].simulate(paths=3).controls, paths.controls)
    assert np.array_equal(COPIES[0](paths).states, paths.states)
    copies[1].save(tmp_path / "run")
    assert list(dfp.load(tmp_path / "run")._saved.past) == [1, 2]


def _solve_in_child(results):
    try:
        solve(plain(), 2)
    except RuntimeError as error:
        results.send(str(error))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_forked_child_fails_at_once(solved):
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    child = context.Process(target=_solve_in_child, args=(theirs,), daemon=True)
    child.start()
    try:
        assert ours.poll(60) and "get_context('spawn')" in ours.recv()
    finally:
        child.kill()


def test_another_backend_is_told_where_it_is_set(monkeypatch):
    monkeypatch.setattr(keras.backend, "backend", lambda: "jax")
    with pytest.raises(ValueError, match="`KERAS_BACKEND` .*before Keras is .*keras.json"):
        solve(plain(), 2)


MATRIX, WEIGHT = np.array([[1.0, 2.0], [0.0, 0.5]]), np.array([2.0, 0.5])


@pytest.mark.parametrize(
    ("make", "natural", "spelt_out"),
    [
        (
            joint,
            lambda: dict(drift=lambda t, x, a, w=tf.Variable(WEIGHT): w * a),  # noqa: B008
            dict(drift=lambda t, x, a: a * WEIGHT),
        ),
        (
            plain,
            lambda: dict(drift=lambda t, x, a: tf.matmul(MATRIX, x) + a),
            dict(drift=lambda t, x, a: ops.matmul(MATRIX, x) + a),
        ),
        (
            joint,
            lambda: dict(drift=lambda t, x, a: pd.Series(WEIGHT) * a),
            dict(drift=lambda t, x, a: a * WEIGHT),
        ),
        (
            plain,
            lambda: dict(drift=lambda t, x, a: (1 + (t < 0.5)) * a),
            dict(drift=lambda t, x, a: ops.where(t < 0.5, 2 * a, a)),
        ),
        (
            plain,
            lambda: dict(diffusion=[0.1, 0.2], drift=0.5, terminal_cost=lambda x: 2),
            dict(
                diffusion=lambda t, x, a: 0 * x + [[0.1], [0.2]],
                drift=lambda t, x, a: 0 * x + 0.5,
                terminal_cost=lambda x: 0 * x + 2,
            ),
        ),
        (
            joint,
            lambda: dict(diffusion=[0.1, 0.2], drift=[1, 2]),
            dict(diffusion=np.diag([0.1, 0.2]), drift=lambda t, x, a: 0 * x + [1, 2]),
        ),
        (joint, lambda: dict(diffusion=lambda t, x, a: 0.3), dict(diffusion=0.3)),
        (plain, lambda: dict(diffusion=lambda t, x, a: 0.3), {}),
        (
            joint,
            lambda: dict(running_cost=lambda t, x, a: ops.sum(a**2, 1)),
            dict(running_cost=[lambda t, x, a: ops.sum(a**2, 1)] * 2),
        ),
    ],
)
def test_natural_spellings_mean_the_same(make, natural, spelt_out):
    np.testing.assert_allclose(played(make(**natural())), played(make(**spelt_out)), 1e-6, 1e-7)


@pytest.mark.parametrize("training", [None, DIRECT])
def test_a_variable_in_double_precision_is_solved(training):
    weight = tf.Variable(2.0, dtype="float64")
    solution = solve(plain(drift=lambda t, x, a: weight * a), 2.0, training=training)
    controls = solution.simulate(paths=1).controls[0, 0, :, 0]
    np.testing.assert_allclose(controls, -0.4 * np.array([1, 3]), rtol=2e-3)


def test_options_in_other_spellings():
    for name in ("closed_loop", "feedback", "Closed loop"):
        assert dfp.Play(information=name).information == "closed-loop"
    for function in (dfp.solve, dfp.refine):
        with pytest.raises(TypeError, match=r"Write play=dfp.Play\(information=...\)"):
            function(plain(), 2, information="closed-loop")


def test_negative_numbers_on_the_command_line(monkeypatch):
    seen = []
    monkeypatch.setattr(lq, "job", seen.append)
    lq.main(["--x0", "-1,2", "--rho", "-5e-1", "--information", "feedback"])
    assert lq.initial_states(seen[0].x0, None) == [-1, 2] and seen[0].rho == -0.5
    assert seen[0].information == "closed-loop"


def test_a_control_character_in_a_name_is_escaped():
    solution = solve(plain(names=["a\x1b[2J", "b\r"], diffusion=0), 2)
    assert "a\\x1b[2J" in repr(solution) and not {"\x1b", "\r"} & set(repr(solution))


def test_a_masked_start_is_refused():
    with pytest.raises(ValueError, match="`x0` must be free of masked entries"):
        plain(x0=np.ma.array([1.0, 3.0], mask=[0, 1]))


def test_a_manifest_that_names_millions_of_firms_allocates_nothing(tmp_path):
    solve(dfp.games.Cournot(2), 1, out=tmp_path)
    manifest = storage.RunFolder(tmp_path).manifest()
    manifest["settings"]["game"]["builtin"]["parameters"]["firms"] = 20_000_000
    manifest["checksum"] = storage._checksum(manifest)
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    tracemalloc.start()
    try:
        with pytest.raises(dfp.RunFolderError, match="damaged.*20000000 players"):
            dfp.load(tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("training", [dfp.Training(evaluation_paths=256), DIRECT])
def test_a_solve_stops_with_the_stage_that_passes_max_seconds(training, tmp_path, capsys):
    options = dict(training=training, out=tmp_path)
    with pytest.warns(dfp.ConvergenceWarning, match="seconds in stage 1.*higher max_seconds"):
        cut = dfp.solve(plain(), 2, play=dfp.Play(max_seconds=1e-3), **options)
    assert cut.status == "max_stages" and cut.history.stage.max() == 1
    assert f"residual {cut.residuals.max():.2%}" in capsys.readouterr().out
    assert solve(plain(), 2, **options).status == "converged"
