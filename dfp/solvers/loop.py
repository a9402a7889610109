"""The stage loop that all methods share: its history, its limits and its verdict.

Play stops by the paper's rule, once every player's cost J has settled from stage n - 1 to n::

    |J(n) - J(n - 1)| / max(|J(n - 1)|, floor) < tolerance

The floor is ours. It makes the rule safe for costs that are zero or change sign.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.core.paths import Paths
from dfp.deadline import Deadline
from dfp.errors import OutOfTime
from dfp.policies.policy import Policy
from dfp.runs.checkpoint import Checkpoint, Verdict
from dfp.solvers.solver import Solver
from dfp.verify.assessment import Assessment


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

    def __init__(self, solver: Solver[Any]) -> None:
        self.solver = solver
        self.task = solver.task
        self.history: list[dict[str, Any]] = []
        self.state: Any = None
        self.verdict: Verdict | None = None
        self._idle = 0
        self._cut_short = False
        self._first_costs = list[Array]()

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
        if not self.history and np.shape(state.costs) and np.isfinite(state.costs).all():
            self._first_costs = [state.costs]
        try:
            self.state = self.solver.step(state, stage)
            self._idle = self._idle + 1 if state.settled else 0
        except OutOfTime:  # the stage is dropped, and a first guess stands for the first
            self.state = state
            self._cut_short = True
            if self.history:
                self._judge()
                return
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

    def _is_last(self) -> bool:
        """Whether a limit ends play with this stage. All workers go by the chief's clock."""
        deadline = self.task.deadline
        if self.stage >= self.task.stage_limit or self._cut_short:
            return True
        spent = {"spent": np.array(deadline.spent)}
        return deadline.is_set and bool(self.solver.cluster.on_chief(lambda: spent)["spent"])

    def _assess(self) -> Assessment:
        try:
            with self.task.deadline.extended(Deadline.check_share):
                return self.solver.assess(self.state, self.stage)
        except OutOfTime:
            self._cut_short = True
            return Assessment.unknown(self.task.grid.players, "No time was left for the check.")

    def _divergence(self) -> str:
        """What to say if a cost has risen as if play ran away."""
        costs = np.reshape([row["cost"] for row in self.history], (-1, self.task.grid.players))
        least = np.abs(np.vstack([costs, *self._first_costs])).max(1).min()
        if least == 0 or not costs[-1].max() > Paths.runaway**2 * least:
            return ""
        return (
            f"Play diverges: costs have grown from {least:.3g} to {costs[-1].max():.3g}. Try "
            "`bounds` on the controls, more steps, or another Play(initial=...)."
        )

    def _judge(self) -> None:
        """Set `verdict` if play ends with the stage just played."""
        solver = self.solver
        rules = self.task.rules
        last = self._is_last()
        # A cost of zero changes by its own size with every rounding, though play stands still.
        still = self.state.settled and self.state.residual < solver.model.precision**0.5
        change = self.change * (not still)
        quiet = self.stage > 1 and change < rules.tolerance
        ended = solver.at_rest(self.state, self.stage, quiet=quiet, last=last)
        ended = ended and (quiet or (self._idle >= self.patience and rules.tolerance > 0))
        if not (ended or last):
            return
        found = self._assess()
        if self._cut_short and not found.limit <= rules._promise:
            last = True
            ended = False
        if not last and (state := solver.go_on(self.state, self.stage, found)):
            self.state = state
            return
        status, reason = self._status(found, change, quiet=quiet, ended=ended, last=last)
        self.verdict = Verdict(
            status,
            reason=f"{reason} {found.remark}".strip(),
            residuals=[each if math.isfinite(each) else None for each in found.residuals.tolist()],
            error_limit=float(found.limit) if math.isfinite(found.limit) else None,
        )

    def _status(
        self, found: Assessment, change: float, quiet: bool, ended: bool, last: bool
    ) -> tuple[str, str]:
        """With its reason. Play has ``ended`` by itself, or this is the ``last`` stage allowed."""
        rules = self.task.rules
        finding = found.finding(self.task.grid.game)
        kept = found.limit <= rules._promise
        trouble = found.trouble or "The answer is poor." * (not kept)
        diverges = "" if math.isfinite(found.limit) else self._divergence()
        if ended and quiet and kept:
            status = "converged"
            reason = f"Costs changed by {change:.1e} in stage {self.stage}, and at worst {finding}."
        elif ended and not (last and self.solver.retries):
            status = "stalled"
            restless = f"Costs still changed by {change:.1e}. Try a higher tolerance."
            trouble = diverges or trouble or restless
            reason = f"Play stopped improving by stage {self.stage}, and {finding}. {trouble}"
        else:
            status = "max_stages"
            limit = f"the limit of {self.stage} stages"
            advice = "Try a higher max_stages."
            if self.stage < self.task.stage_limit or self._cut_short:
                limit = f"the limit of {rules.max_seconds:g} seconds in stage {self.stage}"
                advice = "Try a higher max_seconds."
            reason = f"{f'Reached {limit}: {finding}. {trouble}'.strip()} {diverges or advice}"
        return status, reason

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
