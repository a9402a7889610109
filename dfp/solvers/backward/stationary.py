"""The solver for a game with no end. A stage draws a sample, and finds the fixed point on it."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from dfp.arrays import Arrays, prefixed, section
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.induction.functions import Controls, Costates, Quality
from dfp.induction.runner import SweepRunner
from dfp.induction.state import Failure, SweepState
from dfp.induction.stationary.backup import Backup, Iterate
from dfp.induction.stationary.limit import Ending, FiniteGames
from dfp.induction.stationary.neurons import FixedPoint
from dfp.induction.stationary.window import Window, runs_away, visited
from dfp.induction.sweep import SweepResult, Unsolved
from dfp.policies.policy import Policy
from dfp.problem.base import describe_player
from dfp.solvers.backward.finite import FiniteBackward
from dfp.solvers.backward.moves import Move, regretted
from dfp.solvers.backward.review import Review
from dfp.solvers.backward.start import first_policy
from dfp.solvers.backward.stationary_start import first_costates, first_window, steadying
from dfp.solvers.proximal import refuse_overflow
from dfp.stored import WINDOW, packed, unpacked
from dfp.verify.assessment import Assessment
from dfp.verify.sweep_limit import SweepCheck
from dfp.verify.verdict import verdict


@dataclass(frozen=True)
class StationaryState(SweepState):
    """The ``policy`` and any ``costates`` have one entry. Play is followed over the ``window``."""

    window: Window


class Stationary(FiniteBackward):
    """It shares its fits and its weights' layout with the method over a finite horizon."""

    # The most for a first feedback, which bounds its time.
    riccati_steps = 4096
    # Neurons join after this many stages even if lines have not come near. Far from the answer, a
    # stage may only double a control.
    line_stages = 30

    def _over(self, window: Window) -> SweepRunner:
        return self.runner.over(window.steps, window.stride)

    def _cold(self, earlier: Policy | None, stage: int) -> SweepState:
        window = first_window(self.runner)
        runner = self._over(window)
        policy = first_policy(runner, earlier, own=False)
        if runs_away(self.model, policy[0]) and not self.model.grid.shared:
            steady = steadying(
                self.model, policy[0], min(Window.span * window.length, self.riccati_steps)
            )
            other, state = self._around([steady], [])
            if other.play([steady] * state.window.steps).moderate.mean() >= 1 - runner.lost:
                runner = other
                window = state.window
                policy = [steady] * state.window.steps
        record = runner.measured(runner.play(policy))
        return StationaryState(policy[:1], [], policy[:1], replace(record, first=stage), window)

    def _around(self, policy: list[Controls], costates: list[Costates]) -> tuple[SweepRunner, Any]:
        window = Window.of(self.runner, policy[0], self.model.x0[None])
        states = visited(self._over(window).play(policy * window.steps))
        window = Window.of(self.runner, policy[0], states)
        state = super()._around(policy, costates)[1]
        return self._over(window), StationaryState(**vars(state), window=window)

    def _played(self, state: SweepState, model: Model) -> Paths:
        assert isinstance(state, StationaryState)
        runner = self._over(state.window)
        steps, stride = astuple(state.window)
        act = following(state.policy * steps)
        return roll_out(model.over(steps, stride), runner.domain, act, runner.noise)

    def _advanced(self, state: SweepState, stage: int) -> SweepState:
        assert isinstance(state, StationaryState)
        runner = self._over(state.window)
        last = state
        before = runner.play(state.policy * state.window.steps)
        move = self._move(runner, state, before, stage)
        if result := move.result:
            state = replace(state, policy=result.policy, costates=result.costates)
            window = Window.of(runner, state.policy[0], visited(move.played))
            if not state.window.serves_for(window):
                other = self._over(window)
                old, new = (other.play(s.policy * window.steps) for s in (last, state))
                if new.moderate.mean() < runner.lost:  # play leaves the domain after the old window
                    move = replace(move, weight=1.0, failure=Failure.OUTSIDE)
                else:
                    runner = other
                    state = replace(state, window=window)
                    before = old
                    move = replace(move, played=new)
        goal = runner.goal(state.record)
        record = Review(runner).record(state.record, stage, [move], move.played, before, goal)
        refuse_overflow(self.model, stage, record.costs, record.units)
        if record.settled and record.plain and self.model.beta == 1:
            longer = self._over(replace(state.window, steps=4 * state.window.steps))
            _require_free_rest(longer, longer.play(state.policy * longer.model.steps), record.line)
        if not result and last.record.near and record.doublings < runner.most_doublings:
            # A fit with neurons may have been at fault, where the sample was thin.
            record = replace(record, doublings=record.doublings + 1, settled=False)
        near = (
            last.record.near
            or record.move < runner.near
            or stage - record.first >= self.line_stages
        )
        return replace(state, record=replace(record, weight=0.0, near=near))

    def _move(self, runner: SweepRunner, state: StationaryState, old: Paths, stage: int) -> Move:
        """To the last iterate whose play stays in the domain.

        A short finite game may leave it, as when nobody invests, or may let an unstable plant run
        away. The sample must not follow that, so the iteration goes on first. A move that ends
        short of the fixed point gets a weight, as a proximal one has.
        """
        controls = state.policy[0]
        sweep = runner.sweep(state.record, self._fits.movers, None, stage)
        sampler = runner.sampler(state.policy * state.window.steps, state.record, sweep)
        backup = Backup(sweep, sampler.draw(0, probed=sweep.goal.neurons > 0))
        solver = FixedPoint(backup, memory=state.window.length / Window.span)
        iterate = solver.with_neurons if sweep.goal.neurons else solver.with_lines
        try:
            costates = state.costates[0] if state.costates else first_costates(backup, controls)
            path = [Iterate(controls, costates)]
            while True:
                found = iterate(path[-1])
                path = path + found.path
                far = found.ending is Ending.FAR
                failure = Failure.UNSETTLED if found.ending is Ending.UNSETTLED else Failure.NONE
                if failure and state.record.failure == failure:
                    return Move(None, old, 0.0, failure)
                more = far and len(path) <= FiniteGames.leaps
                if more and not sweep.goal.neurons and runs_away(self.model, path[-1].controls):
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
        runner = self._over(state.window)
        policy = self.policy(self.task, self.weights(state))
        slopes = SweepCheck(runner, stage).stationary(state)
        # In another valley play may take longer to come to rest.
        steps = min(4 * state.window.steps, Window.step_range[1])
        return verdict(
            self.task, policy, slopes, stage, self.model.over(steps, state.window.stride)
        )

    def go_on(self, state: SweepState, stage: int, found: Assessment) -> SweepState | None:
        """A shift that varies in time is no stationary policy."""
        return None if found.shift else super().go_on(state, stage, found)

    def pack(self, state: SweepState) -> tuple[Arrays, Arrays]:
        assert isinstance(state, StationaryState)
        weights, rest = super().pack(state)
        return weights, rest | prefixed("window", packed(state.window, WINDOW))

    def unpack(self, weights: Arrays, rest: Arrays) -> SweepState:
        window = unpacked(Window, section("window", rest), WINDOW)
        return StationaryState(**vars(super().unpack(weights, rest)), window=window)


