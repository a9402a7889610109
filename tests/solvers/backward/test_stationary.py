"""Games with no last period."""

import pickle
from dataclasses import replace

import keras
import numpy as np
import pytest
from keras import ops
from matplotlib import pyplot as plt
from scipy import optimize

import dfp
from dfp.induction.stationary.krylov import Krylov
from tests.cases.endless import (
    Banks,
    Capital,
    Duopoly,
    FishWar,
    Rationed,
    Regulators,
    RestingLake,
    Saver,
    StickyPrices,
)
from tests.helpers import known_limit, solve

slow = pytest.mark.slow
NOISY = StickyPrices(sigma=0.5)


def solved(case, **options):
    return solve(case.game(), dt=case.dt, information=case.information, **options)


@pytest.fixture(scope="module")
def sticky():
    return solved(NOISY)


def assert_right(case, solution):
    assert solution.status == "converged", solution.reason
    error = case.error(solution)
    assert error <= case.limit and error <= known_limit(solution) + 2e-4


@pytest.mark.parametrize(
    "case",
    [
        Saver(),
        StickyPrices("open-loop"),
        pytest.param(StickyPrices("open-loop", 0.5), marks=slow),
        pytest.param(StickyPrices(), marks=slow),
        *(pytest.param(c, marks=slow) for c in (FishWar(), Banks(), Banks("open-loop"))),
        *(pytest.param(c, marks=slow) for c in (Rationed(), Rationed("closed-loop"))),
        pytest.param(Capital(x0=(0.7, 1.3)), marks=slow),
    ],
    ids=repr,
)
def test_known_answers(case):
    assert_right(case, solved(case))


@slow
@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("case", [Duopoly(), NOISY, Saver(), RestingLake(), Regulators()], ids=repr)
def test_fresh_numbers(case, seed):
    assert_right(case := case.drawn(seed), solved(case))


def test_the_duopoly_has_its_published_gains_and_the_values_of_a_long_rollout():
    solution, q = solved(Duopoly()), np.array([[1.0, 1.0], [0.8, 1.2], [1.5, 0.9]])
    assert solution.status == "converged" and (solution.steps, solution.dt) == (None, 1.0)
    published = 0.66846615 - 0.29512482 * q - 0.07584666 * q[:, ::-1]
    np.testing.assert_allclose(solution.control(7, q), published, rtol=1e-4)
    long = solution.simulate(x0=q, steps=500).costs
    np.testing.assert_allclose(solution.value(0, q), long, rtol=1e-5)
    np.testing.assert_allclose(solution.costs, long[0], rtol=1e-5)
    slopes = 2 * np.einsum("nde,pe->pnd", Duopoly().exact()[1][:, :2], np.c_[q, np.ones(3)])
    np.testing.assert_allclose(solution.costate(0, q), slopes, rtol=1e-5)


@slow
def test_the_lake_rests_where_it_should_in_stages_that_do_not_grow_as_dt_shrinks():
    stages = []
    for case in (RestingLake(), RestingLake(dt=0.01)):
        assert_right(case, solution := solved(case))
        end = solution.simulate(paths=1, steps=round(60 / case.dt)).states[0, -1, 0]
        assert end == pytest.approx(case.rest(), rel=2e-4) and end == pytest.approx(0.3932, 2e-3)
        stages.append(solution.history.stage.max())
    assert stages[1] <= stages[0] + 3


@slow
@pytest.mark.xfail(strict=True, reason="a difference between the towns is nearly neutral")
def test_the_noisy_lake_in_closed_loop():
    solution = solve(
        RestingLake().game(sigma=0.1), dt=0.1, information="closed-loop", max_stages=12
    )
    on_a_mesh = np.array([[0.1072], [0.0633], [0.0440]])
    np.testing.assert_allclose(
        solution.control(0, [[0.3], [0.5], [0.7]]) / on_a_mesh, 1, rtol=0.005
    )
    assert solution.status == "converged"


@slow
def test_ten_regulators_without_a_discount():
    case = Regulators()
    assert_right(case, solution := solved(case))
    gains, values = case.exact()
    np.testing.assert_allclose(solution.control(0, np.eye(10)).T, gains, atol=1e-5)
    np.testing.assert_allclose(solution.value(0, np.eye(10)).T, values.diagonal(0, 1, 2), rtol=1e-3)
    assert (abs(solution.costs - values.trace(0, 1, 2)) <= 4 * solution.cost_errors).all()


