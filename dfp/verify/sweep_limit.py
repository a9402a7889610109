"""The slopes' limit for a policy that comes with fitted costates.

::

    limit = margin (max(corrections + 2 standard errors, drift) + known errors) + RESOLUTION

The corrections are those of `futures.py`. They take the slopes of the rivals' policies as they are,
and in closed loop those can carry in an error from states that play never reaches. The drift shows
that: it is the distance to the answer of a sweep on a wider sample. The known errors are the
distance to a plain sweep if the last was none, what quadratic fits leave out, and the distance
between the policy's play in single and in double precision.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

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
from dfp.verify.futures import Futures

ADVICE = "The answer may be poor. Try more neurons (widths) or more points (paths)."


@dataclass(frozen=True)
class SweepCheck:
    """Of the states that a ``runner`` gave in that ``stage``."""

    runner: SweepRunner
    stage: int

    # For what the limit leaves out: terms of second order, and errors at rare states.
    margin = 1.25
    # The most steps at which two futures branch off a path. The work grows with their number.
    branches = 32
    # They are needed only if one future puts the error above this multiple of the accuracy.
    enough = 4

    def finite(self, state: SweepState) -> Assessment:
        """If the last stage had a proximal weight or a fixed belief, one plain sweep is made."""
        model = self.runner.model
        record = state.record
        trouble = FAILURES[state.record.failure]
        with on_cpu():
            played = self.runner.play(state.policy)
            rest = replace(record, move=0.0, near=True)
            unknown = Assessment.unknown(model.players, trouble)
            if not played.inside.all():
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
            return self._checked(fits, sweep, known=moves, drift=self._drift(fits, sweep))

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
                # Its last stage found the fixed point on another sample, so that move is the drift.
                drift=record.move * (self.runner.task.information.reactive and model.players > 1),
            )

    def _single(self, state: SweepState) -> Policy:
        """The state's policy as a user plays it."""
        return Policy.fitted(self.runner.task.grid, self.runner.fits.pack_controls(state.policy))

    def _checked(self, fits: SweepState, sweep: Sweep, known: Array, drift: Any) -> Assessment:
        """From the corrections to ``fits``, the ``drift`` and the ``known`` errors ``[N]``."""
        model = self.runner.model
        rng = generator(self.runner.task.seed, Stream.CHECK, self.stage)
        rows = np.searchsorted(model.grid.grouping.examined, model.grid.grouping.delegates)
        sizes = np.maximum(fits.record.sizes[model.grid.grouping.delegates], np.finfo(float).tiny)
        futures = Futures(model, sweep.in_full(), fits.policy, fits.costates, rng)
        one_path_noise = 0.0
        for paths, branches in self._samples():
            if one_path_noise > self.runner.task.rules._promise * np.sqrt(paths):
                break  # even these paths would leave too much noise
            found = futures.corrections(self.runner.draw(rng, paths), branches)
            squares = np.maximum(found.squares, 0)
            high = np.sqrt(squares + CONFIDENCE * found.errors)[rows] / sizes
            noisy = not branches or (squares < CONFIDENCE * found.errors)[rows[high.argmax()]]
            wanted = (
                self.runner.task.rules._promise / 2 if branches else self.enough * self.runner.aim
            )
            if high.max() <= wanted or not noisy:
                break
            one_path_noise = bool(branches) * high.max() * np.sqrt(paths)
        limit = self.margin * (np.maximum(high, drift) + known).max() + RESOLUTION
        return Assessment(
            np.sqrt(squares[rows]) / sizes + known,
            limit if limit < LOCAL and found.unsolved <= StageGame.stragglers else np.inf,
            FAILURES[fits.record.failure] or ADVICE * bool(limit > self.runner.task.rules._promise),
        )

    def _samples(self) -> Iterator[tuple[int, int]]:
        """Paths and branches: first with one future, then with two, and then on more paths."""
        steps = self.runner.model.steps
        # Long paths give more samples each, and their futures take longer.
        paths = self.runner.trial_paths // (1 + (steps > self.branches))
        yield paths, 0
        if self.runner.model.random:
            branches = min(steps, max(1, self.branches * min(steps, 2 * self.branches) // steps))
            yield paths, branches
            yield int(paths * np.clip(2 * self.branches**2 / (steps * branches), 2, 32)), branches

    def _drift(self, state: SweepState, sweep: Sweep) -> Array | float:
        """``[N]``, or one number for all."""
        runner = self.runner
        if not runner.may_drift(state.record):
            return 0.0
        if state.record.plain and state.record.after_wide:  # the last stage measured just that
            return state.record.move
        sweep = replace(sweep, wide=True)
        sampler = runner.sampler(state.policy, state.record, sweep)
        try:
            other = sweep.run(sampler, state.policy, state.costates).policy
        except Unsolved:  # the game may mean nothing that far out, so the last move stands for it
            return state.record.move
        return runner.distance(runner.play(other), runner.play(state.policy), state.record.sizes)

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
