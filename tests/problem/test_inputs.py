"""What people type is read as they mean it, or refused."""

import numpy as np
import pandas as pd
import pytest
from keras import ops

import dfp
from tests.cases.small import joint, plain
from tests.cases.traps import one_state
from tests.helpers import solve

START = pd.Series({"a": 1.0, "b": 3.0})


def reversed_series(a, b):
    return pd.Series({"b": b, "a": a})


def test_labelled_bounds_reach_their_players():
    game = plain(x0=START, diffusion=0.0, bounds=(reversed_series(-5.0, -0.1), None))
    np.testing.assert_allclose(solve(game, 1).simulate(paths=1).controls.ravel(), [-0.5, -0.1])


def test_other_labelled_arguments_are_aligned():
    game = plain(
        x0=START,
        drift=reversed_series(1, 2),
        diffusion=reversed_series(0.1, 0.2),
        domain=(reversed_series(-1, -2), None),
    )
    found = game.drift.value, game.diffusion.value, game.domain[0]
    np.testing.assert_array_equal(np.hstack(found), [[1, 0.1, -1], [2, 0.2, -2]])
    shared = joint(names=["a", "b"], bounds=(None, reversed_series(1, 2)))
    np.testing.assert_array_equal(shared.bounds[1], [1, 2])
    funds = dfp.games.CARAPortfolio(START, theta=reversed_series(0.1, 0.2))
    np.testing.assert_array_equal(funds.parameters["theta"], [0.1, 0.2])


def test_names_in_another_order_take_their_starts_along():
    for game in (plain(x0=START, names=["b", "a"]), dfp.games.InterBank(START, names=["b", "a"])):
        assert game.names == ("b", "a") and game.x0.ravel().tolist() == [3, 1]
    assert plain(x0=START, names=["p", "q"]).x0.ravel().tolist() == [1, 3]


def test_a_planners_labelled_weights_are_aligned():
    game = joint(names=["a", "b"])
    solution = dfp.cooperate(game, 1, weights=reversed_series(1, 5), progress=False)
    assert solution._plan.cost_weights == (1, 5)


def test_labels_that_match_in_part_are_refused():
    with pytest.raises(ValueError, match=r"`diffusion` must be labelled by each of \['a', 'b'\]"):
        plain(x0=START, diffusion=pd.Series({"b": 1.0, "c": 2.0}))


def test_names_without_an_order_are_refused():
    with pytest.raises(ValueError, match="`names` must be different names, in a list"):
        plain(names={"a", "b"})


def test_numpy_scalars_and_arrays_serve_as_options():
    assert plain(horizon=np.array(2.0), symmetric=np.True_).horizon == 2.0
    training = dfp.Training(jit=np.False_, widths=np.array([4, 8]))
    assert training.jit is False and training.widths == (4, 8)
    assert dfp.Play(max_seconds=np.inf).max_seconds is None


def test_one_number_is_a_state():
    game = one_state(1.0, lambda t, x, a: a**2, lambda x: x**2)
    solution = solve(game, 1, information="closed-loop")
    np.testing.assert_allclose(
        [solution.value(0, 2.0), solution.control(0, 2.0)], [[2], [-1]], 1e-4
    )


@pytest.mark.parametrize(
    "constraint", [lambda t, x, a: a > 1, lambda t, x, a: ops.cast(a <= 1, "float32")]
)
def test_a_constraint_that_is_true_or_false_is_refused(constraint):
    with pytest.raises(ValueError, match="`constraints` must return amounts"):
        solve(one_state(0.0, lambda t, x, a: (a - 0.5) ** 2, constraints=constraint), 2)


def test_an_entry_of_minus_infinity_never_binds():
    game = joint(
        running_cost=lambda t, x, a: (a - 2) ** 2,
        constraints=lambda t, x, a: a - np.array([1, np.inf]),
    )
    solution = solve(game, 2)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.simulate(paths=1).controls[0], [[1, 2]] * 2, rtol=1e-6)
