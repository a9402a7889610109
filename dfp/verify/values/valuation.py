"""A policy's costs and, if it reads the state, its costs-to-go.

Those come from sweeps in which nobody moves.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Arrays, Mean, rms
from dfp.core.cpu import on_cpu
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.deadline import Deadline
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.induction.expectation import Nodes
from dfp.induction.functions import Controls, Costates
from dfp.induction.runner import SweepRunner
from dfp.induction.sample import Sampler
from dfp.induction.sweep import Sweep, Unsolved
from dfp.policies.fitted import Fitted
from dfp.policies.policy import Policy
from dfp.task import Task
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.costs.evaluation import Evaluation, evaluate
from dfp.verify.values.value import Value

NO_VALUE = "The policy has no finite cost-to-go: its play leaves the game's domain, or runs away."


@dataclass(frozen=True)
class PlayedControls(Controls):
    """One step of a policy that only TensorFlow can play."""

    model: Model
    policy: Policy
    step: int

    def raw(self, x: Array) -> Array:
        return self.policy.act(self.step, x)

    def pull_back(self, x: Array, seeds: Array) -> Array:
        return self.policy.pull_back(self.step, x, seeds)


class Valuation:
    """Over a finite horizon. It does no work until it is asked."""

    # About how many numbers go into the levels, and as many into a mean over random starts.
    most_work = 2**25
    # The share of ``evaluation_paths`` that is of use.
    path_share = 1.0

    def __init__(self, task: Task, policy: Policy, solver_state: Arrays, cluster: Cluster) -> None:
        self.task = task
        self.policy = policy
        self._solver_state = solver_state
        self._cluster = cluster.here()

    @property
    def model(self) -> Model:
        return self.task.model

    def costs(self, stage: int, nearby: Policy | None = None) -> Evaluation:
        """On fresh paths. ``nearby`` is as in `Costs`, and errors name the ``stage``."""
        paths = self.task.training.evaluation_paths
        paths = max(min(paths, SAMPLE_PATHS), int(self.path_share * paths))
        return evaluate(
            self.model,
            self.policy,
            stage,
            paths,
            self.task.seed,
            self._cluster,
            nearby,
            self.task.deadline,
        )

    def outline(self, noise: Array) -> Paths:
        """Where play goes."""
        return self.policy.simulate(noise)

    def gain(self, player: int, response: "Valuation") -> tuple[float, float]:
        """What she gains by the ``response`` of her one-player game, and the error of that."""
        rng = np.random.default_rng(response.task.seed)
        noise = response.task.grid.noise(rng, 4 * SAMPLE_PATHS * self.model.random or 2)
        same = noise[..., : self.task.grid.step_noises + self.task.grid.drawn_size]
        gain = Mean()
        gain.add(self.outline(same).costs[:, player] - response.outline(noise).costs[:, 0])
        return float(gain.value), float(gain.error)

    def playing_for(self, steps: int | None, noise: Any) -> Policy:
        """The policy, on a grid as long as a simulation is asked for by ``steps`` or ``noise``."""
        if steps not in (None, self.task.grid.steps):
            expected = (
                f"left out, or the game's {self.task.grid.steps}, since its horizon is finite"
            )
            raise ValueError(checks.complaint("steps", expected, steps))
        return self.policy

    def value(self, step: int, x: Array) -> Array:
        """``[P, N]``, discounted to the ``step``."""
        with on_cpu():
            if step == self.model.steps:
                return self.model.terminal.value(0.0, x)
            return self._values[0][self.task.grid.horizon.policy_step(step)].values(x)

    def costate(self, step: int, x: Array) -> Array:
        """``[P, N, D]``, its gradient."""
        with on_cpu():
            if step == self.model.steps:
                return self.model.terminal.jacobian(0.0, x, self.model.players)
            return self._values[0][self.task.grid.horizon.policy_step(step)].gradients(x)

    @cached_property
    def _sweeping(self) -> tuple[SweepRunner, list[Controls]]:
        """What sets up the sweeps, and the policy as they play it."""
        model = self.model
        kind = SweepRunner.kind(model.grid)
        controls: list[Controls] = [
            PlayedControls(model, self.policy, k) for k in range(model.steps)
        ]
        if isinstance(self.policy.architecture, Fitted):
            controls = kind.representation(model, self._cluster).unpack_controls(self.policy.arrays)
        with on_cpu():
            domain = Domain.of(model, controls[0](model.x0[None])[0])
        return self._following(kind(self.task, self._cluster, domain), controls)

    def _following(
        self, runner: SweepRunner, controls: list[Controls]
    ) -> tuple[SweepRunner, list[Controls]]:
        return runner, controls

    @property
    def _runner(self) -> SweepRunner:
        return self._sweeping[0]

    @property
    def _controls(self) -> list[Controls]:
        return self._sweeping[1]

    @property
    def _played(self) -> Paths:
        with on_cpu():
            return self._runner.play(self._controls)

    @cached_property
    def _values(self) -> tuple[list[Value], Array]:
        """With the error of a stationary level."""
        runner = self._runner
        with on_cpu():
            if not self._played.moderate.any():
                raise DivergenceError(NO_VALUE)
            record = replace(
                runner.measured(self._played), line=np.inf, near=True, narrow=False, swept=True
            )
            sweep = runner.sweep(record, runner.fits.movers, None, 0)
            sweep = replace(sweep, weight=np.inf, reactive=True, deadline=Deadline()).in_full()
            try:
                return self._solve(sweep, runner.sampler(self._controls, record, sweep))
            except Unsolved:
                raise DivergenceError(NO_VALUE) from None

    @cached_property
    def _nodes(self) -> Nodes:
        """In all noises, since a crowd's own rule is exact for costates but not for values."""
        return Nodes.of(self.model, self.model.noises, self._runner.rng(3), finer=1)

    def _around(self, costates: Costates, states: Array) -> Value:
        return Value.around(self.model, costates, states, self._runner.domain)

    def _levels(
        self, sweep: Sweep, step: int, now: Value, later: Value, states: Array
    ) -> tuple[Array, Array, Array]:
        """The means of `Value.levels` in each regime, and the levels' deviation from those.

        They are taken at as many of the ``states`` as are affordable.
        """
        work = len(self._nodes.weights) * later.work * self.model.grid.policy_steps
        cells = len(self.model.jumps.cells)
        rows = np.arange(
            max(2 * cells, int(np.clip(self.most_work // work, 16, Sampler.base_points)))
        )
        x = self.model.jumps.placed(states[rows // cells % len(states)], rows % cells)
        x = self.model.grid.grouping.relabelled(x, sweep.rng(4, step))
        levels, odds = now.levels(step, x, self._controls[step](x), later, self._nodes)
        finite = np.isfinite(levels).all(1)
        if not (members := np.eye(cells)[rows[finite] % cells]).any(0).all():
            raise DivergenceError(NO_VALUE)
        means, odds = ((members / members.sum(0)).T @ v[finite] for v in (levels, odds))
        return means, odds, rms(levels[finite] - members @ means, 0)

    def _solve(self, sweep: Sweep, sampler: Sampler) -> tuple[list[Value], Array]:
        states = self._played.states[:, self._played.moderate]
        costates = sweep.run(sampler, self._controls, []).costates
        last = self._around(costates[-1], states[-1])
        ends = self._in_each_regime(states[-1])
        missed = [self.model.terminal.value(0.0, x)[:, sweep.movers] - last(x) for x in ends]
        values = [last.raised(np.mean(missed, 1))]
        for step in reversed(range(self.model.steps)):
            now = self._around(costates[step], states[step])
            values.append(now.raised(self._levels(sweep, step, now, values[-1], states[step])[0]))
        return values[::-1], np.zeros(0)

    def _in_each_regime(self, states: Array) -> list[Array]:
        return [
            self.model.jumps.placed(states, np.array(cell))
            for cell in range(len(self.model.jumps.cells))
        ]
