"""Algorithm 1: the stages of fictitious play."""

import time
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, prefixed, section, select
from dfp.checkpoint import Archive, Checkpoint
from dfp.grid import Stream, generator
from dfp.plan import Plan
from dfp.policy import Profile
from dfp.training.beliefs import ClosedLoopBeliefs, OpenLoopBeliefs, initial_play
from dfp.training.cluster import Cluster
from dfp.training.group import Group
from dfp.training.referee import ACCEPTABLE, Referee
from dfp.training.schedule import Lesson, Schedule
from dfp.training.team import Team


@dataclass(frozen=True)
class Verdict:
    """How play ended, with each player's relative distance from a best response."""

    status: str
    reason: str
    residuals: list[float]


class Stages:
    """A run in progress. Every worker holds the same one, and takes the same decisions.

    With ``frozen``, the belief never moves, so the stages learn one best response.
    """

    def __init__(self, plan: Plan, cluster: Cluster, frozen: bool = False) -> None:
        self.plan, self.team, self.past = plan, Team(plan, cluster), Archive()
        self.stage, self.history = 0, list[dict[str, Any]]()
        self.verdict: Verdict | None = None
        hidden = plan.paper or plan.recurrent
        self.schedule, self.referee = Schedule(round=0 if hidden else -1), Referee()
        kind = ClosedLoopBeliefs if plan.closed else OpenLoopBeliefs
        self.beliefs, self._frozen = kind(self.team, self.past, frozen), frozen
        self._monitor = plan.grid.noise(generator(plan.seed, Stream.MONITOR), 128)
        level = initial_play(plan, self._monitor).mean(0, dtype=np.float64).swapaxes(0, 1)
        self.team.map(lambda group: group.start(hidden, level))
        self.weights = self._collect()

    def play(self) -> None:
        """Play one stage. If it is the last, set `verdict`."""
        plan, referee, start = self.plan, self.referee, time.perf_counter()
        lesson, before = self.schedule.lesson(plan, self.stage + 1), self.weights
        report = self._respond(lesson)
        self.stage += 1
        change = referee.take(plan, report)
        step = self._controls(self.weights) - self._controls(before)
        self.schedule.update(plan, referee.error, *referee.moves(plan, step))
        if referee.damping < 1 and not self._frozen:
            self._damp(before)
        if plan.play.belief != "last":
            self.past[self.stage] = self.weights
        if not self._frozen:
            self.judge()
        seconds = time.perf_counter() - start
        for player, cost in enumerate(report["cost"].tolist()):
            row = {"stage": self.stage, "player": player, "cost": cost, "seconds": seconds}
            self.history.append(row | {"change": float(change[player]) if self.stage > 1 else None})

    def _respond(self, lesson: Lesson) -> Arrays:
        """Let everyone answer the belief: all at once, or in turn."""
        beliefs, everyone = self.beliefs, np.arange(self.plan.game.players)
        alternating = self.plan.play.order == "alternating"
        beliefs.begin(lesson.stage, lesson.iterations, self.weights)
        reports = []
        for turn in everyone[:, None] if alternating else [everyone]:
            training, validation = beliefs.arena("training"), beliefs.arena("validation")
            learn = partial(Group.learn, lesson=lesson, training=training, validation=validation)
            reports.append(self.team.map(learn, turn))
            self.weights = self._collect(turn)
            if alternating:
                beliefs.observe(lesson.stage, self.weights, turn)
        return {name: np.concatenate([report[name] for report in reports]) for name in reports[0]}

    def _collect(self, players: Array | None = None) -> Arrays:
        """Everyone's weights, with those of ``players`` fetched from their devices."""
        new = section("weights", self.team.map(lambda group: group.arrays("weights"), players))
        count = self.plan.game.players
        if players is None or len(players) == count:
            return new
        weights = {}
        for name, rows in new.items():  # hidden layers that others have yet to grow are zero
            zeros = np.zeros((count, *rows.shape[1:]), np.float32)
            weights[name] = self.weights.get(name, zeros).copy()
            weights[name][players] = rows
        return weights

    def _controls(self, weights: Arrays) -> Array:
        return Profile(self.plan, weights).controls(self._monitor)

    def _damp(self, before: Arrays) -> None:
        back = np.float32(1 - self.referee.damping)
        self.weights = {
            name: new + back * (before.get(name, 0 * new if name == "out" else new) - new)
            for name, new in self.weights.items()
        }
        self._place(prefixed("weights", self.weights))

    def _place(self, arrays: Arrays) -> None:
        self.team.map(lambda group: group.store(select(arrays, group.players)))

    def judge(self) -> None:
        """Set `verdict` if play ends with the stage just played."""
        plan, referee = self.plan, self.referee
        last, exhausted = self.stage >= plan.max_stages, self.schedule.exhausted(plan)
        hopeful = exhausted or referee.error.high <= plan.play.accuracy
        if not last and not (referee.quiet and hopeful):
            return
        arena = self.beliefs.against(self.weights)
        check = self.team.map(lambda group: group.assess(self.stage, arena))
        gain = referee.worst(check)
        stuck = exhausted and min(gain.low, referee.error.low) > ACCEPTABLE
        if referee.quiet and referee.converged(plan, gain, exhausted):
            status = "converged"
        elif referee.quiet >= (1 if last else 3) and stuck:
            status = "stalled"
        elif last:
            status = "max_stages"
        else:
            return
        reason = referee.explain(plan, status, self.stage, check)
        self.verdict = Verdict(status, reason, referee.distances(check).tolist())

    def state(self) -> Arrays:
        """Everything but the weights and the history that a later stage depends on."""
        state = self.team.map(lambda group: group.arrays("optimizer", "scales"))
        for name in ("schedule", "referee"):
            fields = asdict(getattr(self, name))
            state |= prefixed(name, {key: np.asarray(value) for key, value in fields.items()})
        return state

    def restore(self, saved: Checkpoint) -> None:
        """Continue from a checkpoint."""
        weights, state = saved.weights, saved.state
        self.weights, self.history, self.stage = weights, list(saved.history), saved.stage
        for stage, past in saved.past.items():
            self.past[stage] = past
        self.schedule = Schedule(**{n: v.tolist() for n, v in section("schedule", state).items()})
        fields = section("referee", state)
        self.referee = Referee(**{n: v if v.ndim else v.item() for n, v in fields.items()})
        own = {n: v for n, v in state.items() if n.startswith(("optimizer/", "scales/"))}
        self._place(own | prefixed("weights", weights))
