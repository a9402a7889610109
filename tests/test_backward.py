"""The backward learner with the rest of the package, and the hand-over to it."""

import cases
import numpy as np
import pytest
import tensorflow as tf
from helpers import solve
from oracles import brownian, error_of, nonlinear_game, own_game, tug_of_war, worst_error
from test_extensions import harmonic, plays_on_paper

import dfp
from dfp.learning.backward.learner import BackwardLearner

BACKWARD = dfp.Training(method="backward", evaluation_paths=100)
CLOSED = dict(information="closed-loop")


@pytest.fixture(scope="module")
def tug():
    return solve(tug_of_war(), 4, training=BACKWARD, **CLOSED)


def test_the_two_loops_differ_and_both_are_found(tug):
    other = solve(tug.game, 4, training=BACKWARD)
    assert (tug.status, tug.method, other.status) == ("converged", "backward", "converged")
    assert error_of(tug, **CLOSED) < 1e-4 and error_of(other) < 1e-4 < 0.2 < error_of(tug)
    far = np.array([9.0, -7.0])
    gain = tug.game.gains(4, "closed-loop")[2]
    np.testing.assert_allclose(tug.control(0.5, far)[:, 0], gain @ far, rtol=1e-3)
    with pytest.raises(ValueError, match="closed-loop"):
        other.control(0.5, far)


def test_auto_keeps_the_direct_method_where_it_is_exact(solved, feedback):
    assert solved.method == feedback.method == "direct"


def test_auto_moves_on_when_a_best_response_is_unbounded(tmp_path):
    made = cases.zero_sum(4)
    solution = solve(made.game, 4, out=tmp_path, **CLOSED)
    assert (solution.status, solution.method) == ("converged", "backward")
    assert made.error(solution, "closed-loop") < 1e-3
    assert dfp.load(tmp_path, made.game).method == "backward"


@pytest.mark.slow
def test_a_solved_game_has_no_closed_loop_gap(tug):
    assert (tug.nash_gap().upper < 1e-5 * tug.costs).all()


@pytest.mark.parametrize(
    ("order", "information"),
    [
        ("alternating", "open-loop"),
        pytest.param("simultaneous", "closed-loop", marks=pytest.mark.slow),
    ],
)
def test_sweeps_follow_the_stated_rule_across_a_resume(order, information, tmp_path):
    options = dict(belief=harmonic, order=order, information=information, initial=0.1)
    for stages in (2, 4):
        solution = solve(
            dfp.games.Cournot(3), 1, out=tmp_path, training=BACKWARD, max_stages=stages, **options
        )
    controls = solution.simulate(paths=1).controls.ravel()
    np.testing.assert_allclose(controls, plays_on_paper(harmonic, order, 4), atol=5e-4)


def test_strongly_coupled_players_need_no_damping():
    solution = solve(dfp.games.Cournot(6), 1, training=BACKWARD, damping=False)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.simulate(paths=1).controls, 1 / 7, rtol=1e-3)


@pytest.mark.slow
def test_two_devices_agree_with_one(tug):
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    spread = solve(tug.game, 4, strategy=strategy, training=BACKWARD, **CLOSED)
    noise = brownian(tug.game, 4)
    assert worst_error(spread.simulate(noise).controls, tug.simulate(noise).controls) < 1e-4


@pytest.mark.parametrize(
    ("option", "text"),
    [
        (dict(method="fast"), "one of 'auto'"),
        (dict(method="backward", engine="keras"), "engine='keras'"),
        (dict(method="backward", network="gru"), "network='gru'"),
        (dict(method="backward", preset="paper"), "preset='paper'"),
    ],
)
def test_options_of_the_direct_method_are_refused(option, text):
    with pytest.raises(ValueError, match=f"`method` must be .*{text}"):
        dfp.Training(**option)


def test_an_unbounded_cost_is_named_and_bounds_cure_it():
    falling = dict(running_cost=lambda t, x, a: -(a**2) - a, terminal_cost=lambda x: 0 * x)
    with pytest.raises(dfp.DivergenceError, match="player . falls without limit.*`bounds`"):
        solve(own_game(**falling), 2, training=BACKWARD)
    solution = solve(own_game(bounds=(-1, 2), **falling), 2, training=BACKWARD)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.simulate(paths=9).controls, 2, atol=1e-4)


@pytest.mark.slow
def test_the_direct_method_goes_on_if_the_sweeps_fail(tmp_path, monkeypatch):
    respond = BackwardLearner.respond

    def fail_the_second_time(self, belief, players):
        if self.schedule.arrived:
            raise dfp.DivergenceError("for the test")
        return respond(self, belief, players)

    game, options = nonlinear_game("quartic"), dict(iterations=20, evaluation_paths=100)
    monkeypatch.setattr(BackwardLearner, "respond", fail_the_second_time)
    methods = [
        solve(game, 3, out=tmp_path, training=dfp.Training(**options), max_stages=stages).method
        for stages in range(3, 7)
    ]
    assert methods.count("backward") == 1 and methods[-1] == "direct"
    assert "out" in dfp.load(tmp_path, game)._saved.weights
