"""What the stage loop asks of a method. docs/method.md says how to add one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.devices.cluster import Cluster
from dfp.policies.policy import Policy
from dfp.runs.checkpoint import Archive
from dfp.task import Feature, Task
from dfp.tolerances import GIB
from dfp.verify.any_policy import assess_policy
from dfp.verify.assessment import Assessment
from dfp.verify.values.stationary import valuation_of
from dfp.verify.values.valuation import Valuation
from dfp.verify.verdict import verdict


class State(Protocol):
    """The result of a stage. It holds all that later stages depend on."""

    @property
    def costs(self) -> Array:
        """``[N]``."""

    @property
    def spread(self) -> Array:
        """Their deviations over paths."""

    @property
    def residual(self) -> float:
        """A guess of the relative way that is left, for the progress lines."""

    @property
    def settled(self) -> bool:
        """Whether further stages would not help."""


S = TypeVar("S", bound=State)


class Solver(ABC, Generic[S]):
    """A method, set up for one task. It is always handed the newest state that it gave.

    Attributes:
        supports: The features of a task that it can serve. It is refused any other.
        scope: Why it is, as the end of a sentence.
        clashes: Pairs of those features that it cannot serve together, each with the reason.
        own_start: Whether it finds a first guess of its own, and can start from another solver's
            policy. If not, play starts from the initial belief.
        plans: Whether it serves a planner itself. If not, it is given her one-player game.
        retries: Whether it may `go_on` after a check that fails.
        leaves_cycles: Whether its objects refer to each other, so that only a search frees them.
        version: That of its stored states. A run with another goes on from its policy.
        devices: Where it runs, in a line for each device.
        past: Everyone's weights after each stage, if the belief needs them.
    """

    supports: ClassVar[set[Feature]] = set()
    scope = "that method does not support it"
    clashes: ClassVar[dict[tuple[Feature, Feature], str]] = {}
    own_start = False
    plans = False
    retries = False
    leaves_cycles = False
    version = 1
    devices = ["CPU: all players"]

    def __init__(self, task: Task, cluster: Cluster) -> None:
        self.task = task
        self.cluster = cluster
        self.past = Archive()

    @classmethod
    def of(cls, task: Task, cluster: Cluster) -> "Solver[Any]":
        """The method, in the form that the task needs."""
        return cls(task, cluster)

    @classmethod
    def refusal(cls, features: Iterable[Feature]) -> str | None:
        """Why it cannot serve a task with those features, if it cannot."""
        needs = set(features) - {"method"}
        if not needs <= cls.supports:
            return cls.scope
        return next((why for pair, why in cls.clashes.items() if needs.issuperset(pair)), None)

    @classmethod
    def suits(cls, task: Task) -> bool:
        """Whether ``"auto"`` should take it for a task that it supports."""
        return True

    @classmethod
    def preferred(cls, task: Task) -> bool:
        """Whether it should come before the later methods. This may trace the game."""
        return True

    @classmethod
    def memory(cls, task: Task) -> int:
        """An estimate of its peak memory, in bytes."""
        return GIB

    @classmethod  # noqa: B027
    def probe(cls, task: Task) -> None:
        """Raise a ValueError for anything else that it cannot train on."""

    @classmethod
    @abstractmethod
    def policy(cls, task: Task, weights: Arrays) -> Policy:
        """What plays the ``weights`` of `pack`."""

    @classmethod
    def valuation(cls, task: Task, policy: Policy, rest: Arrays, cluster: Cluster) -> Valuation:
        """What gives the costs and the values of that policy, with the ``rest`` of `pack`."""
        return valuation_of(task, policy, rest, cluster)

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self.model.seconds

    @abstractmethod
    def start(self, earlier: Policy | None = None, stage: int = 0) -> S:
        """The state before stage 1 or, with `own_start`, like the ``earlier`` of a ``stage``."""

    @abstractmethod
    def step(self, state: S, stage: int) -> S:
        """Play the given stage."""

    @abstractmethod
    def pack(self, state: S) -> tuple[Arrays, Arrays]:
        """The policy's weights, and the rest of the state."""

    @abstractmethod
    def unpack(self, weights: Arrays, rest: Arrays) -> S:
        """The inverse of `pack`."""

    def weights(self, state: S) -> Arrays:
        """The first part of `pack`, which may be had for less."""
        return self.pack(state)[0]

    def at_rest(self, state: S, stage: int, quiet: bool, last: bool) -> bool:
        """Whether it is time for a verdict. If ``quiet``, the stage met the paper's rule."""
        return state.settled

    def assess(self, state: S, stage: int) -> Assessment:
        """The verdict on its policy. A method may know a quicker way to the `slopes`."""
        policy = self.policy(self.task, self.weights(state))
        return verdict(self.task, policy, self.slopes(state, stage), stage)

    def slopes(self, state: S, stage: int) -> Assessment:
        """The verdict's first test. By default it is given the policy alone."""
        policy = self.policy(self.task, self.weights(state))
        return assess_policy(self.task, policy, self.cluster, stage)

    def go_on(self, state: S, stage: int, found: Assessment) -> S | None:
        """A state that acts on what `assess` has ``found``, unless more stages would not help."""
        return None

    def stages_left(self, state: S) -> int:
        """A guess, for the progress bar. The way that is left shrinks about tenfold in a stage."""
        return math.ceil(math.log10(np.clip(state.residual, 1e-9, 1) / self.task.rules.accuracy))

    def nearby(self, state: S) -> Policy | None:
        """A policy that is as far from a converged answer as that is from the equilibrium."""
        return None

    def shared_out(self, state: S, model: Model) -> tuple[Paths, Arrays]:
        """A planner's play in the cooperating players' ``model``, and her weights as theirs."""
        raise NotImplementedError
