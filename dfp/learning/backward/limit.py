"""The error limit of the backward method.

::

    limit = MARGIN (defects + 2 standard errors + move + truncation + rounding) + RESOLUTION

The defects are those of `check.py`, and the move is that of the last sweep without a proximal
weight. The truncation is what quadratic fits leave out. The rounding is the distance between the
policy's play in single and in double precision.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.learning.backward.check import defects
from dfp.learning.backward.functions import Controls, Costates
from dfp.learning.backward.moves import TRIALS, SweepRunner, on_cpu
from dfp.learning.backward.rollout import Rollout
from dfp.learning.backward.stage_game import STRAGGLERS
from dfp.learning.backward.state import FAILURES, Failure, Record, SweepState
from dfp.learning.backward.sweep import Sweep, Unsolved
from dfp.learning.method import Assessment
from dfp.policies.policy import Profile
from dfp.problem.grid import Stream, generator
from dfp.tolerances import CONFIDENCE, LOCAL, RESOLUTION

MARGIN = 1.5
"""For what the limit leaves out: terms of second order, and errors that two sweeps share."""
ADVICE = "The answer may be poor. Try more units (widths) or more points (paths)."


def assess(runner: SweepRunner, state: SweepState, stage: int, profile: Profile) -> Assessment:
    """``profile`` is the state's policy as a user plays it.

    If the last stage had a proximal weight or a fixed belief, one plain sweep is made.
    """
    model, record, trouble = runner.model, state.record, FAILURES[state.record.failure]
    with on_cpu():
        played, rest = runner.play(state.policy), replace(record, move=0.0, near=True)
        unknown = Assessment(np.full(model.players, np.inf), np.inf, trouble)
        if not played.inside.all() or record.failure == Failure.SADDLE:
            return replace(unknown, trouble=trouble or FAILURES[Failure.OUTSIDE])
        sweep = runner.sweep(replace(state, record=rest), runner.fits.movers, None, stage, 4)
        policy, costates, moves = state.policy, state.costates, np.zeros(model.players)
        if not record.plain:
            try:
                result = sweep.run(runner.sampler(state, sweep), policy, costates)
            except Unsolved:
                return unknown
            policy, costates = result.policy, result.costates
            moves = runner.distance(runner.play(policy), played, record.sizes)
        if sweep.goal.quadratic and sweep.goal.units:
            moves += _truncation(runner, replace(state, policy=policy), sweep)
        moves += _rounding(runner, profile, played, record.sizes)
        return checked(runner, record, stage, sweep, policy, costates, moves)


def checked(
    runner: SweepRunner,
    record: Record,
    stage: int,
    sweep: Sweep,
    policy: Sequence[Controls],
    costates: Sequence[Costates],
    known: Array,
) -> Assessment:
    """From the defects of the fits on fresh paths, and the other errors ``known`` ``[N]``."""
    model, rng = runner.model, generator(runner.seed, Stream.CHECK, stage)
    # A stationary policy is tried again at every step of a path, so fewer paths will do.
    noise = runner.draw(rng, TRIALS // 2 if model.game.stationary else 2 * TRIALS)
    squares, errors, unsolved = defects(model, sweep, policy, costates, noise)
    rows = np.searchsorted(model.grid.examined, model.grid.delegates)
    sizes = np.maximum(record.sizes[model.grid.delegates], np.finfo(float).tiny)
    high = np.sqrt(squares + CONFIDENCE * errors)[rows] / sizes + known
    limit = MARGIN * (high.max() + record.plain * record.move) + RESOLUTION
    return Assessment(
        np.sqrt(squares[rows]) / sizes + known,
        limit if limit < LOCAL and unsolved <= STRAGGLERS else np.inf,
        FAILURES[record.failure] or ADVICE * bool(limit > runner.rules._promise),
    )


def _rounding(runner: SweepRunner, profile: Profile, played: Rollout, sizes: Array) -> Array:
    """``[N]``, on a few of the paths that were ``played`` in double precision."""
    grid, few = profile.grid, slice(TRIALS // 8)
    single = grid.user_controls(profile.controls(runner.noise[few])).swapaxes(0, 1)
    double = replace(played, controls=played.controls[:, few], inside=played.inside[few])
    errors = double.sizes(runner.model, single.reshape(double.controls.shape) - double.controls)
    return np.nan_to_num(errors / np.maximum(sizes, np.finfo(float).tiny), nan=np.inf)


def _truncation(runner: SweepRunner, state: SweepState, sweep: Sweep) -> Array:
    """``[N]``: what quadratics leave out, taken as half of what they add to lines."""
    if state.record.plain and state.record.after_lines:  # the last stage added just that
        return np.full(runner.model.players, state.record.move / 2)
    lines, played = replace(sweep, goal=replace(sweep.goal, units=0)), runner.play(state.policy)
    try:
        policy = lines.run(runner.sampler(state, lines), state.policy, []).policy
    except Unsolved:
        return np.ones(runner.model.players)
    return runner.distance(runner.play(policy), played, state.record.sizes) / 2
