"""The policy from which the first sweep starts."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dfp.arrays import Array, rms
from dfp.core.diagnosis import diagnose
from dfp.core.domain import Domain
from dfp.core.double_rollout import following, roll_out
from dfp.core.model import Model
from dfp.core.rollout import Act, on_arrays
from dfp.induction.functions import Controls, FitSettings
from dfp.induction.projection import Goal
from dfp.induction.runner import SweepRunner
from dfp.induction.sample import Sampler, widened
from dfp.induction.separate import SeparateControls, SeparateFits
from dfp.information.information import Information
from dfp.policies.fit import Fit
from dfp.policies.policy import Policy
from dfp.problem.guesses import constant_guesses
from dfp.solvers.newton.start import rough_plan
from dfp.task import Task


def first_domain(model: Model, information: Information) -> Domain:
    """With the edges around the first admissible guess."""
    believed = model.clip(0, model.x0[None], _mean_plan(model, information)[:1])
    guesses = np.vstack([believed, constant_guesses(model.game)])
    return Domain.of(model, guesses[model.admissible(guesses).argmax()])


def _mean_plan(model: Model, information: Information) -> Array:
    controls = information.initial_play(information.grid.noise(np.random.default_rng(0), 16))
    return np.clip(np.nan_to_num(controls).mean(1, np.float64), model.low, model.high)


def first_policy(runner: SweepRunner, earlier: Policy | None, own: bool) -> list[Controls]:
    """The first of these whose play keeps inside the domain, or else the one that does so best:
    the ``earlier`` policy, the initial belief, and some small constants.

    A policy that reads the state is fitted. Of any other, the mean plan is taken. If the solver
    may make its ``own`` guess, the equilibrium without noise comes before the initial belief.
    """
    model = runner.model
    information = runner.task.information
    rng = partial(runner.rng, 0)
    noise = widened(
        model,
        rng(0),
        model.grid.thinned(Sampler.base_points) if model.random else 2,
        Sampler.widest,
    )
    imitation = partial(imitate, runner, noise=noise, tolerance=runner.aim, rng=rng)

    def plan(controls: Array) -> list[Controls] | None:
        usable = model.admissible(model.clip(0, model.x0[None], controls[:1]))[0]
        steps = enumerate(np.resize(controls, (model.steps, model.controls)))
        return (
            [runner.fits.constant(a, model.grid.horizon.policy_step(k)) for k, a in steps]
            if usable
            else None
        )

    guesses: list[Callable[[], list[Controls] | None]] = []
    if earlier and earlier.reads_state:
        guesses.append(partial(imitation, earlier.act))
    elif earlier:
        guesses.append(partial(plan, earlier.controls(noise).mean(1, np.float64)))
    if information.initial_feedback:
        guesses.append(
            partial(imitation, on_arrays(information.grid, information.initial_feedback))
        )
    elif (
        own
        and isinstance(runner.fits, SeparateFits)
        and not (model.controlled or model.game.moving_bounds)
    ):
        guesses.append(partial(_without_noise, runner.task, rng(3)))
    guesses.append(partial(plan, _mean_plan(model, information)))
    guesses += [partial(plan, a[None]) for a in constant_guesses(model.game)]
    return _best_guess(model, runner.domain, information, guesses, noise)


def _best_guess(
    model: Model,
    domain: Domain,
    information: Information,
    guesses: Sequence[Callable[[], list[Controls] | None]],
    noise: Array,
) -> list[Controls]:
    """The first policy whose play keeps inside the domain, or else the one that does so best."""
    best = None
    most = 0.0
    for guess in guesses:
        if policy := guess():
            played = roll_out(model, domain, following(policy), noise)
            clear = played.inside & ((played.states - domain.origin) * domain.signs >= 0).all(
                (0, 2)
            )
            # An unstable plant overflows under any constant, and its sample then stays behind.
            share = (clear.mean() + played.inside.mean() + np.isinf(played.states).any()) / 2
            if share >= 1:
                return policy
            best, most = (policy, share) if share > most else (best, most)
    if best is None:
        grid = information.grid
        noise = noise if grid is model.grid else grid.fixed_noise(0)
        play = np.array(information.initial_play(noise))
        raise diagnose(grid, "In stage 1", 0, noise, lambda step, _: play[step])
    return best


def _without_noise(task: Task, rng: np.random.Generator) -> list[Controls] | None:
    """Newton's open-loop plan from the mean start, with its feedback, if it comes near to one."""
    if (found := rough_plan(task, rng)) is None:
        return None
    lines = (Fit.line(x, a, gains) for x, a, gains in zip(*found, strict=False))
    return [SeparateControls.of(task.model, line, step) for step, line in enumerate(lines)]


def imitate(
    runner: SweepRunner,
    act: Act,
    noise: Array,
    tolerance: float,
    rng: Callable[..., np.random.Generator],
) -> list[Controls] | None:
    """Fits of ``act`` around its own play, on the paths of the ``runner``."""
    fits = runner.fits
    model = runner.model
    played = roll_out(model, runner.domain, act, noise)
    if not played.inside.any():
        return None
    units = runner.control_units(rms(played.controls[:, played.inside], (0, 1)))
    sampler = runner.samplers(model, runner.domain, act, units, runner.imitation_points, rng(1))
    columns = np.isin(model.owner, fits.movers)
    policy: list[Controls] = []
    for step in range(model.grid.policy_steps):
        sample = sampler.draw(step, probed=True)
        settings = FitSettings(
            sample,
            fits.movers,
            Goal(tolerance, runner.most_neurons),
            runner.domain,
            units,
            costs=0 * fits.movers,
            rng=partial(rng, 2, step),
            step=step,
        )
        raw = act(step, sample.states)[:, columns]
        blank = fits.constant(0 * units)
        usable = np.asarray(np.isfinite(raw).all(1))
        policy.append(
            fits.fit_controls(settings, raw, usable, blank, policy[-1] if policy else None)[0]
        )
    return policy * (model.steps // len(policy))
