"""What a check finds, and how that is put in words."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp.arrays import Array
from dfp.problem.base import BaseGame, describe_player


@dataclass(frozen=True)
class Shift:
    """A deviation: the ``player`` plays her controls times 1 + ``scale``, plus ``change``.

    Attributes:
        change: ``[steps, K]``, the same on all paths.
        gain: What it was seen to gain.
        step: Whether her cost jumps on the way there.
    """

    player: int
    change: Array
    scale: float = 0.0
    gain: float = 0.0
    step: bool = False

    def move(self, owner: Array, controls: Array, step: Any = slice(None)) -> Array:
        """What it adds to ``controls`` ``[steps, P, K]``, or to those of one ``step``."""
        return self.change[step][..., None, :] + self.scale * controls * (owner == self.player)


@dataclass(frozen=True)
class Assessment:
    """How far a policy is from an equilibrium. Distances are relative to a player's controls.

    Attributes:
        residuals: ``[N]``, each player's estimated distance from the ``reference``.
        limit: An upper limit on everyone's distance from an equilibrium, or infinity.
        trouble: What keeps play from an equilibrium and what to try, in whole sentences.
        remark: What is worth saying even if play has converged.
        shift: A deviation that gains more than the limit could explain, if one was found.
    """

    residuals: Array
    limit: float
    trouble: str = ""
    reference: str = "an equilibrium"
    remark: str = ""
    shift: Shift | None = None

    @classmethod
    def unknown(cls, players: int, trouble: str) -> "Assessment":
        return cls(np.full(players, np.inf), np.inf, trouble)

    def finding(self, game: BaseGame) -> str:
        """A clause on the player who is furthest off."""
        player = describe_player(game, int(self.residuals.argmax()))
        if not math.isfinite(self.limit):
            return f"no limit is known on the distance of {player} from an equilibrium"
        limit = f"{math.ceil(self.limit * 1e4) / 1e4:.2%}"  # rounded up, so it holds as printed
        limit += " from an equilibrium" * (self.reference != Assessment.reference)
        return (
            f"{player} is about {self.residuals.max():.2%} from {self.reference} (at most {limit})"
        )
