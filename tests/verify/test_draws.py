"""On fresh numbers, good answers to nonlinear games are converged, with a limit that holds."""

import numpy as np
import pytest
from keras import ops

import dfp
from tests.cases import finite
from tests.cases.noisy_pair import NoisyPair
from tests.cases.oracles import brownian, worst_error
from tests.helpers import known_limit, solve

pytestmark = pytest.mark.slow
MESH_ERROR = 1e-3


def assert_trusted(solution, error):
    print(f"{solution.status}, error {error:.2%}, limit {solution.error_limit:.2%}")
    assert error - MESH_ERROR < known_limit(solution)
    assert solution.status == "converged"


@pytest.mark.parametrize("seed", range(5, 15))
@pytest.mark.parametrize("bounds", [None, (-0.7, 0.3)], ids=["free", "bounded"])
@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_a_noisy_pair(information, bounds, seed):
    case = NoisyPair(seed, information, bounds)
    solution = solve(case.game(), case.steps, information=information)
    assert_trusted(solution, case.error(solution))


@pytest.mark.parametrize("draw", range(1, 6))
def test_ten_players_in_a_rotated_frame(draw):
    case = finite.pairs(10, draw=draw)
    solution, noise = solve(finite.rotated(case.game), case.steps), brownian(case.game, case.steps)
    controls = solution.simulate(noise[:, :, 1:, 0]).controls[..., None]
    assert_trusted(solution, worst_error(controls, case.exact(noise, "open-loop")))


@pytest.mark.parametrize("draw", range(1, 6))
def test_a_pair_of_like_players_in_closed_loop(draw):
    def parts(m):
        return finite.pair_parts(m, [draw], alike=True)

    game = dfp.Game(horizon=1.0, symmetric=True, **parts(ops))
    case = finite.Case(game, 25, lambda information: finite.mesh_rule(parts(np), 25, information))
    solution = solve(game, case.steps, information="closed-loop")
    assert_trusted(solution, case.error(solution, "closed-loop"))
