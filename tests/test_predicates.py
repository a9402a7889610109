"""The rules of the schedule, the damping and the referee, one at a time."""

import numpy as np
import pytest

import dfp
from dfp.learning.direct import schedule
from dfp.learning.direct.schedule import Budget, Schedule
from dfp.learning.residual import Distance
from dfp.play.motion import Motion, is_real, is_swing
from dfp.play.referee import Referee

BUDGET, RULES, SIZE = (
    Budget(linear=20, hidden=60, lms_rate=0.9, accuracy=1e-3),
    dfp.Play(),
    np.ones(1),
)


def sure(distance):
    return Distance(distance, distance, distance)


def after(errors, move=0.0):
    plan = Schedule()
    for error in errors:
        plan.update(BUDGET, sure(error), move, drifting=False)
    return plan


def motion_of(ratio, stages=4):
    motion = Motion()
    for stage in range(stages):
        motion.take(np.full((1, 1, 1, 1), 0.5 * ratio**stage), SIZE, error=0.0, accuracy=1e-3)
    return motion


def test_gaining_means_a_clear_new_low():
    assert schedule.is_gaining([0.5]) and schedule.is_gaining([0.5, 0.1])
    assert not schedule.is_gaining([0.5, 0.45]) and not schedule.is_gaining([0.1, 0.5, 0.2])


def test_an_error_may_lag_a_drifting_belief_further():
    assert schedule.keeps_up(sure(0.03), 0.1, drifting=True)
    assert not schedule.keeps_up(sure(0.03), 0.1, drifting=False)


def test_scales_are_measured_when_the_stage_doubles_or_play_jumps():
    assert [s for s in range(1, 10) if schedule.calibration_due(s, False)] == [1, 2, 4, 8]
    assert schedule.calibration_due(3, schedule.is_unsettled(sure(0.0), move=0.5))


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
    assert is_swing(-1.0, 0.9) and is_swing(0.0, 1.0)
    assert not is_swing(-1.0, 0.3) and not is_swing(1.0, 1.2)
    assert is_real(0.1, error=0.01, accuracy=1e-3) and not is_real(0.1, error=0.05, accuracy=1e-3)


@pytest.mark.parametrize(("ratio", "damping"), [(-3.0, 0.25), (-0.9, 0.5), (-0.3, 1), (0.9, 1)])
def test_damping_cancels_an_oscillation_and_leaves_a_contraction(ratio, damping):
    motion = motion_of(ratio)
    motion.calm()
    assert motion.damping == pytest.approx(damping)


def test_a_slow_contraction_is_not_accurate_yet():
    assert Referee(motion=motion_of(0.1)).accurate(RULES, sure(5e-4))
    assert not Referee(motion=motion_of(0.9)).accurate(RULES, sure(5e-4))


@pytest.mark.parametrize(
    ("error", "quiet", "exhausted", "last", "status"),
    [
        (1e-4, 1, False, False, "converged"),
        (1e-4, 0, False, False, None),
        (0.01, 1, False, True, "max_stages"),
        (0.01, 1, True, False, "converged"),
        (0.2, 1, True, False, None),
        (0.2, 3, True, False, "stalled"),
    ],
)
def test_the_status(error, quiet, exhausted, last, status):
    referee = Referee(size=SIZE, limits=np.full(3, error), quiet=quiet, motion=motion_of(0.0))
    assert referee.status(RULES, sure(error), exhausted, last) == status
