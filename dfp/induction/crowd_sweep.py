"""A sweep for like players, whose answers feed on each other within one step.

Let r_i be the step to player i's best response, and C the slope of that in the rivals' mean
control. The steps d that lead to the stage game's equilibrium solve::

    d_i = r_i + C (mean over j other than i of d_j)

Without the second term, copying one player's answer overshoots N-fold when firms compete in
quantities.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array, rms
from dfp.induction.functions import (
    Controls,
    FitSettings,
    Quality,
    StageSolution,
)
from dfp.induction.projection import Goal
from dfp.induction.stage_game import StageGame
from dfp.induction.sweep import Sweep


class CrowdSweep(Sweep):
    # The most times that a crowd copies player 0 at one step. The next sweep goes on from there.
    rounds = 8
    # The points behind the median slope. It only steers the next round, so a rough one will do.
    coupling_points = 32

    def solve(
        self,
        game: StageGame,
        settings: FitSettings,
        old: Controls,
        after: Controls | None,
        last: Array,
        guess: Array,
    ) -> tuple[StageSolution, Controls, Quality]:
        """Player 0 answers the rest and all copy her, until that changes nothing."""
        if self.weight == np.inf:
            return super().solve(game, settings, old, after, last, guess)
        controls = old
        play = last
        previous = np.inf
        for _ in range(self.rounds):
            answer = self._answer(game, play, play, last)
            coupling = self._coupling(game, answer)
            target = answer.raw
            if np.abs(coupling).max() >= self.tolerance:
                target = target + self._mean_field_step(game, settings, answer, controls, coupling)
            controls, quality = self.fits.fit_controls(
                settings, target, answer.solved, controls, after
            )
            before = play
            play = controls(game.x)
            change = float(rms((play - before)[answer.solved] / self.units))
            left = change * min(1, np.abs(coupling).max())
            if left <= max(self.tolerance, quality.misfit / 3) or change > previous:
                break
            previous = change
        play[:, game.columns] = np.clip(target, *game.limits)
        return replace(answer, play=play), controls, quality

    def _gradients(self, game: StageGame, answer: StageSolution) -> Array:
        """The rivals have moved since she answered them."""
        return game.gradients(np.arange(len(game.x)), answer.play)[0]

    def _coupling(self, game: StageGame, answer: StageSolution) -> Array:
        """``[k, k]``: the typical slope of her best response in a move of all her rivals."""
        size = len(game.columns)
        rows = np.flatnonzero(answer.solved)[: self.coupling_points]
        play = answer.play[rows]
        shift = game.model.precision ** (1 / 3) * game.units[:size]
        gradients, *point = game.gradients(rows, play, own=True)
        changes = np.zeros((len(rows), size, size))
        for j in range(size):
            moved = play.copy()
            moved[:, size + j :: size] += shift[j]
            change = game.slopes(game.gradients(rows, moved, own=True)[0] - gradients)
            changes[..., j] = np.nan_to_num(change) / shift[j]
        own = game.jacobian(rows, play, *point) * (1 + self.weight)
        return -np.median(np.linalg.pinv(own) @ changes, 0)

    def _mean_field_step(
        self,
        game: StageGame,
        settings: FitSettings,
        answer: StageSolution,
        controls: Controls,
        coupling: Array,
    ) -> Array:
        """What the rivals' own moves will add to her best response, to first order."""
        size = len(game.columns)
        present = controls.raw(game.x)
        hers = answer.raw - present[:, :size]
        lines = replace(settings, goal=Goal(0.0, 0))
        steps = self.fits.fit_controls(lines, hers, answer.solved, controls, None)[0].raw(game.x)
        low, high = game.model.limits(game.step, game.x)
        moving = np.clip(present + steps, low, high) != controls(game.x)
        free = (moving | ((present > low) & (present < high))).reshape(len(hers), -1, size)
        felt = free.mean((0, 1))[:, None] * coupling
        eye = np.eye(size)
        theirs = (free * steps.reshape(free.shape))[:, 1:].mean(1)
        inverse = np.linalg.pinv((eye - felt) @ (eye + felt / (game.model.players - 1)))
        return (theirs + hers @ felt.T / (game.model.players - 1)) @ (coupling @ inverse).T
