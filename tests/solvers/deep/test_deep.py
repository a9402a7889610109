"""Whole solves by the deep method, on games small enough to be quick."""

from dataclasses import replace

import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from scipy import stats

import dfp
from dfp.solvers.progress import Progress
from tests.cases import oracles
from tests.cases.many import CLOSED, OPEN, Banks, worst
from tests.helpers import known_limit, solve

BANKS = Banks(3, steps=3, sizes=(2, 1))
DEEP = dfp.Training(method="deep")
QUICK = dfp.Training(method="deep", iterations=75, widths=(16,), learning_rate=0.03, jit=False)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A game, its run folder and its solution."""
    game, out = BANKS.game(), tmp_path_factory.mktemp("deep")
    return game, out, solve(game, 3, training=QUICK, information=CLOSED, accuracy=0.01, out=out)


def test_a_small_game_is_solved_stored_and_valued(run):
    game, out, solution = run
    assert (solution.status, solution.method) == ("converged", "deep")
    assert BANKS.error(solution) < min(0.015, known_limit(solution))
    assert len(solution._policy.arrays["level"]) == 2

    x = game.x0.T + np.array([[0.0], [0.2]]) * [1, -1, 0]
    values = BANKS.value(np, BANKS.gap(np, x))
    np.testing.assert_allclose(solution.costs, values[0], atol=0.01)
    np.testing.assert_allclose(solution.value(1 / 3, x), values, atol=0.02)
    slopes = [BANKS.value(np, BANKS.gap(np, x + 1e-6 * e)) - values for e in np.eye(3)]
    np.testing.assert_allclose(solution.costate(1 / 3, x), np.stack(slopes, 2) / 1e-6, atol=0.02)
    gap = solution.nash_gap()
    assert (gap.lower <= gap.upper).all() and 0 < gap.upper.max() < 1e-3

    loaded = dfp.load(out, game)
    np.testing.assert_array_equal(loaded.control(0, x), solution.control(0, x))
    with pytest.raises(dfp.RunFolderError, match="symmetric"):
        dfp.load(out, BANKS.game(symmetric=False))


@pytest.mark.slow
def test_a_stopped_run_resumes_to_the_same_policy(run, tmp_path, capsys, monkeypatch):
    game, _, whole = run
    play = dfp.Play(information=CLOSED, accuracy=0.01)
    first = solve(
        game, 3, training=QUICK, information=CLOSED, accuracy=0.01, max_stages=1, out=tmp_path
    )
    assert first.status == "max_stages"
    monkeypatch.setattr(Progress, "logged", 0.0)
    again = dfp.solve(game, 3, play=play, training=QUICK, out=tmp_path)
    assert (
        "Resuming after stage 1\n  " in (printed := capsys.readouterr().out)
        and "67% done" in printed
    )
    np.testing.assert_array_equal(again.simulate().controls, whole.simulate().controls)


@pytest.mark.slow
def test_two_devices_agree_with_one_and_a_warm_start_is_shorter(run):
    game, _, one = run
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    options = dict(training=QUICK, information=CLOSED, accuracy=0.01)
    two = solve(game, 3, strategy=strategy, **options)
    warm = solve(game, 3, initial=one, **options)
    for other in (two, warm):
        assert other.status == "converged"
        apart = worst(*(each.simulate().controls[..., 0] for each in (other, one)))
        assert 0 < apart < known_limit(one)
    assert warm.history.stage.max() < one.history.stage.max()


@pytest.mark.slow
@pytest.mark.parametrize("information", [OPEN, CLOSED])
def test_vector_states_and_controls(information):
    game = dfp.games.LinearQuadratic.random(3, 2, 2, 2, seed=1)
    solution = solve(game, 20, training=DEEP, information=information)
    noise = oracles.brownian(game, 20)
    error = oracles.worst_error(
        solution.simulate(noise).controls, game.equilibrium(noise, information)
    )
    print(f"error {error:.3%}, limit {solution.error_limit:.3%}")
    assert solution.status == "converged" and error < min(0.005, known_limit(solution))


def harvest():
    """In periods, from random starts in large units, with skewed and discrete shocks."""
    return dfp.DiscreteGame(
        x0=lambda rng, paths: 1000 + 50 * rng.normal(size=(paths, 2)),
        periods=6,
        control_dims=[1, 2],
        transition=lambda t, x, a, w: (
            0.9 * x + 100 + ops.matmul(a, [[1, 0.2], [0, 1.0], [0.5, 0]]) + 10 * w
        ),
        shocks=[stats.gamma(3), stats.poisson(2)],
        running_cost=[
            lambda t, x, a: a[:, 0] ** 2 + (x[:, 0] - 900) ** 2,
            lambda t, x, a: ops.sum(a[:, 1:] ** 2, axis=1) + (x[:, 1] - x[:, 0] - 50) ** 2,
        ],
        terminal_cost=lambda x: (x - 1000) ** 2,
        discount_factor=0.8,
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [dfp.solve, dfp.cooperate])
def test_periods_agree_with_the_exact_sweep(solver):
    options = dict(play=dfp.Play(information=CLOSED), progress=False)
    deep, exact = (solver(harvest(), training=each, **options) for each in (DEEP, dfp.Training()))
    assert (deep.status, exact.method) == ("converged", "backward") and exact.error_limit < 1e-4
    error = worst(deep.simulate().controls, exact.simulate().controls)
    print(f"error {error:.3%}, limit {deep.error_limit:.3%}")
    assert error < 0.01
    assert (
        np.abs(deep.costs - exact.costs) < 4 * np.hypot(deep.cost_errors, exact.cost_errors)
    ).all()


@pytest.mark.slow
def test_controls_in_the_diffusion():
    game = dfp.games.CRRAPortfolio([0.0, 0.5, 1.0], mu=[0.1, 0.08, 0.12], theta=0.4)
    solution = solve(game, 10, training=DEEP)
    noise = oracles.brownian(game, 10)
    error = oracles.worst_error(solution.simulate(noise).controls, game.equilibrium(noise))
    print(f"error {error:.3%}, limit {solution.error_limit:.3%}")
    assert solution.status == "converged" and error < min(0.01, known_limit(solution))


@pytest.mark.slow
@pytest.mark.parametrize("stages", [1, 3, 5])
def test_the_limit_holds_on_unfinished_runs(stages):
    case = replace(BANKS, players=5, steps=20, sizes=None, seed=stages)
    solution = solve(case.game(), 20, training=DEEP, information=CLOSED, max_stages=stages)
    print(f"error {case.error(solution):.3%}, limit {solution.error_limit:.3%}")
    assert solution.status != "converged"
    assert case.error(solution) < known_limit(solution) < 5 * case.error(solution)
