"""The verdict errs in neither direction, on games that are built to mislead it."""

import re
from functools import cache

import numpy as np
import pytest
from keras import ops
from scipy import stats

import dfp
from dfp.core.jump_search import JumpSearch
from tests.cases import traps
from tests.cases.traps import chain, hedge, hedged, one_state, struck, where
from tests.helpers import known_limit, solve

CLOSED = "closed-loop"
slow = pytest.mark.slow
newer = pytest.mark.skipif(not hasattr(stats, "Mixture"), reason="this SciPy has only frozen laws")


def of_law(law):
    variance = law.variance() if hasattr(law, "variance") else law.var()
    return hedge(law), *hedged(law.mean(), variance)


def looked_up():
    table = np.random.default_rng(0).exponential(size=60) ** 2
    game = hedge(stats.randint(0, 60), lambda e: ops.take(table, ops.cast(e, "int32")))
    return game, *hedged(table.mean(), table.var())


def rare_mixture():
    parts = [stats.Normal(mu=0, sigma=0.1), stats.Normal(mu=40, sigma=0.5)]
    return of_law(stats.Mixture(parts, weights=[0.997, 0.003]))


SHOCKS = {
    "close_thresholds": lambda: chain(
        [[0.52, 0.05, 0.43], [0.2, 0.4, 0.4], [0.1, 0.1, 0.8]], [1.0, 10.0, 1.0]
    ),
    "tauchen_chain": traps.tauchen,
    "chain_over_periods": lambda: chain([[0.9, 0.1], [0, 1]], [1, 10], periods=2),
    "narrow_window": lambda: struck(stats.uniform(), lambda u: (u > 0.9) & (u < 0.93), 0.03, 20),
    "window_by_abs": lambda: struck(
        stats.norm(), lambda e: ops.abs(e - 1.3) < 2e-3, 4e-3 * stats.norm.pdf(1.3), 500
    ),
    "one_value_of_many": lambda: struck(
        stats.randint(0, 100), lambda e: ops.abs(e) < 0.5, 0.01, 50
    ),
    "looked_up": looked_up,
    "histogram_of_crashes": traps.crashes,
    "shifted_poisson": lambda: (hedge(stats.poisson(2, loc=0.25)), *hedged(2.25, 2)),
    "shifted_bernoulli": lambda: (hedge(stats.bernoulli(0.5, loc=-0.5)), *hedged(0, 0.25)),
    "wrapped_angle": lambda: traps.angle(ops.sin),
    "wrapped_angle_itself": lambda: traps.angle(lambda e: e),
    "no_spread": lambda: (hedge(stats.norm(2, 0)), *hedged(2, 0)),
}
NEWER = {
    "new_scipy_law": lambda: of_law(stats.Normal(mu=0.5, sigma=2.0)),
    "made_distribution": lambda: of_law(stats.make_distribution(stats.gamma)(a=3.0)),
    "rare_mixture": rare_mixture,
}


def first_controls(solution):
    return solution.simulate(paths=1).controls[0, 0].ravel()


def assert_right(solution, control, cost):
    assert solution.status == "converged", solution.reason
    allowed = min(0.003, known_limit(solution)) + 1e-4  # the last is for a search on a mesh
    np.testing.assert_allclose(first_controls(solution), control, rtol=allowed)
    if cost is not None:
        error = solution.cost_errors.sum()
        assert abs(solution.costs.sum() - cost) <= 4 * error + 1e-4 * abs(cost)
        assert error < 0.15 * abs(cost)


@pytest.mark.parametrize("name", [*SHOCKS, *(pytest.param(n, marks=newer) for n in NEWER)])
def test_no_part_of_a_shock_is_missed(name):
    game, control, cost = (SHOCKS | NEWER)[name]()
    solution = solve(game, information=CLOSED, training=dfp.Training())
    assert_right(solution, control, cost)


def test_a_multivariate_law_is_refused_with_the_cure():
    with pytest.raises(TypeError, match=r"`shocks\[0\]`.*mix them in `transition`"):
        hedge(stats.multivariate_normal([0, 0]))


@pytest.mark.parametrize("information", ["open-loop", CLOSED])
def test_play_goes_on_to_a_lower_well(information):
    game, control, cost = traps.wells()
    assert_right(solve(game, 1, information=information), control, cost)


def test_two_players_find_their_lower_wells_over_many_steps():
    game = dfp.Game(
        x0=[-0.6, -0.8],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.05,
        running_cost=lambda t, x, a: 0.05 * a**2,
        terminal_cost=lambda x: (x**2 - 1) ** 2 - 0.5 * x + 0.02 * (x - x[:, ::-1]) ** 2,
    )
    solution = solve(game, 6)
    assert solution.status == "converged"
    assert (solution.simulate(paths=200).states[:, -1] > 0.8).all()


def test_a_planner_leaves_a_saddle_of_third_order():
    game = one_state(
        0.0,
        lambda t, x, a: a**4 - 3 * a[:, :1] * a[:, 1:2] * a[:, 2:],
        control_dims=[1, 1, 1],
        drift=0.0,
        diffusion=0.1,
    )
    solution = dfp.cooperate(game, 1, progress=False)
    assert solution.status == "converged"
    np.testing.assert_allclose(np.abs(first_controls(solution)), 2.25, rtol=1e-3)


def test_a_step_in_a_running_cost_is_named():
    game = dfp.Game(
        x0=[0.3, 0.5],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.4,
        running_cost=lambda t, x, a: a**2 + x**2 + where(x < 0, 0.5, 0, x),
    )
    solution = solve(game, 10, information=CLOSED)
    assert solution.status == "stalled" and "has a step" in solution.reason


