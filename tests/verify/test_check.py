"""The check behind the status: its parts against exact answers, and the promise that it keeps."""

import math
import re

import numpy as np
import pytest

import dfp
from dfp.devices.cluster import Cluster
from dfp.plan import Plan
from dfp.solvers.direct.method import Direct
from dfp.verify.deviations import residual, saddles
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.jacobian import amplifications
from tests.cases import finite
from tests.cases.oracles import brownian, error_of, worst_error
from tests.helpers import known_limit, solve

slow = pytest.mark.slow
CLOSED = "closed-loop"


def playing(made, gains, information=CLOSED):
    """A solver whose players follow ``gains(step, exact)``: an affine rule ``[N, N + 1]`` in x.

    The direct method reads the state only in closed loop.
    """
    play, size = dfp.Play(information=information), made.game.players
    plan = Plan.checked(made.game, made.steps, play, dfp.Training(method="direct"), 0)
    direct = Direct(plan, Cluster())
    rule = made.rule(information)
    rules = []
    for step in range(made.steps):
        at = rule(step, np.eye(size + 1, size)[..., None])[..., 0].T
        rules.append(gains(step, np.c_[at[:, :-1] - at[:, -1:], at[:, -1]]))
    rules = np.float32(rules).swapaxes(0, 1)[:, :, None]
    direct.learner.set_weights({"linear": rules[..., :-1], "bias": rules[..., -1]})
    noise = brownian(made.game, made.steps)
    direct.played = Direct.policy(plan, direct.learner.weights)
    controls = plan.grid.batched(direct.played.controls(plan.grid.flat_noise(noise)))
    direct.size = np.sqrt(np.mean(controls**2, (0, 1, 3)))
    direct.error = worst_error(controls, made.exact(noise, information))
    return direct


def estimate(direct):
    return direct.estimator.estimate(direct.present, direct.size, 0.02)


@slow
def test_the_check_is_sharp_under_proportional_noise():
    """Without its control variate, it puts this answer's limit above 10%."""
    direct = playing(finite.banks(3, 10), lambda step, exact: 1.005 * exact)
    found = estimate(direct)
    assert found.residuals.max() == pytest.approx(direct.error, rel=0.4)
    assert direct.error < found.limit < 0.02

    learner, grid, rng = direct.learner, direct.task.grid, np.random.default_rng(0)
    sample = direct.belief.against(learner.weights, grid.noise(rng, 8192))
    wrong = {"bias": rng.normal(size=(3, 10, 3)), "linear": rng.normal(size=(3, 10, 3, 3))}
    wrong = {name: value.astype(np.float32) for name, value in wrong.items()}
    costates = CostateVariate.of(learner.evaluator, direct.model)
    quiet = learner.placement.map(lambda shard: costates.respond(shard, wrong, sample, rng))
    plain = learner.placement.map(lambda shard: learner.evaluator.respond(shard, sample))
    change = quiet["gradient"] - plain["gradient"]
    past = direct.played.simulate(sample.paths["noise"]).states[:-1, None, :, 0]
    for weighted in (change, change * past):  # a wrong costate adds noise, but no bias
        assert (np.abs(weighted.mean(3)) < 4.5 * weighted.std(3) / 8192**0.5).all()


def test_the_limit_allows_for_slow_contraction():
    direct = playing(finite.followers(0.95, 2), lambda step, exact: 1.1 * exact)
    found = estimate(direct)
    assert found.residuals.max() < 0.01
    assert found.amplification == pytest.approx(19, rel=0.02)
    assert direct.error < found.limit < 2 * direct.error


def test_wrong_feedback_is_seen_where_play_never_goes():
    """Both firms follow the open-loop path, and ignore each other: no residual shows that."""
    made = finite.duopoly(8)
    plan = made.exact(brownian(made.game, 8, 1), "open-loop")[0]
    direct = playing(made, lambda step, _: np.c_[np.zeros((2, 2)), plan[step]], CLOSED)
    found = estimate(direct)
    assert found.residuals.max() < 1e-4 and 0.03 < direct.error < found.limit
    assert found.reacts_badly


