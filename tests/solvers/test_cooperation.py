"""The planner's answer, and warm starts."""

from dataclasses import replace

import numpy as np
import pytest
from keras import ops

import dfp
from dfp.induction.sweep import Sweep
from tests.cases import finite, plans
from tests.cases.endless import RestingLake, Saver, StickyPrices, coupled_riccati, product
from tests.cases.feedback_games import Lake
from tests.cases.periods import Ceiling, Growth, Reserves
from tests.cases.small import pollution
from tests.helpers import DIRECT, known_limit, solve

slow, CLOSED = pytest.mark.slow, dfp.Play(information="closed-loop")


def cooperate(game, steps=None, **options):
    solution = dfp.cooperate(game, steps, progress=False, **options)
    assert solution.status == "converged", solution.reason
    return solution


def planned_pollution(weights, steps=20, h=2.0):
    """The plan ``[steps, 2]``, each country's cost, and what each gains by defecting alone."""
    lags = np.arange(steps)[:, None] - np.arange(steps) - 1
    G, free = h * (lags >= 0) * (1 - 0.1 * h) ** abs(lags), (1 - 0.1 * h) ** np.arange(steps)
    d = h * np.exp(-0.1 * h * np.arange(steps))
    harm, pull = 0.02 * G.T @ (d[:, None] * G), 0.02 * G.T @ (d * free)
    matrix = np.kron(np.diag(weights), np.diag(d)) + sum(weights) * np.tile(harm, (2, 2))
    plan = np.linalg.solve(matrix, np.kron(weights, d) - sum(weights) * np.tile(pull, 2))

    def cost(own, other):
        return d @ (own**2 / 2 - own + 0.01 * (free + G @ (own + other)) ** 2)

    plan = plan.reshape(2, -1)
    costs = np.array([cost(*plan), cost(*plan[::-1])])
    best = [cost(np.linalg.solve(np.diag(d) + harm, d - pull - harm @ e), e) for e in plan[::-1]]
    return plan.T, costs, costs - best


@pytest.mark.parametrize("play", [dfp.Play(), CLOSED], ids=["open-loop", "closed-loop"])
def test_pollution_with_unequal_weights(play, tmp_path):
    plan, costs, temptations = planned_pollution([1, 3])
    cooperate(pollution(40), 20, weights=[1, 3], play=play, out=tmp_path)
    solution = dfp.load(tmp_path, pollution(40))
    np.testing.assert_allclose(solution.simulate(paths=1).controls[0], plan, atol=1e-5)
    np.testing.assert_allclose(solution.costs, costs, rtol=1e-5)
    np.testing.assert_allclose(solution.history.cost[-2:], costs, rtol=1e-5)
    if play is CLOSED:
        np.testing.assert_allclose(solution.value(0, [1.0]), costs, rtol=1e-5)
    else:
        np.testing.assert_allclose(solution.nash_gap().lower, temptations, rtol=1e-5)
    with pytest.raises(dfp.RunFolderError, match=r"weights: stored \[1.0, 3.0\], given None"):
        dfp.solve(pollution(40), 20, play=play, out=tmp_path)


@slow
def test_the_lake_with_no_end():
    case = RestingLake()
    solution = cooperate(case.game(), dt=case.dt)
    assert case.error(solution, towns=2) <= min(0.002, known_limit(solution))
    assert solution.simulate(steps=600, paths=1).states[0, -1] == pytest.approx(0.3534, 1e-3)
    assert (solution.nash_gap().lower > 0.01).all()


@slow
def test_a_noisy_crowd_with_no_end():
    """The planner keeps their mean where it is, so each bank's rule is that of one alone."""
    game = dfp.Game(
        x0=[0.0, 1.0, 3.0],
        horizon=np.inf,
        discount=0.2,
        drift=lambda t, x, a: a,
        diffusion=lambda t, x, a: 0.3 + 0 * x,
        running_cost=lambda t, x, a: a**2 + (x - ops.mean(x, 1, keepdims=True)) ** 2,
        symmetric=True,
    )
    solution, z = cooperate(game, dt=0.1, play=CLOSED), np.eye(2)
    costs = 0.1 * np.array([product(z[0], z[0]) + product(z[1], z[1])])
    gain = coupled_riccati(np.eye(1), 0.1 * np.eye(1), costs, np.exp(-0.02), "closed-loop")[0]
    np.testing.assert_allclose(solution.control(0, [0, 1, 5]), gain * [[-2], [-1], [3]], rtol=1e-4)


@slow
def test_shocks_moving_bounds_and_constraints():
    assert Growth().error(cooperate(Growth().game(), play=CLOSED)) < 0.002
    together, apart = cooperate(Ceiling().game(), 10), solve(Ceiling().game(), 10)
    paths = together.simulate(paths=1)
    assert np.max(apart.game.constraints(0, paths.states[0, :-1], paths.controls[0])) < 1e-6
    assert together.costs.sum() < apart.costs.sum() and (together.nash_gap().lower > 0).any()


