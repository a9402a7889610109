"""`JointGame`, discounts and optional costs."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from matplotlib import pyplot as plt

import dfp
from dfp.core.cost_layers import Rcost, Tcost
from tests.cases import finite
from tests.cases.oracles import brownian, gap, own_game, worst_error
from tests.cases.small import OWNERS, SIGMA, A, B, Q, unequal
from tests.helpers import known_limit, solve

slow = pytest.mark.slow
OPEN, CLOSED = "open-loop", "closed-loop"


def unequal_error(solution, information, rate=0.3):
    """The worst control's error over the whole horizon, and over its last quarter."""
    steps, h = solution.steps, 2 / solution.steps
    both, value, gains = np.hstack([np.eye(2) + h * A, h * B]), Q, []
    running = [np.diag([0, 0, *(i == OWNERS)]) + np.pad(Q[i], (0, 3)) for i in range(2)]
    for _ in range(steps):
        total = h * np.array(running) + np.exp(-rate * h) * both.T @ value @ both
        own = total[OWNERS, 2 + np.arange(3)]
        gains.insert(0, -np.linalg.solve(own[:, 2:], own[:, :2]))
        follow = np.vstack([np.eye(2), gains[0]])
        value = (follow.T @ total if information == CLOSED else total[:, :2]) @ follow
    noise = np.random.default_rng(1).normal(0, h**0.5, (1000, steps, 3))
    paths = solution.simulate(noise)
    x, exact = paths.states[:, 0], []
    for step, gain in enumerate(gains):
        exact.append(x @ gain.T)
        x = np.hstack([x, exact[-1]]) @ both.T + noise[:, step] @ SIGMA.T
    found, exact = paths.controls[..., None], np.stack(exact, 1)[..., None]
    return max(worst_error(found[:, s:], exact[:, s:]) for s in (0, 3 * steps // 4))


@pytest.fixture(scope="module")
def joint(tmp_path_factory):
    folder = tmp_path_factory.mktemp("joint")
    return solve(unequal(), 4, information=CLOSED, out=folder), folder


def test_controls_of_unequal_sizes(joint):
    solution, _ = joint
    assert solution.status == "converged"
    assert unequal_error(solution, CLOSED) < 0.005 < 0.05 < unequal_error(solution, OPEN)
    paths = solution.simulate(paths=5)
    assert [v.shape for v in (paths.states, paths.controls, paths.costs)] == [
        (5, 5, 2),
        (5, 4, 3),
        (5, 2),
    ]
    np.testing.assert_allclose(
        solution.control(0.5, paths.states[:, 1]), paths.controls[:, 1], atol=1e-6
    )
    assert solution.control(0, [1, -2]).shape == (3,)
    row = paths.to_frame().query("path == 3 and step == 2").iloc[0]
    assert (row.state_1, row.control_2) == (paths.states[3, 2, 1], paths.controls[3, 2, 2])


@pytest.mark.parametrize(
    ("steps", "information", "options"),
    [
        (3, OPEN, dict(method="backward")),
        pytest.param(2, OPEN, dict(engine="keras"), marks=slow),
        pytest.param(3, CLOSED, dict(engine="keras"), marks=slow),
        *(
            pytest.param(20, loop, dict(method=method), marks=slow)
            for loop in (OPEN, CLOSED)
            for method in ("direct", "backward")
        ),
    ],
    ids=str,
)
def test_every_way_to_solve_takes_it(steps, information, options):
    training = dfp.Training(evaluation_paths=100, **options)
    solution = solve(unequal(), steps, information=information, training=training)
    print(f"error {unequal_error(solution, information):.3%}")
    assert solution.status == "converged"
    assert unequal_error(solution, information) < 0.005


@slow
@pytest.mark.parametrize("method", ["direct", "backward"])
@pytest.mark.parametrize("information", [OPEN, CLOSED])
def test_late_steps_of_a_steep_discount_are_learned_too(information, method):
    """The last step's cost weighs 1e-13 of the first's."""
    training = dfp.Training(method=method, evaluation_paths=100)
    solution = solve(unequal(discount=15.0), 40, information=information, training=training)
    print(f"error {unequal_error(solution, information, 15.0):.3%}")
    assert solution.status == "converged"
    assert unequal_error(solution, information, 15.0) < 0.005


@pytest.mark.slow
def test_its_models_gap_plots_and_folder(joint):
    solution, folder = joint
    noise = np.random.default_rng(0).normal(size=(6, 4, 3)).astype("float32")
    paths = solution.simulate(noise)
    for player, own in enumerate((slice(2), slice(2, 3))):
        inputs = {"x0": paths.states[:, 0], "noise": noise, "belief": paths.controls}
        outputs = solution.model(player)(inputs)
        np.testing.assert_allclose(outputs["cost"], paths.costs[:, player], rtol=1e-4)
        np.testing.assert_allclose(outputs["controls"], paths.controls[..., own], atol=1e-5)
    assert (solution.nash_gap().upper < 1e-4 * solution.costs).all()
    labels = [axes.get_ylabel() for axes in solution.plot().axes[2:]]
    assert labels == ["state 0", "state 1", "control 0", "control 1"]
    x, a = solution.plot_policy(0.5, 1, "single").axes[0].lines[0].get_data()
    states = np.c_[np.full(len(x), solution.simulate().states[:, 1, 0].mean()), x]
    np.testing.assert_allclose(a, solution.control(0.5, states)[:, 2], atol=1e-4)
    drawn = solution.plot_paths((1, 0), paths=3).axes[0].lines[2].get_xydata()
    np.testing.assert_array_equal(drawn, solution.simulate(paths=3).states[2, :, ::-1])
    plt.close("all")
    loaded = dfp.load(folder, unequal())
    np.testing.assert_array_equal(loaded.simulate(noise).controls, paths.controls)
    for name, value in dict(discount=0.31, diffusion=1.05 * SIGMA, terminal_cost=None).items():
        with pytest.raises(dfp.RunFolderError, match=f"differs in {name}"):
            dfp.load(folder, unequal(**{name: value}))


def test_the_gap_of_a_users_profile():
    game = unequal(
        running_cost=lambda t, x, a: (a[:, 1:] - 2) ** 2 + 0 * x,
        terminal_cost=None,
        discount=0.0,
        bounds=(-1, [1, 1, 3]),
    )
    table = dfp.nash_gap(game, lambda noise: 0 * noise, 2)
    np.testing.assert_allclose(table[["lower", "upper"]], [[6, 6], [8, 8]], rtol=0.015)


@slow
def test_refinement_on_two_devices():
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    refined = dfp.refine(unequal(), 4, strategy=strategy, progress=False)
    assert refined.status == "converged" and unequal_error(refined.fine, OPEN) < 0.005
    expected = 2 * refined.fine.costs - refined.coarse.costs
    np.testing.assert_allclose(refined.costs, expected, rtol=0.01)


def test_a_game_and_its_joint_form_agree(solved):
    game, loadings = solved.game, np.c_[np.full(4, 0.6), 0.8 * np.eye(4)]
    same = dfp.JointGame(
        x0=game.x0[:, 0],
        horizon=1.0,
        control_dims=[1] * 4,
        drift=lambda t, x, a: game.drift(t, x[..., None], a[..., None])[..., 0],
        diffusion=loadings,
        running_cost=lambda t, x, a: game.running_cost(t, x[..., None], a[..., None]),
        terminal_cost=lambda x: game.terminal_cost(x[..., None]),
    )
    other, noise = solve(same, 6), brownian(game, 6)
    controls = other.simulate(noise[..., 0]).controls[..., None]
    assert other.status == "converged"
    assert worst_error(controls, solved.simulate(noise).controls) < known_limit(
        other
    ) + known_limit(solved)
    assert (
        np.abs(other.costs - solved.costs) < 4 * np.hypot(other.cost_errors, solved.cost_errors)
    ).all()


def shared(name):
    """A game of `finite` that fakes one state by copies, as it should be written."""
    copies = getattr(finite, name)().game
    size = copies.state_dim

    def spread(x):
        return ops.stack([x, 1 - x if name == "advertising" else x], axis=1)

    def lifted(function, pick):
        return lambda t, x, a: pick(function(t, spread(x), a[..., None]))

    noisy = callable(copies.common_diffusion)
    return dfp.JointGame(
        x0=copies.x0[0],
        horizon=copies.horizon,
        control_dims=[1, 1],
        drift=lifted(copies.drift, lambda v: v[:, 0]),
        diffusion=lifted(copies.common_diffusion, lambda v: v[:, :1])
        if noisy
        else np.zeros((size, 1)),
        running_cost=lifted(copies.running_cost, lambda v: v),
        bounds=(0, None) if noisy else None,
    )


@slow
@pytest.mark.parametrize("name", ["pollution", "unicycle", "advertising"])
def test_games_with_a_shared_state(name):
    made = getattr(finite, name)()
    solution, noise = (
        solve(shared(name), made.steps, information=CLOSED),
        brownian(made.game, made.steps),
    )
    error = worst_error(
        solution.simulate(noise[:, :, 0]).controls[..., None], made.exact(noise, CLOSED)
    )
    print(f"error {error:.3%}")
    assert solution.status == "converged" and error < 0.005


def test_the_discount_and_missing_costs_in_the_layers():
    x, a, dw = (
        np.random.default_rng(i).normal(size=(5, n, 1)).astype("f") for i, n in enumerate((3, 3, 4))
    )
    plain, discounted = own_game(), own_game(discount=0.4)
    costs = [Rcost(game, 0.1)(x, a, dw, time=0.5)[1] for game in (plain, discounted)]
    np.testing.assert_allclose(costs[1], np.exp(-0.2) * costs[0], rtol=1e-6)
    np.testing.assert_allclose(
        Tcost(discounted)(x), np.exp(-0.4) * gap(x)[..., 0] ** 2 / 2, rtol=1e-5
    )
    np.testing.assert_array_equal(Tcost(own_game(terminal_cost=None))(x), np.zeros((5, 3)))
    np.testing.assert_array_equal(
        Rcost(own_game(running_cost=None), 0.1, 1)(x, a, dw)[1], np.zeros(5)
    )


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        (dict(control_dims=3), "`control_dims` must be a list"),
        (dict(control_dims=[]), "`control_dims` must be a list"),
        (dict(control_dims=[2, 0]), r"`control_dims\[1\]` must be an integer"),
        (dict(control_dims=[2, 2]), r"`drift` failed .*`control_dims` = \[2, 2\]"),
        (dict(running_cost=[lambda t, x, a: a[:, 0]]), "`running_cost` .* list of 2.*list of 1"),
        (dict(running_cost=[lambda t, x, a: a] * 2), r"`running_cost\[0\]` must return shape"),
        (dict(terminal_cost=[ops.sum, lambda t, x: x]), r"`terminal_cost\[1\]` must be a function"),
        (dict(running_cost=lambda t, x, a: a**2), r"`running_cost` must return shape \[P, N\]"),
        (dict(discount=-0.1), "`discount` must be .* at least 0"),
        (dict(running_cost=None, terminal_cost=None), "`running_cost` or `terminal_cost`"),
        (dict(x0=[[1.0, 2.0]]), r"`x0` must have shape \[D\]"),
        (dict(diffusion=[1.0, 2.0, 3.0]), r"`diffusion` must be .*\[D, M\]"),
        (dict(diffusion=lambda t, x, a: x), r"`diffusion` must return shape \[P, D, M\]"),
        (dict(drift=lambda t, x, a: ops.log(x)), "`drift` must be finite .* coordinate 1"),
        (dict(bounds=(0, [1, 2])), "`bounds` must broadcast"),
        (dict(names=["one"]), "`names` must be 2"),
    ],
)
def test_bad_input_is_named_before_training(changes, text):
    with pytest.raises((ValueError, TypeError), match=text):
        dfp.solve(unequal(**changes), 4)
