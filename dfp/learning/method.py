"""What the stage loop asks of a solver: to `start`, to `step`, and to `assess` a state.

The other members serve the run folder and the choice of a method.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

from dfp.arrays import Array, Arrays
from dfp.devices.cluster import Cluster
from dfp.information.information import Information
from dfp.learning.warm import WarmStart
from dfp.model.model import Model
from dfp.policies.policy import BasePolicy, Profile
from dfp.problem.grid import Grid
from dfp.problem.options import Play, Training


@dataclass(frozen=True)
class Task:
    """All that a solver is given. ``past`` has the earlier weights that the belief needs."""

    model: Model
    information: Information
    rules: Play
    training: Training
    seed: int
    cluster: Cluster
    past: Mapping[int, Arrays]
    warm: WarmStart | None = None


@dataclass(frozen=True)
class Assessment:
    """How far a state is from an equilibrium. Distances are relative to a player's controls.

    Attributes:
        residuals: ``[N]``, each player's estimated distance.
        limit: An upper limit on all of them, or infinity.
        trouble: What keeps play from an equilibrium and what to try, in whole sentences.
    """

    residuals: Array
    limit: float
    trouble: str = ""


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


class Method(ABC, Generic[S]):
    """It keeps nothing that changes from stage to stage, and no state is changed in place.

    Attributes:
        name: Its name in `Training`.
        version: That of its stored states. A run with another goes on from its policy.
        devices: Where it runs, in a line for each device.
    """

    name: str
    version: int
    devices: list[str]

    def __init__(self, task: Task) -> None:
        self.task, self.model = task, task.model

    @staticmethod
    def memory(grid: Grid) -> int:
        """An estimate of its peak memory, in bytes. A method in `Plan`'s table must have one."""
        raise NotImplementedError

    @staticmethod
    def policy(grid: Grid, weights: Arrays, jit: bool) -> BasePolicy:
        """What plays the ``weights`` of `pack`. The same holds."""
        raise NotImplementedError

    @abstractmethod
    def start(self, earlier: Profile | None = None, stage: int = 0) -> S:
        """The state before stage 1, or one like the ``earlier`` policy of a ``stage``."""

    @abstractmethod
    def step(self, state: S, stage: int) -> S:
        """Play the given stage."""

    @abstractmethod
    def assess(self, state: S, stage: int) -> Assessment: ...

    @abstractmethod
    def pack(self, state: S) -> tuple[Arrays, Arrays]:
        """The policy's weights, and the rest of the state."""

    @abstractmethod
    def unpack(self, weights: Arrays, rest: Arrays) -> S:
        """The inverse of `pack`."""
