"""Limits on time and memory hold."""

import itertools
import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import dfp
from dfp import deadline
from dfp.core.constraints import Constraints
from dfp.core.transition import model_of
from dfp.problem.grid import Grid
from dfp.solvers.backward.finite import FiniteBackward
from dfp.verify.assessment import Assessment
from tests.cases.oracles import nonlinear_game
from tests.cases.small import joint, plain
from tests.cases.traps import one_state
from tests.helpers import python, solve


def tick(monkeypatch, late_after):
    """The deadline passes once it has been asked so often, whatever the clock says."""
    asked = itertools.count()
    monkeypatch.setattr(deadline.Deadline, "passed", property(lambda _: next(asked) >= late_after))
    return asked


def test_a_sweep_stops_inside_its_first_stage_and_the_run_goes_on(monkeypatch, tmp_path):
    options = dict(information="closed-loop", initial=lambda t, x: 0 * x, out=tmp_path)
    with monkeypatch.context() as patch:
        asked = tick(patch, late_after=3)
        cut = solve(plain(), 20, max_seconds=1e3, **options)
    assert next(asked) < 10  # a sweep and its check would ask at each step
    assert (cut.status, cut.error_limit) == ("max_stages", np.inf)
    assert "No time was left for the check" in cut.reason and "higher max_seconds" in cut.reason
    assert np.abs(cut.simulate(paths=4).controls).max() < 1e-6
    assert solve(plain(), 20, **options).status == "converged"


def test_a_later_stage_that_is_cut_off_leaves_no_trace(monkeypatch, tmp_path):
    game, options = nonlinear_game("quartic"), dict(information="closed-loop")
    solve(game, 3, max_stages=1, out=tmp_path, **options)
    with monkeypatch.context() as patch:
        tick(patch, late_after=1)
        assert solve(game, 3, max_seconds=1e3, out=tmp_path, **options).history.stage.max() == 1
    resumed, unbroken = (solve(game, 3, max_stages=2, out=o, **options) for o in (tmp_path, None))
    np.testing.assert_array_equal(resumed.history.cost, unbroken.history.cost)


def test_newtons_method_stops_inside_a_stage(monkeypatch):
    tick(monkeypatch, late_after=0)
    cut = solve(joint(), 4, max_seconds=1e3)
    assert cut.status == "max_stages" and not cut.simulate(paths=1).controls.any()


def test_the_direct_method_stops_training(monkeypatch):
    tick(monkeypatch, late_after=0)
    training = dfp.Training(method="direct", iterations=10**4, paths=512, evaluation_paths=16)
    cut = solve(plain(), 2, training=training, max_seconds=1e-3)
    assert cut.status == "max_stages" and not cut.simulate(paths=1).controls.any()
    assert "No time was left for the check" in cut.reason


def test_costs_that_explode_are_called_divergence(monkeypatch):
    def step(self, state, stage):
        return replace(state, record=replace(state.record, costs=1e9 * state.costs))

    monkeypatch.setattr(FiniteBackward, "step", step)
    monkeypatch.setattr(FiniteBackward, "slopes", lambda *_: Assessment.unknown(2, ""))
    reason = solve(plain(), 2, max_stages=2).reason
    assert "Play diverges" in reason and "Try a higher" not in reason


@pytest.fixture(scope="module")
def endless():
    game = one_state(1.0, lambda t, x, a: x**2 + a**2, horizon=np.inf, discount=0.1, diffusion=0.3)
    return solve(game, dt=0.25, information="closed-loop")


def polygon(sides):
    angles = np.linspace(0, 2 * np.pi, sides, endpoint=False)
    return joint(
        constraints=lambda t, x, a: a[:, :1] * np.cos(angles) + a[:, 1:] * np.sin(angles) - 1
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.simulate(paths=10**9), "`paths`=1,000,000,000"),
        (lambda s: s.simulate(steps=10**9), "`steps`=1,000,000,000"),
        (
            lambda _: solve(plain(), 20, training=dfp.Training(paths=2**21, memory_limit=1.1)),
            "with paths=2097152",
        ),
        (lambda _: joint(control_dims=[10**11, 1]), "`control_dims` must be small enough"),
        (lambda _: solve(joint(control_dims=[10**7, 1]), 20), "GiB of memory"),
        (lambda _: joint(x0=np.ones(10**6), diffusion=np.ones(10**6)), "`diffusion` must be small"),
        (lambda _: solve(joint(diffusion=np.ones((2, 10**5))), 20, information="feedback"), "GiB"),
        (
            lambda _: solve(polygon(20_000), 30, training=dfp.Training(memory_limit=1.25)),
            "20000 constraints",
        ),
    ],
)
def test_what_is_too_large_is_refused_before_it_is_allocated(endless, call, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            call(endless)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_the_slopes_of_many_constraints_take_no_square_of_their_number():
    constraints = Constraints(model_of(Grid(polygon(1500), 30)))
    tracemalloc.start()
    try:
        scales = constraints.scales(np.ones((31, 2)), np.tile([1.0, 0.0], (30, 1)))
        assert tracemalloc.get_traced_memory()[1] < 8 * 30 * 1500**2 / 3
    finally:
        tracemalloc.stop()
    assert scales[0] == pytest.approx(1) and scales[250] == pytest.approx(0.5)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
def test_a_child_that_was_forked_after_any_tensorflow_work_is_told_so():
    code = """
import os, signal, dfp, keras
keras.ops.matmul(keras.ops.ones((9, 9)), keras.ops.ones((9, 9)))
if not os.fork():
    signal.alarm(60)
    dfp.solve(dfp.games.Cournot(2), 2)
os.wait()
"""
    assert "get_context('spawn')" in python("-c", code).stderr
