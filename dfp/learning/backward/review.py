"""Measures a stage of the backward method, and decides whether more would help."""

from dataclasses import replace
from functools import partial

import numpy as np

from dfp.learning.backward.check import gainful_shift
from dfp.learning.backward.moves import NEAR, NOISE, STILL, TRIALS, UNITS, Move, SweepRunner
from dfp.learning.backward.projection import Goal
from dfp.learning.backward.rollout import Rollout, following
from dfp.learning.backward.start import imitate
from dfp.learning.backward.state import Failure, Record, SweepState
from dfp.learning.proximal import FIRST, lowered
from dfp.tolerances import ESCAPES, LOCAL, SAMPLE_PATHS

DOUBLINGS = 2
"""How often the sample doubles when sweeps stop closing in. Twice halves a fit's sampling error."""
CLOSING_IN = 0.7
"""A move above this share of the last one is no progress, since sweeps that converge shrink far
faster."""
LINE_STAGES = 10
"""If play has not come near after this many stages, the affine fits may be the cause. Units then
join all the same."""


def reviewed(
    runner: SweepRunner,
    last: Record,
    stage: int,
    moves: list[Move],
    played: Rollout,
    before: Rollout,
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
    precise = not goal.frozen and (misfit <= goal.tolerance or goal.units > 0)
    idle = last.precise and runner.joint and CLOSING_IN * last.move < move < LOCAL
    still = (
        precise
        and weight <= FIRST
        and move <= accuracy * (STILL if runner.joint and not last.narrow else 1)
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
        near=last.near or move < NEAR or stage - last.first >= LINE_STAGES,
        doublings=min(DOUBLINGS, last.doublings + idle),
        first=last.first,
        escapes=last.escapes,
        failure=failure,
        settled=still or stuck or (idle and last.doublings == DOUBLINGS),
    )


def off_saddle(runner: SweepRunner, state: SweepState, stage: int) -> SweepState:
    """In open loop, if a player gains by a slow shift, play goes on from there."""
    model, record, played = runner.model, state.record, runner.play(state.policy)
    if runner.reactive or record.failure or not played.inside.all():
        return state
    players = model.grid.examined[:2] if model.grid.shared else runner.fits.movers
    sweep, act = runner.sweep(state, players, None, stage), following(state.policy)
    paths = runner.noise[: TRIALS // 4], runner.draw(runner.rng(stage, 5), SAMPLE_PATHS)
    shift, policy = gainful_shift(sweep, act, *paths, players, record.sizes), None
    if shift is None:
        return state
    if record.escapes < ESCAPES and not model.grid.shared:
        given = runner.noise, Goal(NOISE, UNITS), partial(runner.rng, stage, 3)
        policy = imitate(
            runner.fits, model, runner.domain, lambda k, x: act(k, x) + shift[k], *given
        )
    if policy is None:
        return replace(state, record=replace(record, failure=Failure.SADDLE))
    # A plain sweep could lead straight back.
    record = replace(record, move=LOCAL, weight=1.0, plain=False, settled=False, doublings=0)
    record = replace(record, escapes=record.escapes + 1)
    return replace(state, policy=policy, record=record)
