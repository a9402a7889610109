"""Which of two learners plays: the first, then a reserve, and the first again if that fails."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dfp.arrays import Arrays, prefixed, section
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.information.beliefs import Memory
from dfp.learning.check.audit import Auditor
from dfp.learning.learner import Learner
from dfp.play.referee import Referee
from dfp.policies.policy import Profile


class Relay:
    """The reserve takes over if the game outgrows the first learner, or makes it diverge.

    Without a reserve, the first learner plays throughout. Each has its own belief and judges.

    Attributes:
        learner: The one that plays now.
        kept: The first learner's ``weights/`` and ``state/``, while it could still go on from them.
    """

    def __init__(
        self, first: Learner, reserve: Learner | None, cluster: Cluster, memory: Memory
    ) -> None:
        self._first, self._reserve, self._cluster, self._memory = first, reserve, cluster, memory
        self._started: set[Learner] = set()
        self.kept: Arrays = {}
        self.referee = Referee()
        self._start(first, range(0))

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return sum(learner.seconds for learner in self._started)

    def _start(self, learner: Learner, skipped: range, earlier: Profile | None = None) -> None:
        self.learner, self._memory = learner, replace(self._memory, skipped=skipped)
        self.belief = learner.start(self._cluster, self._memory, earlier)
        self.auditor = Auditor(learner)
        self._started.add(learner)

    def respond(self, played: int, work: Callable[[], Arrays]) -> tuple[Arrays, Arrays]:
        """Do the ``work`` of the stage after ``played`` with whichever learner can.

        Returns the weights that it started from, and its report.
        """
        if self._reserve and self.learner.outgrown:
            kept = prefixed("weights", self.learner.weights) | prefixed("state", self._own_state())
            self._hand_over(played, self.learner.weights, kept)
        elif self.kept and self.learner.exhausted and self.learner.doubt:
            self._hand_back(played)
        while True:
            before = self.learner.weights
            try:
                return before, work()
            except DivergenceError:
                if self._reserve:
                    self._hand_over(played, before, {})
                elif self.kept:
                    self._hand_back(played)
                else:
                    raise

    def _hand_over(self, played: int, weights: Arrays, kept: Arrays) -> None:
        """Let the reserve go on from ``weights``, if they are worth having, with a fresh belief."""
        assert self._reserve is not None
        earlier = Profile(self.learner.policy, weights) if self.referee.promising else None
        self._start(self._reserve, range(1, played + 1), earlier)
        self._reserve, self.kept, self.referee = None, kept, Referee(self.referee.cost)

    def _hand_back(self, played: int) -> None:
        kept, self.kept = self.kept, {}
        self._start(self._first, range(self._memory.skipped.stop, played + 1))
        self._restore_own(section("weights", kept), section("state", kept))

    def _own_state(self) -> Arrays:
        return self.learner.state() | prefixed("referee", self.referee.state())

    def _restore_own(self, weights: Arrays, state: Arrays) -> None:
        self.referee = Referee.restored(section("referee", state))
        self.belief = self.learner.restore(weights, state, self.belief)

    def state(self) -> Arrays:
        """Everything but the weights and the history that a later stage depends on."""
        skipped = self._memory.skipped
        record = {"skipped": [skipped.start, skipped.stop], "open": self._reserve is not None}
        record = {name: np.array(value) for name, value in record.items()}
        return self._own_state() | prefixed("relay", record | prefixed("kept", self.kept))

    def restore(self, method: str, weights: Arrays, state: Arrays) -> None:
        """Continue from `state`. That of format 1 has no ``relay/``."""
        record = section("relay", state)
        learner = self._reserve if self._reserve and method != self._first.method else self._first
        self._start(learner, range(*record.get("skipped", [0])))
        self._reserve = self._reserve if record.get("open", True) else None
        self.kept = section("kept", record)
        self._restore_own(weights, state)