@slow
def test_a_pendulum_is_held_upright():
    """The reference is the path of angles over ten seconds that has the least sum of squares."""
    parts = dict(
        x0=[0.5, 0.0],
        discount=0.0,
        drift=lambda t, x, a: ops.concatenate([x[:, 1:], 9.8 * ops.sin(x[:, :1]) + a], 1),
        running_cost=lambda t, x, a: ops.sum(x**2, 1) + 0.1 * a[:, 0] ** 2,
    )
    solution = solve(endless(**parts), dt=0.02, information="closed-loop")

    def terms(angles):
        angles = np.r_[0.5, 0.5, angles, 0, 0]
        torques = np.diff(angles, 2) / 0.02**2 - 9.8 * np.sin(angles[:-2])
        return np.r_[0.1**0.5 * torques, angles, np.diff(angles) / 0.02]

    best = optimize.least_squares(terms, np.zeros(498), method="lm")
    found, plan = solution.simulate(steps=500, paths=1).controls.ravel(), best.fun[:500] / 0.1**0.5
    assert solution.status == "converged"
    assert abs(solution.costs - 0.04 * best.cost) < solution.cost_errors
    assert np.linalg.norm(found - plan) < 0.002 * np.linalg.norm(plan)


@slow
def test_a_game_in_single_precision_with_a_constant_among_its_states():
    def cost(t, x, a):
        return 12 * a**2 - (10 * x[:, :1] - 2 * ops.sum(x[:, 1:], 1, keepdims=True)) * x[:, 1:]

    game = endless(
        x0=np.ones(3),
        control_dims=[1, 1],
        discount=-np.log(0.96),
        drift=lambda t, x, a: ops.pad(ops.cast(a, "float32"), [(0, 0), (1, 0)]),
        running_cost=cost,
    )
    solution = solve(game, dt=1, information="closed-loop")
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.control(0, np.ones(3)), 0.29749467, rtol=0.002)


def test_costs_are_not_cut_off(sticky):
    assert_right(NOISY, sticky)
    assert (abs(sticky.costs - NOISY.costs()) <= 3 * sticky.cost_errors).all()
    assert (sticky.cost_errors < 1e-5 * abs(sticky.costs)).all()


@slow
def test_costs_in_open_loop_and_of_a_power_law():
    case = StickyPrices("open-loop", 0.5)
    np.testing.assert_allclose(solved(case).costs, case.costs(), rtol=1e-6)
    solution, k = solved(Saver()), np.array([[0.3], [4.0]])
    np.testing.assert_allclose(solution.value(0, k), Saver().exact()[1] * k**0.5, rtol=1e-5)
    assert solution.control(0, [1.0]) == pytest.approx(0.076025, 1e-4)


def test_play_goes_on_for_as_long_as_is_asked(sticky, tmp_path):
    noise = np.random.default_rng(0).normal(0, NOISY.dt**0.5, (3, 37, 1))
    paths = sticky.simulate(noise)
    assert paths.states.shape == (3, 38, 1) and paths.to_frame().time.max() == 1.85
    assert sticky.simulate(paths=2, steps=5).controls.shape == (2, 5, 2)
    sticky.model(1).save(tmp_path / "player.keras")
    model = keras.models.load_model(tmp_path / "player.keras", custom_objects={"game": sticky.game})
    found = model({"x0": paths.states[:, 0], "noise": noise})
    np.testing.assert_allclose(found["cost"], paths.costs[:, 1], rtol=1e-5)
    np.testing.assert_allclose(found["controls"], paths.controls[..., 1:], rtol=1e-5)
    with pytest.raises(ValueError, match="`noise` must have shape"):
        sticky.simulate(noise, steps=5)


def test_plots(sticky):
    value, slope = sticky.plot_value().axes
    across, values = value.lines[0].get_data()
    np.testing.assert_allclose(values, sticky.value(0, across[:, None])[:, 0], rtol=1e-6)
    np.testing.assert_allclose(slope.lines[0].get_ydata(), np.gradient(values, across), rtol=0.01)
    assert sticky.plot().axes and sticky.plot_policy().axes[0].get_ylabel() == "control"
    plt.close("all")


