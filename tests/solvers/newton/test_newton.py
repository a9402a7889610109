"""Newton's method, for open-loop games without noise."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from matplotlib import pyplot as plt

import dfp
from dfp.solvers.newton import free
from tests.cases import finite, plans
from tests.cases.draws import relative_error
from tests.cases.oracles import own_game
from tests.helpers import known_limit, solve

slow = pytest.mark.slow
NEWTON = dfp.Training(method="newton")
KINDS = (plans.Drones, plans.SharedCeiling, plans.RobotArm, plans.Junction, plans.Producers)


def still(**changes):
    return own_game(diffusion=0.0, **changes)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(
            kind().drawn(seed),
            id=f"{kind.__name__}-{seed}",
            marks=[slow] * (seed > 0 or kind is plans.Junction),
        )
        for kind in KINDS
        for seed in (0, 2, 4, 5)
    ],
)
def test_the_defaults_find_the_equilibrium_to_rounding(case):
    solution = solve(case.game(), case.steps)
    print(f"error {case.error(solution):.1e} after {solution.history.stage.max()} stages")
    assert (solution.status, solution.method) == ("converged", "newton")
    assert case.error(solution) < solution.error_limit < 1e-5


@pytest.mark.parametrize("method", ["backward", pytest.param("direct", marks=slow)])
def test_a_removable_nan_stops_no_other_method(method):
    case = plans.Drones(steps=4)
    solution = solve(case.game(), 4, training=dfp.Training(method=method, evaluation_paths=100))
    assert solution.status == "converged" and case.error(solution) < 0.005


@slow
def test_a_car_that_meets_nobody_is_no_obstacle():
    """Her controls and her cost are zero, so they give no scale for her error."""
    case = plans.Junction(steps=10, before=(12.0, 11.0, 90.0))
    solution = solve(case.game(), case.steps)
    plan = plans.plan_of(solution)
    assert solution.status == "converged" and np.abs(plan[:, 2]).max() < 1e-9
    assert relative_error(plan[:, :2], case.nearest(plan)[:, :2]) < 1e-6


@slow
@pytest.mark.parametrize("seed", range(3))
def test_a_pendulum_is_swung_up_in_the_best_valley(seed):
    case = plans.SwingUp().drawn(seed)
    solution = solve(case.game(), case.steps)
    assert solution.status == "converged" and case.error(solution) < 0.01


def two_valleys():
    """From zero, descent leads to the higher valley, at a = 1."""
    return dfp.JointGame(
        x0=[0.0],
        horizon=1.0,
        control_dims=[1],
        drift=lambda t, x, a: a,
        running_cost=lambda t, x, a: (a - 1) ** 2 / 10 + 1 - 3 * ops.exp(-4 * (a + 2) ** 2),
    )


@slow
def test_play_moves_to_a_lower_valley_or_says_that_one_exists(monkeypatch):
    solution = solve(two_valleys(), 1)
    assert solution.status == "converged"
    assert plans.plan_of(solution).item() == pytest.approx(-1.975, abs=1e-3)
    monkeypatch.setattr(free, "HOPS", 0)
    stuck = solve(two_valleys(), 1)
    assert stuck.status == "stalled" and stuck.error_limit == np.inf
    assert "A better valley exists: player 0 can gain 2.11" in stuck.reason
    gap = stuck.nash_gap()
    assert gap.lower[0] == gap.upper[0] == pytest.approx(stuck.costs[0] - solution.costs[0])


def test_an_unstable_plant_does_not_overflow():
    """Left alone, the state grows by 1e600. With one player, the two loops agree."""
    game = dfp.JointGame(
        x0=[1.0],
        horizon=600,
        control_dims=[1],
        drift=lambda t, x, a: 9 * x + a,
        running_cost=lambda t, x, a: x**2 + a**2,
    )
    solution, value = solve(game, 600), 50 + np.sqrt(2501)
    paths, gain = solution.simulate(paths=1), 10 * value / (1 + value)
    assert solution.status == "converged" and solution.costs[0] == pytest.approx(value, rel=1e-10)
    np.testing.assert_allclose(paths.controls[0, :9, 0], -gain * (10 - gain) ** np.arange(9), 1e-6)


@pytest.mark.parametrize("make", [finite.fish_war, pytest.param(finite.traders, marks=slow)])
def test_logarithms_and_large_units_need_no_first_guess(make):
    made = make()
    solution = solve(made.game, made.steps)
    assert solution.status == "converged" and made.error(solution, "open-loop") < 1e-5


def test_a_player_who_does_nothing_hides_no_amplification():
    def cost(t, x, a):
        pair = (a[:, :2] - 1 - 0.99 * a[:, 1::-1]) ** 2 + 100
        return ops.concatenate([pair, a[:, 2:] ** 2], axis=1)

    solution = solve(still(running_cost=cost, terminal_cost=None), 2)
    assert solution.status == "converged"
    np.testing.assert_allclose(plans.plan_of(solution)[..., 0], [[100, 100, 0]] * 2, 1e-6)


@slow
def test_the_limit_of_an_unfinished_run_holds():
    case = plans.Drones()
    for stages in (1, 2):
        solution = solve(case.game(), case.steps, max_stages=stages)
        assert solution.status == "max_stages" and case.error(solution) < known_limit(solution)


@pytest.fixture(scope="module")
def duopoly(tmp_path_factory):
    made, folder = finite.duopoly(6), tmp_path_factory.mktemp("newton")
    return made, solve(made.game, 6, out=folder), folder


def test_everything_on_its_solution_works(duopoly):
    made, solution, folder = duopoly
    paths, noise = solution.simulate(paths=3), np.ones((3, 6, 3, 1), "float32")
    assert made.error(solution, "open-loop") < 1e-6 < 0.01 < made.error(solution, "closed-loop")
    assert paths.controls.dtype == paths.states.dtype == paths.costs.dtype == np.float32
    outputs = solution.model(1)(
        {"x0": paths.states[:, 0], "noise": noise, "belief": paths.controls}
    )
    np.testing.assert_allclose(outputs["cost"], solution.costs[1], rtol=1e-5)
    np.testing.assert_array_equal(outputs["controls"], paths.controls[:, :, 1])
    assert not solution.cost_errors.any() and not solution.nash_gap().upper.any()
    assert len(solution.plot(gap=True).axes) == 5 and solution.plot_paths().axes
    plt.close("all")
    loaded = dfp.load(folder, made.game)
    assert (loaded.method, loaded.error_limit) == ("newton", solution.error_limit)
    np.testing.assert_array_equal(loaded.simulate(paths=3).states, paths.states)


@slow
def test_a_resumed_run_is_an_unbroken_one_and_an_early_gap_is_right(tmp_path, capsys):
    case = plans.Drones(steps=6, drag=2.0)
    early = solve(case.game(), 6, out=tmp_path, max_stages=1)
    plan, gap = plans.plan_of(early), early.nash_gap()
    np.testing.assert_allclose(
        gap.upper, [case.gain(plan, i) for i in range(2)], rtol=1e-4, atol=1e-9
    )
    assert gap.lower.max() > 1e-5
    resumed = dfp.solve(case.game(), 6, out=tmp_path, training=dfp.Training(evaluation_paths=4096))
    assert "Resuming after stage 1\nstage 2: change" in capsys.readouterr().out
    np.testing.assert_array_equal(resumed.history.cost, solve(case.game(), 6).history.cost)


def test_refinement_removes_the_first_order_error():
    game = dfp.JointGame(
        x0=[1.0],
        horizon=1.0,
        control_dims=[1],
        drift=lambda t, x, a: a,
        running_cost=lambda t, x, a: x**2 + a**2,
    )
    refined = dfp.refine(game, 10, progress=False)
    assert abs(refined.costs[0] - np.tanh(1)) < 2e-4 < 0.01 < refined.grid_errors[0]


def in_single_precision(t, x, a):
    return tf.matmul(a, tf.constant([[2.0]])) ** 2 + tf.cast(x, tf.float32) ** 2


def with_its_batch_size(t, x, a):
    return ops.reshape(4 * a**2 + x**2, (x.shape[0], -1))


@tf.custom_gradient
def opaque_square(v):
    def slope(seed):
        return tf.reshape(tf.numpy_function(lambda v: 2 * v, [v], v.dtype), tf.shape(v)) * seed

    return v * v, slope


@pytest.mark.parametrize(
    "cost",
    [in_single_precision, with_its_batch_size, lambda t, x, a: 4 * opaque_square(a) + x**2],
)
def test_functions_that_resist_tracing_in_double_precision(cost):
    def game(cost):
        parts = dict(x0=[[1.0], [2.0]], horizon=3.0, diffusion=0.0, running_cost=cost)
        return dfp.Game(drift=lambda t, x, a: a, **parts)

    solution = solve(game(cost), 3)
    assert (solution.status, solution.method) == ("converged", "newton")
    first = -(9 / 5) / (4 + 9 / 5)  # the value after one step is 9/5 x^2
    np.testing.assert_allclose(plans.plan_of(solution)[0, :, 0], [first, 2 * first], rtol=1e-5)


@pytest.mark.parametrize(
    ("game", "play", "cause"),
    [
        (own_game(), {}, "noise in `diffusion`"),
        (own_game(diffusion=lambda t, x, a: a), {}, "noise"),
        (still(x0=lambda rng, paths: rng.normal(size=(paths, 3))), {}, "a random `x0`"),
        (still(), dict(information="closed-loop"), "information='closed-loop'"),
        (still(), dict(belief="average"), "belief='average'"),
        (still(), dict(order="alternating"), "order='alternating'"),
    ],
)
def test_what_it_cannot_solve_is_refused(game, play, cause):
    with pytest.raises(ValueError, match=f"`method` must be .* with {cause}: .*'newton'"):
        solve(game, 2, training=NEWTON, **play)


def test_a_cost_without_a_minimum_is_named_and_bounds_cure_it():
    for cost in (lambda t, x, a: -(a**2) - a, lambda t, x, a: -a):
        with pytest.raises(dfp.DivergenceError, match="player . falls without limit.*`bounds`"):
            solve(still(running_cost=cost, terminal_cost=None), 2)
        solution = solve(still(running_cost=cost, terminal_cost=None, bounds=(-1, 2)), 2)
        assert solution.status == "converged" and (plans.plan_of(solution) == 2).all()


@pytest.mark.parametrize(
    ("cost", "text"),
    [
        (lambda t, x, a: (a - 3) ** 2 + 0 * ops.sqrt(1 - a), "edge of the game's domain"),
        (lambda t, x, a: a**2 + 9 * ops.abs(a - 1), "kink"),
    ],
)
def test_an_edge_and_a_kink_are_not_called_converged(cost, text):
    solution = solve(still(running_cost=cost, terminal_cost=None), 2)
    assert solution.status == "stalled" and text in solution.reason
