"""All that a mean-field solution does, on small games."""

import pickle
from dataclasses import replace

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from matplotlib import pyplot as plt
from scipy import stats

import dfp
from dfp.arrays import select
from dfp.mean_field.summaries import Summaries
from dfp.problem.population import of_arrays
from dfp.solvers.backward.finite import FiniteBackward
from tests.cases.mean_field import CrowdedTrade, SystemicRisk
from tests.helpers import known_limit, solve

FEW = dfp.Training(particles=512, evaluation_paths=2**13)
TRADE = CrowdedTrade(steps=4)
BANKS = SystemicRisk(steps=4, rho=0.0)
SHAKEN = SystemicRisk(steps=3, rho=0.5)
BRIEF = dfp.Training(particles=8, iterations=100, jit=False, widths=(16,), learning_rate=0.03)


@pytest.fixture(scope="module")
def traded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trade") / "run"
    return solve(TRADE.game(), 4, training=FEW, out=folder), folder


def test_the_answer_is_within_its_limit(traded):
    solution = traded[0]
    assert (solution.status, solution.method) == ("converged", "backward")
    assert solution.costs.shape == solution.residuals.shape == (1,)
    assert TRADE.error(solution) < min(2e-3, known_limit(solution))
    assert "converged" in repr(solution)


def test_the_population_the_controls_and_the_costs_agree_with_a_simulation(traded):
    solution = traded[0]
    paths = solution.simulate(paths=20, x0=stats.norm(10, 3).ppf((np.arange(500) + 0.5) / 500))
    crowd = solution.population(2.5)
    assert crowd.x.mean() == pytest.approx(paths.states[:, 2].mean(), abs=0.03)
    assert crowd.x.std() == pytest.approx(paths.states[:, 2].std(), rel=0.03)
    np.testing.assert_allclose(solution.control(2.5, crowd.x), crowd.a, atol=1e-5)
    assert solution.population(5).a is None
    assert solution.costs[0] == pytest.approx(paths.costs.mean(), rel=0.01)
    assert len(paths.to_frame()) == 20 * 5 * 500
    lone = solution.simulate(x0=[12.0], paths=4000).costs.mean()
    assert solution.value(0, 12.0)[0] == pytest.approx(lone, rel=0.01)


