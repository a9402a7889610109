"""Measures a stage of the backward method, and decides whether more would help."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfp.core.double_rollout import following
from dfp.core.paths import Paths
from dfp.induction.projection import Goal
from dfp.induction.runner import SweepRunner
from dfp.induction.state import Failure, Record, SweepState
from dfp.solvers.backward.moves import Move
from dfp.solvers.backward.start import imitate
from dfp.solvers.proximal import Proximal
from dfp.tolerances import LOCAL, SAMPLE_PATHS
from dfp.verify.defects import gainful_shift


@dataclass(frozen=True)
class Review:
    """Of the stages that a ``runner`` sweeps."""

    runner: SweepRunner

    # How often the sample doubles when sweeps stop closing in. Twice halves a fit's sampling error.
    most_doublings = 2
    # A move above this share of the last one is no progress, since sweeps that converge shrink far
    # faster.
    closing_in = 0.7
    # If play has not come near after this many stages, the affine fits may be the cause. Neurons
    # then join all the same.
    line_stages = 10

    def record(
        self, last: Record, stage: int, moves: list[Move], played: Paths, before: Paths, goal: Goal
    ) -> Record:
        """The record after ``moves`` with that ``goal`` took play from ``before`` to ``played``.

        Frozen fits measure no misfit, so a full sweep must follow them.
        """
        results = [move.result for move in moves if move.result]
        weight = max(m.weight for m in moves)
        failure = max(m.failure for m in moves)
        if len(results) < len(moves):
            return replace(last, weight=0.0, plain=False, failure=failure, settled=True)
        sampled = np.max([result.sizes for result in results], 0)
        record = self.runner.measured(played, sampled * last.swept)  # a first sample may be far off
        if not self.runner.joint:  # the history has the costs of her answer to the belief
            costs = [
                move.played.costs[move.played.inside, i].mean() for i, move in enumerate(moves)
            ]
            record = replace(record, costs=np.array(costs))
        distance = float(self.runner.distance(played, before, record.sizes).max())
        move = distance * (1 + weight)
        accuracy = self.runner.aim
        misfit, line = np.max([(r.quality.misfit, r.quality.line) for r in results], 0).tolist()
        precise = not goal.frozen and (misfit <= goal.tolerance or goal.neurons > 0)
        idle = last.precise and self.runner.joint and self.closing_in * last.move < move < LOCAL
        still = (
            precise
            and weight <= Proximal.first
            and move
            <= accuracy * (self.runner.still if self.runner.joint and not last.narrow else 1)
        )
        stuck = failure > 0 and distance <= accuracy / 10
        lower = Proximal.lowered(weight, quickly=not failure)
        return replace(
            record,
            move=move,
            line=last.line if goal.frozen else line,
            swept=True,
            weight=lower if lower > Proximal.first / 10 else 0.0,
            plain=self.runner.joint and not (weight or goal.frozen),
            precise=precise,
            after_lines=last.plain and not last.precise,
            near=last.near or move < self.runner.near or stage - last.first >= self.line_stages,
            doublings=min(self.most_doublings, last.doublings + idle),
            first=last.first,
            escapes=last.escapes,
            failure=failure,
            settled=still or stuck or (idle and last.doublings == self.most_doublings),
        )

    def off_saddle(self, state: SweepState, stage: int) -> SweepState:
        """In open loop, if a player gains by a slow shift, play goes on from there."""
        record = state.record
        played = self.runner.play(state.policy)
        if self.runner.task.information.reactive or record.failure or not played.inside.all():
            return state
        players = self.runner.model.grid.grouping.examined[
            : 2 * len(self.runner.fits.movers)
        ]  # two for each policy
        sweep = self.runner.sweep(record, players, None, stage)
        act = following(state.policy)
        more = self.runner.draw(self.runner.rng(stage, 5), SAMPLE_PATHS)
        shift = gainful_shift(
            sweep,
            act,
            self.runner.noise[: self.runner.trial_paths // 4],
            more,
            players,
            record.sizes,
        )
        policy = None
        if shift is None:
            return state
        if record.escapes < self.runner.escapes:
            policy = imitate(
                self.runner,
                lambda step, x: act(step, x) + shift[step],
                noise=self.runner.noise,
                tolerance=self.runner.fit_noise,
                rng=partial(self.runner.rng, stage, 3),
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
