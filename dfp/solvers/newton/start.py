"""The path from which Newton's method starts."""

import numpy as np

from dfp.arrays import Array
from dfp.core.diagnosis import diagnose
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.errors import DivergenceError, OutOfTime
from dfp.problem.guesses import constant_guesses
from dfp.solvers.newton.iteration import NewtonState, ProximalNewton
from dfp.solvers.newton.paths import Excuse, NominalPath, Rollouts
from dfp.solvers.newton.riccati import LinearGame
from dfp.solvers.proximal import Proximal
from dfp.task import Task


def first_path(
    model: Model, task: Task, jit: bool, excused: Excuse | None = None
) -> tuple[Rollouts, NominalPath]:
    """That of the initial belief or, if it leaves the domain or empties a stock, of the constant
    that costs the players least.

    On an unstable plant all of those run away. Then play starts from the feedback of the game
    linearised about x0.
    """
    noise = np.zeros((1, model.steps, model.grid.step_noises), np.float32)
    given = task.information.initial_play(noise)[:, 0]
    constants = constant_guesses(model.game)[:, None].repeat(model.steps, 1)
    plans = np.clip(np.concatenate([given[None], constants]), *model.bounds)
    usable = model.admissible(plans[:, 0])
    plans = plans[usable] if usable.any() else plans
    rollouts = Rollouts(model, Domain.of(model, plans[0, 0]), jit, task.deadline, excused)
    costs = rollouts.costs(plans.swapaxes(0, 1))
    finite = np.isfinite(costs).all(1)
    rest = np.tile(model.x0, (model.steps + 1, 1))
    gains = np.zeros((model.steps, model.controls, model.states))
    plan = plans[0]
    path = rollouts.track(plan, rest, gains, model.bounds)
    if finite.any() and not (usable[0] and finite[0] and _keeps_stocks(rollouts.domain, path)):
        ranks = costs[finite].argsort(0, stable=True).argsort(0)
        plan = plans[finite][ranks.max(1).argmin()]
        path = rollouts.track(plan, rest, gains, model.bounds)
    if finite.any() and np.abs(path.states).max() <= Paths.runaway * np.abs(path.states[:2]).max():
        return rollouts, path
    steadied = _steadied(rollouts, NominalPath(rest, plan, path.costs, gains), model.bounds)
    if steadied is not None or finite.any():
        return rollouts, steadied or path
    play = plan[:, None].astype(np.float32)
    raise diagnose(model.grid, "In stage 1", 0, noise, lambda step, _: play[step])


def _keeps_stocks(domain: Domain, path: NominalPath) -> bool:
    """Whether no state runs away towards an edge of the game's functions, in logarithms."""
    distances = (path.states[:-1] - domain.origin) * domain.running
    return bool((Paths.runaway * distances >= distances[0]).all())


def _steadied(rollouts: Rollouts, rest: NominalPath, bounds: Array) -> NominalPath | None:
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


def rough_plan(task: Task, rng: np.random.Generator) -> tuple[Array, Array, Array] | None:
    """The states, controls and gains of a path near an equilibrium without noise, if one is found.

    It serves as a sweep's first guess.
    """
    model = task.model
    try:
        rollouts, path = first_path(model, task, jit=False)
    except DivergenceError:
        return None
    newton = ProximalNewton(rollouts, model.bounds)
    state = NewtonState.at(model, path)
    for _ in range(newton.rough_stages):
        try:
            state = newton.advance(state, rng)
        except OutOfTime:
            break
        if (
            state.settled
            or state.residual < newton.rough
            or not np.abs(state.costs).max() < Proximal.overflow
        ):
            break
    return (
        (state.path.states, state.path.controls, state.path.gains)
        if state.residual < newton.rough
        else None
    )
