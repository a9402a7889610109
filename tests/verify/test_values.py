"""`Solution.value` and `Solution.costate` under a finite horizon."""

import numpy as np
import pytest
from keras import ops

import dfp
from tests.cases.endless import Banks
from tests.helpers import solve

slow = pytest.mark.slow


def by_rollouts(solution, t, x, shift=0.02):
    """The value and its slopes for a game without noise, by playing `control` by hand."""
    game, x = solution.game, np.array(x, float)
    states = x + shift * np.vstack([0 * x, np.eye(len(x)), -np.eye(len(x))])
    total, weight = 0.0, 1.0
    for now in np.arange(round(t / solution.dt), solution.steps) * solution.dt:
        a = solution.control(now, states).astype(float)
        total = total + weight * solution.dt * np.array(game.running_cost(now, states, a))
        states = states + solution.dt * np.array(game.drift(now, states, a))
        weight *= np.exp(-game.discount * solution.dt)
    here, up, down = np.split(
        total + weight * np.array(game.terminal_cost(states)), [1, 1 + len(x)]
    )
    return here[0], (up - down).T / (2 * shift)


@pytest.mark.parametrize("method", ["backward", pytest.param("direct", marks=slow)])
def test_they_are_those_of_the_policy_as_it_is_played(method):
    game = dfp.JointGame(
        x0=[1.0, -0.5],
        horizon=2,
        control_dims=[1, 1],
        discount=0.3,
        drift=lambda t, x, a: a - 0.5 * ops.sin(ops.flip(x, 1)),
        running_cost=lambda t, x, a: (
            (1 + t) * a**2 + ops.sum(x * [1, 2], 1, keepdims=True) ** 2 + x**4
        ),
        terminal_cost=lambda x: x**2,
    )
    training = dfp.Training(method=method)
    solution = solve(game, dt=0.1, information="closed-loop", training=training, max_stages=2)
    for step in (0, 7):
        x = solution.simulate(paths=1).states[0, step]
        value, slopes = by_rollouts(solution, step / 10, x)
        np.testing.assert_allclose(solution.value(step / 10, x), value, rtol=1e-3)
        np.testing.assert_allclose(
            solution.costate(step / 10, x), slopes, atol=0.003 * abs(slopes).max()
        )
    np.testing.assert_allclose(solution.value(2, [[3.0, 2.0]]), [[9, 4]])
    np.testing.assert_allclose(solution.costate(2, [3.0, 2.0]), np.diag([6, 4]))


def test_with_noise_the_value_at_the_start_is_the_cost(feedback, solved):
    found = feedback.value(0, feedback.game.x0)
    assert (abs(found - feedback.costs) <= 4 * feedback.cost_errors + 1e-5 * abs(found)).all()
    with pytest.raises(ValueError, match="`value` needs Play"):
        solved.value(0, solved.game.x0)


@slow
def test_each_of_a_crowd_has_her_own():
    case = Banks(count=5)
    solution, forms = solve(case.game(), dt=case.dt, information="closed-loop"), case.exact()[1]
    x = np.random.default_rng(0).normal(1.5, 1, (3, 5))
    slopes = 2 * np.einsum("nde,pe->pnd", forms[:, :5, :5], x)
    np.testing.assert_allclose(solution.costate(0, x), slopes, atol=1e-5)
    beta, own = np.exp(-case.rate * case.dt), np.trace(forms[:, :5, :5], 0, 1, 2)
    values = (slopes * x[:, None]).sum(2) / 2 + beta / (1 - beta) * 0.8**2 * case.dt * own
    np.testing.assert_allclose(solution.value(0, x), values, rtol=1e-4)
