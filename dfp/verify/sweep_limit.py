"""The error limit of the backward method.

::

    limit = margin (defects + 2 standard errors + move + truncation + rounding) + RESOLUTION

The defects are those of `defects.py`, and the move is that of the last sweep without a proximal
weight. The truncation is what quadratic fits leave out. The rounding is the distance between the
policy's play in single and in double precision.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.cpu import on_cpu
from dfp.core.paths import Paths
from dfp.induction.runner import SweepRunner
from dfp.induction.stage_game import StageGame
from dfp.induction.state import FAILURES, Failure, SweepState
from dfp.induction.stationary.window import visited
from dfp.induction.sweep import Sweep, Unsolved
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.tolerances import CONFIDENCE, LOCAL, RESOLUTION
from dfp.verify.assessment import Assessment
from dfp.verify.defects import defects

ADVICE = "The answer may be poor. Try more neurons (widths) or more points (paths)."


@dataclass(frozen=True)
class SweepCheck:
    """Of the states that a ``runner`` gave in that ``stage``."""

    runner: SweepRunner
    stage: int

    # For what the limit leaves out: terms of second order, and errors that two sweeps share.
    margin = 1.5

    def finite(self, state: SweepState) -> Assessment:
        """If the last stage had a proximal weight or a fixed belief, one plain sweep is made."""
        model = self.runner.model
        record = state.record
        trouble = FAILURES[state.record.failure]
        with on_cpu():
            played = self.runner.play(state.policy)
            rest = replace(record, move=0.0, near=True)
            unknown = Assessment.unknown(model.players, trouble)
            if not played.inside.all() or record.failure == Failure.SADDLE:
                return replace(unknown, trouble=trouble or FAILURES[Failure.OUTSIDE])
            sweep = self.runner.sweep(rest, self.runner.fits.movers, None, self.stage, 4)
            policy = state.policy
            costates = state.costates
            moves = np.zeros(model.players)
            if not record.plain:
                try:
                    result = sweep.run(self.runner.sampler(policy, record, sweep), policy, costates)
                except Unsolved:
                    return unknown
                policy = result.policy
                costates = result.costates
                moves = self.runner.distance(self.runner.play(policy), played, record.sizes)
            if sweep.goal.quadratic and sweep.goal.neurons:
                moves += self._truncation(replace(state, policy=policy), sweep)
            moves += self._rounding(state, played)
            fits = replace(state, policy=policy, costates=costates)
            return self._checked(fits, sweep, known=moves, paths=2 * self.runner.trial_paths)

    def stationary(self, state: SweepState) -> Assessment:
        """The same with no end, where the ``runner`` follows play over a window."""
        model = self.runner.model
        record = state.record
        with on_cpu():
            played = self.runner.play(state.policy * model.steps)
            if not (played.inside.all() and record.plain):
                return Assessment.unknown(
                    model.players, FAILURES[record.failure or Failure.OUTSIDE]
                )
            x = visited(played)
            errors = rms(self._single(state).act(0, x) - state.policy[0](x), 0)
            rounding = played.sizes(model.owner, np.broadcast_to(errors, played.controls.shape))
            fits = replace(
                state,
                policy=state.policy * model.steps,
                costates=state.costates * (model.steps + 1),
            )
            return self._checked(
                fits,
                sweep=self.runner.sweep(record, self.runner.fits.movers, None, self.stage, 4),
                known=rounding / np.maximum(record.sizes, np.finfo(float).tiny),
                paths=self.runner.trial_paths // 2,
            )

    def _single(self, state: SweepState) -> Policy:
        """The state's policy as a user plays it."""
        return Policy.fitted(self.runner.task.grid, self.runner.fits.pack_controls(state.policy))

    def _checked(self, fits: SweepState, sweep: Sweep, known: Array, paths: int) -> Assessment:
        """From the defects of ``fits`` on fresh ``paths``, and other errors ``known`` ``[N]``."""
        model = self.runner.model
        noise = self.runner.draw(generator(self.runner.task.seed, Stream.CHECK, self.stage), paths)
        squares, errors, unsolved = defects(model, sweep, fits.policy, fits.costates, noise)
        rows = np.searchsorted(model.grid.grouping.examined, model.grid.grouping.delegates)
        sizes = np.maximum(fits.record.sizes[model.grid.grouping.delegates], np.finfo(float).tiny)
        high = np.sqrt(squares + CONFIDENCE * errors)[rows] / sizes + known
        limit = self.margin * (high.max() + fits.record.plain * fits.record.move) + RESOLUTION
        return Assessment(
            np.sqrt(squares[rows]) / sizes + known,
            limit if limit < LOCAL and unsolved <= StageGame.stragglers else np.inf,
            FAILURES[fits.record.failure] or ADVICE * bool(limit > self.runner.task.rules._promise),
        )

    def _rounding(self, state: SweepState, played: Paths) -> Array:
        """``[N]``, on a few of the paths that were ``played`` in double precision."""
        few = slice(self.runner.trial_paths // 8)
        double = played.on(few)
        single = self._single(state).controls(self.runner.noise[few])
        errors = double.sizes(self.runner.model.owner, single - double.controls)
        return np.nan_to_num(
            errors / np.maximum(state.record.sizes, np.finfo(float).tiny), nan=np.inf
        )

    def _truncation(self, state: SweepState, sweep: Sweep) -> Array:
        """``[N]``: what quadratics leave out, taken as half of what they add to lines."""
        if state.record.plain and state.record.after_lines:  # the last stage added just that
            return np.full(self.runner.model.players, state.record.move / 2)
        lines = replace(sweep, goal=replace(sweep.goal, neurons=0))
        played = self.runner.play(state.policy)
        try:
            policy = lines.run(
                self.runner.sampler(state.policy, state.record, lines), state.policy, []
            ).policy
        except Unsolved:
            return np.ones(self.runner.model.players)
        return self.runner.distance(self.runner.play(policy), played, state.record.sizes) / 2
