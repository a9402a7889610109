"""How the answers of like players feed on each other within one step.

Let r_i be the step to player i's best response, and C the slope of that in the rivals' mean
control. The steps d that lead to the stage game's equilibrium solve::

    d_i = r_i + C (mean over j other than i of d_j)

Without the second term, copying one player's answer overshoots N-fold when firms compete in
quantities.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.learning.backward.functions import (
    Controls,
    FitSettings,
    Representation,
    StageSolution,
)
from dfp.learning.backward.projection import Goal
from dfp.learning.backward.stage_game import StageGame

COUPLING_POINTS = 32
"""The points behind the median slope. It only steers the next round, so a rough one will do."""


def coupling_of(game: StageGame, answer: StageSolution, weight: float) -> Array:
    """``[k, k]``: the typical slope of her best response in a move of all her rivals."""
    model, size = game.model, len(game.columns)
    rows = np.flatnonzero(answer.solved)[:COUPLING_POINTS]
    play, shift = answer.play[rows], model.precision ** (1 / 3) * game.units[:size]
    gradients, *point = game.gradients(rows, play, own=True)
    changes = np.zeros((len(rows), size, size))
    for j in range(size):
        moved = play.copy()
        moved[:, size + j :: size] += shift[j]
        change = game.slopes(game.gradients(rows, moved, own=True)[0] - gradients)
        changes[..., j] = np.nan_to_num(change) / shift[j]
    own = game.jacobian(rows, play, *point) * (1 + weight)
    return -np.median(np.linalg.pinv(own) @ changes, 0)


def mean_field_step(
    fits: Representation,
    game: StageGame,
    settings: FitSettings,
    answer: StageSolution,
    controls: Controls,
    coupling: Array,
) -> Array:
    """What the rivals' own moves will add to her best response, to first order."""
    model, size = game.model, len(game.columns)
    present = controls.raw(game.x)
    hers, lines = answer.raw - present[:, :size], replace(settings, goal=Goal(0.0, 0))
    steps = fits.fit_controls(lines, hers, answer.solved, controls, None)[0].raw(game.x)
    low, high = model.limits(game.step, game.x)
    moving = np.clip(present + steps, low, high) != controls(game.x)
    free = (moving | ((present > low) & (present < high))).reshape(len(hers), -1, size)
    felt, eye = free.mean((0, 1))[:, None] * coupling, np.eye(size)
    theirs = (free * steps.reshape(free.shape))[:, 1:].mean(1)
    inverse = np.linalg.pinv((eye - felt) @ (eye + felt / (model.players - 1)))
    return (theirs + hers @ felt.T / (model.players - 1)) @ (coupling @ inverse).T
