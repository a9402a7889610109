"""Markov chains that are declared."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import dfp
from tests.helpers import known_limit, solve

MATRIX = np.array([[0.9, 0.1, 0.0], [0.3, 0.6999, 0.0001], [0.5, 0.0, 0.5]])
VALUES = np.array([0.5, 2.0, 400.0])
PERIODS = 4


def tracking(chain=None, **changes):
    """She moves her stock towards the chain's next value. The chain is the first coordinate."""
    parts = dict(
        x0=[2.0, 0.0],
        periods=PERIODS,
        control_dims=[1],
        shocks=[stats.norm(0, 0.1)],
        chains={0: chain or dfp.MarkovChain(MATRIX, VALUES)},
        transition=lambda t, x, a, shock: x[:, 1:] + a + shock[:, :1] - shock[:, 1:],
        running_cost=lambda t, x, a: a**2,
        terminal_cost=lambda x: x[:, 1:] ** 2,
    )
    return dfp.DiscreteGame(**parts | changes)


def exact_control(period, place, stock):
    """By certainty equivalence, she spreads all that she expects over the periods left."""
    left = PERIODS - period
    expected = sum(np.linalg.matrix_power(MATRIX, n + 1) for n in range(left)) @ VALUES
    return (expected[place] - stock) / (left + 1)


@pytest.fixture(scope="module")
def tracked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain") / "run"
    return solve(tracking(), information="closed-loop", out=folder), folder


def test_the_answer_counts_a_move_with_odds_of_one_in_ten_thousand(tracked):
    solution = tracked[0]
    assert solution.status == "converged"
    for period in range(PERIODS):
        found = solution.control(period, [[0.5, -1.0], [2.0, -1.0]])[:, 0]
        np.testing.assert_allclose(found, exact_control(period, [0, 1], -1.0), rtol=3e-3)
    assert known_limit(solution) < 0.02


def test_a_draw_picks_the_first_value_whose_cumulative_odds_exceed_it(tracked):
    draws = np.array([[0.29, 0.89, 0.91, 0.31], [0.99995, 0.5, 0.49, 1.0]])
    noise = np.stack([0 * draws, draws], -1)
    paths = tracked[0].simulate(noise)
    assert paths.states[..., 0].tolist() == [[2, 0.5, 0.5, 2, 2], [2, 400, 400, 0.5, 2]]
    moves = np.diff(paths.states[..., 1])
    np.testing.assert_allclose(moves, paths.controls[..., 0] - paths.states[:, 1:, 0], atol=1e-3)


def test_its_solution_is_stored_pickled_and_tied_to_the_odds(tracked):
    solution, folder = tracked
    expected = solution.simulate(paths=8).controls
    for copy in (dfp.load(folder, tracking()), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal(copy.simulate(paths=8).controls, expected)
    with pytest.raises(dfp.RunFolderError, match="not the game"):
        dfp.load(folder, tracking(dfp.MarkovChain(MATRIX[[0, 0, 2]], VALUES)))


@pytest.mark.slow
def test_a_planner_and_the_gap_take_chains(tracked):
    planned = dfp.cooperate(tracking(), play=dfp.Play(information="closed-loop"), progress=False)
    assert planned.control(0, [2.0, 0.0]) == pytest.approx(exact_control(0, 1, 0.0), rel=3e-3)
    assert tracked[0].nash_gap().lower.max() < 1e-3 * tracked[0].costs[0]


def test_a_chain_of_quantecon_serves_and_values_count_from_zero():
    theirs = SimpleNamespace(P=MATRIX, state_values=None)
    (_, shock) = tracking(theirs).shocks
    assert shock.chain.values.tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: dfp.MarkovChain([[0.5, 0.5]]), r"`matrix` must have shape \[n, n\]"),
        (lambda: dfp.MarkovChain([[0.5, 0.5], [0.5, 0.4]]), r"`matrix\[1\]`.*add up to 1"),
        (lambda: dfp.MarkovChain(np.eye(2), [1, 1]), "`values` must be 2 different numbers"),
        (lambda: tracking(chains=[1]), "`chains` must be a dict"),
        (lambda: tracking(chains={0: MATRIX}), r"`chains\[0\]` must be"),
        (lambda: tracking(chains={2: dfp.MarkovChain(MATRIX)}), "from 0 to 1. Received: 2"),
        (lambda: tracking(x0=[1.0, 0.0]), r"`x0\[0\]` must be one of its chain's values"),
        (lambda: solve(tracking(transition=lambda t, x, a, _: x)), "not in `chains`"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
