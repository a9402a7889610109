"""What the stages ask of a way to learn best responses."""

from abc import ABC, abstractmethod

from dfp.arrays import Array, Arrays, prefixed
from dfp.devices.cluster import Cluster
from dfp.devices.team import Team
from dfp.information.beliefs import Belief, Memory
from dfp.information.information import Information
from dfp.learning.check.residual import Distance
from dfp.learning.examiner import Examiner
from dfp.policies.policy import Policy

GIB = 2**30


class Learner(ABC):
    """It owns its state, its sizes and its schedule. Making one allocates nothing until `start`.

    A report has the arrays of `residual.assess`, with a row for each player. It may add
    ``concave``: whose cost seemed to curve down, so that play should be tried for a saddle.

    Attributes:
        method: Its name in `Training`.
        stage_limit: The default of ``Play.max_stages``.
        dampable: Whether its moves may be shortened.
        weights: Everyone's newest weights.
    """

    method: str
    stage_limit = 100
    dampable = True
    information: Information
    policy: Policy
    examiner: Examiner
    team: Team
    weights: Arrays

    @property
    @abstractmethod
    def memory(self) -> int:
        """An estimate of the peak memory in bytes."""

    @property
    @abstractmethod
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""

    @abstractmethod
    def start(self, cluster: Cluster, memory: Memory) -> Belief:
        """Place the players, give them their first weights, and return the belief to answer."""

    @abstractmethod
    def begin(self, stage: int, belief: Belief) -> None:
        """Get ready for a stage."""

    @abstractmethod
    def respond(self, belief: Belief, players: Array) -> Arrays:
        """Move the weights of ``players`` to a best response to the belief, and report on it."""

    def check(self, stage: int, belief: Belief) -> Arrays:
        """A report on everyone's weights against each other's."""
        self.examiner.stage, arena = stage, belief.against(self.weights)
        return self.team.map(lambda group: self.examiner.assess(group, arena))

    @abstractmethod
    def review(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        """Take in a stage's ``error``, how far play moved, and the error to aim for."""

    def insist(self) -> bool:
        """Train harder from the next stage on, though exhausted. False if it has no way to."""
        return False

    def leave_lines(self) -> bool:
        """Move on from policies that are straight lines, if it still trains only those."""
        return False

    def step_off(self, push: Array) -> None:
        """Add ``push`` ``[N, steps, k]`` to the controls, and train from there as from a start."""
        self.set_weights(self.weights | {"bias": self.policy.shifted(self.weights["bias"], push)})

    def set_weights(self, weights: Arrays) -> None:
        """Replace everyone's weights, on their devices too."""
        self.weights = weights
        self.team.place(prefixed("weights", weights))

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether more training is not expected to improve the best responses."""

    @property
    def polishing(self) -> bool:
        """Whether a first pass of training is over, and what is left only refines it."""
        return False

    @abstractmethod
    def stages_left(self, error: Distance) -> int:
        """A guess, for the progress bar."""

    @abstractmethod
    def state(self) -> Arrays:
        """Everything but the weights that a later stage depends on."""

    @abstractmethod
    def restore(self, weights: Arrays, state: Arrays) -> None:
        """Continue from a checkpoint."""
