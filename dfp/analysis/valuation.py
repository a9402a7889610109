"""Finds the costs-to-go of any feedback policy, by sweeps in which nobody moves."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.analysis.values import Value
from dfp.arrays import Array, Arrays, Mean, from_arrays, rms, section
from dfp.errors import DivergenceError
from dfp.learning.backward.expectation import Nodes
from dfp.learning.backward.functions import Controls, Costates
from dfp.learning.backward.moves import NOISE, SweepRunner, on_cpu, representation
from dfp.learning.backward.rollout import Rollout
from dfp.learning.backward.sample import POINTS, relabelled
from dfp.learning.backward.start import acting
from dfp.learning.backward.state import SweepState
from dfp.learning.backward.sweep import Sweep, Unsolved
from dfp.learning.method import Task
from dfp.learning.stationary.backup import Backup, Iterate
from dfp.learning.stationary.limit import Ending, with_lines
from dfp.learning.stationary.units import with_units
from dfp.learning.stationary.window import SPAN, Window
from dfp.model.domain import Domain
from dfp.model.model import Model
from dfp.play.checkpoint import Evaluation
from dfp.policies.fitted import Fitted
from dfp.policies.policy import Profile
from dfp.policies.simulation import Trajectories, user_play
from dfp.problem.grid import Stream, generator

WORK = 2**25
"""About how many numbers go into the levels, and as many into a mean over random starts."""
ROUNDS = 4
"""The most times that a stationary costate's hidden weights are chosen anew."""
NO_VALUE = "The policy has no finite cost-to-go: its play leaves the game's domain, or runs away."


@dataclass(frozen=True)
class Networks(Controls):
    """One step of a policy that only TensorFlow can play."""

    model: Model
    profile: Profile
    step: int

    def raw(self, x: Array) -> Array:
        return acting(self.model.grid, self.profile.react)(self.step, x)

    def pull_back(self, x: Array, seeds: Array) -> Array:
        states = tf.constant(x.repeat(seeds.shape[1], 0), tf.float32)
        with tf.GradientTape() as tape:
            tape.watch(states)
            play = user_play(self.model.grid, self.profile.react(self.step, states))
        given = tf.constant(seeds.reshape(play.shape), tf.float32)
        found = tape.gradient(play, states, given, "zero")
        return found.numpy().astype(float).reshape(*seeds.shape[:2], -1)


