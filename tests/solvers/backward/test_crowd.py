"""Like players who share one policy."""

import json

import numpy as np
import pytest
import tensorflow as tf
from keras import ops
from matplotlib import pyplot as plt

import dfp
from dfp.experiments import lq
from dfp.plan import Plan
from dfp.probes.game import probe
from dfp.problem.grid import Grid
from dfp.problem.grouping import Crowd
from dfp.verify.deviations.quadrature import CrowdRule
from tests.cases.crowds import (
    bounded_banks,
    firms,
    interbank,
    like_banks,
    managers,
    oscillators,
    twins,
)
from tests.cases.finite import Crossing
from tests.cases.oracles import brownian, gap, worst_error
from tests.helpers import known_limit, solve

LOOPS = ["open-loop", "closed-loop"]
BANKS = like_banks(36, steps=4, crowding=2.0)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("crowd") / "run"
    return solve(BANKS.game, 4, out=folder, information="closed-loop"), folder


def test_a_crowd_is_solved_summarised_and_stored(run):
    """The two loops differ by 1%, so this is not the mean-field limit either."""
    solution, folder = run
    error = BANKS.error(solution, "closed-loop")
    assert solution.status == "converged" and solution.method == "backward"
    assert error < 0.002 and error < solution.error_limit < 0.02
    assert BANKS.error(solution, "open-loop") > 3 * error

    x, order = solution.simulate(paths=5).states[:, 2], np.random.default_rng(0).permutation(36)
    controls = solution.control(1.0, x)
    np.testing.assert_allclose(solution.control(1.0, x[:, order]), controls[:, order], atol=1e-5)

    assert solution.costs.shape == solution.residuals.shape == (36,)
    assert "of 36 players" in repr(solution) and len(repr(solution).splitlines()) == 8
    figure = solution.plot()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["all players"]
    plt.close("all")

    again = dfp.load(folder, BANKS.game)
    np.testing.assert_array_equal(again.control(1.0, x), controls)
    assert {len(value) for value in np.load(next(folder.glob("policy*"))).values()} == {1}
    with pytest.raises(dfp.RunFolderError, match="symmetric: stored True, given False"):
        solve(
            like_banks(36, 4, 2.0, symmetric=False).game, 4, out=folder, information="closed-loop"
        )


@pytest.mark.slow
def test_a_solved_crowd_has_no_gap_and_resumes_on_other_devices(run, tmp_path):
    solution, table = run[0], run[0].nash_gap()
    assert len(table) == 36 and len(table.attrs["examined"]) == 8
    assert (table.lower <= table.upper).all() and (table.upper < 1e-3 * solution.costs).all()
    assert "Only 8 of the 36" in repr(table) and len(repr(table).splitlines()) < 13

    options = dict(out=tmp_path / "run", information="closed-loop")
    solve(BANKS.game, 4, max_stages=1, **options)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    resumed = solve(BANKS.game, 4, strategy=strategy, **options)
    np.testing.assert_allclose(resumed.costs, solution.costs, rtol=1e-5)


@pytest.mark.slow
def test_the_gap_of_a_crowd_that_does_nothing():
    """With q = 0 and the rest idle, her best response is a scalar Riccati recursion."""
    n, steps = 12, 4
    game, h, mu = interbank(n, steps, q=0.0, rho=0.0).game, 1 / steps, 1 - 1 / n
    costs = []
    for reach in (0.0, mu):
        value, noise = 1.0, 0.0
        for _ in range(steps):
            noise += value * h * mu
            value = h + value * (1 - h) ** 2 / (1 + value * h * reach**2)
        costs.append((value * (game.x0.mean() - game.x0[:, 0]) ** 2 + noise) / 2)
    table = dfp.nash_gap(game, lambda noise: np.zeros((len(noise), steps, n, 1)), steps)
    rows = table.attrs["examined"]
    exact, table = (costs[0] - costs[1])[rows], table.loc[rows]
    np.testing.assert_allclose(table.lower, exact, rtol=0.06)
    assert (table.upper > exact - 3 * table.upper_se).all() and (table.upper < 1.5 * exact).all()


