"""Games in periods: their shocks, regimes and moving bounds."""

import pickle

import keras
import numpy as np
import pytest
from keras import ops
from matplotlib import pyplot as plt
from scipy import stats

import dfp
from dfp.core.domain import Domain
from dfp.core.sparse import Jacobians
from dfp.core.transition import model_of
from dfp.induction.sample import Sampler
from dfp.induction.shock_rules import ShockRules
from dfp.problem.grid import Grid
from tests.cases.periods import CapitalInPeriods, FundManagers, Growth, Regimes, SharedIncome
from tests.helpers import DIRECT, known_limit, solve

slow, CLOSED = pytest.mark.slow, "closed-loop"


def solved(case, **options):
    solution = solve(case.game(), information=CLOSED, **options)
    assert solution.status == "converged", solution.reason
    error = case.error(solution)
    assert error <= case.limit and error <= known_limit(solution) + 1e-4
    return solution


def game(**changes):
    parts = dict(
        x0=[1.0],
        periods=3,
        control_dims=[1],
        transition=lambda t, x, a, shock: x + a + ops.sum(shock, 1, keepdims=True),
        running_cost=lambda t, x, a: a**2 + x**2,
    )
    return dfp.DiscreteGame(**parts | changes)


def modelled(made):
    return model_of(Grid.checked(made, None, None))


@pytest.fixture(scope="module")
def growth():
    return solved(Growth())


def test_growth_has_compecons_control_value_and_costate(growth):
    assert growth.control(0, [5.0]) == pytest.approx(3.997670, 2e-4)
    assert growth.value(0, [5.0]) == pytest.approx(-17.793592, 1e-5)
    assert growth.costate(0, [5.0])[0] == pytest.approx(-0.999535, 5e-4)
    assert growth.costs == pytest.approx(-17.793592, 1e-5) and growth.multipliers is None


def test_the_model_plays_shocks_and_moving_bounds(growth, tmp_path):
    shocks = stats.lognorm(0.1).rvs((4, 6, 1), random_state=0)
    paths = growth.simulate(shocks, x0=[[5.0], [6.0], [7.0], [0.01]])
    s, k = paths.states[..., 0], paths.controls[..., 0]
    np.testing.assert_allclose(s[:, 1:], 0.9 * k + shocks[..., 0] * k**0.5, rtol=1e-5)
    assert (k <= 0.99 * s[:, :-1] * (1 + 1e-6)).all()
    growth.model(0).save(tmp_path / "player.keras")
    model = keras.models.load_model(tmp_path / "player.keras", custom_objects={"game": growth.game})
    found = model({"x0": paths.states[:, 0], "noise": shocks})
    np.testing.assert_allclose(found["cost"], paths.costs[:, 0], rtol=1e-5)


def test_a_folder_knows_its_shocks_and_bounds(growth, tmp_path):
    growth.save(tmp_path)
    again = pickle.loads(pickle.dumps(dfp.load(tmp_path, Growth().game())))
    np.testing.assert_array_equal(again.control(0, [6.0]), growth.control(0, [6.0]))
    for change, name in (({"sigma": 0.101}, "shocks"), ({"most": 0.98}, "bounds")):
        with pytest.raises(dfp.RunFolderError, match=name):
            dfp.load(tmp_path, Growth(**change).game())


@slow
def test_the_costate_allows_for_a_bound_that_binds():
    case, s = Growth(most=0.78), np.array([[4.5], [5.0], [6.0]])
    solution, (mesh, k, value) = solved(case), case.exact()
    assert np.interp(4.5, mesh, k / mesh) == pytest.approx(0.78)
    slopes = np.interp(s, mesh, np.gradient(value, mesh))
    np.testing.assert_allclose(solution.costate(0, s)[:, 0], slopes, rtol=1e-3)
    assert (solution.nash_gap().upper < 1e-4 * abs(solution.costs)).all()