@slow
@pytest.mark.xfail(strict=True, reason="the sum is flat in who produces, so Newton stalls")
def test_a_cartel_with_reserves():
    cooperate(Reserves().game(), 30)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 0]}, "`weights` must be 2 numbers above 0"),
        ({"weights": [1, 1, 1]}, "`weights` must be 2 numbers above 0"),
        ({"training": DIRECT}, "method='direct' cannot be combined with `cooperate`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        dfp.cooperate(pollution(1), 4, **options)


@pytest.mark.slow
def test_a_warm_start_on_another_grid_from_a_folder(tmp_path):
    first = solve(Saver().game(), dt=0.5, information="closed-loop", out=tmp_path)
    case, earlier = Saver(rate=0.066, dt=0.25), dfp.load(tmp_path, first.game)
    warm = solve(case.game(), dt=case.dt, information="closed-loop", initial=earlier)
    assert warm.status == "converged" and case.error(warm) < 1e-5
    with pytest.raises(ValueError, match=r"same shapes, but for the players' controls .* \[1, 1\]"):
        solve(StickyPrices().game(), dt=0.1, initial=earlier)


@slow
def test_newton_needs_fewer_stages_from_a_like_plan():
    case = plans.Junction()
    like, cold = solve(plans.Junction(lane=1.1).game(), 24), solve(case.game(), 20)
    warm = solve(case.game(), 20, initial=like)
    assert warm.status == "converged" and case.error(warm) < 1e-4
    assert warm.history.stage.max() < cold.history.stage.max()


@slow
@pytest.mark.parametrize("method", ["direct", "backward"])
def test_any_method_starts_from_any_other(solved, banks, method):
    warm = solve(banks, 4, initial=solved, training=dfp.Training(method=method))
    again = solve(banks, 6, initial=warm, training=DIRECT)
    assert warm.status == again.status == "converged"
    np.testing.assert_allclose(again.costs, solved.costs, rtol=1e-4)


@slow
def test_a_warm_start_spares_a_stage_and_is_as_accurate():
    case, earlier = Lake(damage=1.1), solve(Lake().game(), 40, information="closed-loop")
    cold, warm = (
        solve(case.game(), 40, information="closed-loop", initial=start) for start in (0.0, earlier)
    )
    assert warm.status == "converged" and case.error(warm) < 1.2 * case.error(cold) < 0.002
    assert warm.history.stage.max() == 2 < cold.history.stage.max()
    first = solve(case.game(), 40, information="closed-loop", initial=earlier, max_stages=1)
    assert first.status == "max_stages" and case.error(first) < min(known_limit(first), 0.002)


@slow
def test_a_warm_starts_first_sweep_is_the_wider_one_of_the_check(tmp_path, monkeypatch):
    def lake(damage, **options):
        game = Lake(steps=10, horizon=5.0, damage=damage).game()
        return solve(game, 10, information="closed-loop", **options)

    def run(self, *arguments):
        wide.append(self.wide)
        return usual(self, *arguments)

    wide, usual = [], Sweep.run
    monkeypatch.setattr(Sweep, "run", run)
    earlier = lake(1.0)
    assert wide[-1] and not any(wide[:-1])
    wide.clear()
    warm = lake(1.1, initial=earlier)
    assert wide == [True, False] and warm.status == "converged"
    assert warm.error_limit > warm._saved.solver_state["move"] > 0
    lake(1.1, initial=earlier, out=tmp_path, max_stages=1)
    assert lake(1.1, initial=earlier, out=tmp_path).error_limit == warm.error_limit


def test_refine_goes_on_after_its_coarse_run(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(dfp.plan.Plan, "started_from", interrupt)
        dfp.refine(pollution(4), 4, out=tmp_path, progress=False)
    assert [path.name for path in tmp_path.iterdir()] == ["coarse"]
    before = dfp.load(tmp_path / "coarse", pollution(4)).history
    refined = dfp.refine(pollution(4), 4, out=tmp_path, progress=False)
    assert refined.status == "converged" and refined.coarse.history.equals(before)
    assert dfp.load(tmp_path, pollution(4)).steps == 8


@slow
def test_a_poor_start_gives_way_to_a_cold_one():
    case = finite.pairs()
    cold = solve(case.game, 6, information="closed-loop")
    weights = cold._saved.weights | {"bias": cold._saved.weights["bias"] + 30}
    poor = dfp.solution._restored(case.game, replace(cold._saved, weights=weights))
    warm = solve(case.game, 6, information="closed-loop", initial=poor)
    np.testing.assert_array_equal(warm.costs, cold.costs)
