"""The policy from which the first sweep starts."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.errors import DivergenceError
from dfp.information.closed_loop import ClosedLoop
from dfp.information.information import Information
from dfp.learning.backward.functions import Controls, FitSettings, Representation
from dfp.learning.backward.projection import Goal
from dfp.learning.backward.rollout import Act, following, roll_out
from dfp.learning.backward.sample import POINTS, Sampler, widened
from dfp.learning.backward.separate import Separate, SeparateControls
from dfp.learning.newton.iteration import NewtonState, ProximalNewton
from dfp.learning.newton.start import first_path
from dfp.learning.proximal import OVERFLOW
from dfp.model.domain import Domain
from dfp.model.model import Model
from dfp.policies.diagnosis import diagnose
from dfp.policies.feedback import Feedback
from dfp.policies.fit import Fit
from dfp.policies.policy import Profile
from dfp.policies.simulation import Reaction
from dfp.problem.grid import Grid
from dfp.problem.guesses import constant_guesses

NEWTON_STAGES = 30
"""The most stages of Newton's method for a first guess. The hardest plans met take about 20."""
NEAR = 0.01
"""Its plan serves once its residual is below this. Noise will move play by more."""


def control_units(model: Model, sizes: Array) -> Array:
    """``[K]``, from the controls' ``sizes``. A zero takes the size of its owner's others."""
    if model.grid.shared:
        sizes = np.resize(sizes.reshape(model.players, -1).mean(0), len(sizes))
    largest = np.array([sizes[model.owner == player].max() for player in model.owner])
    span = np.where(model.high > model.low, model.high - model.low, np.inf)
    fallback = np.where(
        largest > model.resolution * sizes.max(), largest, sizes.max() or np.minimum(span, 1)
    )
    return np.where(sizes > model.precision ** (1 / 3) * fallback, sizes, fallback)


def first_domain(model: Model, information: Information) -> Domain:
    """With the edges around the first admissible guess."""
    given = model.clip(0, model.x0[None], _mean_plan(model, information)[:1])
    guesses = np.vstack([given, constant_guesses(model.game)])
    return Domain.of(model, guesses[model.admissible(guesses).argmax()])


def _mean_plan(model: Model, information: Information) -> Array:
    grid = information.grid
    controls = information.initial_play(grid.noise(np.random.default_rng(0), 16))
    plan = np.nan_to_num(grid.user_controls(controls)).mean(0, np.float64).reshape(grid.steps, -1)
    return np.clip(plan, model.low, model.high)


def acting(grid: Grid, react: Reaction) -> Act:
    """A policy of tensors, as one of flat arrays."""

    def act(step: int, x: Array) -> Array:
        play = react(step % grid.policy_steps, tf.constant(x, tf.float32))
        play = tf.broadcast_to(play, [len(x), *grid.play_shape[1:]])
        return grid.user_controls(play.numpy()).reshape(len(x), -1).astype(float)

    return act


def first_policy(
    fits: Representation,
    model: Model,
    domain: Domain,
    information: Information,
    earlier: Profile | None,
    own: bool,
    goal: Goal,
    rng: Callable[..., np.random.Generator],
) -> list[Controls]:
    """The first of these whose play keeps inside the domain, or else the one that does so best:
    the ``earlier`` policy, the initial belief, and some small constants.

    A policy that reads the state is fitted. Of any other, the mean plan is taken. If the solver
    may make its ``own`` guess, the equilibrium without noise comes before the initial belief.
    The paths are those of ``model``.
    """
    grid = model.grid
    noise = widened(model, rng(0), grid.thinned(POINTS) if model.random else 2)
    shape = grid.steps, model.controls

    def plan(controls: Array) -> list[Controls] | None:
        usable = model.admissible(model.clip(0, model.x0[None], controls[:1]))[0]
        steps = enumerate(np.resize(controls, shape))
        return [fits.constant(a, k % grid.policy_steps) for k, a in steps] if usable else None

    def imitation(source: Grid, react: Reaction) -> list[Controls] | None:
        return imitate(fits, model, domain, acting(source, react), noise, goal, rng)

    guesses: list[Callable[[], list[Controls] | None]] = []
    if earlier and isinstance(earlier.policy, Feedback):
        guesses.append(partial(imitation, earlier.grid, earlier.react))
    elif earlier:
        played = earlier.grid.user_controls(earlier.controls(noise)).mean(0, np.float64)
        guesses.append(partial(plan, played.reshape(-1, model.controls)))
    if isinstance(information, ClosedLoop) and callable(information.initial):
        guesses.append(partial(imitation, information.grid, information.initial_reaction))
    elif own and isinstance(fits, Separate) and not (model.controlled or model.game.moving_bounds):
        guesses.append(partial(_without_noise, model, information, rng(3)))
    guesses.append(partial(plan, _mean_plan(model, information)))
    guesses += [partial(plan, a[None]) for a in constant_guesses(model.game)]
    return best_guess(model, domain, information, guesses, noise)