@slow
def test_a_cake_is_eaten_to_the_last_crumb():
    """Only her bound shows that the stock has an edge at zero."""
    made = game(
        periods=20,
        discount_factor=0.9,
        shocks=[stats.lognorm(0.1)],
        transition=lambda t, x, c, shock: (x - c) * shock,
        running_cost=lambda t, x, c: -2 * ops.sqrt(c),
        bounds=lambda t, x: (0, x),
    )
    solution, kept = solve(made, information=CLOSED), (0.9 * np.exp(0.01 / 8)) ** 2
    assert solution.status == "converged"
    assert solution.control(0, [1.0]) == pytest.approx((1 - kept) / (1 - kept**20), 1e-5)


@slow
def test_the_capital_game():
    solution = solved(CapitalInPeriods())
    np.testing.assert_allclose(solution.control(0, [1, 1]), 0.08937, rtol=1e-3)
    np.testing.assert_allclose(solution.value(0, [1, 1]), -9.47201, rtol=1e-5)
    np.testing.assert_allclose(solution.simulate(steps=80).states[0, -1], 0.9590, rtol=2e-4)
    assert solution.plot().axes and solution.plot_value().axes and solution.plot_paths().axes
    plt.close("all")


@slow
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("case", [Growth(), SharedIncome(), Regimes()], ids=repr)
def test_fresh_numbers(case, seed):
    solved(case.drawn(seed))


@slow
@pytest.mark.parametrize("case", [Regimes(by_uniform=True), Regimes(periods=np.inf)], ids=repr)
def test_each_regime_has_its_own_value(case):
    solution, (_, forms, levels) = solved(case), case.exact()[0]
    np.testing.assert_allclose(solution.value(0, [[1, 0], [1, 1]]), forms + levels, rtol=0.003)
    assert (abs(solution.costs - (forms + levels)[0]) <= 4 * solution.cost_errors + 1e-5).all()


@slow
def test_fund_managers_with_jumps():
    solution = solved(case := FundManagers())
    assert (abs(solution.costs - case.exact()[1]) <= 4 * solution.cost_errors).all()
    plain = solution.simulate(paths=4096).costs.std(0) / 64
    assert (solution.cost_errors < plain / 3).all()


@slow
def test_the_limit_sees_what_a_sparse_rule_misses():
    """On three long periods, the shocks of twelve managers interact."""
    solution = solve((case := FundManagers(12, 3)).game(), information=CLOSED)
    error = case.error(solution)
    assert 3e-3 < error <= solution.error_limit < 2.5 * error
    assert solution.residuals.max() == pytest.approx(error, rel=0.25)


def test_one_interaction_among_many_shocks_is_not_missed():
    """Her control earns 1 + 0.05 on average, and the 0.05 needs two shocks to vary at once.

    It is paid only after a chain has switched, which it does one time in four.
    """

    def transition(t, x, a, shock):
        return a * (shock[:, 3:4] * shock[:, 17:18]) ** 2

    made = game(
        x0=[0.0, 0.0],
        periods=1,
        shocks=[stats.norm()] * 30,
        chains={1: dfp.MarkovChain([[0.75, 0.25], [0.5, 0.5]], [0, 1])},
        transition=transition,
        running_cost=lambda t, x, a: a**2 / 2 - a,
        terminal_cost=lambda x: -0.2 * x[:, :1] * x[:, 1:],
    )
    solution = solve(made)
    assert solution.simulate(paths=1).controls.item() == pytest.approx(1, abs=1e-3)
    assert solution.residuals.max() == pytest.approx(0.05, rel=0.15)
    assert solution.status == "stalled" and solution.error_limit > 0.05


@slow
@pytest.mark.parametrize("information", ["open-loop", CLOSED])
def test_the_gap_under_shocks(information):
    made = Regimes(periods=3).game()
    solution = solve(made, information=information)
    assert solution.status == "converged"
    assert (solution.nash_gap().upper < 1e-3 * solution.costs).all()
    solution._saved.weights["bias"][0] += 0.3
    gap = dfp.solution._restored(made, solution._saved).nash_gap()
    assert gap.lower[0] > 0.1 and gap.upper[0] < 1.01 * gap.lower[0]


