"""The defaults, untuned, on games other than the paper's."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops

import dfp
from dfp.experiments.examples import EXAMPLES
from tests.cases.oracles import (
    error_of,
    gap,
    in_units,
    linear_miss,
    nonlinear_game,
    own_game,
    pursuit,
    scenario_tree,
    worst_error,
)
from tests.helpers import solve

slow = pytest.mark.slow


def expect(solution, limit, exact=None):
    error = error_of(solution, exact)
    print(f"error {error:.3%} after {solution.history.stage.max()} stages")
    assert solution.status == "converged"
    assert error < limit


@slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("n", "market"), [(5, {}), (10, {}), (24, {}), (10, dict(q=0.5, rho=0.5))])
def test_the_papers_examples(n, market, seed):
    expect(solve(dfp.games.InterBank(EXAMPLES[n].x0, **market), EXAMPLES[n].steps, seed), 0.005)


@pytest.mark.parametrize(
    ("game", "scale"),
    [
        pytest.param(dfp.games.LinearQuadratic.random(), 1e4, marks=slow),
        (dfp.games.Graph([0, 1, 2, 3, 4]), 1e-3),
        pytest.param(dfp.games.MajorBank([0, 1, 3], q=0.5, rho=0.4), 1, marks=slow),
        *(
            pytest.param(game, scale, marks=slow)
            for game in (
                dfp.games.LinearQuadratic.random(4, 2, 1, 3, seed=1),
                dfp.games.LinearQuadratic.random(2, 3, 2, 1, seed=2),
                dfp.games.Graph([0, 1, 2, 3, 4], c=3),
            )
            for scale in (1, 1e4, 1e-3)
        ),
    ],
)
def test_linear_quadratic_games_in_any_units(game, scale):
    expect(solve(in_units(game, scale), 8), 0.005, lambda noise: scale * game.equilibrium(noise))


@slow
def test_position_and_velocity_over_a_long_horizon():
    expect(solve(pursuit(), 20), 0.005)


@pytest.mark.parametrize(("x0", "steps", "sigma"), [([1, 5, 7], 1, 1.0), ([1, 5, 7], 5, 0.0)])
def test_one_step_and_no_noise(x0, steps, sigma):
    expect(solve(dfp.games.InterBank(x0, a=0.5, sigma=sigma), steps), 0.005)


def test_one_player_with_negative_costs():
    game = dfp.Game(
        x0=[2.0],
        horizon=1,
        drift=lambda t, x, a: a,
        diffusion=1.0,
        running_cost=lambda t, x, a: a**2 / 2 - 50,
        terminal_cost=lambda x: x**2 / 2,
    )
    solution = solve(game, 4)
    paths = solution.simulate()
    exact = -paths.states[:, :-1] / (2 - np.arange(4) / 4)[:, None, None]
    assert solution.status == "converged"
    assert solution.costs[0] < 0
    assert worst_error(paths.controls, exact) < 0.002


def test_a_player_whose_best_control_and_cost_are_zero():
    cares = np.array([[1.0], [1.0], [0.0]])
    game = own_game(
        running_cost=lambda t, x, a: (a**2 + gap(x) ** 2 * cares) / 2,
        terminal_cost=lambda x: gap(x) ** 2 * cares / 2,
    )
    solution = solve(game, 4, initial=1.0)
    assert solution.status == "converged"
    assert np.abs(solution.simulate().controls[:, :, 2]).max() < 1e-3


def test_a_cost_that_is_singular_at_a_bound():
    game = own_game(
        drift=lambda t, x, a: -a,
        running_cost=lambda t, x, a: -ops.log(a),
        terminal_cost=lambda x: -x / 2,
        bounds=(0.01, [np.inf, np.inf, 1.5]),
    )
    expect(solve(game, 2), 0.005, lambda noise: 0 * noise[:, :, 1:] + [[2], [2], [1.5]])


@slow
def test_a_game_that_xla_cannot_compile():
    def drift(t, x, a):
        return gap(x) + a + tf.ensure_shape(tf.numpy_function(np.zeros_like, [t], tf.float32), [])

    for method in ("direct", "backward"):
        solution = solve(own_game(drift=drift), 3, training=dfp.Training(method=method))
        expect(solution, 0.005, dfp.games.InterBank([1, 5, 7]).equilibrium)


@pytest.mark.parametrize(
    ("name", "bounds", "play"),
    [
        pytest.param("waves", (-0.9, -0.2), dict(accuracy=0.01), marks=slow),
        pytest.param("waves", (-0.9, -0.2), {}, marks=slow),
        pytest.param("waves", None, {}, marks=slow),
        pytest.param("quartic", (-0.6, 0.3), {}, marks=slow),
        pytest.param("quartic", None, {}, marks=slow),
    ],
)
def test_nonlinear_games_against_a_scenario_tree(name, bounds, play):
    noise, weights, exact = scenario_tree(name, bounds)
    solution = solve(nonlinear_game(name, bounds), 3, **play)
    error, miss = (
        worst_error(solution.simulate(noise).controls, exact, weights),
        linear_miss(noise, weights, exact),
    )
    print(f"error {error:.3%}; a linear policy misses by {miss:.1%}")
    assert miss > 0.1
    assert (
        bounds is None or np.average(np.isin(exact, bounds).mean((1, 2, 3)), weights=weights) > 0.1
    )
    assert solution.status == "converged"
    assert error < 0.03


@slow
@pytest.mark.parametrize(
    ("kind", "delta"),
    [(dfp.games.CARAPortfolio, [1, 2, 0.7]), (dfp.games.CRRAPortfolio, [0.5, 2, 0.7])],
)
def test_portfolio_games(kind, delta):
    market = dict(
        mu=[0.1, 0.2, 0.15], nu=[0.2, 0.3, 0.25], sigma=[0.2, 0.1, 0.3], theta=[0.3, 0.8, 0.5]
    )
    expect(solve(kind([0, 0.5, 1], delta=delta, **market), 10), 0.03)


@slow
def test_flocking_has_a_small_nash_gap():
    solution = solve(dfp.games.Flocking(np.random.default_rng(0).normal(size=(3, 4))), 8)
    share = solution.nash_gap()["upper"] / solution.costs
    print(f"upper bound {share.max():.3%} of the cost")
    assert solution.status == "converged"
    assert share.max() < 0.01