def test_the_residual_is_the_whole_newton_step():
    grid, rng = (
        Plan.checked(finite.duopoly().game, 5, dfp.Play(), dfp.Training(), 0).grid,
        np.random.default_rng(0),
    )
    inverse, gradient = np.tril(rng.normal(size=(2, 5, 5))), rng.normal(size=(2, 5, 1))
    result = {"gradient": np.tile(gradient[..., None], 40), "cost": np.ones((2, 40))}
    result["controls"] = np.ones_like(result["gradient"])
    branching, scales = residual.Branching(10, 4), {"inverse_root": inverse}
    report = residual.assess(grid, branching, np.arange(2), result, scales)
    step = inverse @ inverse.mT @ gradient
    np.testing.assert_allclose(report.distance2, np.mean(step**2, (1, 2)))
    np.testing.assert_allclose(report.distance2_se, 0, atol=1e-12)


def test_the_stretch_of_a_known_map():
    slopes = np.r_[0.9, np.linspace(-0.3, 0.3, 199)]
    worst, typical, isolated = amplifications(lambda vector: slopes * vector, np.ones(200))
    assert isolated and worst == pytest.approx(9, rel=0.01)
    assert typical == pytest.approx(np.sqrt(np.mean((slopes / (1 - slopes)) ** 2)), rel=0.01)


def test_the_sample_depends_on_no_training_option():
    options = [{}, dict(iterations=1), dict(batch_size=48), dict(paths=512)]
    plans = [
        Plan.checked(dfp.games.Cournot(), 3, dfp.Play(), dfp.Training(**o), 0) for o in options
    ]
    first, *rest = (Direct(plan, Cluster()).belief._noise["validation"] for plan in plans)
    assert all(np.array_equal(first, other) for other in rest)


def test_only_a_cost_that_falls_again_gives_a_push():
    def respond(nudge):
        a = nudge[:, 0, 0] + np.zeros(4)
        return {"cost": np.stack([(a[0] ** 2 - 4) ** 2, a[1] ** 2 - a[1], -(a[2] ** 2)])}

    found = saddles.SaddleSearch(respond).step_off(np.ones((3, 1, 1)), np.ones(3), far=True)
    np.testing.assert_array_equal(found["push"].ravel(), [2, 0, 0])
    assert found["gain"][0] == 16 and found["gain"][1] == 0 and found["gain"][2] > 0


def test_the_limit_is_reported_and_holds(solved, feedback):
    for solution, loop in ((solved, "open-loop"), (feedback, CLOSED)):
        assert error_of(solution, information=loop) < solution.error_limit <= 0.02
        printed = float(re.search(r"at most ([\d.]+)%", solution.reason)[1]) / 100
        assert printed == pytest.approx(math.ceil(solution.error_limit * 1e4) / 1e4)


@pytest.mark.parametrize(
    "shape",
    [
        {},
        *(
            pytest.param(shape, marks=slow)
            for shape in (dict(turn=0.6, steps=20), dict(agents=3), dict(agents=4), dict(agents=6))
        ),
    ],
    ids=str,
)
def test_agents_who_meet_head_on_swerve(shape):
    crossing = finite.Crossing(**shape)
    solution = solve(crossing.game, crossing.steps)
    gains = crossing.gains(solution.simulate(paths=1).controls[0].astype(float))
    print(f"costs {solution.costs.round(3)}, largest gain {(gains / solution.costs).max():.1e}")
    assert (gains < 1e-3 * solution.costs).all()
    assert solution.status == "converged"
    assert shape or solution.costs == pytest.approx(2.721, abs=2e-3)


@slow
def test_a_large_trade_under_a_steep_penalty_needs_no_hidden_layers():
    made = finite.traders()
    solution = solve(made.game, made.steps, training=dfp.Training(method="direct"))
    assert solution.status == "converged" and "out" not in solution._saved.weights
    assert made.error(solution, "open-loop") < min(0.005, known_limit(solution))


@slow
def test_a_good_answer_to_a_noisy_game_is_reported_as_good():
    made = finite.investors()
    solution = solve(made.game, made.steps)
    print(f"error {made.error(solution, 'open-loop'):.3%}, limit {solution.error_limit:.3%}")
    assert solution.status == "converged"
    assert made.error(solution, "open-loop") < solution.error_limit < 0.01


@slow
def test_a_poor_answer_to_a_noisy_game_is_called_poor():
    """On this game, networks that read the noise history end several percent off."""
    made = finite.banks()
    solution = solve(made.game, made.steps, training=dfp.Training(method="direct"))
    assert 0.03 < solution.residuals.max() == pytest.approx(made.error(solution, "open-loop"), 0.25)
    assert solution.error_limit == np.inf  # with its margins it is above 10%, where none is given
    assert solution.status != "converged" and "poor" in solution.reason