def test_a_rare_disaster_is_not_missed():
    """She pays a^2 and exp(6 disaster - a), so 2 a = (1 + p (e^6 - 1)) exp(-a)."""
    made = game(
        x0=[0.0],
        periods=1,
        shocks=[stats.bernoulli(1e-4), stats.norm(0, 1e-3)],
        transition=lambda t, x, a, shock: x - a + 6 * shock[:, :1] + shock[:, 1:],
        running_cost=lambda t, x, a: a**2,
        terminal_cost=ops.exp,
    )
    a = solve(made, information=CLOSED, accuracy=1e-4).control(0, [0.0])[0]
    assert 2 * a * np.exp(a) == pytest.approx(1 + 1e-4 * np.expm1(6), 1e-4)


@pytest.mark.parametrize(
    "law",
    [
        stats.uniform(-1, 2),
        stats.lognorm(0.3),
        stats.beta(2, 5),
        stats.gamma(3, scale=0.2),
        stats.poisson(1e-6),
        stats.poisson(200, loc=-200),
        stats.binom(4, 0.3),
        stats.rv_discrete(values=([-0.5, 0.25, 2], [0.2, 0.7, 0.1])),
    ],
    ids=lambda law: getattr(law, "dist", law).name,
)
def test_a_rule_has_its_shocks_moments(law):
    nodes, weights = ShockRules(modelled(game(shocks=[law])), False).rule(np.random.default_rng(0))
    moments = [weights @ nodes[:, 0] ** n for n in (0, 1, 2)]
    wanted = [1, law.mean(), law.var() + law.mean() ** 2]
    np.testing.assert_allclose(moments, wanted, rtol=2e-4, atol=1e-4 * min(law.std(), law.var()))


def test_a_rule_for_many_shocks_is_small_and_has_every_jump():
    laws = [stats.norm(0, 0.1)] * 15 + [stats.bernoulli(1e-7)] * 15
    for finer in (False, True):
        nodes, weights = ShockRules(modelled(game(shocks=laws)), finer).rule(
            np.random.default_rng(0)
        )
        assert len(nodes) < 120
        np.testing.assert_allclose(weights @ nodes**2, [0.01] * 15 + [1e-7] * 15, rtol=1e-6)


def test_a_regime_is_sampled_only_at_its_values_and_switches_at_its_odds():
    model, rng = modelled(Regimes(by_uniform=True).game()), np.random.default_rng(0)
    nodes, weights = ShockRules(model, False).rule(rng)
    np.testing.assert_allclose([weights @ (nodes[:, 1] < p) for p in (0.1, 0.3)], [0.1, 0.3])
    given = Domain.of(model, np.zeros(2)), lambda step, x: 0 * x, np.ones(2), 128, rng
    points = Sampler(model, *given).draw(0, probed=False).points
    assert set(points[:, 1]) == {0, 1} and len(set(points[:, 0])) > 100


def test_sparse_jacobians_are_right_where_their_pattern_is_not():
    def transition(t, x, a, shock):
        return x**2 * a + ops.relu(ops.roll(x, 1, 1) - 5)

    model = modelled(game(x0=np.ones(5), control_dims=[5], transition=transition))
    z = np.random.default_rng(0).uniform(size=(999, 10))
    for sparse in (True, False):
        found, dense = Jacobians.of(model.shocked, 0.0, z, 10, np.ones(5)), np.zeros((999, 5, 10))
        for output, columns, entries in found:
            dense[:, output, columns] = entries
        np.testing.assert_allclose(dense, model.shocked.jacobian(0.0, z, 5))
        assert (len(found.columns[0]) == 2) == sparse
        z[1, 0] = 7