def test_a_run_resumes_and_loads(sticky, tmp_path):
    assert solved(NOISY, out=tmp_path, max_stages=1).status == "max_stages"
    resumed = solved(NOISY, out=tmp_path)
    for found in (resumed, pickle.loads(pickle.dumps(dfp.load(tmp_path, NOISY.game())))):
        np.testing.assert_array_equal(found.costs, sticky.costs)
        np.testing.assert_array_equal(found.value(0, [4.0]), sticky.value(0, [4.0]))
    with pytest.raises(dfp.RunFolderError, match="dt: stored 0.05, given 0.1"):
        solved(replace(NOISY, dt=0.1), out=tmp_path)
    with pytest.raises(dfp.RunFolderError, match="drift"):
        dfp.load(tmp_path, replace(NOISY, demand=10.1).game())


@slow
def test_refine_extrapolates():
    found = dfp.refine(NOISY.game(), dt=0.05, play=dfp.Play(information="feedback"), progress=False)
    np.testing.assert_allclose(found.costs, replace(NOISY, dt=2e-3).costs(), rtol=4e-4)
    assert found.status == "converged" and "dt = 0.05 and 0.025" in repr(found)


@slow
@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_the_gap_is_nil_at_the_equilibrium_and_exact_for_the_other_loop(information):
    case = StickyPrices(information, 0.5)
    solution = solved(case)
    assert (solution.nash_gap().upper < 1e-6 * abs(solution.costs)).all()
    other = replace(case, information=({"open-loop", "closed-loop"} - {information}).pop())
    wrong = dfp.Solution(solution._plan, solved(other)._saved, solution._cluster, solution._digests)
    gap = wrong.nash_gap()
    np.testing.assert_allclose(gap[["lower", "upper"]], other.temptation(information), rtol=1e-3)


def endless(**changes):
    parts = dict(drift=lambda t, x, a: a, running_cost=lambda t, x, a: a**2 + x**2, discount=0.1)
    return dfp.JointGame(**dict(x0=[1.0], horizon=np.inf, control_dims=[1], **parts) | changes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: endless(terminal_cost=lambda x: x), "`terminal_cost` must be left out"),
        (lambda: solve(endless(), 10), "`dt` must be given, and `steps` left out"),
        (lambda: solve(endless(horizon=1), dt=0.3), "`dt` must be the horizon, 1, over a whole"),
        (lambda: solve(endless(horizon=1), 4, dt=0.25), "`dt` must be left out"),
        (lambda: solve(endless(drift=lambda t, x, a: a + t), dt=1), "`drift` must not read t"),
        (lambda: solve(endless(), dt=1, belief="average"), "belief='average' cannot"),
        (lambda: solve(endless(), dt=1, training=dfp.Training(method="direct")), "'direct' cannot"),
        (lambda: solve(endless(), dt=1, training=dfp.Training(method="newton")), "'newton' cannot"),
        (lambda: solve(endless(discount=0, diffusion=0.3), dt=0.2), "`discount` must be above 0"),
        (lambda: dfp.nash_gap(endless(), lambda noise: noise, 4), "with an infinite horizon"),
        (lambda: dfp.games.InterBank([1, 2], horizon=np.inf), "`horizon` must be a finite"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
def test_a_cost_that_outgrows_its_discount_is_never_converged():
    game = endless(
        x0=[1.0, 1.0],
        drift=lambda t, x, a: ops.concatenate([a, 0.2 * x[:, 1:]], 1),
        running_cost=lambda t, x, a: a**2 + ops.sum(x**2, 1, keepdims=True),
    )
    with pytest.raises(dfp.DivergenceError, match="no finite cost-to-go"):
        solve(game, dt=0.5)


def test_a_jump_is_the_sum_of_its_steps_and_shuns_an_unstable_fixed_point():
    rng = np.random.default_rng(0)
    slope, first = 1e-3 * (rng.normal(size=(6, 6)) / 4 - np.eye(6)), rng.normal(size=6)
    found = Krylov(lambda v: slope @ v, lambda v: v).leap(first, radius=1e9)
    limit = np.linalg.solve(-slope, first)
    assert found.whole and np.linalg.norm(found.change - limit) < 0.1 * np.linalg.norm(limit)
    away = Krylov(lambda v: 1e-3 * v, lambda v: v).leap(first, radius=1e4)
    assert not away.whole and away.change @ first > 0 and 2e3 < away.length <= 1e4
