"""The rules of the schedule, the damping and the monitor, one at a time."""

import numpy as np
import pytest

import dfp
from dfp.solvers.direct import schedule
from dfp.solvers.direct.damping import Damping
from dfp.solvers.direct.monitor import ConvergenceMonitor
from dfp.solvers.direct.schedule import Budget, Rounds
from dfp.verify.deviations.estimator import ErrorEstimate
from dfp.verify.deviations.residual import Distance

BUDGET, RULES, SIZE = (
    Budget(linear=20, hidden=60, lms_rate=0.9, accuracy=1e-3),
    dfp.Play(),
    np.ones(1),
)


def sure(distance):
    return Distance(distance, distance, distance)


def after(errors, move=0.0):
    plan = Rounds(BUDGET)
    for error in errors:
        plan.update(sure(error), move, drifting=False, aim=1e-3)
    return plan


def damping_of(ratio, stages=4):
    damping = Damping()
    for stage in range(stages):
        damping.take(np.full((1, 1, 1, 1), 0.5 * ratio**stage), SIZE, error=0.0, accuracy=1e-3)
    return damping


def test_gaining_means_a_clear_new_low():
    assert Rounds(BUDGET).is_gaining([0.5]) and Rounds(BUDGET).is_gaining([0.5, 0.1])
    assert not Rounds(BUDGET).is_gaining([0.5, 0.45]) and not Rounds(BUDGET).is_gaining(
        [0.1, 0.5, 0.2]
    )


def test_an_error_may_lag_a_drifting_belief_further():
    assert Rounds(BUDGET).keeps_up(sure(0.03), 0.1, drifting=True)
    assert not Rounds(BUDGET).keeps_up(sure(0.03), 0.1, drifting=False)


def test_scales_are_measured_when_the_stage_doubles_or_play_jumps():
    assert [s for s in range(1, 10) if schedule.preconditioner_due(s, False)] == [1, 2, 4, 8]
    assert schedule.preconditioner_due(3, schedule.is_unsettled(sure(0.0), move=0.5))


def test_hidden_layers_join_only_at_a_floor_above_the_accuracy():
    assert after([0.2, 0.1, 0.1, 0.1]).hidden
    assert not after([0.2, 0.1, 0.1]).hidden
    assert not after([1e-4] * 5).hidden
    assert not after([0.1] * 5, move=1.0).hidden


@pytest.mark.parametrize(("error", "rounds"), [(0.01, 1), (0.1, 3)])
def test_only_a_poor_result_earns_further_rounds(error, rounds):
    plan = after([error] * 40)
    assert plan.exhausted and plan.round + 1 == rounds


def test_a_swing_turns_and_fails_to_shrink():
    assert Damping().is_swing(-1.0, 0.9) and Damping().is_swing(0.0, 1.0)
    assert not Damping().is_swing(-1.0, 0.3) and not Damping().is_swing(1.0, 1.2)
    assert Damping().is_real(0.1, error=0.01, accuracy=1e-3) and not Damping().is_real(
        0.1, error=0.05, accuracy=1e-3
    )


@pytest.mark.parametrize(("ratio", "factor"), [(-3.0, 0.25), (-0.9, 0.5), (-0.3, 1), (0.9, 1)])
def test_damping_cancels_an_oscillation_and_leaves_a_contraction(ratio, factor):
    damping = damping_of(ratio)
    damping.adapt()
    assert damping.factor == pytest.approx(factor)


def test_a_slow_contraction_is_not_accurate_yet():
    assert ConvergenceMonitor(damping=damping_of(0.1)).accurate(RULES, sure(5e-4))
    assert not ConvergenceMonitor(damping=damping_of(0.9)).accurate(RULES, sure(5e-4))


def monitor_at(error, quiet):
    return ConvergenceMonitor(
        size=SIZE, limits=np.full(3, error), quiet=quiet, damping=damping_of(0.0)
    )


def estimate_of(distance, amplification=0.0, gain=0.0):
    return ErrorEstimate(np.array([distance.value]), distance, amplification, 0.0, np.array([gain]))


@pytest.mark.parametrize(
    ("error", "quiet", "exhausted", "due"),
    [(1e-4, 1, False, True), (0.01, 1, False, False), (0.01, 1, True, True)],
)
def test_when_an_estimate_is_due(error, quiet, exhausted, due):
    assert monitor_at(error, quiet).at_rest(RULES, sure(error), exhausted) == due


@pytest.mark.parametrize(
    ("estimate", "accuracy", "shortfall"),
    [
        (estimate_of(sure(0.01)), 1e-3, ""),
        (estimate_of(sure(0.03)), 0.05, ""),
        (estimate_of(sure(0.03)), 1e-3, "is poor."),
        (estimate_of(sure(0.01), amplification=9), 1e-3, "10-fold"),
        (estimate_of(Distance(0, 0, 0.1)), 1e-3, "sampling error"),
        (estimate_of(sure(0.0), gain=1.5), 1e-3, "can gain 1.5"),
    ],
)
def test_the_status(estimate, accuracy, shortfall):
    promise = dfp.Play(accuracy=accuracy)._promise
    found = estimate.assessment(dfp.games.Cournot(), promise)
    assert (found.limit <= promise) == (not found.trouble) == (not shortfall)
    assert shortfall in found.trouble


def test_noise_in_the_check_earns_no_further_round():
    plan = Rounds(Budget(20, 300, 0.9, 1e-3))
    for _ in range(40):
        plan.update(Distance(0, 0.05, 0.2), 0.0, drifting=False, aim=1e-3)
    assert plan.exhausted and plan.round == 0
