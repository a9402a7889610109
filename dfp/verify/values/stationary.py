"""The values of a stationary policy. They are its costs too, so that time is not cut off."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Arrays, Mean, section
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.induction.functions import Controls, Costates
from dfp.induction.runner import SweepRunner
from dfp.induction.sample import Sampler
from dfp.induction.stationary.backup import Backup, Iterate
from dfp.induction.stationary.limit import Ending
from dfp.induction.stationary.neurons import FixedPoint
from dfp.induction.stationary.window import Window
from dfp.induction.sweep import Sweep
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.stored import WINDOW, unpacked
from dfp.task import Task
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.costs.evaluation import Evaluation
from dfp.verify.values.valuation import NO_VALUE, Valuation
from dfp.verify.values.value import Value


class StationaryValuation(Valuation):
    """Play is followed over the window that the solver's state holds."""

    # The most times that a costate's hidden weights are chosen anew.
    rounds = 4

    @cached_property
    def window(self) -> Window:
        return unpacked(Window, section("window", self._solver_state), WINDOW)

    @cached_property
    def _stretched(self) -> Callable[[int], Policy]:
        """The last one is kept, since its grid holds the traced simulation."""
        return lru_cache(1)(
            lambda steps: Policy.fitted(
                replace(self.task.grid, steps=steps), self.policy.arrays, self.task.training.jit
            )
        )

    def _following(
        self, runner: SweepRunner, controls: list[Controls]
    ) -> tuple[SweepRunner, list[Controls]]:
        return runner.over(self.window.steps, self.window.stride), controls * self.window.steps

    def costs(self, stage: int, nearby: Policy | None = None) -> Evaluation:
        costs = Mean()
        costs.add(self.value(0, self.starts(self.task.training.evaluation_paths)))
        floors = self.floors + self.model.precision**0.5 * np.abs(costs.value)
        if not np.isfinite(costs.value + floors).all():
            raise DivergenceError(NO_VALUE)
        errors = np.hypot(costs.error, floors)
        return Evaluation(costs.value.tolist(), errors.tolist(), floors.tolist())

    def outline(self, noise: Array) -> Paths:
        """As many paths as the ``noise`` has, at as many times of the window as the grid has."""
        played = self._played.on(np.arange(len(noise)) % len(self._played.inside))
        steps = np.linspace(0, self.window.steps - 1, self.model.steps + 1).astype(int)
        with np.errstate(over="ignore"):
            states = played.states[steps].astype(np.float32)
            return Paths.of(states, played.controls[steps[:-1]].astype(np.float32), played.costs)

    def gain(self, player: int, response: Valuation) -> tuple[float, float]:
        assert isinstance(response, StationaryValuation)
        starts = response.starts(SAMPLE_PATHS)
        before = self.value(0, starts[:, : self.model.states])[:, player]
        gain = Mean()
        gain.add(before - response.value(0, starts)[:, 0])
        floor = np.hypot(self.floors[player], response.floors[0])
        return float(gain.value), float(np.hypot(gain.error, floor))

    def playing_for(self, steps: int | None, noise: Any) -> Policy:
        if steps is None and noise is not None:
            steps = (*checks.array("noise", noise).shape, 1, 1)[1] or 1
        return self._stretched(steps or self.window.length)

    def _costates(self, sweep: Sweep, sampler: Sampler, memory: float) -> Costates:
        """By lines if those are exact, and otherwise with neurons, until nothing changes."""
        controls = self._controls[0]
        saved = section("costate", self._solver_state)
        lines = Backup(replace(sweep, goal=replace(sweep.goal, neurons=0)), sampler.draw(0, False))
        costates = sweep.fits.unpack_costates(saved)[0] if saved else lines.zero()
        if not any(each.neurons for each in costates.fits):
            found = FixedPoint(lines, memory).with_lines(Iterate(controls, costates), bounded=False)
            if found.ending is Ending.SETTLED:
                costates = found.path[-1].costates
            elif found.exact:
                raise DivergenceError(NO_VALUE)
            if found.exact:
                return costates
        backup = Backup(sweep, sampler.draw(0, True))
        now = Iterate(controls, costates)
        for _ in range(self.rounds):
            old = now.costates(backup.sample.points)
            now = FixedPoint(backup, memory).with_neurons(now).path[-1]
            change = np.nan_to_num(now.costates(backup.sample.points) - old)
            if np.linalg.norm(change * backup.scales(old)) < self._runner.fit_noise:
                break
        return now.costates

    def _solve(self, sweep: Sweep, sampler: Sampler) -> tuple[list[Value], Array]:
        """The level averages the Bellman equations over all time, by their discounts.

        Time after the window counts as its last quarter does. Without a discount, the level makes
        the value zero where play has come to rest.
        """
        model = self.model
        steps = self.window.steps
        length = self.window.length
        states = self._played.states[:, self._played.moderate]
        value = self._around(self._costates(sweep, sampler, length / Window.span), states[-1])
        weights = self._runner.model.beta ** np.arange(steps)
        late = slice(-(steps // 4), None)
        if model.beta < 1:
            weights[late] += model.beta**length / (1 - self._runner.model.beta) / (steps // 4)
        rng = sweep.rng(5)
        times = rng.choice(steps, Sampler.base_points, p=weights / weights.sum())
        visits = states[times, rng.choice(states.shape[1], Sampler.base_points)]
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
        draw = self.model.game.random_start
        work = self._values[0][0].work * self.model.grid.grouping.copies
        rng = generator(self.task.seed, Stream.EVALUATION)
        count = min(paths, max(Sampler.base_points, self.most_work // work))
        return draw(rng, count).astype(float) if draw else self.model.x0[None]


def valuation_of(task: Task, policy: Policy, solver_state: Arrays, cluster: Cluster) -> Valuation:
    """The kind that suits the horizon."""
    kind = StationaryValuation if task.grid.game.stationary else Valuation
    return kind(task, policy, solver_state, cluster)
