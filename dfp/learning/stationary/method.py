"""The solver for a game with no end. A stage draws a sample, and finds the fixed point on it."""

from dataclasses import astuple, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dfp.arrays import Arrays, from_arrays, prefixed, rms, section, to_arrays
from dfp.learning.backward.functions import Controls, Costates, Quality
from dfp.learning.backward.limit import checked
from dfp.learning.backward.method import Backward
from dfp.learning.backward.moves import LOST, NEAR, UNITS, Move, SweepRunner, on_cpu
from dfp.learning.backward.projection import Goal
from dfp.learning.backward.review import DOUBLINGS, reviewed
from dfp.learning.backward.rollout import Rollout, following, roll_out
from dfp.learning.backward.start import acting, first_policy
from dfp.learning.backward.state import FAILURES, Failure, SweepState
from dfp.learning.backward.sweep import Result, Unsolved
from dfp.learning.method import Assessment
from dfp.learning.proximal import refuse_overflow
from dfp.learning.stationary.backup import Backup, Iterate
from dfp.learning.stationary.limit import JUMPS, Ending, with_lines
from dfp.learning.stationary.start import first_costates, first_window, steadying
from dfp.learning.stationary.units import with_units
from dfp.learning.stationary.window import SPAN, Window, runs_away, visited
from dfp.model.model import Model
from dfp.policies.fitted import fitted_policy
from dfp.policies.policy import Profile
from dfp.problem.base import describe_player

RICCATI_STEPS = 4096
"""The most for a first feedback, which bounds its time."""
LINE_STAGES = 30
"""Units join after this many stages even if lines have not come near. Far from the answer, a stage
may only double a control."""


@dataclass(frozen=True)
class StationaryState(SweepState):
    """The ``policy`` and any ``costates`` have one entry. Play is followed over the ``window``."""

    window: Window


