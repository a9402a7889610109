"""The stage loop that all methods share: its history, its limits and its verdict.

Play stops by the paper's rule, once every player's cost J has settled from stage n - 1 to n::

    |J(n) - J(n - 1)| / max(|J(n - 1)|, floor) < tolerance

The floor is ours. It makes the rule safe for costs that are zero or change sign.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.devices.cluster import Cluster
from dfp.policies.policy import Policy
from dfp.runs.checkpoint import Checkpoint, Verdict
from dfp.solvers.solver import Solver


@dataclass(frozen=True)
class Limit:
    """At most ``stages``, and no new stage once ``seconds`` have passed since ``start``."""

    stages: int
    seconds: float | None = None
    start: float = 0.0
    cluster: Cluster | None = None

    def reached(self, stage: int) -> bool:
        """Whether ``stage`` is the last. All workers go by the chief's clock."""
        if stage >= self.stages or self.seconds is None or self.cluster is None:
            return stage >= self.stages
        late = np.array(time.perf_counter() - self.start >= self.seconds)
        return bool(self.cluster.on_chief(lambda: {"late": late})["late"])

    def describe(self, stage: int) -> tuple[str, str]:
        """The limit that ended a run at ``stage``, and the option that sets it."""
        if stage >= self.stages:
            return f"the limit of {stage} stages", "max_stages"
        return f"the limit of {self.seconds:g} seconds in stage {stage}", "max_seconds"


class StageLoop:
    """A run in progress. Every worker holds the same one, and takes the same decisions.

    Attributes:
        state: The solver's newest, or None before it has started.
        verdict: How play ended, once it has.
    """

    # The floor is at least this share of the cost's largest value so far, below which changes are
    # rounding.
    cost_floor = 1e-4
    # It is also at least this share of the cost's deviation over paths. A smaller mean is the
    # difference of larger terms.
    spread_floor = 0.25
    # Stages after which a solver that has settled stops, though its costs still change. Each is an
    # independent try at meeting the tolerance.
    patience = 5

    def __init__(self, solver: Solver[Any], limit: Limit | None = None) -> None:
        self.solver = solver
        self.task = solver.task
        self.limit = limit or Limit(solver.task.stage_limit)
        self.history: list[dict[str, Any]] = []
        self.state: Any = None
        self.verdict: Verdict | None = None
        self._idle = 0

    @property
    def stage(self) -> int:
        """The last one that was played."""
        return len(self.history) // self.task.grid.players

    @property
    def change(self) -> float:
        """The largest relative change in a cost during that stage."""
        return max(row["change"] or 0 for row in self.history[-self.task.grid.players :])

    @property
    def policy(self) -> Policy:
        return self.solver.policy(self.task, self.solver.weights(self.state))

    def finish(self, after_stage: Callable[[], None] = lambda: None) -> Verdict:
        """Play until there is a verdict."""
        while self.verdict is None:
            self.play()
            after_stage()
        return self.verdict

    def play(self) -> None:
        """Play one stage. If it is the last, set `verdict`."""
        start = time.perf_counter()
        stage = self.stage + 1
        state = self.state or self.solver.start()
        self._idle = self._idle + 1 if state.settled else 0
        self.state = self.solver.step(state, stage)
        rows: list[dict[str, Any]] = [
            {"stage": stage, "player": player, "cost": cost, "change": change}
            for player, (cost, change) in enumerate(
                zip(self.state.costs.tolist(), self._changes(), strict=True)
            )
        ]
        self.history += rows
        if "belief" in self.task.features:
            self.solver.past[stage] = self.solver.weights(self.state)
        self._judge()
        for row in rows:
            row["seconds"] = time.perf_counter() - start

    def _changes(self) -> list[Any]:
        """Each cost's relative change, which is None at first."""
        costs = self.state.costs
        if not self.history:
            return [None] * len(costs)
        earlier = np.reshape([row["cost"] for row in self.history], (-1, len(costs)))
        largest = np.maximum(np.abs(earlier).max(0), np.abs(costs))
        floor = np.maximum(self.cost_floor * largest, self.spread_floor * self.state.spread)
        return relative_change(costs, earlier[-1], floor).tolist()

    def _judge(self) -> None:
        """Set `verdict` if play ends with the stage just played."""
        solver = self.solver
        rules = self.task.rules
        last = self.limit.reached(self.stage)
        # A cost of zero changes by its own size with every rounding, though play stands still.
        still = self.state.settled and self.state.residual < solver.model.precision**0.5
        change = self.change * (not still)
        quiet = self.stage > 1 and change < rules.tolerance
        ended = solver.at_rest(self.state, self.stage, quiet=quiet, last=last)
        ended = ended and (quiet or (self._idle >= self.patience and rules.tolerance > 0))
        if not (ended or last):
            return
        found = solver.assess(self.state, self.stage)
        if not last and solver.go_on(self.state, self.stage):
            return
        finding = found.finding(self.task.grid.game)
        kept = found.limit <= rules._promise
        trouble = found.trouble or "The answer is poor." * (not kept)
        if ended and quiet and kept:
            status = "converged"
            reason = f"Costs changed by {change:.1e} in stage {self.stage}, and at worst {finding}."
        elif ended and not (last and solver.retries):
            status = "stalled"
            trouble = trouble or f"Costs still changed by {change:.1e}. Try a higher tolerance."
            reason = f"Play stopped improving by stage {self.stage}, and {finding}. {trouble}"
        else:
            status = "max_stages"
            limit, option = self.limit.describe(self.stage)
            reason = f"{f'Reached {limit}: {finding}. {trouble}'.strip()} Try a higher {option}."
        self.verdict = Verdict(
            status,
            reason=f"{reason} {found.remark}".strip(),
            residuals=[each if math.isfinite(each) else None for each in found.residuals.tolist()],
            error_limit=float(found.limit) if math.isfinite(found.limit) else None,
        )

    def pack(self) -> tuple[Arrays, Arrays]:
        """A checkpoint's weights, and the part of its state that is the solver's."""
        weights, rest = self.solver.pack(self.state)
        return weights, rest | {
            "version": np.array(self.solver.version),
            "idle": np.array(self._idle),
        }

    def restore(self, saved: Checkpoint, policy: Policy, same_method: bool) -> None:
        """Go on from a checkpoint. If its state is another solver's, go on from its ``policy``."""
        self.history = list(saved.history)
        for stage, weights in saved.past.items():
            self.solver.past[stage] = weights
        rest = saved.solver_state
        if not same_method or rest.get("version") != self.solver.version:
            self.state = self.solver.start(policy, self.stage)
            return
        self.state = self.solver.unpack(saved.weights, rest)
        self._idle = int(rest["idle"])
        self._judge()  # it may be that of the last stage, killed in the evaluation


def relative_change(cost: Array, previous: Array, floor: Array) -> Array:
    scale = np.maximum(np.abs(previous), floor)
    return np.abs(cost - previous) / np.maximum(scale, np.finfo(np.float32).tiny)
