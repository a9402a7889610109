"""`error_limit` holds whatever the status, on inputs that a plain estimate gets wrong."""

import numpy as np
import pytest
from keras import ops

import dfp
from tests.cases import feedback_games, plans
from tests.helpers import known_limit, solve

slow = pytest.mark.slow


def training(method):
    return dfp.Training(method=method, evaluation_paths=2)


def test_a_stiff_shared_penalty():
    case = plans.SharedCeiling()
    solution = solve(case.game(), case.steps, training=training("newton"), max_stages=15)
    assert case.error(solution) < known_limit(solution) and solution.status == "converged"


@slow
@pytest.mark.parametrize("stages", [15, 30])
def test_the_direct_method_claims_no_limit_under_a_stiff_shared_penalty(stages):
    """Each player is near a best response to the others, and yet far from the equilibrium."""
    case = plans.SharedCeiling()
    solution = solve(case.game(), case.steps, training=training("direct"), max_stages=stages)
    assert case.error(solution) > 0.1 and solution.error_limit == np.inf


@pytest.mark.parametrize("stages", [1, pytest.param(3, marks=slow)])
def test_a_patent_race_that_is_cut_short(stages):
    case = feedback_games.Patent()
    solution = solve(case.game(), case.steps, information="closed-loop", max_stages=stages)
    assert case.error(solution) < known_limit(solution)


@slow
def test_a_lake_with_a_small_lower_bound():
    case = feedback_games.Lake()
    game = case.game()
    game.bounds = np.full(2, 0.001), np.full(2, np.inf)
    solution = solve(game, case.steps, information="closed-loop", max_stages=8)
    assert case.error(solution) < min(known_limit(solution), 0.01)


@slow
@pytest.mark.parametrize("warm", [False, True])
def test_a_lake_that_tips_depends_on_states_beside_its_play(warm):
    """On the sample that suffices in open loop, both answers are 0.3 to 0.4% off."""
    case, closed = feedback_games.Lake(outflow=0.52, damage=0.55), {"information": "closed-loop"}
    start = solve(feedback_games.Lake(outflow=0.52, damage=0.5).game(), 40, **closed) if warm else 0
    solution = solve(case.game(), 40, initial=start, seed=1, **closed)
    assert solution.status == "converged" and case.error(solution) < min(
        known_limit(solution), 5e-4
    )


@pytest.mark.parametrize(
    "method", ["newton", "backward", pytest.param("direct", marks=pytest.mark.slow)]
)
def test_a_player_who_does_nothing_hides_no_amplification(method):
    def running_cost(t, x, a):
        pair = (a[:, :2] - 1 - 0.99 * ops.flip(a[:, :2], 1)) ** 2 + 100
        return ops.concatenate([pair, a[:, 2:] ** 2], 1)

    game = dfp.Game(x0=np.zeros(3), horizon=1, drift=0, diffusion=0, running_cost=running_cost)
    solution = solve(game, 2, training=training(method))
    controls = solution.simulate(paths=1).controls[0, ..., 0]
    error = np.sqrt(np.mean((controls[:, :2] / 100 - 1) ** 2, 0)).max()
    assert np.abs(controls[:, 2]).max() < 1e-6
    if method == "direct":  # which closes in by 1% a stage
        assert error > 0.1 and solution.error_limit == np.inf and "100-fold" in solution.reason
    else:
        assert solution.status == "converged" and error < min(1e-6, known_limit(solution))
