"""A newcomer's slips get the right answer, or a refusal that names the function and the cure."""

import random
import warnings

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops

import dfp
from dfp.core.rollout import replay, scan
from dfp.core.transition import model_of
from dfp.experiments import lq
from dfp.problem.grid import Grid
from tests.cases.small import joint, plain
from tests.helpers import solve


@pytest.mark.parametrize(
    ("make", "name", "function"),
    [
        (plain, "running_cost", lambda t, x, a: a**2 / 2 + x[0] ** 2),
        (plain, "running_cost", lambda t, x, a: a**2 / 2 + x[-1] * a),
        (plain, "running_cost", lambda t, x, a: a**2 + ops.where(t > 0.2, ops.max(x), 0.0)),
        (plain, "terminal_cost", lambda x: (x - ops.min(x)) ** 2),
        (plain, "terminal_cost", lambda x: x[0] ** 2),
        (plain, "terminal_cost", lambda x: x**2 + ops.relu(x[0] - 8)),
        (plain, "drift", lambda t, x, a: a - ops.min(a)),
        (joint, "drift", lambda t, x, a: a - x[0]),
        (joint, "running_cost", [lambda t, x, a: x[0, 0] * a[:, 0], lambda t, x, a: a[:, 1] ** 2]),
    ],
)
def test_a_function_that_mixes_paths_is_refused(make, name, function):
    with pytest.raises(ValueError, match=rf"`{name}` must .*write x\[:, 0\]"):
        solve(make(**{name: function}), 2)


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x, a: a + np.random.default_rng().normal(),
        lambda t, x, a: a * (1 + random.random()),
        lambda t, x, a: a + keras.random.normal(ops.shape(a)),
        lambda t, x, a: a + tf.random.uniform([]),
    ],
)
def test_random_numbers_in_a_function_are_refused(drift):
    with pytest.raises(ValueError, match="`drift` must not draw random.*goes in `diffusion`"):
        solve(plain(drift=drift), 2)


def test_a_game_that_changed_after_its_solve_is_refused_by_name(tmp_path):
    prices, weight, solutions = np.ones((2, 1)), keras.Variable(1.0), []
    for c in (1, 10):
        game = plain(
            drift=lambda t, x, a: weight * a,
            running_cost=lambda t, x, a: prices * a**2 / 2,
            terminal_cost=lambda x: c * x**2 / 2,  # noqa: B023
        )
        solutions.append(solve(game, 2))
    first, second = solutions
    for use in (first.simulate, first.nash_gap, first.plot, lambda: first.model(0)):
        with pytest.raises(ValueError, match="changed since it was solved, in `terminal_cost`"):
            use()
    first.save(tmp_path / "first")
    assert dfp.load(tmp_path / "first", plain()).costs.tolist() == first.costs.tolist()
    controls = second.simulate(paths=1).controls[0, 0, :, 0]
    np.testing.assert_allclose(controls, -10 / 11 * np.array([1, 3]), rtol=1e-5)
    prices[1] = 2
    weight.assign(2.0)
    with pytest.raises(ValueError, match="in `drift`; `running_cost`"):
        second.simulate()


@pytest.mark.parametrize("make", [plain, joint])
@pytest.mark.parametrize("pairs", [[(0, 1), (0, 1)], [[0, 1], [0, 1]], [(0, None), (0, None)]])
def test_scipys_bounds_are_refused_with_our_spelling(make, pairs):
    with pytest.raises(ValueError, match=r"`bounds` .*SciPy.*bounds=\(\[0.0, 0.0\], \[(1.0|inf),"):
        make(bounds=pairs)


def test_documented_bounds_keep_their_meaning():
    with pytest.warns(UserWarning, match="`bounds` .*ambiguous"):
        assert joint(bounds=[(0, 1), (2, 3)]).bounds[1].tolist() == [2, 3]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert joint(bounds=([0, 1], [0, 3])).bounds[0].tolist() == [0, 1]
        game = plain(x0=[-1, -1], diffusion=0, bounds=([0, 0], [1, 1]))
    np.testing.assert_allclose(solve(game, 2).simulate(paths=1).controls, 0.5, rtol=1e-6)


