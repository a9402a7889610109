"""An unconverged answer never looks converged."""

import numpy as np
import pytest
from keras import ops

import dfp
from dfp.solvers.loop import relative_change
from tests.cases.oracles import error_of, nonlinear_game, own_game
from tests.helpers import solve

DIRECT = dfp.Training(method="direct", evaluation_paths=4096)


def test_the_relative_change_is_safe_for_negative_and_zero_costs():
    change = relative_change(
        np.array([-1.0, 0.0, 1.0]), np.array([-2.0, 0.0, 0.0]), np.array([0, 0, 0.5])
    )
    np.testing.assert_allclose(change, [0.5, 0, 2])


def test_the_stage_limit_warns_and_the_residual_is_right(banks):
    with pytest.warns(dfp.ConvergenceWarning, match="max_stages: .*higher max_stages"):
        solution = dfp.solve(banks, 6, play=dfp.Play(max_stages=1), training=DIRECT, progress=False)
    assert solution.status == "max_stages"
    assert solution.residuals.max() == pytest.approx(error_of(solution), rel=0.3)


@pytest.mark.slow
def test_costs_that_stop_changing_are_not_enough(banks):
    with pytest.warns(dfp.ConvergenceWarning, match="stalled: .*Try"):
        training = dfp.Training(method="direct", learning_rate=1e-9, iterations=1)
        solution = dfp.solve(banks, 3, training=training, progress=False)
    assert solution.history.change.max() < 1e-3
    assert solution.status == "stalled"


@pytest.mark.slow
def test_the_check_sees_what_the_network_cannot_represent():
    game = own_game(
        x0=[0.0],
        drift=lambda t, x, a: 0 * x,
        running_cost=lambda t, x, a: (a - ops.cos(6 * x)) ** 2,
    )
    for method in ("direct", "backward"):
        training = dfp.Training(method=method, widths=(1,), iterations=10)
        assert solve(game, 2, training=training).status != "converged"


def test_oscillation_is_reported_or_damped():
    wild = solve(dfp.games.Cournot(), 1, training=DIRECT, damping=False, max_stages=8)
    assert wild.status == "max_stages"
    assert "oscillating" in wild.reason and "belief='average'" in wild.reason
    damped = solve(dfp.games.Cournot(), 1, training=DIRECT)
    assert damped.status == "converged" and "damped" in damped.reason
    np.testing.assert_allclose(damped.simulate(paths=3).controls, 1 / 7, rtol=0.005)


def test_a_growing_oscillation_is_damped_too():
    cournot = dfp.games.Cournot()
    game = own_game(
        x0=np.zeros(6), running_cost=cournot.running_cost, terminal_cost=lambda x: 0 * x
    )
    np.testing.assert_allclose(
        solve(game, 1, training=DIRECT).simulate(paths=3).controls, 1 / 7, rtol=0.005
    )


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        (
            dict(
                running_cost=lambda t, x, a: a**2 + ops.log(x),
                x0=[30, 0.1, 30],
                drift=lambda t, x, a: a,
            ),
            r"stage 1: `running_cost` .* player 1 \(B\)",
        ),
        (
            dict(
                drift=lambda t, x, a: a + 0 * ops.sqrt(np.array([[9.0], [9], [1]]) - a),
                x0=[9, 9, -20],
            ),
            r"stage 1: `drift` .* player 2 \(C\)",
        ),
        (dict(running_cost=lambda t, x, a: ops.sqrt(a**2)), "the gradient of `running_cost`"),
    ],
)
def test_a_nan_names_the_player_the_stage_and_the_function(changes, text):
    with pytest.raises(dfp.DivergenceError, match=text):
        solve(own_game(names=list("ABC"), **changes), 3, training=DIRECT)


@pytest.mark.slow
def test_a_cost_unbounded_below_blows_up():
    game = nonlinear_game("waves")
    game.running_cost = lambda t, x, a: -(a**4) - a
    with pytest.raises(dfp.DivergenceError, match="stage"):
        solve(game, 2, training=dfp.Training(iterations=30))


@pytest.mark.parametrize("training", [DIRECT, None], ids=["direct", "backward"])
def test_a_player_does_not_rest_on_a_maximum(training):
    game = own_game(running_cost=lambda t, x, a: (a**2 - 1) ** 2, terminal_cost=lambda x: 0 * x)
    solution = solve(game, 2, training=training)
    assert solution.status == "converged"
    np.testing.assert_allclose(np.abs(solution.simulate(paths=50).controls), 1, atol=0.01)
