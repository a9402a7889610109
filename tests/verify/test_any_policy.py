"""The check that is handed nothing but a policy."""

from dataclasses import replace

import numpy as np
import pytest

import dfp
from dfp.devices.cluster import Cluster
from dfp.verify.any_policy import assess_policy
from tests.cases.oracles import error_of, tug_of_war
from tests.cases.small import joint
from tests.helpers import solve


@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_its_limit_holds_and_is_near_the_error(information):
    """The policy is a sweep's exact answer, scaled by 1.01."""
    exact = solve(tug_of_war(), 4, information=information)
    weights = exact._saved.weights
    scaled = weights | {name: 1.01 * weights[name] for name in ("bias", "linear")}
    wrong = dfp.solution._restored(exact.game, replace(exact._saved, weights=scaled))
    found = assess_policy(wrong._plan, wrong._policy, Cluster(), stage=1)
    error = error_of(wrong, information=information)
    assert 0.002 < error < found.limit < 10 * error


def test_a_game_that_it_cannot_check_gets_no_limit():
    solution = solve(joint(bounds=lambda t, x: (-x, x)), 2)
    found = assess_policy(solution._plan, solution._policy, Cluster(), stage=1)
    assert found.limit == np.inf and "`bounds` that are a function" in found.trouble
