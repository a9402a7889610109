"""One step of a crowd's sweep. Player 0 answers the rest, and all copy her, until that rests."""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.devices.team import Delegation
from dfp.learning.backward import curvature
from dfp.learning.backward.failure import verify
from dfp.learning.backward.fits import robust_weights
from dfp.learning.backward.newton import Answer, OneStepGame
from dfp.learning.backward.orders import Orders
from dfp.learning.backward.slopes import Points
from dfp.learning.backward.step_fit import relevance
from dfp.learning.crowd.fits import Fitter
from dfp.learning.crowd.slopes import CrowdSlopes

MOVER = np.zeros(1, int)
ROUNDS = 8
"""The most times that all copy her at one step. The next sweep goes on from where they end."""
GAINING = 0.9
"""After a round that keeps more than this share of the last one's change, moves are halved."""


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
        hessian = curvature.measure(game.rough, own, game.low, game.high, np.ones(1), False).hessian
        probe = curvature.probe(np.nanmedian(own, 0), game.low, game.high)[0]
        gradient, slope = self._gradients(own)[0], np.zeros((k, k))
        for j in np.flatnonzero(probe):
            change = self._gradients(own, nudge=np.diag(probe * self.unit)[j])[0] - gradient
            moves = np.ma.masked_invalid(-curvature.solve(hessian, change)[:, 0] / probe[j])
            slope[:, j] = np.ma.median(moves, axis=0).filled(0)
        return slope * (np.abs(slope).max() > curvature.NOT_FLAT)

    def echo(self, coupling: Array, best: Arrays) -> Array:
        """What the rivals' answers to each other and to her add to her ``best`` response.

        Without it, copying would overshoot for ever where controls compete, as in a market.
        """
        hers, theirs, free = self.slopes.steps(self.team, best, self.play, self.points.states)
        rivals, eye = self.slopes.grid.players - 1, np.eye(len(coupling))
        felt = np.nanmean(free, 0)[:, None] * coupling
        left, values, right = np.linalg.svd((eye - felt) @ (eye + felt / rivals))
        inverse = (right.T / np.maximum(values, curvature.SINGULAR)) @ left.T
        moves = theirs / self.unit + hers / self.unit @ felt.T / rivals
        return np.nan_to_num(moves @ (coupling @ inverse).T * self.unit).astype(np.float32)

    def control(self) -> Array:
        """What the rivals' policy would have her play."""
        return self.slopes.control(self.team, self.play, self.points.states)

    def targets(self, answer: Answer) -> tuple[Array, Array]:
        """Her unclipped best response, and each point's weight ``[1, P]`` in a fit."""
        raw = answer.raw[:, 0] * self.unit
        return raw, robust_weights(raw[None], answer.rested[None])

    def near(self, raw: Array, mass: Array) -> Array:
        """Those weights, lowered far past a bound."""
        return mass * relevance(self.slopes.grid, MOVER, raw[None], self.unit[None])

    def settle(
        self, answer: Answer, hers: Array, fit: Fitter, pool: Arrays, tolerance: float
    ) -> tuple[Answer, Array, float]:
        """Bring `play` to rest, from her first ``answer``. So far it would have her play ``hers``.

        Returns her last answer, the controls that were fitted, and the fit's mean square miss.
        """
        coupling, share, last = self.coupling(hers), 1.0, np.inf
        for turn in range(ROUNDS):
            answer = self.answer(hers, tolerance) if turn else answer
            raw, mass = self.targets(answer)
            if coupling.any():
                raw += self.echo(coupling, fit(raw, self.near(raw, mass))[0] | pool)
            raw = hers + share * (raw - hers)
            weights, miss = fit(raw, self.near(raw, mass))
            self.play, before = weights | pool, self.within(hers[answer.rested])
            after = self.within((hers := self.control())[answer.rested])
            size = np.maximum(rms(after, 0), curvature.NEAR_ZERO * self.unit)
            change = float((rms(after - before, 0) / size).max()) / share
            if self.orders.cautious or change <= tolerance:
                break
            share, last = share / (1 + (change > GAINING * last)), change
        return answer, raw, miss