class Stationary(Backward):
    """It shares its name, its fits and its weights' layout with the backward method."""

    def _over(self, window: Window) -> SweepRunner:
        return self._runner.over(window.steps, window.stride)

    def _cold(self, earlier: Profile | None, stage: int) -> SweepState:
        window = first_window(self._runner)
        runner = self._over(window)
        given = self.task.information, earlier, False, Goal(runner.aim, UNITS)
        policy = first_policy(
            self._fits, runner.model, runner.domain, *given, partial(runner.rng, 0)
        )
        if runs_away(self.model, policy[0]) and not self.model.grid.shared:
            steady = steadying(self.model, policy[0], min(SPAN * window.length, RICCATI_STEPS))
            other, state = self._around([steady], [])
            if other.play([steady] * state.window.steps).moderate.mean() >= 1 - LOST:
                runner, window, policy = other, state.window, [steady] * state.window.steps
        record = runner.measured(runner.play(policy), np.zeros(self.model.controls))
        return StationaryState(policy[:1], [], policy[:1], replace(record, first=stage), window)

    def _around(self, policy: list[Controls], costates: list[Costates]) -> tuple[SweepRunner, Any]:
        window = Window.of(self._runner, policy[0], self.model.x0[None])
        states = visited(self._over(window).play(policy * window.steps))
        window = Window.of(self._runner, policy[0], states)
        state = super()._around(policy, costates)[1]
        return self._over(window), StationaryState(**vars(state), window=window)

    def played(self, state: SweepState, model: Model) -> Rollout:
        assert isinstance(state, StationaryState)
        runner, (steps, stride) = self._over(state.window), astuple(state.window)
        act = following(state.policy * steps)
        return roll_out(model.over(steps, stride), runner.domain, act, runner.noise)

    def _advanced(self, state: SweepState, stage: int) -> SweepState:
        assert isinstance(state, StationaryState)
        runner, last = self._over(state.window), state
        before = runner.play(state.policy * state.window.steps)
        move = self._move(runner, state, before, stage)
        if result := move.result:
            state = replace(state, policy=result.policy, costates=result.costates)
            window = Window.of(runner, state.policy[0], visited(move.played))
            if not state.window.serves_for(window):
                other = self._over(window)
                old, new = (other.play(s.policy * window.steps) for s in (last, state))
                if new.moderate.mean() < LOST:  # play leaves the domain after the old window
                    move = replace(move, weight=1.0, failure=Failure.OUTSIDE)
                else:
                    runner, state = other, replace(state, window=window)
                    before, move = old, replace(move, played=new)
        goal = runner.goal(state.record)
        record = reviewed(runner, state.record, stage, [move], move.played, before, goal)
        refuse_overflow(self.model, stage, record.costs, record.units)
        if record.settled and record.plain and self.model.beta == 1:
            _require_free_rest(runner, move.played)
        if not result and last.record.near and record.doublings < DOUBLINGS:
            # A fit with units may have been at fault, where the sample was thin.
            record = replace(record, doublings=record.doublings + 1, settled=False)
        near = last.record.near or record.move < NEAR or stage - record.first >= LINE_STAGES
        return replace(state, record=replace(record, weight=0.0, near=near))

    def _move(self, runner: SweepRunner, state: StationaryState, old: Rollout, stage: int) -> Move:
        """To the last iterate whose play stays in the domain.

        A short finite game may leave it, as when nobody invests, or may let an unstable plant run
        away. The sample must not follow that, so the iteration goes on first. A move that ends
        short of the fixed point gets a weight, as a proximal one has.
        """
        whole, controls = replace(state, policy=state.policy * state.window.steps), state.policy[0]
        sweep = runner.sweep(whole, self._fits.movers, None, stage)
        backup = Backup(sweep, runner.sampler(whole, sweep).pooled(sweep.goal.units > 0))
        iterate, memory = with_units if sweep.goal.units else with_lines, state.window.length / SPAN
        try:
            costates = state.costates[0] if state.costates else first_costates(backup, controls)
            path = [Iterate(controls, costates)]
            while True:
                found = iterate(backup, path[-1], memory)
                path, far = path + found.path, found.ending is Ending.FAR
                failure = Failure.UNSETTLED if found.ending is Ending.UNSETTLED else Failure.NONE
                if failure and state.record.failure == failure:
                    return Move(None, old, 0.0, failure)
                more = far and len(path) <= JUMPS
                if more and not sweep.goal.units and runs_away(self.model, path[-1].controls):
                    continue
                if move := _tried(runner, backup, path[-1], found.quality, old):
                    return replace(move, weight=float(far or failure > 0), failure=failure)
                if not more:
                    break
            for now in path[-2:0:-1]:
                if move := _tried(runner, backup, now, found.quality, old):
                    return move
        except Unsolved as error:
            return Move(None, old, 0.0, Failure.OUTSIDE if error.outside else Failure.RESTLESS)
        return Move(None, old, 0.0, Failure.OUTSIDE)

    def assess(self, state: SweepState, stage: int) -> Assessment:
        assert isinstance(state, StationaryState)
        record, steps, weights = state.record, state.window.steps, self.pack(state)[0]
        with on_cpu():
            runner = self._over(state.window)
            played = runner.play(state.policy * steps)
            if not (played.inside.all() and record.plain):
                trouble = FAILURES[record.failure or Failure.OUTSIDE]
                return Assessment(np.full(self.model.players, np.inf), np.inf, trouble)
            profile = Profile(fitted_policy(self.model.grid, weights, jit=False), weights)
            x = visited(played)
            errors = rms(acting(self.model.grid, profile.react)(0, x) - state.policy[0](x), 0)
            rounding = played.sizes(self.model, np.broadcast_to(errors, played.controls.shape))
            sweep = runner.sweep(state, self._fits.movers, None, stage, 4)
            fits = state.policy * steps, state.costates * (steps + 1)
            known = rounding / np.maximum(record.sizes, np.finfo(float).tiny)
            return checked(runner, record, stage, sweep, *fits, known)

    def pack(self, state: SweepState) -> tuple[Arrays, Arrays]:
        assert isinstance(state, StationaryState)
        weights, rest = super().pack(state)
        return weights, rest | prefixed("window", to_arrays(state.window))

    def unpack(self, weights: Arrays, rest: Arrays) -> SweepState:
        window = from_arrays(Window, section("window", rest))
        return StationaryState(**vars(super().unpack(weights, rest)), window=window)


def _tried(
    runner: SweepRunner, backup: Backup, now: Iterate, quality: Quality, old: Rollout
) -> Move | None:
    """The move to the controls that answer ``now``, as one that the domain has cut short."""
    answer, controls, last, _ = backup(now)
    new = runner.play([controls] * runner.model.steps)
    if new.moderate.mean() < max(old.moderate.mean() - LOST, LOST):
        return None
    sizes = np.sqrt(np.median(np.square(answer.play[answer.solved]), 0))
    worst = Quality(*np.maximum(astuple(quality), astuple(last)))
    return Move(Result([controls], [now.costates], worst, sizes), new, 1.0, Failure.OUTSIDE)


def _require_free_rest(runner: SweepRunner, played: Rollout) -> None:
    """Without a discount, a cost is finite only if it dies away."""
    model, inside = runner.model, played.inside
    z = np.concatenate([played.states[:-1, inside], played.controls[:, inside]], 2)
    rates = np.abs(model.split(model.step.value(0.0, z))[1]).mean(1)
    # At rest for as long again, the cost would add this share to the total.
    shares = np.nan_to_num(rates[-1] / rates.mean(0))
    if shares.max() > runner.rules._promise:
        player = int(shares.argmax())
        raise ValueError(
            "`discount` must be above 0 under an infinite horizon, unless play comes to rest at no "
            f"cost. Received: 0, but the running cost of {describe_player(model.game, player)} "
            f"stays near {rates[-1, player] / runner.fits.model.grid.dt:.3g} in size, so her total "
            "is infinite. Give a discount, or subtract the cost at rest."
        )
