"""Constraints that all players share, in open loop without noise."""

import numpy as np
import pytest
from keras import ops
from scipy import optimize

import dfp
from tests.cases.periods import Ceiling, Reserves
from tests.cases.small import pair
from tests.helpers import known_limit, solve

slow = pytest.mark.slow


@pytest.mark.parametrize("seed", [0, *(pytest.param(n, marks=slow) for n in (1, 2, 3))])
@pytest.mark.parametrize("case", [Ceiling(), Reserves()], ids=["ceiling", "reserves"])
def test_plans_and_prices(case, seed):
    case = case.drawn(seed)
    solution, name = solve(case.game(), case.steps), "terminal_" * isinstance(case, Reserves)
    assert (solution.status, solution.method) == ("converged", "newton"), solution.reason
    assert case.error(solution) <= min(1e-5, known_limit(solution))
    prices, paths = case.exact()[1], solution.simulate(paths=1)
    assert prices.max() > 0
    found = solution.multipliers[f"{name}constraints"].ravel()
    np.testing.assert_allclose(found, prices, atol=1e-5 * prices.max())
    states, controls = paths.states[0].astype(float), paths.controls[0].astype(float)
    broken = -states[-1] if name else solution.game.constraints(0, states[:-1], controls)
    assert np.max(broken) <= 1e-6 * abs(states).max()


def test_one_price_for_all_and_a_folder_that_keeps_it(tmp_path):
    early = solve(pair(), 2, out=tmp_path, max_stages=2)
    assert early.error_limit == np.inf and "do not yet agree" in early.reason
    solve(pair(), 2, out=tmp_path)
    solution = dfp.load(tmp_path, pair())
    np.testing.assert_allclose(solution.simulate(paths=1).controls[0], [[0, 0.5]] * 2, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers["terminal_constraints"], [2], rtol=1e-6)
    np.testing.assert_allclose(solution.costs, [2, 1], rtol=1e-7)
    assert solution.multipliers["constraints"].shape == (2, 0)
    assert (solution.nash_gap().upper == 0).all()  # though each would gain by breaking it
    with pytest.raises(dfp.RunFolderError, match="terminal_constraints"):
        dfp.load(tmp_path, pair(1.01))


@slow
def test_the_gap_counts_only_feasible_deviations():
    early = solve(pair(), 2, max_stages=3)
    plan = early.simulate(paths=1).controls[0, 0].astype(float)
    best = np.minimum(1, 0.5 - plan[::-1])
    gains = np.maximum(0, 2 * np.array([1, 2]) * ((plan - 1) ** 2 - (best - 1) ** 2))
    assert plan.sum() > 0.501
    np.testing.assert_allclose(early.nash_gap()[["lower", "upper"]].T, [gains] * 2, atol=1e-6)


def test_an_infeasible_game_is_told_where():
    def at_least(t, x, a):
        return ops.concatenate([-x - 1, 1.5 * t - x], 1)

    solution = solve(pair(9, bounds=(0, 0.5), constraints=at_least), 4)
    assert (solution.status, solution.error_limit) == ("stalled", np.inf)
    assert "infeasible: entry 1 of `constraints` is 0.75 at step 3 (t = 1.5)" in solution.reason


@slow
@pytest.mark.parametrize("offset", [0.0, 0.3])
def test_vehicles_keep_apart(offset):
    """Their costs are separate, so the answer is a minimum of the sum."""
    x0, goals, steps = np.array([[-2, offset], [2, 0]]), np.array([[2, 0], [-2, 0]]), 20
    weights = np.array([1, 2])
    game = dfp.Game(
        x0=x0,
        horizon=2,
        control_dim=2,
        drift=lambda t, x, a: a,
        diffusion=0,
        running_cost=lambda t, x, a: weights * ops.sum(a**2, 2),
        terminal_cost=lambda x: 20 * ops.sum((x - goals) ** 2, 2),
        constraints=lambda t, x, a: 1 - ops.sum((x[:, 0] - x[:, 1]) ** 2, 1),
    )
    solution = solve(game, steps)
    assert solution.status == "converged", solution.reason

    def path(a):
        return x0 + 0.1 * a.reshape(steps, 2, 2).cumsum(0)

    def total(a):
        effort = 0.1 * (weights * (a.reshape(steps, 2, 2) ** 2).sum(2)).sum()
        return effort + 20 * ((path(a)[-1] - goals) ** 2).sum()

    apart = {"type": "ineq", "fun": lambda a: (np.diff(path(a)[:-1], axis=1) ** 2).sum((1, 2)) - 1}
    found = solution.simulate(paths=1).controls.ravel().astype(float)
    best = optimize.minimize(
        total, 0.9 * found, constraints=apart, tol=1e-12, options={"maxiter": 500}
    )
    assert apart["fun"](found).min() > -1e-5
    assert np.linalg.norm(found - best.x) < 1e-3 * np.linalg.norm(best.x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: solve(pair(diffusion=0.1), 2), "combined with noise in `diffusion`.*Use `bounds`"),
        (lambda: solve(pair(diffusion=lambda t, x, a: x[..., None]), 2), "combined with noise"),
        (lambda: solve(pair(), 2, information="closed-loop"), "combined with information="),
        (lambda: solve(pair(), 2, training=dfp.Training(method="direct")), "with method='direct'"),
        (lambda: pair(horizon=np.inf), "`terminal_constraints` must be left out"),
        (lambda: solve(pair(constraints=lambda t, x, a: x[0]), 2), "`constraints` must return"),
        (lambda: pair(constraints=1.0), "`constraints` must be a function"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
