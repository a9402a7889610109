"""A second solve of a game takes over the first one's graphs, and no other game's."""

import numpy as np
import pytest

from dfp.arrays import section
from dfp.core.function import Differentiable
from dfp.core.transition import model_of
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid
from dfp.runs.fingerprint import Fingerprint
from tests.cases.oracles import own_game
from tests.helpers import solve

POINT = np.array([[2.0]])


def slope(function):
    return function.gradient(0.0, POINT, np.ones((1, 1))).item()


def cubic(factor):
    return Differentiable(lambda t, z: factor * z**3, 1)


def test_only_an_equal_function_takes_over_a_derivative():
    first, same, near = cubic(1.25), cubic(1.25), cubic(1.25 + 1e-12)
    assert slope(first) == slope(same) == 15 < slope(near)
    assert same.traced(1) is first.traced(1)


def test_a_function_that_has_changed_hands_on_nothing():
    factor = [1.75]
    changing = Differentiable(lambda t, z: factor[0] * z**3, 1)
    factor[0] = 2.0
    slope(changing)
    assert slope(cubic(1.75)) == 21


@pytest.fixture(scope="module")
def first():
    return solve(own_game(), 10)


def test_a_second_solve_traces_no_derivative_and_no_simulation(first):
    again = solve(own_game(), 10)
    one, other = (each._plan.grid for each in (first, again))
    assert model_of(one).step.traced(2) is model_of(other).step.traced(2)
    assert [each.seconds for each in other.traced.values() if hasattr(each, "jit")] == [0]
    np.testing.assert_array_equal(again.costs, first.costs)


@pytest.mark.parametrize(
    "change",
    [
        {"diffusion": 0.123},
        {"discount": 0.5},
        {"horizon": 2.0},
        {"bounds": (-0.01, 0.01)},
        {"terminal_cost": lambda x: 7 * x**2},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_game_is_simulated_as_itself(first, change):
    policy = Policy.fitted(Grid(own_game(**change), 10), first._saved.weights)
    noise = policy.grid.noise(np.random.default_rng(0), 4)
    np.testing.assert_allclose(policy.simulate(noise).costs, policy.in_double(noise).costs, 1e-4)


def test_a_fingerprint_traces_only_the_function_that_has_changed(first):
    other = Fingerprint(Grid(own_game(terminal_cost=lambda x: 7.5 * x**2), 10))
    (found,) = other.differences(section("game", first._saved.state))
    assert found.startswith("terminal_cost")
    assert [name for name, each in other._functions.items() if each.seconds] == ["terminal_cost"]