def test_it_is_loaded_and_pickled_and_tied_to_its_game(traded):
    solution, folder = traded
    expected = solution.simulate(paths=2).controls
    for copy in (dfp.load(folder, TRADE.game()), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal(copy.simulate(paths=2).controls, expected)
    for other in (replace(TRADE, impact=0.41).game(), TRADE.game().finite(2)):
        with pytest.raises(dfp.RunFolderError, match="not the game"):
            dfp.load(folder, other)


def test_a_response_that_runs_away_is_made_again_with_a_proximal_weight(monkeypatch):
    weights = []

    def step(self, state, stage):
        new = sweep(self, state, stage)
        weights.append(state.record.weight)
        if len(weights) != 2:
            return new
        return replace(new, policy=[lambda x, each=each: 100 * each(x) for each in new.policy])

    sweep = FiniteBackward.step
    monkeypatch.setattr(FiniteBackward, "step", step)
    solution = solve(TRADE.game(), 4, training=FEW)
    assert weights[:3] == [0, 0, 0.1] and solution.status == "converged"


@pytest.mark.slow
def test_a_run_resumes_and_a_warm_start_saves_stages(traded, tmp_path):
    whole = traded[0]
    cut = solve(TRADE.game(), 4, training=FEW, out=tmp_path / "run", max_stages=3)
    assert cut.status == "max_stages"
    assert TRADE.error(cut) < known_limit(cut)
    resumed = solve(TRADE.game(), 4, training=FEW, out=tmp_path / "run")
    np.testing.assert_allclose(resumed.history.cost, whole.history.cost, rtol=1e-5)
    case = replace(TRADE, impact=0.405)
    warm = solve(case.game(), 4, training=FEW, initial=whole)
    assert len(warm.history) < len(whole.history)
    assert case.error(warm) < 2e-3


def assert_model_plays_as(solution, folder, tolerance):
    starts = np.float32([[[0.2]], [[9.0]]])
    noise = np.float32(np.random.default_rng(0).normal(0, 0.3, (2, solution.steps, 2, 1)))
    solution.model(0).save(folder / "agent.keras")
    model = keras.models.load_model(folder / "agent.keras", custom_objects={"game": solution.game})
    found, expected = model({"x0": starts, "noise": noise}), solution.simulate(noise, x0=starts)
    np.testing.assert_allclose(found["controls"], expected.controls[:, :, 0], tolerance, tolerance)
    np.testing.assert_allclose(found["cost"], expected.costs[:, 0], tolerance, tolerance)


def test_its_model_and_its_plots(traded, tmp_path):
    solution = traded[0]
    assert_model_plays_as(solution, tmp_path, 2e-3)
    assert "density" in [axes.get_ylabel() for axes in solution.plot().axes]
    assert solution.plot_policy(2.5).axes
    plt.close("all")


def test_a_planner_counts_what_each_agent_costs_the_others(traded):
    case = replace(TRADE, planner=True)
    planned = dfp.cooperate(case.game(), 4, training=FEW, progress=False)
    assert case.error(planned) < min(2e-3, known_limit(planned)) < 0.05 < TRADE.error(planned)
    assert planned.costs[0] < traded[0].costs[0]


@pytest.mark.slow
def test_a_planner_prices_the_drift_that_the_population_gives():
    """Each agent's control also pushes everyone, so to a planner it is twice as strong."""
    game = dfp.MeanFieldGame(
        x0=stats.norm(1, 0.5),
        horizon=1,
        drift=lambda t, x, a, m: a + m.mean(m.a),
        diffusion=0.3,
        running_cost=lambda t, x, a, m: a**2,
        terminal_cost=lambda x, m: x**2,
    )
    planned = dfp.cooperate(game, 4, training=FEW, progress=False)
    np.testing.assert_allclose(planned.control(0, [1.0, 2.0])[:, 0], [-0.4, -0.9], rtol=3e-3)
    gap = planned.nash_gap()
    assert gap.lower[0] == pytest.approx(0.02, rel=0.2)  # she would halve her mean control


@pytest.mark.slow
def test_the_gap_of_finitely_many_players_is_that_of_the_recursion():
    solution = solve(BANKS.game(), 4, training=FEW)
    assert solution.nash_gap().upper[0] < 1e-4 * solution.costs[0]
    exact = BANKS.cost_among(3, best=False) - BANKS.cost_among(3, best=True)
    (row,) = solution.nash_gap(players=3).itertuples()
    assert [row.lower, row.upper] == pytest.approx([exact] * 2, abs=4 * row.upper_se)
    assert row.upper_se < exact / 30


@pytest.mark.slow
def test_refinement_extrapolates_the_cost():
    found = dfp.refine(BANKS.game(), 10, training=FEW, progress=False)
    assert found.status == "converged" and "Refinement" in repr(found)
    exact = replace(BANKS, steps=4000).recursion()[1]
    assert abs(found.costs[0] - exact) < abs(found.fine.costs[0] - exact) / 3


def test_the_limit_counts_how_agents_follow_each_other():
    """Each copies 90% of the mean control, so an error is ten times its residual."""
    game = dfp.MeanFieldGame(
        x0=stats.norm(),
        horizon=1,
        drift=lambda t, x, a, m: a,
        diffusion=0.3,
        running_cost=lambda t, x, a, m: (a - 0.9 * m.mean(m.a) - 0.1) ** 2,
    )
    solution = solve(game, 2, training=replace(FEW, particles=2**13), initial=0.97, max_stages=2)
    error = abs(solution.control(0, 0.0)[0] - 1)
    assert 0.02 < error < known_limit(solution) < 2 * error


@pytest.mark.slow
def test_a_common_noise_is_followed_and_never_foreseen(tmp_path):
    solution = solve(SHAKEN.game(), 3, training=BRIEF, out=tmp_path / "run", accuracy=0.01)
    assert (solution.status, solution.method) == ("converged", "deep")
    assert SHAKEN.error(solution) < known_limit(solution)
    assert solution.costs[0] == pytest.approx(SHAKEN.recursion()[1], rel=0.02)
    noise = np.zeros((2, 3, 2, 1))
    noise[1, 1, 0] = 1.0
    paths = solution.simulate(noise, x0=[0.2])
    np.testing.assert_array_equal(*paths.controls[:, :2])
    found = solution.control(2 / 3, paths.states[:, 2, 0], common=noise[:, :2, 0])
    np.testing.assert_allclose(found, paths.controls[:, 2, 0], atol=1e-5)
    assert solution.population(1, common=noise[1, :, 0]).x.mean() == pytest.approx(0.6, abs=0.01)
    with pytest.raises(TypeError, match="`common` must be the common noise's increments"):
        solution.control(2 / 3, 0.2)
    for copy in (dfp.load(tmp_path / "run", SHAKEN.game()), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal(copy.simulate(noise, x0=[0.2]).controls, paths.controls)
    assert_model_plays_as(solution, tmp_path, 1e-2)
    assert solution.nash_gap().upper[0] < 1e-2 * solution.costs[0]
    assert solution.nash_gap(players=3).lower[0] > 0
    assert solution.plot().axes
    case = replace(SHAKEN, steps=6)
    warm = solve(case.game(), 6, training=BRIEF, initial=solution, accuracy=0.01)
    assert case.error(warm) < known_limit(warm) < 0.02


@pytest.mark.slow
def test_a_planner_under_a_common_noise_resumes(tmp_path):
    """Only the mean is priced. No lone agent would act on it, and a planner halves it."""
    game = dfp.MeanFieldGame(
        x0=stats.norm(1, 0.3),
        horizon=1,
        drift=lambda t, x, a, m: a,
        diffusion=0.2,
        common_diffusion=0.3,
        running_cost=lambda t, x, a, m: a**2,
        terminal_cost=lambda x, m: m.mean(m.x) ** 2,
    )
    options = dict(training=BRIEF, out=tmp_path / "run", progress=False)
    with pytest.warns(dfp.ConvergenceWarning):
        dfp.cooperate(game, 2, play=dfp.Play(max_stages=2, accuracy=0.01), **options)
    planned = dfp.cooperate(game, 2, play=dfp.Play(accuracy=0.01), **options)
    np.testing.assert_allclose(planned.control(0, [0.8, 1.2]), -0.5, rtol=0.02)


def test_the_density_of_two_groups_is_that_of_their_mixture():
    scores = stats.norm.ppf((np.arange(2048) + 0.5) / 2048)
    centres = np.r_[0.3 * scores - 1, 0.2 * scores + 1].reshape(1, 1, -1, 1)
    particles = {"x": centres, "centre": centres, "variance": np.full((1, 1, 4096, 1, 1), 0.01)}
    x = np.array([-1.5, -1.0, 0.8, 1.0])
    points = tf.constant(x[None, :, None])
    arrays = select(Summaries(few=True, kernels=True)(particles), 0)
    population = of_arrays(arrays, points, final=True)
    exact = (stats.norm.pdf(x, -1, 0.1**0.5) + stats.norm.pdf(x, 1, 0.05**0.5)) / 2
    np.testing.assert_allclose(population.density(points)[0, :, 0], exact, rtol=3e-3)
    near = population.pairwise(lambda x, y: ops.sum(ops.abs(x - y), axis=2), points)
    np.testing.assert_allclose(near[0], np.abs(x - centres[0, 0]).mean(0), rtol=2e-3)


def game(**changes):
    parts = dict(
        x0=[[0.0, 1.0], [1.0, 2.0], [3.0, 0.0]],
        horizon=1,
        drift=lambda t, x, a, m: a + 0 * x,
        diffusion=[0.3, 0.0],
        running_cost=lambda t, x, a, m: ops.sum(a**2 + (x - m.mean(m.x)) ** 2, axis=2),
    )
    return dfp.MeanFieldGame(**parts | changes)


def costing(cost):
    return game(terminal_cost=cost)


@pytest.mark.parametrize(
    "act, message",
    [
        (lambda: game(horizon=np.inf), "`horizon` must be finite"),
        (lambda: game(x0="normal"), "`x0` must be a frozen scipy.stats law"),
        (lambda: game(x0=lambda rng, n: rng.random(3)), r"`x0\(rng, 7\)` must have shape"),
        (lambda: game(drift=lambda t, x, a: a), r"`drift` must be .*\(t, x, a, population\)"),
        (lambda: game().finite(1), "`n` must be an integer of at least 2"),
        (lambda: dfp.Training(particles=1000), "`particles` must be a power of two"),
        (
            lambda: solve(costing(lambda x, m: (x - ops.mean(x, 1, keepdims=True))[..., 0]), 2),
            "`terminal_cost` must mix agents only through `population`",
        ),
        (
            lambda: solve(costing(lambda x, m: x[..., 0] * ops.mean(m.x)), 2),
            "`terminal_cost` must mix agents only",
        ),
        (lambda: solve(costing(lambda x, m: m.mean(m.a)), 2), "`terminal_cost`.*`population.a`"),
        (lambda: solve(costing(lambda x, m: m.density(x)), 2), "needs noise of one's own"),
        (lambda: solve(costing(lambda x, m: x), 2), r"`terminal_cost`.*shape \[P, agents\]"),
        (lambda: solve(game(), 2, order="alternating"), "order='alternating' cannot be combined"),
        (lambda: solve(game(), 2, training=dfp.Training(method="newton")), "`method` must be"),
        (lambda: solve(game(), 2, training=dfp.Training(particles=2**30)), "`particles`="),
        (lambda: dfp.cooperate(game(), 2, weights=[1]), "`weights` must be left out"),
        (
            lambda: dfp.cooperate(costing(lambda x, m: ops.mean(m.x, 1)[:, None, :1]), 2),
            "must average the particles only by",
        ),
        (lambda: dfp.nash_gap(game(), lambda noise: noise, 2), r"Its `finite\(n\)` is one"),
    ],
)
def test_bad_input_is_refused_by_name(act, message):
    with pytest.raises((TypeError, ValueError), match=message):
        act()


@pytest.mark.slow
def test_types_and_bounds():
    """She aims at her type, less the mean control."""
    typed = dfp.MeanFieldGame(
        x0=lambda rng, n: np.c_[rng.normal(0, 0.3, n), rng.uniform(0, 2, n)],
        horizon=1,
        drift=lambda t, x, a, m: ops.concatenate([a, 0 * a], axis=2),
        diffusion=[0.3, 0.0],
        bounds=(0, 1),
        running_cost=lambda t, x, a, m: (a - x[..., 1:] + m.mean(m.a)) ** 2,
    )
    solution = solve(typed, 3, training=dfp.Training())
    # With a = clip(type - m, 0, 1), the mean is m = (1.5 - m) / 2.
    found = solution.control(0, [[0, 0.2], [0, 1.0], [0, 1.9]])[:, 0]
    assert solution.status == "converged"
    np.testing.assert_allclose(found, [0, 0.5, 1], atol=3e-3)
