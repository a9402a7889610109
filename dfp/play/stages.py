"""Algorithm 1: the stages of fictitious play."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp.arrays import Array, Arrays, join
from dfp.devices.cluster import Cluster
from dfp.information.beliefs import Belief, Memory
from dfp.learning.learner import Learner
from dfp.play.checkpoint import Archive, Checkpoint
from dfp.play.referee import Referee
from dfp.play.relay import Relay
from dfp.policies.policy import Profile
from dfp.problem.options import Play


@dataclass(frozen=True)
class Verdict:
    """How play ended, with each player's relative distance from a best response."""

    status: str
    reason: str
    residuals: list[float]


class Stages:
    """A run in progress. Every worker holds the same one, and takes the same decisions.

    With ``frozen``, the belief never moves, so the stages learn one best response. A ``reserve``
    may take over from the learner, as `Relay` decides.
    """

    def __init__(
        self,
        learner: Learner,
        rules: Play,
        cluster: Cluster,
        frozen: bool = False,
        reserve: Learner | None = None,
    ) -> None:
        self.rules, self.grid, self._frozen = rules, learner.policy.grid, frozen
        self.limit = rules.max_stages or learner.stage_limit
        self.stage, self.history, self.past = 0, list[dict[str, Any]](), Archive()
        self.verdict: Verdict | None = None
        self.relay = Relay(learner, reserve, cluster, Memory(rules, self.past, frozen))
        self._monitor = self.grid.monitor(learner.examiner.seed)

    @property
    def learner(self) -> Learner:
        return self.relay.learner

    @property
    def belief(self) -> Belief:
        return self.relay.belief

    @property
    def referee(self) -> Referee:
        return self.relay.referee

    @property
    def profile(self) -> Profile:
        """Everyone's newest policy."""
        return Profile(self.learner.policy, self.learner.weights)

    def play(self) -> None:
        """Play one stage. If it is the last, set `verdict`."""
        start = time.perf_counter()
        before, report = self.relay.respond(self.stage, self._respond)
        self.stage += 1
        change = self.referee.take(self.rules, report)
        self._review(before)
        if self.rules.belief != "last":
            self.past[self.stage] = self.learner.weights
        if not self._frozen:
            self.judge()
        seconds = time.perf_counter() - start
        for player, cost in enumerate(report["cost"].tolist()):
            row = {"stage": self.stage, "player": player, "cost": cost, "seconds": seconds}
            self.history.append(row | {"change": float(change[player]) if self.stage > 1 else None})

    def _respond(self) -> Arrays:
        """Let everyone answer the belief that the earlier stages gave: at once, or in turn."""
        learner, belief, everyone = self.learner, self.belief, np.arange(self.grid.players)
        stage = self.stage + 1
        learner.begin(stage, belief)
        belief.observe(stage - 1, learner.weights, everyone)
        if self.rules.order == "simultaneous":
            return learner.respond(belief, everyone)
        reports = []
        for player in everyone[:, None]:
            reports.append(learner.respond(belief, player))
            belief.observe(stage, learner.weights, player)
        return join(reports)

    def _review(self, before: Arrays) -> None:
        """Tell the learner how play moved, and shorten the move if play oscillates."""
        learner, referee, motion = self.learner, self.referee, self.referee.motion
        step = self._controls(learner.weights) - self._controls(before)
        drifting = motion.take(step, referee.size, referee.error.high, self.rules.accuracy)
        learner.review(referee.error, motion.move(referee.size), drifting)
        if self.rules.damping and self.rules.belief == "last" and learner.dampable:
            motion.calm()
        if motion.damping < 1 and not self._frozen:
            learner.retreat(before, motion.damping)

    def _controls(self, weights: Arrays) -> Array:
        return Profile(self.learner.policy, weights).controls(self._monitor)

    def judge(self) -> None:
        """Set `verdict` if play ends with the stage just played."""
        referee, last, exhausted = self.referee, self.stage >= self.limit, self.learner.exhausted
        doubt = self.learner.doubt
        if doubt and self.relay.kept and not last:  # the first learner has yet to try its best
            return
        if not last and not referee.hopeful(self.rules, exhausted, bool(doubt)):
            return
        check = self.learner.check(self.stage, self.belief)
        if status := referee.status(self.rules, referee.worst(check), exhausted, last, bool(doubt)):
            reason = referee.explain(self.grid.game, status, self.stage, check, doubt)
            self.verdict = Verdict(status, reason, referee.distances(check).tolist())

    def restore(self, saved: Checkpoint) -> None:
        """Continue from a checkpoint."""
        self.history, self.stage = list(saved.history), saved.stage
        for stage, past in saved.past.items():
            self.past[stage] = past
        self.relay.restore(saved.method, saved.weights, saved.state)