class Valuation:
    """Of the ``profile``. A stationary one needs the state that its solver has ``stored``."""

    def __init__(self, task: Task, profile: Profile, stored: Arrays) -> None:
        self.model = model = task.model
        self._fits, self._stored = representation(task), section("costate", stored)
        if isinstance(profile.policy, Fitted):
            weights = {name: value.numpy() for name, value in profile.weights.items()}
            self._policy = self._fits.unpack_controls(weights)
        else:
            self._policy = [Networks(model, profile, step) for step in range(model.steps)]
        with on_cpu():
            domain = Domain.of(model, self._policy[0](model.x0[None])[0])
            self._runner = SweepRunner(self._fits, task, domain)
        self.window: Window | None = None
        if model.game.stationary:
            self.window = from_arrays(Window, section("window", stored))
            self._runner = self._runner.over(self.window.steps, self.window.stride)
            self._policy = self._policy * self.window.steps

    @property
    def _played(self) -> Rollout:
        with on_cpu():
            return self._runner.play(self._policy)

    def outline(self, paths: int) -> Trajectories:
        """A few stationary paths, at as many times of the window as the grid has."""
        grid, played = self.model.grid, self._played
        rows = np.arange(paths) % len(played.inside)
        steps = np.linspace(0, len(played.controls) - 1, grid.steps + 1).astype(int)
        states, controls = (
            v[steps][:, rows].swapaxes(0, 1) for v in (played.states, played.controls)
        )
        with np.errstate(over="ignore"):
            play = grid.by_owner(controls[:, :-1].reshape(paths, -1, *grid.game.control_shape))
            return Trajectories(states.astype(np.float32), play, played.costs[rows])

    @property
    def length(self) -> int:
        """For how many of the game's steps play is followed."""
        return self.window.length if self.window else self.model.steps

    def value(self, step: int, x: Array) -> Array:
        """``[P, N]``, discounted to the ``step``."""
        with on_cpu():
            if step == self.length and not self.window:
                return self.model.terminal.value(0.0, x)
            return self._at(step).values(x)

    def costate(self, step: int, x: Array) -> Array:
        """``[P, N, D]``, its gradient."""
        with on_cpu():
            if step == self.length and not self.window:
                return self.model.terminal.jacobian(0.0, x, self.model.players)
            return self._at(step).gradients(x)

    def _at(self, step: int) -> Value:
        return self._values[0][0 if self.window else step]

    @cached_property
    def _values(self) -> tuple[list[Value], Array]:
        """With the error of a stationary level."""
        runner = self._runner
        with on_cpu():
            if not self._played.moderate.any():
                raise DivergenceError(NO_VALUE)
            record = runner.measured(self._played, np.zeros(self.model.controls))
            record = replace(record, line=np.inf, near=True, narrow=False, swept=True)
            state = SweepState(self._policy, [], self._policy, record)
            sweep = replace(runner.sweep(state, self._fits.movers, None, 0), weight=np.inf)
            try:
                solve = self._stationary if self.window else self._by_step
                return solve(replace(sweep, reactive=True), state)
            except Unsolved:
                raise DivergenceError(NO_VALUE) from None

    @cached_property
    def _nodes(self) -> Nodes:
        """In all noises, since a crowd's own rule is exact for costates but not for values."""
        return Nodes.of(self.model, self.model.noises, self._runner.rng(3), finer=1)

    def _around(self, costates: Costates, states: Array) -> Value:
        return Value.around(self.model, costates, states, self._runner.domain.signs)

    def _levels(
        self, sweep: Sweep, step: int, now: Value, later: Value, states: Array
    ) -> tuple[Array, Array, Array]:
        """The means of `Value.levels` in each regime, and the levels' deviation from those.

        They are taken at as many of the ``states`` as are affordable.
        """
        model, jumps, nodes = self.model, self.model.jumps, self._nodes
        work, cells = len(nodes.weights) * later.work * model.grid.policy_steps, len(jumps.cells)
        rows = np.arange(max(2 * cells, int(np.clip(WORK // work, 16, POINTS))))
        x = jumps.placed(states[rows // cells % len(states)], rows % cells)
        x = relabelled(model, x, sweep.rng(4, step)) if model.grid.shared else x
        levels, odds = now.levels(step, x, self._policy[step](x), later, nodes)
        finite = np.isfinite(levels).all(1)
        if not (members := np.eye(cells)[rows[finite] % cells]).any(0).all():
            raise DivergenceError(NO_VALUE)
        means, odds = ((members / members.sum(0)).T @ v[finite] for v in (levels, odds))
        return means, odds, rms(levels[finite] - members @ means, 0)

    def _by_step(self, sweep: Sweep, state: SweepState) -> tuple[list[Value], Array]:
        model, states = self.model, self._played.states[:, self._played.moderate]
        costates = sweep.run(self._runner.sampler(state, sweep), self._policy, []).costates
        last, ends = self._around(costates[-1], states[-1]), self._in_each_regime(states[-1])
        missed = [model.terminal.value(0.0, x)[:, sweep.movers] - last(x) for x in ends]
        values = [last.raised(np.mean(missed, 1))]
        for step in reversed(range(model.steps)):
            now = self._around(costates[step], states[step])
            values.append(now.raised(self._levels(sweep, step, now, values[-1], states[step])[0]))
        return values[::-1], np.zeros(0)

    def _in_each_regime(self, states: Array) -> list[Array]:
        jumps = self.model.jumps
        return [jumps.placed(states, np.array(cell)) for cell in range(len(jumps.cells))]

    def _stationary_costates(self, sweep: Sweep, state: SweepState, memory: float) -> Costates:
        """By lines if those are exact, and otherwise with units, until nothing changes."""
        sampler, controls = self._runner.sampler(state, sweep), self._policy[0]
        lines = Backup(replace(sweep, goal=replace(sweep.goal, units=0)), sampler.pooled(False))
        costates = self._fits.unpack_costates(self._stored)[0] if self._stored else lines.zero()
        if not any(each.units for each in costates.fits):
            found = with_lines(lines, Iterate(controls, costates), memory, bounded=False)
            if found.ending is Ending.SETTLED:
                costates = found.path[-1].costates
            elif found.exact:
                raise DivergenceError(NO_VALUE)
            if found.exact:
                return costates
        backup, now = Backup(sweep, sampler.pooled(True)), Iterate(controls, costates)
        for _ in range(ROUNDS):
            old, now = now.costates(backup.sample.points), with_units(backup, now, memory).path[-1]
            change = np.nan_to_num(now.costates(backup.sample.points) - old)
            if np.linalg.norm(change * backup.scales(old)) < NOISE:
                break
        return now.costates

    def _stationary(self, sweep: Sweep, state: SweepState) -> tuple[list[Value], Array]:
        """The level averages the Bellman equations over all time, by their discounts.

        Time after the window counts as its last quarter does. Without a discount, the level makes
        the value zero where play has come to rest.
        """
        assert self.window is not None
        model, steps, length = self.model, self.window.steps, self.window.length
        states = self._played.states[:, self._played.moderate]
        value = self._around(self._stationary_costates(sweep, state, length / SPAN), states[-1])
        weights, late = self._runner.model.beta ** np.arange(steps), slice(-(steps // 4), None)
        if model.beta < 1:
            weights[late] += model.beta**length / (1 - self._runner.model.beta) / (steps // 4)
        rng = sweep.rng(5)
        times = rng.choice(steps, POINTS, p=weights / weights.sum())
        visits = states[times, rng.choice(states.shape[1], POINTS)]
        means, odds, spread = self._levels(sweep, 0, value, value, visits)
        if model.beta < 1:
            level = np.linalg.solve(np.eye(len(odds)) - model.beta * odds, means)
            return [value.raised(level)], spread / (1 - model.beta)
        rests = np.mean([value(x) for x in self._in_each_regime(states[-1])], 1)
        left = np.abs(value(states[late.start]) - value(states[-1])).mean(0)
        return [
            value.raised(length * (means + odds @ -rests + rests) - rests)
        ], length * spread + left

    @property
    def floors(self) -> Array:
        """``[N]``: the errors of stationary values, judged by the spread of their levels."""
        return np.broadcast_to(self._values[1], self.model.players)

    def starts(self, paths: int) -> Array:
        """``[P, D]``: x0, or as many fresh random starts as are affordable."""
        model, draw = self.model, self.model.game.random_start
        work = self._at(0).work * (model.players if model.grid.shared else 1)
        rng = generator(self._runner.seed, Stream.EVALUATION)
        count = min(paths, max(POINTS, WORK // work))
        return draw(rng, count).astype(float) if draw else model.x0[None]

    def costs(self, paths: int) -> Evaluation:
        """Those of a stationary policy: its values at the start, so that time is not cut off."""
        costs = Mean()
        costs.add(self.value(0, self.starts(paths)))
        floors = self.floors + self.model.precision**0.5 * np.abs(costs.value)
        if not np.isfinite(costs.value + floors).all():
            raise DivergenceError(NO_VALUE)
        errors = np.hypot(costs.error, floors)
        return Evaluation(costs.value.tolist(), errors.tolist(), floors.tolist())
