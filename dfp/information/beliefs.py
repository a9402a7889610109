"""What the players believe the others will play, on the training and validation paths."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from dfp import checks
from dfp.arrays import Array, Arrays, select
from dfp.problem.grid import Grid
from dfp.problem.options import Play

# From everyone's weights, noise and some players (or all) to their controls `[P, S, n, k]`.
Playback = Callable[[Arrays, Array, Array | None], Array]


@dataclass(frozen=True)
class PathSample:
    """A belief on some paths: ``paths`` has a row for each, and ``rivals`` holds for all."""

    paths: Arrays
    rivals: Arrays

    def rows(self, rows: Array | slice, **more: Array) -> "PathSample":
        """Some of its paths, with any ``more`` arrays on them."""
        return PathSample(select(self.paths, rows) | more, self.rivals)


def stage_shares(play: Play, stage: int) -> Array:
    """The belief's weights after ``stage`` stages: on the initial belief, then on each stage."""
    if stage == 0 or play.belief == "last":
        return np.eye(1, stage + 1, stage)[0]
    given = np.ones(stage) if isinstance(play.belief, str) else play.belief(stage)
    shares = checks.array(f"belief({stage})", given)
    if shares.shape not in ((stage,), (stage + 1,)) or (shares < 0).any() or not shares.any():
        expected = f"{stage} or {stage + 1} non-negative weights, not all zero"
        raise ValueError(checks.complaint(f"belief({stage})", expected, given))
    return np.pad(shares, (stage + 1 - len(shares), 0)) / shares.sum()


@dataclass(frozen=True)
class Memory:
    """What a belief is formed from.

    Attributes:
        rules: They say how much each stage weighs.
        past: Everyone's weights at each earlier stage, if the rules need them.
        frozen: Whether the belief stays the initial one, so that one best response is learned.
    """

    rules: Play
    past: Mapping[int, Arrays]
    frozen: bool = False

    @property
    def last_only(self) -> bool:
        return self.rules.belief == "last"

    def shares(self, stage: int) -> Array:
        return stage_shares(self.rules, 0 if self.frozen else stage)


class Belief(ABC):
    """Follows the players' moves."""

    def __init__(self, grid: Grid, memory: Memory, validation: Array) -> None:
        self.grid = grid
        self.memory = memory
        self._noise = {"validation": validation}
        self._shares = [np.empty(0)] * grid.players

    @property
    def drawn(self) -> bool:
        """Whether there are training paths."""
        return "training" in self._noise

    def draw(self, rng: np.random.Generator, paths: int) -> None:
        """Take new training paths."""
        self._noise["training"] = self.grid.noise(rng, paths)

    def observe(self, stage: int, weights: Arrays, players: Array) -> None:
        """Take in the play of ``players`` at ``stage``; ``weights`` holds everyone's newest."""
        shares = self.memory.shares(stage)
        self._update(shares, weights, players)
        for player in players:
            self._shares[player] = shares

    @abstractmethod
    def _update(self, shares: Array, weights: Arrays, players: Array) -> None: ...

    @abstractmethod
    def sample(self, name: str) -> PathSample:
        """The ``"training"`` or ``"validation"`` paths, with the belief."""

    def against(self, weights: Arrays, noise: Array | None = None) -> PathSample:
        """The given paths, or else the validation paths, with everyone playing ``weights``."""
        return self._against(weights, self._noise["validation"] if noise is None else noise)

    @abstractmethod
    def _against(self, weights: Arrays, noise: Array) -> PathSample: ...
