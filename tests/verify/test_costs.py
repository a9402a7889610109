"""Reported costs are precise, unbiased, and as uncertain as they say."""

import numpy as np
import pytest
from keras import ops

import dfp
from dfp.core.transition import model_of
from dfp.devices.cluster import Cluster
from dfp.experiments.examples import EXAMPLES
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Policy
from dfp.policies.shared import Shared
from dfp.problem.grid import Grid
from dfp.verify.costs.evaluation import Costs, evaluate
from dfp.verify.costs.martingale import Martingale
from tests.cases.feedback_games import Commons, Lake
from tests.helpers import solve

STEPS, H = 4, 0.25


def idle(game, seeds):
    """Costs and errors ``[seeds, N]`` when nobody acts, and the errors of plain sampling."""
    networks = (Shared if game.symmetric else Feedback)(Grid(game, STEPS, game.symmetric), None)
    weights = networks.initial(np.random.default_rng(0), hidden=False)
    weights = {n: np.stack([value] * networks.rows).astype("f") for n, value in weights.items()}
    policy = Policy(networks, weights)
    model = model_of(networks.grid)
    found = [evaluate(model, policy, 1, 1024, seed, Cluster()) for seed in range(seeds)]
    plain = policy.simulate(networks.grid.noise(np.random.default_rng(0), 1024)).costs.std(0) / 32
    return *(
        np.array([getattr(each, name) for each in found]) for name in ("costs", "cost_errors")
    ), plain


def growing(symmetric):
    """Each pays the fourth moment of her state, and the square of the sum."""
    x0, own, common = np.array([0.5, 1.0, 1.5]), 0.3, 0.2
    game = dfp.Game(
        x0=x0,
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=lambda t, x, a: own * x,
        common_diffusion=lambda t, x, a: common * x,
        terminal_cost=lambda x: x**4 / 10 + ops.sum(x, axis=1, keepdims=True) ** 2,
        symmetric=symmetric,
    )
    v, pairs = H * (own**2 + common**2), 1 + H * (own**2 * np.eye(3) + common**2)
    return game, (1 + 6 * v + 3 * v**2) ** STEPS * x0**4 / 10 + x0 @ pairs**STEPS @ x0


def waving():
    """One state of two correlated coordinates, from a random start."""
    loading = np.array([[0.5, 0.2, 0.0], [0.3, 0.0, 0.4]])
    game = dfp.JointGame(
        x0=lambda rng, paths: rng.normal([1.0, 0.0], 0.2, (paths, 2)),
        horizon=1.0,
        control_dims=[1, 1],
        drift=lambda t, x, a: a,
        diffusion=loading,
        terminal_cost=[lambda x: ops.cos(x[:, 0] + x[:, 1]), lambda x: 1 + x[:, 0] * x[:, 1]],
    )
    covariance = loading @ loading.T + 0.04 * np.eye(2)
    return game, [np.cos(1) * np.exp(-covariance.sum() / 2), 1 + covariance[0, 1]]


def power_law():
    """The marginal utility of a lognormal wealth, which no line follows."""
    game = dfp.Game(
        x0=[1.0, 2.0],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=lambda t, x, a: 0.3 * x,
        terminal_cost=lambda x: 1 / x,
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    growth = weights @ (1 / (1 + 0.3 * H**0.5 * nodes)) / weights.sum()
    return game, growth**STEPS / np.array([1.0, 2.0])


@pytest.mark.parametrize(
    "case",
    [growing(False), growing(True), waving(), power_law()],
    ids=["unlike", "like", "joint", "power law"],
)
def test_errors_are_the_size_stated_and_far_below_those_of_plain_sampling(case):
    game, exact = case
    costs, errors, plain = idle(game, 8)
    scores = (costs - exact) / errors
    assert 0.5 < np.sqrt(np.mean(scores**2)) < 1.7 and np.abs(scores.mean(0)).max() < 3 / 8**0.5
    assert (np.median(errors, 0) < plain / 4).all()


@pytest.mark.slow
def test_the_main_commands_costs_over_seeds():
    game, scores = dfp.games.InterBank(EXAMPLES[24].x0), []
    for seed in range(4):
        solution = solve(game, 20, seed, training=dfp.Training(method="direct"))
        misses = solution.costs - game.theory.costs(20)
        scores.append(misses / solution.cost_errors)
        print(f"\nseed {seed}: {np.abs(misses / solution.costs).max():.1e}")
        assert np.abs(misses / solution.costs).max() < 5e-4
    print(f"in standard errors: {np.sqrt(np.mean(np.square(scores))):.2f}")
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("n", EXAMPLES)
def test_refined_costs_are_those_of_continuous_time(n):
    game, steps = dfp.games.InterBank(EXAMPLES[n].x0), EXAMPLES[n].steps
    refined = dfp.refine(game, steps, training=dfp.Training(method="direct"), progress=False)
    error = np.abs(refined.costs / game.theory.costs(steps, "continuous") - 1).max()
    print(f"\nN = {n}: {error:.3%} on {refined.paths} paths")
    assert error < 1e-3 and refined.paths <= 2**14


def test_the_control_variate_is_the_same_on_every_fit(solved):
    policy = solved._policy
    noise = policy.grid.noise(np.random.default_rng(0), 1024)
    played = policy.simulate(noise)
    no_logs = np.zeros(policy.grid.state_size)
    fits = (Martingale(solved._plan.model, noise, played, no_logs) for _ in range(4))
    first, *rest = (each(noise, played, None) for each in fits)
    assert first.any() and all(np.array_equal(first, other) for other in rest)


@pytest.mark.parametrize(
    ("case", "left"), [(Commons(steps=10, horizon=10.0), 0.03), (Lake(steps=10, horizon=2.5), 1e-4)]
)
def test_the_variate_follows_power_laws_and_curved_policies_on_fresh_paths(case, left):
    solution = solve(case.game(), case.steps, information="closed-loop")
    noise = solution._plan.grid.noise(np.random.default_rng(1), 2**13)
    quiet, plain = Costs(solution._plan.model, solution._policy, 1, 0)((0, noise))
    assert (quiet.var(0) < left * plain.var(0)).all()
    assert (np.abs((quiet - plain).mean(0)) < 3 * (quiet - plain).std(0) / len(noise) ** 0.5).all()


def test_a_variate_that_adds_noise_is_left_out(monkeypatch):
    def noisier(self, chunk):
        plain = self._play(chunk[1]).costs
        return plain + 10 * chunk[1].sum((1, 2))[:, None], plain

    monkeypatch.setattr(Costs, "__call__", noisier)
    _, errors, plain = idle(waving()[0], 1)
    assert errors[0] == pytest.approx(plain, rel=0.1)
