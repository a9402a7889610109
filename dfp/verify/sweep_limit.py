"""The error limit of the backward method.

::

    limit = MARGIN (defects + 2 standard errors + move + truncation + rounding) + RESOLUTION

The defects are those of `check.py`, and the move is that of the last sweep without a proximal
weight. The truncation is what quadratic fits leave out. The rounding is the distance between the
policy's play in single and in double precision.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.cpu import on_cpu
from dfp.core.paths import Paths
from dfp.induction.runner import SweepRunner
from dfp.induction.stage_game import STRAGGLERS
from dfp.induction.state import FAILURES, Failure, SweepState
from dfp.induction.stationary.window import visited
from dfp.induction.sweep import Sweep, Unsolved
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.tolerances import CONFIDENCE, LOCAL, RESOLUTION
from dfp.verify.assessment import Assessment
from dfp.verify.defects import defects

MARGIN = 1.5
"""For what the limit leaves out: terms of second order, and errors that two sweeps share."""
ADVICE = "The answer may be poor. Try more neurons (widths) or more points (paths)."


def sweep_limit(runner: SweepRunner, state: SweepState, stage: int) -> Assessment:
    """If the last stage had a proximal weight or a fixed belief, one plain sweep is made."""
    model, record, trouble = runner.model, state.record, FAILURES[state.record.failure]
    with on_cpu():
        played, rest = runner.play(state.policy), replace(record, move=0.0, near=True)
        unknown = Assessment.unknown(model.players, trouble)
        if not played.inside.all() or record.failure == Failure.SADDLE:
            return replace(unknown, trouble=trouble or FAILURES[Failure.OUTSIDE])
        sweep = runner.sweep(rest, runner.fits.movers, None, stage, 4)
        policy, costates, moves = state.policy, state.costates, np.zeros(model.players)
        if not record.plain:
            try:
                result = sweep.run(runner.sampler(policy, record, sweep), policy, costates)
            except Unsolved:
                return unknown
            policy, costates = result.policy, result.costates
            moves = runner.distance(runner.play(policy), played, record.sizes)
        if sweep.goal.quadratic and sweep.goal.neurons:
            moves += _truncation(runner, replace(state, policy=policy), sweep)
        moves += _rounding(runner, state, played)
        fits = replace(state, policy=policy, costates=costates)
        return _checked(runner, fits, stage, sweep, known=moves, paths=2 * runner.trial_paths)


def stationary_limit(runner: SweepRunner, state: SweepState, stage: int) -> Assessment:
    """The same with no end, where the ``runner`` follows play over a window."""
    model = runner.model
    record = state.record
    with on_cpu():
        played = runner.play(state.policy * model.steps)
        if not (played.inside.all() and record.plain):
            return Assessment.unknown(model.players, FAILURES[record.failure or Failure.OUTSIDE])
        x = visited(played)
        errors = rms(_single(runner, state).act(0, x) - state.policy[0](x), 0)
        rounding = played.sizes(model.owner, np.broadcast_to(errors, played.controls.shape))
        fits = replace(
            state, policy=state.policy * model.steps, costates=state.costates * (model.steps + 1)
        )
        return _checked(
            runner,
            fits,
            stage,
            sweep=runner.sweep(record, runner.fits.movers, None, stage, 4),
            known=rounding / np.maximum(record.sizes, np.finfo(float).tiny),
            paths=runner.trial_paths // 2,  # the policy is tried again at every step of a path
        )


def _single(runner: SweepRunner, state: SweepState) -> Policy:
    """The state's policy as a user plays it."""
    return Policy.fitted(runner.task.grid, runner.fits.pack_controls(state.policy))


def _checked(
    runner: SweepRunner, fits: SweepState, stage: int, sweep: Sweep, known: Array, paths: int
) -> Assessment:
    """From the defects of the ``fits`` on fresh ``paths``, and other errors ``known`` ``[N]``."""
    model = runner.model
    record = fits.record
    noise = runner.draw(generator(runner.task.seed, Stream.CHECK, stage), paths)
    squares, errors, unsolved = defects(model, sweep, fits.policy, fits.costates, noise)
    rows = np.searchsorted(model.grid.grouping.examined, model.grid.grouping.delegates)
    sizes = np.maximum(record.sizes[model.grid.grouping.delegates], np.finfo(float).tiny)
    high = np.sqrt(squares + CONFIDENCE * errors)[rows] / sizes + known
    limit = MARGIN * (high.max() + record.plain * record.move) + RESOLUTION
    return Assessment(
        np.sqrt(squares[rows]) / sizes + known,
        limit if limit < LOCAL and unsolved <= STRAGGLERS else np.inf,
        FAILURES[record.failure] or ADVICE * bool(limit > runner.task.rules._promise),
    )


def _rounding(runner: SweepRunner, state: SweepState, played: Paths) -> Array:
    """``[N]``, on a few of the paths that were ``played`` in double precision."""
    few = slice(runner.trial_paths // 8)
    double = played.on(few)
    single = _single(runner, state).controls(runner.noise[few])
    errors = double.sizes(runner.model.owner, single - double.controls)
    return np.nan_to_num(errors / np.maximum(state.record.sizes, np.finfo(float).tiny), nan=np.inf)


def _truncation(runner: SweepRunner, state: SweepState, sweep: Sweep) -> Array:
    """``[N]``: what quadratics leave out, taken as half of what they add to lines."""
    if state.record.plain and state.record.after_lines:  # the last stage added just that
        return np.full(runner.model.players, state.record.move / 2)
    lines, played = replace(sweep, goal=replace(sweep.goal, neurons=0)), runner.play(state.policy)
    try:
        policy = lines.run(
            runner.sampler(state.policy, state.record, lines), state.policy, []
        ).policy
    except Unsolved:
        return np.ones(runner.model.players)
    return runner.distance(runner.play(policy), played, state.record.sizes) / 2
