"""Measures a stage of the backward method, and decides whether more would help."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dfp.arrays import Array
from dfp.core.double_rollout import roll_out
from dfp.core.paths import Paths
from dfp.induction.projection import Goal
from dfp.induction.runner import SweepRunner
from dfp.induction.state import Record, SweepState
from dfp.solvers.backward.moves import Move
from dfp.solvers.backward.start import imitate
from dfp.solvers.proximal import Proximal
from dfp.tolerances import LOCAL
from dfp.verify.assessment import Shift


@dataclass(frozen=True)
class Review:
    """Of the stages that a ``runner`` sweeps."""

    runner: SweepRunner

    # A move above this share of the last one is no progress, since sweeps that converge shrink far
    # faster.
    closing_in = 0.7
    # That does not hold while a coordinate's spread grows by this factor, as the sample lags play.
    spreading = 1.2
    # If play has not come near after this many stages, the affine fits may be the cause. Neurons
    # then join all the same.
    line_stages = 10

    def record(
        self,
        last: Record,
        stage: int,
        moves: list[Move],
        played: Paths,
        before: Paths,
        goal: Goal,
        wide: bool = False,
    ) -> Record:
        """The record after ``moves`` with that ``goal`` took play from ``before`` to ``played``.

        Frozen fits measure no misfit, and those on a ``wide`` sample are less close where play is.
        So a usual sweep must follow either.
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
        usual = not (goal.frozen or wide)
        precise = usual and (misfit <= goal.tolerance or goal.neurons > 0)
        idle = last.precise and self.runner.joint and self.closing_in * last.move < move < LOCAL
        idle = idle and not self._spreads(played, before)
        still = (
            precise
            and weight <= Proximal.first
            and move
            <= accuracy * (self.runner.still if self.runner.joint and not last.narrow else 1)
        )
        stuck = failure > 0 and distance <= accuracy / 10
        room = last.doublings < self.runner.most_doublings
        lower = Proximal.lowered(weight, quickly=not failure)
        return replace(
            record,
            move=move,
            line=line if usual else last.line,
            swept=True,
            weight=lower if lower > Proximal.first / 10 else 0.0,
            plain=self.runner.joint and usual and not weight,
            precise=precise,
            after_lines=last.plain and not last.precise,
            wide=wide and not weight,
            after_wide=last.wide,
            near=last.near or move < self.runner.near or stage - last.first >= self.line_stages,
            doublings=last.doublings + (idle and room),
            first=last.first,
            escapes=last.escapes,
            failure=failure,
            settled=still or stuck or (idle and not room),
        )

    def _spreads(self, played: Paths, before: Paths) -> bool:
        """Whether play has moved out to where the sample had no points."""
        new, old = (each.states[:, each.moderate].std((0, 1)) for each in (played, before))
        return bool((new > self.spreading * old + self.runner.model.resolution * new.max()).any())

    def enlarged(self, state: SweepState, limit: float) -> SweepState | None:
        """With twice the sample or the neurons, if its fits leave a ``limit`` above the promise."""
        runner = self.runner
        record = state.record
        goal = runner.goal(record)
        near = runner.task.rules._promise < limit < LOCAL
        widens = not (runner.task.training.widths or goal.quadratic)
        if not (near and goal.neurons and record.doublings < runner.most_doublings + widens):
            return None
        return replace(state, record=replace(record, doublings=record.doublings + 1, settled=False))

    def shifted(self, state: SweepState, stage: int, shift: Shift) -> SweepState | None:
        """The state in which a player has taken up a ``shift``, if play can go on from there."""
        runner = self.runner
        if shift.step or state.record.escapes >= runner.escapes:
            return None

        played = runner.play(state.policy)
        controls = played.controls + shift.move(runner.model.owner, played.controls)
        moved = roll_out(runner.model, runner.domain, lambda step, _: controls[step], runner.noise)
        apart = np.nan_to_num(np.nanmedian(moved.states - played.states, 1))

        def act(step: int, x: Array) -> Array:
            """The old feedback would undo the shift, so it moves along with the states."""
            kept = state.policy[step](x - apart[step])
            return kept + shift.move(runner.model.owner, kept, step)

        policy = imitate(
            runner, act, runner.noise, tolerance=runner.fit_noise, rng=partial(runner.rng, stage, 3)
        )
        record = replace(
            state.record,
            move=LOCAL,
            weight=1.0,  # a plain sweep could lead straight back
            plain=False,
            settled=False,
            doublings=0,
            escapes=state.record.escapes + 1,
        )
        return replace(state, policy=policy, record=record) if policy else None