@pytest.mark.parametrize("method", ["newton", "backward"])
def test_without_shocks_both_methods_serve(method):
    """The period is a whole number. She pays (a - t)^2 and, at the end, x^2 times 0.25."""
    made = game(
        periods=2,
        discount_factor=0.5,
        running_cost=lambda t, x, a: (a - ops.take(np.arange(2), ops.cast(t, "int32"))) ** 2,
        terminal_cost=lambda x: x**2,
    )
    solution = solve(made, training=dfp.Training(method=method))
    paths = solution.simulate(np.zeros((1, 2, 0)))
    np.testing.assert_allclose(paths.controls[0, :, 0], [-2 / 7, 3 / 7], rtol=2e-3)
    given = {"x0": paths.states[:, 0], "noise": np.zeros((1, 2, 0)), "belief": paths.controls}
    np.testing.assert_allclose(solution.model(0)(given)["cost"], solution.costs, rtol=1e-5)


@pytest.mark.parametrize(
    ("method", "information"),
    [
        ("newton", "open-loop"),
        *(pytest.param("backward", i, marks=slow) for i in (CLOSED, "open-loop")),
    ],
)
def test_moving_bounds_on_like_players(method, information):
    """Each would sell ever more, but may sell only a share of her stock, which time raises."""
    made = dfp.Game(
        x0=[1.0, 2.0, 3.0],
        horizon=1,
        drift=lambda t, x, a: -a,
        diffusion=0.0,
        running_cost=lambda t, x, a: a**2 / 2 - 20 * a,
        bounds=lambda t, x: (None, (0.5 + t) * x),
        symmetric=True,
    )
    solution = solve(made, 4, information=information, training=dfp.Training(method=method))
    paths = solution.simulate(paths=1)
    assert solution.status == "converged"
    shares = paths.controls[0, ..., 0] / paths.states[0, :-1, :, 0]
    np.testing.assert_allclose(shares.T, [[0.5, 0.75, 1, 1.25]] * 3, rtol=1e-5)
    given = {"x0": paths.states[:, 0], "noise": np.zeros((1, 4, 4, 1)), "belief": paths.controls}
    np.testing.assert_allclose(solution.model(1)(given)["cost"], solution.costs[1], rtol=1e-5)


def steered(t, x, a, shock):
    return ops.concatenate([x[:, :1] + a, ops.cast(shock < ops.sigmoid(a), x.dtype)], 1)


NORMAL = [stats.norm()]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: game(periods=2.5), "`periods` must be an integer"),
        (lambda: game(discount_factor=1.1), "`discount_factor` must be a number between"),
        (lambda: game(shocks=stats.norm()), "`shocks` must be a list"),
        (lambda: game(shocks=[stats.poisson]), r"`shocks\[0\]` must be a frozen"),
        (lambda: game(shocks=[stats.norm(0, -1)]), "with valid parameters"),
        (lambda: game(shocks=[stats.norm([0, 1])]), "of one number"),
        (lambda: game(bounds=lambda x: x), r"`bounds` must be a function of \(t, x\)"),
        (lambda: solve(game(), 5), "`steps` and `dt` must be left out"),
        (lambda: dfp.refine(game()), "no grid to refine"),
        (lambda: solve(game(transition=lambda t, x, a: x)), r"function of \(t, x, a, shock\)"),
        (lambda: solve(game(transition=lambda t, x, a, w: x[:, 0])), "`transition` must return"),
        (lambda: solve(game(bounds=lambda t, x: (x, 0))), "low <= high"),
        (lambda: solve(game(bounds=lambda t, x: x)), "a pair"),
        (lambda: solve(game(shocks=NORMAL), training=DIRECT), "combined with a DiscreteGame"),
        (
            lambda: dfp.nash_gap(game(shocks=NORMAL), lambda w: w, 3),
            "Received one with a DiscreteGame",
        ),
        (
            lambda: solve(
                game(
                    x0=[1.0, 0.0],
                    shocks=[stats.uniform()],
                    transition=steered,
                    running_cost=lambda t, x, a: a**2 + x[:, 1:],
                )
            ),
            "`transition` must not let the controls",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
