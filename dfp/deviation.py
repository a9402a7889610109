"""`nash_gap`: checks a profile, and sets up the best responses to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfp import checks
from dfp.analysis.crowd_gap import crowd_gap
from dfp.analysis.feedback_gap import feedback_gap
from dfp.analysis.gap import bound_gap, exact_gap, negligible_gap, unknown_gap
from dfp.analysis.relaxation import FixedRivals, ReactingRivals
from dfp.arrays import Array, section
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.errors import DivergenceError
from dfp.information.closed_loop import ClosedLoop
from dfp.information.open_loop import OpenLoop
from dfp.learning.backward.method import Backward
from dfp.plan import Plan
from dfp.play.checkpoint import Checkpoint
from dfp.play.combinations import beyond_direct
from dfp.play.probe import probe
from dfp.play.run import STAGE_LIMIT
from dfp.policies.history import History
from dfp.policies.policy import Profile
from dfp.policies.simulation import Trajectories, replay
from dfp.problem.base import BaseGame, check_game, function
from dfp.problem.delegates import MOST
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play, Training
from dfp.response import response_gap


@computing()
def nash_gap(
    game: BaseGame,
    policy: Callable[..., Any],
    steps: int,
    *,
    seed: int = 0,
    training: Training = Training(),
) -> pd.DataFrame:
    """Bound what each player gains by deviating from an open-loop profile.

    The lower bound is the gain of a freshly learned best response. The upper bound lets her see
    the future and charges a penalty for it (information relaxation). Both use fresh paths.

    Args:
        game: The game.
        policy: Maps noise ``[P, steps, N + 1, m]`` to controls ``[P, steps, N, k]``, as NumPy
            arrays. It is refused if a control depends on its own step's noise, or later noise.
            If the initial state is random, it may take that as a second argument.
        steps: The number of Euler steps.
        seed: Fixes the paths.
        training: How the best responses are learned, by the direct method's ``"fast"`` preset.

    Returns:
        A row per player, in units of cost: ``lower``, ``upper``, and their standard errors
        ``lower_se`` and ``upper_se``. ``attrs["assumes"]`` says when the upper bound holds,
        and ``attrs["resolution"]`` lists the least gain that each row can tell from zero.
    """
    check_game(game)
    play, crowd = Play(initial=function("policy", policy)), game.players > MOST
    if feature := beyond_direct(game):
        raise ValueError(
            "`game` must be one that the direct method can serve, since that learns the responses "
            f"to `policy`. Received one with {feature}. Use `Solution.nash_gap()`."
        )
    return _open_loop_gap(Plan.checked(game, steps, play, training, _fresh(seed), crowd), Cluster())


def _open_loop_gap(plan: Plan, cluster: Cluster) -> pd.DataFrame:
    """Of the plan's initial belief."""
    training, policy = plan.training, plan.play.initial
    checks.choice("training.preset", training.preset, ("fast",))
    checks.choice("training.method", training.method, ("auto", "direct"))
    plan.direct().require_paths()
    _refuse_foresight(OpenLoop(plan.grid, policy))
    probe(plan.information, plan.play)
    if not plan.grid.shared:
        return bound_gap(plan.direct(), plan.play, cluster, FixedRivals)

    def play(noise: Array) -> Trajectories:
        return replay(plan.grid, noise, plan.information.initial_play(noise))

    return crowd_gap(plan.information, play, cluster, plan.seed, training.jit)


def solution_gap(plan: Plan, profile: Profile, saved: Checkpoint, cluster: Cluster) -> pd.DataFrame:
    """The Nash gap of the profile that a run of ``plan`` gave."""
    if saved.method == "backward" and beyond_direct(plan.grid.game):
        return response_gap(plan, saved, cluster, _fresh(plan.seed))
    if saved.method == "newton":
        own = replace(plan, seed=_fresh(plan.seed), weights=None, warm=None)
        newton: Any = own.solver("newton", cluster)
        if plan.weights:
            state = newton.start(profile)
        else:
            state = newton.unpack(saved.weights, section("solver", saved.state))
        gains, found = newton.deviation(state, STAGE_LIMIT)
        return exact_gap(gains, found, newton.model.resolution * np.abs(state.costs))
    try:
        if plan.grid.shared and plan.grid.players > MOST:
            return _shared_gap(plan, profile, cluster)
        return _separate_gap(plan, profile, saved, cluster)
    except DivergenceError as error:  # the solver made those paths up, so the game is not at fault
        return unknown_gap(plan.grid.players, str(error).partition(", on a path")[0])


def _shared_gap(plan: Plan, profile: Profile, cluster: Cluster) -> pd.DataFrame:
    reactive, seed = plan.information.reactive, _fresh(plan.seed)
    information = ClosedLoop(plan.grid, profile.feedback) if reactive else OpenLoop(plan.grid)
    return crowd_gap(information, profile.simulate, cluster, seed, plan.training.jit)


def _separate_gap(
    plan: Plan, profile: Profile, saved: Checkpoint, cluster: Cluster
) -> pd.DataFrame:
    grid = plan.grid
    training = Training(
        method="direct", memory_limit=plan.training.memory_limit, jit=plan.training.jit
    )
    # Subnets give the tighter bounds, but on a fine grid only a recurrent cell may fit.
    if not replace(plan, training=training).fits:
        training = replace(training, network=plan.training.network)
    if plan.information.reactive:
        play = Play(information="closed-loop", initial=profile.feedback)
        training = replace(training, method=saved.method)
    else:
        play = Play(initial=profile.open_loop)
    rival = Plan.checked(grid.game, grid.steps, play, training, _fresh(plan.seed), may_share=False)
    if plan.information.reactive and saved.method == "backward":
        backward = Backward(rival.task(cluster))
        return feedback_gap(backward, profile, cluster, rival.seed, training.jit)
    if plan.information.reactive:
        return bound_gap(rival.direct(), play, cluster, partial(ReactingRivals.of, profile=profile))
    linear = _is_converged_line(profile, saved) and rival.policy.linear_path
    table = negligible_gap(rival.direct(), play, cluster, saved) if linear else None
    return _open_loop_gap(rival, cluster) if table is None else table


def _is_converged_line(profile: Profile, saved: Checkpoint) -> bool:
    """Whether the answer converged as a linear function of the noise."""
    policy = profile.policy
    linear = isinstance(policy, History) and not policy.has_hidden(saved.weights)
    return linear and saved.result is not None and saved.result.status == "converged"


def _fresh(seed: int) -> int:
    """A seed whose paths no `solve` with ``seed`` has seen."""
    return int(generator(checks.integer("seed", seed, 0), Stream.GAP).integers(2**62))


def _refuse_foresight(information: OpenLoop) -> None:
    checks.signature("policy", information.initial, information.arguments)
    grid, rng, paths = information.grid, generator(0, Stream.GAP), 64
    noise = grid.noise(rng, paths)
    controls = information.ask("policy", noise)
    tolerance = 1e-5 * np.abs(controls).max((0, 1))
    if (np.abs(controls - np.clip(controls, *grid.limits)) > tolerance).any():
        raise ValueError("`policy` must keep within the game's bounds, but some controls do not.")
    for step in range(grid.steps):
        changed, later = noise.copy(), np.s_[:, step:, : grid.step_noises]
        changed[later] = grid.noise(rng, paths)[later]
        again = information.ask("policy", changed)
        if (np.abs(again - controls)[:, : step + 1] > tolerance).any():
            raise ValueError(
                f"`policy` looks at future noise (or is random): its controls up to step {step} "
                f"changed with noise[:, {step}:]. The control at step k may use only noise[:, :k]."
            )