STEPS, DT = 100, 0.01
ROWS = np.arange(STEPS, dtype=float)


@pytest.mark.parametrize(
    ("row", "exact"),
    [
        (lambda t: ops.take(ROWS, ops.cast(t / DT, "int32")), ROWS),
        (lambda t: ops.take(ROWS, ops.cast(ops.round(t / DT), "int32")), ROWS),
        (lambda t: t // DT, ROWS),
        (lambda t: ops.floor((1 - t) * 10 / 5), np.floor((STEPS - ROWS) / 50)),
        (lambda t: ops.where(t < 35 * DT, 1.0, 0.0) + (t == 0.7), (ROWS < 35) + 1 * (ROWS == 70)),
        (dfp.piecewise(pd.Series(ROWS), DT), ROWS),
        (dfp.piecewise(ROWS[:9], 0.07), np.minimum(ROWS // 7, 8)),
    ],
)
def test_every_solver_reads_the_same_right_row_of_a_table(row, exact):
    grid = Grid(joint(drift=lambda t, x, a: 0 * a + row(t)), STEPS)
    noise, still = np.zeros((1, STEPS, 2), "f"), np.zeros((STEPS, 1, 2), "f")
    compiled = tf.function(
        lambda: scan(grid, tf.constant(noise), lambda step, x: still[0]),
        jit_compile=True,
        autograph=False,
    )
    for states in (replay(grid, noise, still).states, compiled()[0]):
        np.testing.assert_allclose(np.diff(states[:, 0, 0]) / DT, exact, atol=0.01)
    model = model_of(grid)
    np.testing.assert_allclose(
        model.step.value(model.times, np.zeros((STEPS, 4)))[:, 0], exact * DT
    )
    np.testing.assert_allclose(grid.clock[:-1], ROWS * DT, 1e-6)


def test_a_table_is_read_only_on_the_grid(tmp_path):
    targets = np.array([1.0, -2.0, 4.0])

    def running_cost(t, x, a):
        return (a - ops.take(targets, ops.cast(ops.round(3 * t), "int32"))) ** 2

    game = joint(running_cost=running_cost)
    solve(game, 3, out=tmp_path)
    controls = dfp.load(tmp_path, game).simulate(paths=1).controls[0]
    np.testing.assert_allclose(controls, np.c_[targets, targets], rtol=1e-6)
    with pytest.raises(ValueError, match="`running_cost` failed at t = 0.9.*dfp.piecewise"):
        solve(game, 10)


@pytest.mark.parametrize(
    "row", [lambda t: ROWS[int(t / DT)], lambda t: np.interp(t, DT * ROWS, ROWS)]
)
def test_a_numpy_table_is_sent_to_piecewise(row):
    with pytest.raises(TypeError, match="`drift` must .*dfp.piecewise"):
        solve(plain(drift=lambda t, x, a: a + row(t)), 2)


@pytest.mark.parametrize("name", ["sigma", "horizon", "diffusion"])
def test_a_built_in_game_cannot_be_changed(name):
    for game in (dfp.games.InterBank([1, 3]), dfp.games.MajorBank([1, 3]), dfp.games.Cournot()):
        with pytest.raises(AttributeError, match=f"`{name}` cannot be set.*Make another"):
            setattr(game, name, 2)


def test_decimal_commas_on_the_command_line_are_refused(capsys):
    assert lq.main(["--x0", "1,5", "2,5"]) == 2
    assert "Write 1.5 2.5 or 1,5,2,5" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        lq.main(["--rho", "0,5"])
    assert "Write 0.5" in capsys.readouterr().err
    assert lq.initial_states(["1,", "5,", "7"], None) == [1, 5, 7]
