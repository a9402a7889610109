"""Where the iteration starts: the last step of a finite game."""

import numpy as np

from dfp.core.model import Model
from dfp.induction.functions import Controls, Costates
from dfp.induction.runner import SweepRunner
from dfp.induction.separate import SeparateControls
from dfp.induction.stationary.backup import Backup, Iterate
from dfp.induction.stationary.window import Window
from dfp.induction.sweep import Unsolved
from dfp.policies.fit import Fit
from dfp.problem.guesses import constant_guesses


def first_window(runner: SweepRunner) -> Window:
    """A short one, since a first guess says little about where play will go."""
    guesses = constant_guesses(runner.model.game)
    controls = runner.fits.constant(guesses[runner.model.admissible(guesses).argmax()])
    return Window.of(runner, controls, runner.model.x0[None], span=1)


def steadying(model: Model, guess: Controls, steps: int) -> Controls:
    """A feedback for an unstable plant, so that the first sample lies where play comes to rest.

    It minimises the sum of the costs over some ``steps``, with the dynamics linear and the costs
    quadratic around x0 and the ``guess``. Negative curvature is mirrored.
    """
    size = model.states
    z = np.r_[model.x0, guess(model.x0[None])[0]]
    seed = model.seed(np.zeros((model.players, size)), np.arange(model.players)).sum(0)
    hessian, slopes = model.step.curvature(0.0, z, seed, np.eye(len(z)))
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    # These act on (1, dx, da).
    costs = np.pad(vectors * np.abs(values) @ vectors.T, (1, 0))
    motion = np.eye(1 + size, 1 + len(z))
    costs[0, 1:] = costs[1:, 0] = model.step.gradient(0.0, z, seed)
    motion[1:] = np.c_[model.step.value(0.0, z)[:size] - model.x0, slopes[:, :size].T]
    value = np.zeros((1 + size, 1 + size))
    known = 1 + size
    for _ in range(steps):
        total = costs + model.beta * motion.T @ value @ motion
        gains = -np.linalg.pinv(total[known:, known:], hermitian=True) @ total[known:, :known]
        value = total[:known, :known] + total[:known, known:] @ gains
        value = np.nan_to_num(value + value.T) / 2
    return SeparateControls.of(model, Fit.line(model.x0, z[size:] + gains[:, 0], gains[:, 1:]))


def first_costates(backup: Backup, guess: Controls) -> Costates:
    """Those of no terminal cost, if the last step then has an equilibrium.

    It has none if a player would take without limit, as a saver does. The terminal cost is then
    one under which the ``guess`` is optimal at x0: linear, but logarithmic in a stock that must not
    run out. Its effect fades as the finite games grow longer.
    """
    model = backup.sweep.fits.model
    movers = backup.sweep.movers
    x = backup.sample.states
    zero = backup.zero()
    try:
        if backup(Iterate(guess, zero))[0].solved.mean() > 1 - SweepRunner.lost:
            return zero
    except Unsolved:
        pass
    x0 = model.x0[None]
    jacobian = model.step.jacobian(0.0, np.c_[x0, guess(x0)], model.states + model.players)[0]
    slopes = np.zeros((len(movers), model.states))
    for row, player in enumerate(movers):
        hers = np.nan_to_num(jacobian[:, model.states :][:, model.owner == player])
        slopes[row] = np.linalg.lstsq(hers[: model.states].T, -hers[model.states + player])[0]
    domain = backup.sweep.domain
    stocks = slopes * domain.signs < 0
    shares = (x0 - domain.origin) / (x - domain.origin)
    return backup.fitted(slopes * np.where(stocks, shares[:, None], 1), None)[0]