def best_guess(
    model: Model,
    domain: Domain,
    information: Information,
    guesses: Sequence[Callable[[], list[Controls] | None]],
    noise: Array,
) -> list[Controls]:
    """The first policy whose play keeps inside the domain, or else the one that does so best."""
    best, most = None, 0.0
    for guess in guesses:
        if policy := guess():
            played = roll_out(model, domain, following(policy), noise)
            clear = played.inside & (played.states * domain.signs >= 0).all((0, 2))
            # An unstable plant overflows under any constant, and its sample then stays behind.
            share = (clear.mean() + played.inside.mean() + np.isinf(played.states).any()) / 2
            if share >= 1:
                return policy
            best, most = (policy, share) if share > most else (best, most)
    if best is None:
        grid = information.grid
        noise = noise if grid is model.grid else grid.fixed_noise(0)
        play = np.array(information.initial_play(noise))
        raise diagnose(grid, "In stage 1", 0, noise, lambda step, _: play[:, step])
    return best


def _without_noise(
    model: Model, information: Information, rng: np.random.Generator
) -> list[Controls] | None:
    """Newton's open-loop plan from the mean start, with its feedback, if it comes near to one."""
    try:
        rollouts, path = first_path(model, information, jit=False)
    except DivergenceError:
        return None
    newton, state = ProximalNewton(rollouts, model.bounds), NewtonState.at(model, path)
    for _ in range(NEWTON_STAGES):
        state = newton.advance(state, rng)
        if state.settled or state.residual < NEAR or not np.abs(state.costs).max() < OVERFLOW:
            break
    if not state.residual < NEAR:
        return None
    policy: list[Controls] = []
    for x, a, gains in zip(state.path.states, state.path.controls, state.path.gains, strict=False):
        parts = map(model.game.own_controls, range(model.players))
        lines = (replace(Fit.constant(len(x), a[p]), centre=x, linear=gains[p].T) for p in parts)
        policy.append(SeparateControls(model, tuple(lines), len(policy)))
    return policy


def imitate(
    fits: Representation,
    model: Model,
    domain: Domain,
    act: Act,
    noise: Array,
    goal: Goal,
    rng: Callable[..., np.random.Generator],
) -> list[Controls] | None:
    """Fits of ``act`` around its own play, on the paths of ``model``."""
    played = roll_out(model, domain, act, noise)
    if not played.inside.any():
        return None
    units = control_units(model, np.sqrt(np.square(played.controls[:, played.inside]).mean((0, 1))))
    sampler = Sampler(
        model, domain, act, units, 2 * POINTS + 16 * (not model.grid.shared) * model.states, rng(1)
    )
    columns, policy = np.isin(model.owner, fits.movers), list[Controls]()
    for step in range(model.grid.policy_steps):
        sample = sampler.pooled(True) if model.game.stationary else sampler.draw(step, True)
        settings = FitSettings(
            sample, fits.movers, goal, domain, units, 0 * fits.movers, partial(rng, 2, step), step
        )
        raw, blank = act(step, sample.states)[:, columns], fits.constant(0 * units)
        usable = np.asarray(np.isfinite(raw).all(1))
        policy.append(
            fits.fit_controls(settings, raw, usable, blank, policy[-1] if policy else None)[0]
        )
    return policy * (model.steps // len(policy))