def odd_one(size):
    return 1 + size * (np.arange(1000) == 617)[:, None]


@pytest.mark.parametrize(
    "name, value",
    [
        ("drift", lambda t, x, a: odd_one(0.01) * gap(x) + a),
        ("drift", lambda t, x, a: ops.mean(odd_one(1) * x, axis=1, keepdims=True) - x + a),
        ("drift", lambda t, x, a: ops.roll(x, 1, axis=1) - x + a),
        ("diffusion", lambda t, x, a: ops.where(t > 0.7, odd_one(0.05), 1.0) + 0 * x),
        ("running_cost", lambda t, x, a: 1e6 + odd_one(0.05) * a**2),
        ("terminal_cost", lambda x: (x - x[:, :1]) ** 2),
        ("terminal_cost", lambda x: x**2 + odd_one(0.1)),
        ("bounds", (None, odd_one(1))),
    ],
)
def test_a_false_claim_is_refused_before_training(name, value):
    with pytest.raises(ValueError, match=f"`symmetric` must be False.*`{name}`"):
        dfp.solve(interbank(1000, **{name: value}).game, 4)


@pytest.mark.parametrize(
    "changes",
    [
        {"x0": 1e4 + np.linspace(0, 1, 3000)},
        {"x0": np.zeros(7), "terminal_cost": lambda x: ops.max(x, axis=1, keepdims=True) - x},
        {"x0": np.ones(50), "terminal_cost": lambda x: -ops.log(x / ops.sum(x, 1, keepdims=True))},
        {
            "x0": np.ones(9),
            "drift": lambda t, x, a: a / ops.sum(a, 1, keepdims=True),
            "bounds": (1, 2),
        },
    ],
)
def test_rounding_ties_and_domains_are_no_asymmetry(changes):
    plan = Plan.checked(interbank(2, **changes).game, 3, dfp.Play(), dfp.Training(), 0)
    assert probe(plan.information, plan.rules) is None and plan.grid.shared


@pytest.mark.parametrize("agents, weight", [(3, 1), (4, 1000), (30, 1)])
def test_a_sum_that_cancels_is_no_asymmetry(agents, weight):
    """Each agent's nearness to herself is added and taken off again, which leaves its rounding."""
    plan = Plan.checked(Crossing(agents).alike(weight), 10, dfp.Play(), dfp.Training(), 0)
    assert probe(plan.information, plan.rules) is None and plan.grid.shared


def test_the_refusal_of_a_large_game_says_if_symmetry_would_help():
    with pytest.raises(ValueError, match=r"GiB.*Game\(symmetric=True\)"):
        dfp.solve(interbank(1000, symmetric=False).game, 20)
    with pytest.raises(ValueError, match="default in place of order='alternating'"):
        dfp.solve(interbank(1000).game, 20, play=dfp.Play(order="alternating"))
    unlike = interbank(1000, symmetric=False, terminal_cost=lambda x: odd_one(1) * x**2)
    with pytest.raises(ValueError, match="GiB") as caught:
        dfp.solve(unlike.game, 20)
    assert "symmetric" not in str(caught.value)
    with pytest.raises(TypeError, match="`symmetric`"):
        interbank(3, symmetric="yes")


def test_delegates_include_the_ends_the_middle_and_any_outlier():
    x0 = np.r_[np.linspace(0, 1, 101), 3.0]
    delegates = Crowd(interbank(2, x0=x0).game).delegates
    assert {0, 100, 101} < set(delegates) and np.abs(x0[delegates] - x0).max() < 0.13
    assert Crowd(interbank(2, x0=np.ones(5)).game).delegates.tolist() == [0, 1, 0, 0, 0]


def test_a_crowds_rule_is_unbiased_and_exact_in_her_own_noise():
    rule = CrowdRule.of(Grid(interbank(9).game, 1, shared=True), 4)
    noise, weights = rule.draw(np.random.default_rng(0), 40000)
    common, own, rival = noise[..., 0], noise[..., 5], noise[..., 2]
    assert len(noise) == rule.size == 6
    np.testing.assert_allclose(
        (weights * (1 + own + common + rival) * own**2).sum(0).mean(), 1, 0.01
    )
    np.testing.assert_allclose((weights * (own + common) ** 2).sum(0), 2, rtol=1e-3)
    np.testing.assert_allclose((weights * (own + rival) ** 4).sum(0).mean(), 12, rtol=0.03)


