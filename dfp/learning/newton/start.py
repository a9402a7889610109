"""The path from which Newton's method starts."""

import numpy as np

from dfp.arrays import Array
from dfp.information.information import Information
from dfp.learning.newton.paths import Path, Rollouts
from dfp.learning.newton.riccati import LinearGame
from dfp.model.domain import Domain
from dfp.model.model import Model
from dfp.policies.diagnosis import diagnose
from dfp.problem.guesses import constant_guesses

RUNAWAY = 1e3
"""A path on which the state grows by this factor is taken to run away, and is of no use to
linearise about."""


def first_path(model: Model, information: Information, jit: bool) -> tuple[Rollouts, Path]:
    """That of the initial belief or, if it leaves the domain, of the first constant that does not.

    On an unstable plant all of those run away. Then play starts from the feedback of the game
    linearised about x0.
    """
    grid, noise = model.grid, np.zeros((1, model.steps, model.grid.step_noises), np.float32)
    bounds = model.bounds
    given = grid.user_controls(information.initial_play(noise)).reshape(model.steps, -1)
    constants = constant_guesses(model.game)[:, None].repeat(model.steps, 1)
    plans = np.clip(np.concatenate([given[None], constants]), *bounds)
    usable = model.admissible(plans[:, 0])
    plans = plans[usable] if usable.any() else plans
    rollouts = Rollouts(model, Domain.of(model, plans[0, 0]), jit)
    finite = np.isfinite(rollouts.costs(plans.swapaxes(0, 1))).all(1)
    plan, rest = plans[finite.argmax()], np.tile(model.x0, (model.steps + 1, 1))
    gains = np.zeros((model.steps, model.controls, model.states))
    path = rollouts.track(plan, rest, gains, bounds)
    if finite.any() and np.abs(path.states).max() <= RUNAWAY * np.abs(path.states[:2]).max():
        return rollouts, path
    steadied = _steadied(rollouts, Path(rest, plan, path.costs, gains), bounds)
    if steadied is not None or finite.any():
        return rollouts, steadied or path
    play = grid.by_owner(plan.reshape(model.steps, 1, *model.game.control_shape))
    raise diagnose(grid, "In stage 1", 0, noise, lambda step, _: play[step])


def _steadied(rollouts: Rollouts, rest: Path, bounds: Array) -> Path | None:
    model = rollouts.model
    means = model.split(model.step.value(model.times, np.hstack([rest.states[1:], rest.controls])))
    with np.errstate(all="ignore"):
        game = LinearGame(model, rest, bounds, means[0] - model.x0)
        try:
            step = game.solve(np.full(model.controls, np.finfo(float).tiny), rest.controls)
        except np.linalg.LinAlgError:
            return None
    path = rollouts.track(
        rest.controls + step.controls, rest.states + step.states, step.gains, bounds
    )
    return path if np.isfinite(path.costs).all() else None