def _tried(
    runner: SweepRunner, backup: Backup, now: Iterate, quality: Quality, old: Paths
) -> Move | None:
    """The move to the controls that answer ``now``, as one that the domain has cut short."""
    answer, controls, last, _ = backup(now)
    policy = [controls] * runner.model.steps
    new = runner.play(policy)
    if runner.strays(new, old):
        return None
    # Short finite games may rightly do worse than a guess, but neurons start near their limit.
    sweep = backup.sweep
    if sweep.goal.neurons and regretted(runner, sweep, policy, new, old, quality.misfit):
        return None
    sizes = np.sqrt(np.median(np.square(answer.play[answer.solved]), 0))
    worst = Quality(*np.maximum(astuple(quality), astuple(last)))
    return Move(SweepResult([controls], [now.costates], worst, sizes), new, 1.0, Failure.OUTSIDE)


def _require_free_rest(runner: SweepRunner, played: Paths, misfit: float) -> None:
    """Without a discount, a cost is finite only if it dies away.

    Inexact fits come to rest a little off, at a cost of second order in their ``misfit``.
    """
    model = runner.model
    z = np.concatenate([played.states[:-1, played.inside], played.controls[:, played.inside]], 2)
    rates = np.abs(model.split(model.step.value(0.0, z))[1]).mean(1)
    shares = np.nan_to_num(rates[-1] / rates.max(0)) * (rates[-1] > rates[len(rates) // 2] / 2)
    if shares.max() > min(10 * misfit, runner.task.rules._promise) ** 2 + model.resolution:
        player = int(shares.argmax())
        raise ValueError(
            "`discount` must be above 0 under an infinite horizon, unless play comes to rest at no "
            f"cost. Received: 0, but the running cost of {describe_player(model.game, player)} "
            f"stays near {rates[-1, player] / runner.fits.model.grid.dt:.3g} in size, so her total "
            "is infinite. Give a discount, or subtract the cost at rest."
        )
