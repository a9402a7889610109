"""Default solves of mean-field games, against answers that are found without dfp."""

import numpy as np
import pytest

import dfp
from tests.cases import mean_field as cases
from tests.helpers import known_limit

pytestmark = pytest.mark.slow

STATED = [
    cases.CrowdedTrade(),
    cases.CrowdedTrade(planner=True),
    cases.Aversion(),
    cases.Aversion(planner=True),
    cases.LogDensity(),
    cases.SystemicRisk(),
    cases.FundTypes(),
    cases.Swell(),
]


def solved(case):
    return (dfp.cooperate if case.planner else dfp.solve)(case.game(), case.steps, progress=False)


@pytest.mark.parametrize("draw", range(4))
@pytest.mark.parametrize("stated", STATED, ids=lambda c: type(c).__name__ + "-planner" * c.planner)
def test_the_defaults_converge(stated, draw):
    case = stated.drawn(draw)
    solution = solved(case)
    error = case.error(solution)
    print(f"error {error:.3%}, limit {solution.error_limit:.3%}")
    assert solution.status == "converged"
    assert error < min(case.limit, known_limit(solution))


def test_finitely_many_banks_approach_the_limit_as_the_recursions_say():
    case = cases.SystemicRisk()
    limit = case.recursion()[0]
    closed = dfp.Play(information="closed-loop")
    for n in (5, 20, 100):
        finite = dfp.solve(case.game().finite(n), case.steps, play=closed, progress=False)
        x = np.linspace(0, 1, n)
        gains = [finite.control(k * case.dt, x)[0, 0] / 0.5 for k in range(case.steps)]
        distance = np.linalg.norm(case.recursion(n)[0] - limit)
        assert np.linalg.norm(gains - limit) == pytest.approx(distance, rel=0.01)