@cache
def unsolved(name):
    """A solution that is not known to be right, with the right control and cost."""
    if name == "lake_with_two_valleys":
        with pytest.warns(dfp.ConvergenceWarning):
            return dfp.cooperate(traps.lake(), dt=0.25, progress=False), None, 188.95
    game, control, cost = {
        "step_in_cost": traps.stepped,
        "small_step_in_cost": lambda: traps.stepped(0.15),
        "rare_regime": lambda: chain([[1 - 1e-5, 1e-5], [0, 1]], [1, 1e5]),
        "heavy_tail": lambda: (hedge(stats.t(2.2)), *hedged(0, 11)),
        "newsvendor": traps.newsvendor,
    }[name]()
    steps = None if game.transition else 1
    return solve(game, steps, information=CLOSED, max_stages=6), control, cost


FINDINGS = {
    "step_in_cost": "has a step",
    "small_step_in_cost": "has a step",
    "lake_with_two_valleys": "A better valley exists",
    "heavy_tail": "too heavy.*cannot be estimated",
    "rare_regime": "no limit is known",
    "newsvendor": "no limit is known|at most",
}


@pytest.mark.parametrize("name", FINDINGS)
def test_what_the_solver_cannot_mend_is_not_converged(name):
    solution = unsolved(name)[0]
    assert solution.status != "converged" and re.search(FINDINGS[name], solution.reason)


UNSOLVED = {
    "step_in_cost": "the stage games follow slopes, which do not see a step",
    "lake_with_two_valleys": "a stationary policy cannot take up a shift",
    "heavy_tail": "most of the cost lies in draws that no sample holds",
    "rare_regime": "moves are tested on paths that never meet the rare regime",
    "newsvendor": "seven nodes do not resolve the kink of the terminal cost",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=[slow, pytest.mark.xfail(strict=True, reason=r)])
        for n, r in UNSOLVED.items()
    ],
)
def test_and_it_would_be_better_right(name):
    solution, control, cost = unsolved(name)
    assert_right(solution, first_controls(solution) if control is None else control, cost)


def test_a_rare_loss_that_no_path_met_is_in_the_costs_error():
    solution = unsolved("rare_regime")[0]
    assert 1e5 < 4 * solution.cost_errors[0] < 1e7  # the cost is about 1e5


def test_an_infinite_cost_is_named():
    solution = solve(hedge(stats.cauchy()))
    assert solution.status == "stalled" and "is infinite" in solution.reason


@pytest.mark.parametrize(("rest", "sigma"), [(1e-3, 0.0), (0.0, 0.01)])
def test_a_small_cost_for_ever_is_refused(rest, sigma):
    game = one_state(3.0, lambda t, x, a: x**2 + a**2 + rest, horizon=np.inf, diffusion=sigma)
    with pytest.raises(ValueError, match="her total is infinite"):
        solve(game, dt=0.5, information=CLOSED)


@pytest.mark.parametrize("level", [1e5, pytest.param(1e9, marks=slow)])
def test_a_state_that_is_large_beside_its_moves(level):
    game = one_state(level, lambda t, x, a: a**2, lambda x: -20 * (x - level), diffusion=1.0)
    solution = solve(game, 50)
    assert_right(solution, 10, -100)
    paths = solution.simulate(np.zeros((1, 50, 1)))
    assert paths.states.dtype == paths.costs.dtype == paths.controls.dtype == np.float32
    assert paths.costs[0, 0] == pytest.approx(-100, rel=1e-5)


@slow
def test_the_planner_of_a_hundred_like_banks():
    x0, dt, value = np.linspace(0, 2, 100), 1 / 20, 0.5
    for _ in range(20):
        gain = (0.1 + value * (1 - dt)) / (1 + value * dt)
        value = (gain**2 - 0.2 * gain + 0.5) * dt + value * (1 - (1 + gain) * dt) ** 2
    game = dfp.games.InterBank(x0, q=0.1, eps=0.5, c=0.5, sigma=0.2, symmetric=True)
    solution = dfp.cooperate(game, 20, progress=False)
    assert solution.status == "converged"
    np.testing.assert_allclose(first_controls(solution), gain * (x0.mean() - x0), atol=1e-5)


@pytest.mark.parametrize("weight", [3, 30])
def test_a_cost_that_is_convex_only_under_an_equality(weight):
    """With a1 = (1 - a0) / 2, the cost is (1 + weight / 2) a0^2 - weight a0 / 2."""

    def both_sides(t, x, a):
        excess = a[:, :1] + 2 * a[:, 1:] - 1
        return ops.concatenate([excess, -excess], 1)

    game = one_state(
        0.0,
        lambda t, x, a: a[:, 0] ** 2 - weight * a[:, 0] * a[:, 1],
        control_dims=[2],
        drift=0.0,
        constraints=both_sides,
    )
    best = weight / (4 + 2 * weight)
    assert_right(solve(game, 5), [best, (1 - best) / 2], None)


def test_the_corrections_of_a_wrong_rule_are_seen(monkeypatch):
    """The solver is blinded to a window of the shock, but the check draws for itself."""
    monkeypatch.setattr(JumpSearch, "_changes", lambda *_: np.zeros(0))
    solution = solve(SHOCKS["narrow_window"]()[0])
    assert first_controls(solution) == pytest.approx(0.5, rel=1e-3)
    assert solution.status == "stalled" and solution.residuals[0] == pytest.approx(0.6, rel=0.3)
