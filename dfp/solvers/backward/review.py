"""Measures a stage of the backward method, and decides whether more would help."""

from dataclasses import replace
from functools import partial

import numpy as np

from dfp.core.double_rollout import following
from dfp.core.paths import Paths
from dfp.induction.projection import Goal
from dfp.induction.runner import SweepRunner
from dfp.induction.state import Failure, Record, SweepState
from dfp.solvers.backward.moves import Move
from dfp.solvers.backward.start import imitate
from dfp.solvers.proximal import FIRST, lowered
from dfp.tolerances import LOCAL, SAMPLE_PATHS
from dfp.verify.defects import gainful_shift

DOUBLINGS = 2
"""How often the sample doubles when sweeps stop closing in. Twice halves a fit's sampling error."""
CLOSING_IN = 0.7
"""A move above this share of the last one is no progress, since sweeps that converge shrink far
faster."""
LINE_STAGES = 10
"""If play has not come near after this many stages, the affine fits may be the cause. Neurons then
join all the same."""


def reviewed(
    runner: SweepRunner,
    last: Record,
    stage: int,
    moves: list[Move],
    played: Paths,
    before: Paths,
    goal: Goal,
) -> Record:
    """The record after ``moves`` with that ``goal`` took play from ``before`` to ``played``.

    Frozen fits measure no misfit, so a full sweep must follow them.
    """
    results = [move.result for move in moves if move.result]
    weight, failure = max(m.weight for m in moves), max(m.failure for m in moves)
    if len(results) < len(moves):
        return replace(last, weight=0.0, plain=False, failure=failure, settled=True)
    sampled = np.max([result.sizes for result in results], 0)
    record = runner.measured(played, sampled * last.swept)  # a first sample may be far off
    if not runner.joint:  # the history has the costs of her answer to the belief
        costs = [move.played.costs[move.played.inside, i].mean() for i, move in enumerate(moves)]
        record = replace(record, costs=np.array(costs))
    distance = float(runner.distance(played, before, record.sizes).max())
    move, accuracy = distance * (1 + weight), runner.aim
    misfit, line = np.max([(r.quality.misfit, r.quality.line) for r in results], 0).tolist()
    precise = not goal.frozen and (misfit <= goal.tolerance or goal.neurons > 0)
    idle = last.precise and runner.joint and CLOSING_IN * last.move < move < LOCAL
    still = (
        precise
        and weight <= FIRST
        and move <= accuracy * (runner.still if runner.joint and not last.narrow else 1)
    )
    stuck = failure > 0 and distance <= accuracy / 10
    lower = lowered(weight, quickly=not failure)
    return replace(
        record,
        move=move,
        line=last.line if goal.frozen else line,
        swept=True,
        weight=lower if lower > FIRST / 10 else 0.0,
        plain=runner.joint and not (weight or goal.frozen),
        precise=precise,
        after_lines=last.plain and not last.precise,
        near=last.near or move < runner.near or stage - last.first >= LINE_STAGES,
        doublings=min(DOUBLINGS, last.doublings + idle),
        first=last.first,
        escapes=last.escapes,
        failure=failure,
        settled=still or stuck or (idle and last.doublings == DOUBLINGS),
    )


def off_saddle(runner: SweepRunner, state: SweepState, stage: int) -> SweepState:
    """In open loop, if a player gains by a slow shift, play goes on from there."""
    model, record, played = runner.model, state.record, runner.play(state.policy)
    if runner.task.information.reactive or record.failure or not played.inside.all():
        return state
    players = model.grid.grouping.examined[: 2 * len(runner.fits.movers)]  # two for each policy
    sweep, act = runner.sweep(record, players, None, stage), following(state.policy)
    more = runner.draw(runner.rng(stage, 5), SAMPLE_PATHS)
    shift = gainful_shift(
        sweep, act, runner.noise[: runner.trial_paths // 4], more, players, record.sizes
    )
    policy = None
    if shift is None:
        return state
    if record.escapes < runner.escapes:
        policy = imitate(
            runner,
            lambda step, x: act(step, x) + shift[step],
            noise=runner.noise,
            tolerance=runner.fit_noise,
            rng=partial(runner.rng, stage, 3),
        )
    if policy is None:
        return replace(state, record=replace(record, failure=Failure.SADDLE))
    # A plain sweep could lead straight back.
    record = replace(
        record,
        move=LOCAL,
        weight=1.0,
        plain=False,
        settled=False,
        doublings=0,
        escapes=record.escapes + 1,
    )
    return replace(state, policy=policy, record=record)
