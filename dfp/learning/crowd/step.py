"""One step of a crowd's sweep. Player 0 answers the rest, and all copy her, until that rests."""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.devices.team import Delegation
from dfp.learning.backward import curvature
from dfp.learning.backward.failure import verify
from dfp.learning.backward.newton import Answer, OneStepGame
from dfp.learning.backward.orders import Orders
from dfp.learning.backward.slopes import Points
from dfp.learning.crowd.slopes import CrowdSlopes

MOVER = np.zeros(1, int)


@dataclass
class CrowdStep:
    """The game at a step's ``points``, with the costate ``later``. Controls are ``[P, k]``.

    Attributes:
        play: The rivals' policy.
        unit: ``[k]``, the size of a meaningful change in a control.
    """

    slopes: CrowdSlopes
    team: Delegation
    orders: Orders
    index: int
    later: Arrays
    points: Points
    play: Arrays
    unit: Array

    def at(self, own: Array, points: Points | None = None, nudge: Array | None = None) -> Array:
        """`CrowdSlopes` at as many points as ``own`` has rows."""
        given = {"step": self.index, "later": self.later, "play": self.play}
        given["nudge"] = np.asarray(0 * self.unit if nudge is None else nudge, np.float32)
        given["reaction"] = np.float32(self.orders.reaction)
        own = self.within(own).astype(np.float32)
        return self.slopes(self.team, given, (points or self.points).first(len(own)), own)

    def within(self, own: Array) -> Array:
        return np.clip(own, *(side[0] for side in self.slopes.grid.limits))

    def _gradients(
        self, own: Array, points: Points | None = None, nudge: Array | None = None
    ) -> tuple[Array, Array]:
        """As `OneStepGame` takes them, in units."""
        found = self.at(own[:, 0] * self.unit, points, nudge)
        return found[:, None, : len(self.unit)] * self.unit, found[None]

    def _game(self) -> OneStepGame:
        calm = self.points if self.orders.noises.controlled else self.points.calm()
        low, high = (side[:1] / self.unit for side in self.slopes.grid.limits)
        return OneStepGame(
            self._gradients, lambda own, seen: self._gradients(own, calm)[0], low, high, False
        )

    def answer(self, guess: Array, tolerance: float) -> Answer:
        """Her best response, in units. It raises `Unsolved` if there is none."""
        game, start = self._game(), guess[:, None] / self.unit
        answer = game.linearise(start) if self.orders.cautious else game.solve(start, tolerance)

        def everyone(own: Array) -> Array:
            """For a message, which can do with rivals who play as she does."""
            return self.within(own * self.unit).repeat(self.slopes.grid.players, 1)

        verify(self.slopes.grid, self.index, MOVER, self.points, answer, everyone, start)
        return answer

    def coupling(self, own: Array) -> Array:
        """``[k, k]``: the typical slope of her best response in a move of all her rivals."""
        game, k = self._game(), len(self.unit)
        own = self.within(own[: max(64, self.slopes.chunk)])[:, None] / self.unit
        bend = curvature.measure(game.rough, own, game.low, game.high, np.ones(1), False)
        probe = curvature.PROBE * np.maximum(
            np.nanmedian(np.abs(own[:, 0]), 0), curvature.NEAR_ZERO
        )
        gradient, slope = self._gradients(own)[0], np.zeros((k, k))
        free = (own > game.low) & (own < game.high)
        for j, nudge in enumerate(np.diag(probe * self.unit)):
            change = self._gradients(own, nudge=nudge)[0] - gradient
            moves = np.where(free, -curvature.solve(bend.hessian, change) / probe[j], np.nan)
            slope[:, j] = np.ma.median(np.ma.masked_invalid(moves[:, 0]), axis=0).filled(0)
        return slope * (np.abs(slope).max() > curvature.NOT_FLAT)

    def echo(self, coupling: Array, hers: Array, theirs: Array) -> Array:
        """What to add to her best response, for the rivals' answers to each other and to her.

        ``hers`` and ``theirs`` are her step to a best response, and the mean of theirs. Without
        it, copying would overshoot for ever in a game such as Cournot's.
        """
        rivals, eye = self.slopes.grid.players - 1, np.eye(len(coupling))
        left, values, right = np.linalg.svd((eye - coupling) @ (eye + coupling / rivals))
        inverse = (right.T / np.maximum(values, curvature.SINGULAR)) @ left.T
        moves = (theirs + hers / self.unit @ coupling.T * self.unit / rivals) / self.unit
        return np.nan_to_num(moves @ (coupling @ inverse).T * self.unit).astype(np.float32)

    def distance(self, new: Array, old: Array, usable: Array) -> float:
        """Between two sets of her controls, relative to their size."""
        new, old = self.within(new[usable]), self.within(old[usable])
        size = np.maximum(rms(new, 0), curvature.NEAR_ZERO * self.unit)
        return float((rms(new - old, 0) / size).max())
