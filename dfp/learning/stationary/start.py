"""Where the iteration starts: the last step of a finite game."""

import numpy as np

from dfp.learning.backward.functions import Controls, Costates
from dfp.learning.backward.moves import LOST, SweepRunner
from dfp.learning.backward.sweep import Unsolved
from dfp.learning.stationary.backup import Backup, Iterate
from dfp.learning.stationary.window import Window
from dfp.problem.guesses import constant_guesses


def first_window(runner: SweepRunner) -> Window:
    """A short one, since a first guess says little about where play will go."""
    model, guesses = runner.model, constant_guesses(runner.model.game)
    controls = runner.fits.constant(guesses[model.admissible(guesses).argmax()])
    return Window.of(runner, controls, model.x0[None], span=1)


def first_costates(backup: Backup, guess: Controls) -> Costates:
    """Those of no terminal cost, if the last step then has an equilibrium.

    It has none if a player would take without limit, as a saver does. The terminal cost is then
    one under which the ``guess`` is optimal at x0: linear, but logarithmic in a stock that must not
    run out. Its effect fades as the finite games grow longer.
    """
    model, movers, x = backup.sweep.fits.model, backup.sweep.movers, backup.sample.states
    zero = backup.zero()
    try:
        if backup(Iterate(guess, zero))[0].solved.mean() > 1 - LOST:
            return zero
    except Unsolved:
        pass
    x0 = model.x0[None]
    jacobian = model.step.jacobian(0.0, np.c_[x0, guess(x0)], model.states + model.players)[0]
    slopes = np.zeros((len(movers), model.states))
    for row, player in enumerate(movers):
        hers = np.nan_to_num(jacobian[:, model.states :][:, model.owner == player])
        slopes[row] = np.linalg.lstsq(hers[: model.states].T, -hers[model.states + player])[0]
    stocks = slopes * backup.sweep.domain.signs < 0
    return backup.fitted(slopes * np.where(stocks, (x0 / x)[:, None], 1), None)[0]