def slow_solve(case, information):
    solution = solve(case.game, case.steps, training=dfp.Training(), information=information)
    noise = brownian(case.game, case.steps, 128 if case.game.players > 100 else 2000)
    error = worst_error(solution.simulate(noise).controls, case.exact(noise, information))
    print(f"\n{case.game.players}, {information}: {error:.3%}, limit {solution.error_limit:.3%}")
    return solution, error


@pytest.mark.slow
@pytest.mark.parametrize("information", LOOPS)
@pytest.mark.parametrize(
    "make, bound",
    [
        pytest.param(lambda: interbank(1000), 0.005, id="a thousand banks"),
        pytest.param(lambda: like_banks(3), 0.01, id="three banks"),
        pytest.param(lambda: like_banks(60), 0.01, id="sixty banks"),
        pytest.param(twins, 0.01, id="twins"),
        pytest.param(lambda: firms(40), 0.001, id="forty firms"),
    ],
)
def test_accuracy(make, bound, information):
    solution, error = slow_solve(make(), information)
    assert solution.status == "converged" and error < bound


@pytest.mark.slow
def test_managers_who_control_their_own_noise():
    solution, error = slow_solve(managers(12, 6), "open-loop")
    assert solution.status == "converged" and error < 0.01


@pytest.mark.slow
def test_a_hundred_banks_with_bounds_that_bind():
    solution = solve(bounded_banks(100).game, 20)
    controls = solution.simulate(paths=50).controls
    print(f"limit {solution.error_limit:.3%}")
    assert (
        solution.status == "converged" and np.isin(controls, np.float32([-0.6, 0.8])).mean() > 0.1
    )


@pytest.mark.slow
def test_like_agents_who_meet_head_on_swerve():
    crossing = Crossing()
    solution = solve(crossing.alike(), crossing.steps)
    gains = crossing.gains(solution.simulate(paths=1).controls[0].astype(float))
    assert solution.status == "converged" and (gains < 1e-3 * solution.costs).all()
    assert solution.costs == pytest.approx(2.721, abs=2e-3)


@pytest.mark.slow
def test_a_shared_policy_that_fails_names_the_way_out():
    assert "Without `symmetric`" in solve(BANKS.game, 4, max_stages=1).reason
    endless = interbank(3, running_cost=lambda t, x, a: -a, terminal_cost=None).game
    with pytest.raises(dfp.DivergenceError, match="without limit.*Without `symmetric`"):
        solve(endless, 2)


@pytest.fixture(scope="module")
def three_oscillators():
    return solve(oscillators(3), 10)


@pytest.mark.slow
def test_players_who_need_more_than_the_mean_agree_with_separate_policies(three_oscillators):
    shared, separate = three_oscillators, solve(oscillators(3, symmetric=False), 10)
    noise = brownian(shared.game, 10)
    apart = worst_error(*(each.simulate(noise).controls for each in (shared, separate)))
    print(f"\nthree oscillators: {apart:.3%} apart")
    assert separate.status == "converged" and apart < min(0.01, known_limit(shared))


@pytest.mark.slow
def test_such_players_are_shown_to_be_converged(three_oscillators):
    assert three_oscillators.status == "converged"


@pytest.mark.slow
def test_the_command_summarises_a_crowd(tmp_path, capsys):
    flags = [
        "--n",
        "200",
        "--steps",
        "5",
        "--symmetric",
        "--refine",
        "--out",
        str(tmp_path / "run"),
    ]
    assert lq.main(flags) == 0 and len(capsys.readouterr().out.splitlines()) < 30
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    np.testing.assert_allclose(summary["costs"], summary["references"]["discrete"], rtol=1e-4)
    assert dfp.load(tmp_path / "run").game.symmetric
