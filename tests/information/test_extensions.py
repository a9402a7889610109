"""Beliefs, alternating play, recurrent policies and closed loop."""

import numpy as np
import pytest

import dfp
from dfp.experiments.examples import EXAMPLES
from tests.cases.oracles import (
    brownian,
    error_of,
    harmonic,
    own_game,
    plays_on_paper,
    pursuit,
    tug_of_war,
    worst_error,
)
from tests.helpers import DIRECT, solve

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("belief", "weights", "order", "information"),
    [
        ("average", lambda n: [0] + [1] * n, "simultaneous", "open-loop"),
        ("last", lambda n: [0] * n + [1], "alternating", "open-loop"),
        (harmonic, harmonic, "alternating", "open-loop"),
        (lambda n: np.arange(1, n + 1), lambda n: np.arange(n + 1), "simultaneous", "open-loop"),
        pytest.param(harmonic, harmonic, "alternating", "closed-loop", marks=slow),
    ],
)
def test_play_follows_the_stated_rule_across_a_resume(
    belief, weights, order, information, tmp_path
):
    options = dict(belief=belief, order=order, information=information, initial=0.1, out=tmp_path)
    options["training"] = dfp.Training(method="direct", evaluation_paths=100)
    solve(dfp.games.Cournot(3), 1, max_stages=2, **options)
    dfp.load(tmp_path)
    solution = solve(dfp.games.Cournot(3), 1, max_stages=4, **options)
    controls = solution.simulate(paths=1).controls.ravel()
    np.testing.assert_allclose(controls, plays_on_paper(weights, order, 4), atol=5e-4)


@pytest.mark.parametrize(
    "options", [dict(belief="average"), pytest.param(dict(order="alternating"), marks=slow)]
)
def test_cournot_converges(options):
    solution = solve(dfp.games.Cournot(), 2, **options)
    print(f"error {error_of(solution):.3%}")
    assert solution.status == "converged"
    assert "damped" not in solution.reason
    assert error_of(solution) < 0.005


@slow
def test_another_initial_belief_reaches_the_same_equilibrium(solved):
    other = solve(
        solved.game, 6, training=DIRECT, initial=lambda w: 3 + np.tanh(w.cumsum(1) - w)[:, :, 1:]
    )
    assert abs(other.history.cost[0] / solved.history.cost[0] - 1) > 0.1
    assert worst_error(other.simulate().controls, solved.simulate().controls) < 0.002


@slow
@pytest.mark.parametrize("network", ["gru", "lstm"])
@pytest.mark.parametrize("n", [5, 10])
def test_recurrent_policies_on_a_fine_grid(network, n):
    solution = solve(
        dfp.games.InterBank(EXAMPLES[n].x0), 60, training=dfp.Training(network=network)
    )
    print(f"error {error_of(solution):.3%} after {solution.history.stage.max()} stages")
    assert solution.status == "converged"
    assert error_of(solution) < 0.03


@pytest.mark.parametrize("network", ["gru", "lstm"])
@pytest.mark.slow
def test_recurrent_policies_learn(network):
    training = dfp.Training(network=network, iterations=40, evaluation_paths=100)
    assert error_of(solve(dfp.games.InterBank([0, 1]), 6, training=training, max_stages=10)) < 0.03


def test_closed_loop_differs_from_open_loop_and_is_found(feedback):
    noise = brownian(feedback.game, 6)
    assert worst_error(feedback.simulate(noise).controls, feedback.game.equilibrium(noise)) > 0.2
    assert feedback.status == "converged"
    assert error_of(feedback, information="closed-loop") < 0.005


def test_the_feedback_control_at_any_time_and_state(feedback):
    gains, x = feedback.game.gains(6, "closed-loop"), np.array([3.0, 2.0])
    for t, step in ((0.0, 0), (0.4, 2), (0.5, 3), (1.0, 5)):
        np.testing.assert_allclose(feedback.control(t, x)[:, 0], gains[step] @ x, atol=0.03)
    with pytest.raises(ValueError, match="`t` must be a number between 0 and 1"):
        feedback.control(1.5, x)


@pytest.mark.parametrize(
    ("game", "steps"),
    [
        pytest.param(pursuit(), 20, marks=slow),
        (dfp.games.InterBank([1, 5, 7], sigma=0), 10),
        pytest.param(pursuit(sigma=0.05), 20, marks=slow),
        pytest.param(tug_of_war(6), 20, marks=slow),
        pytest.param(dfp.games.LinearQuadratic.random(), 10, marks=slow),
        pytest.param(dfp.games.InterBank(EXAMPLES[10].x0), 20, marks=slow),
    ],
)
def test_closed_loop_equilibria(game, steps):
    solution = solve(game, steps, information="closed-loop")
    error = error_of(solution, information="closed-loop")
    print(f"error {error:.3%}")
    assert solution.status == "converged"
    assert error < 0.01


@slow
def test_closed_loop_on_the_keras_engine_from_a_feedback_belief():
    options = dict(information="closed-loop", initial=lambda t, x: -x * t)
    solution = solve(own_game(x0=[0, 1]), 3, training=dfp.Training(engine="keras"), **options)
    assert (
        error_of(solution, dfp.games.InterBank([0, 1]).equilibrium, information="closed-loop")
        < 0.005
    )
