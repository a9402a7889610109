"""`nash_gap`: checks a profile, and sets up the best responses to it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfp import checks
from dfp.analysis.gap import bound_gap, unknown_gap
from dfp.analysis.relaxation import FixedRivals, ReactingRivals
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.errors import DivergenceError
from dfp.information.open_loop import OpenLoop
from dfp.plan import Plan
from dfp.play.probe import probe
from dfp.policies.policy import Profile
from dfp.problem.base import BaseGame, function
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play, Training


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
    return _open_loop_gap(game, function("policy", policy), steps, seed, training, Cluster())


def _open_loop_gap(
    game: BaseGame, policy: Any, steps: int, seed: int, training: Training, cluster: Cluster
) -> pd.DataFrame:
    plan = Plan.checked(game, steps, Play(initial=policy), training, _fresh(seed))
    checks.choice("training.preset", training.preset, ("fast",))
    checks.choice("training.method", training.method, ("auto", "direct"))
    _refuse_foresight(OpenLoop(plan.grid, policy))
    probe(plan.information, plan.play)
    return bound_gap(plan.direct(), plan.play, cluster, FixedRivals)


def solution_gap(plan: Plan, profile: Profile, method: str, cluster: Cluster) -> pd.DataFrame:
    """The Nash gap of the profile that a run of ``plan`` gave by ``method``."""
    grid = plan.grid
    training = Training(memory_limit=plan.training.memory_limit, jit=plan.training.jit)
    # Subnets give the tighter bounds, but on a fine grid only a recurrent cell may fit.
    if not replace(plan, training=training).fits:
        training = replace(training, network=plan.training.network)

    try:
        if not plan.information.reactive:
            return _open_loop_gap(
                grid.game, profile.open_loop, grid.steps, plan.seed, training, cluster
            )
        play = Play(information="closed-loop", initial=profile.feedback)
        training = replace(training, method=method)
        rival = Plan.checked(grid.game, grid.steps, play, training, _fresh(plan.seed))
        return bound_gap(
            rival.learners()[0], play, cluster, partial(ReactingRivals, profile=profile)
        )
    except DivergenceError as error:  # the solver made those paths up, so the game is not at fault
        return unknown_gap(grid.players, str(error).partition(", on a path")[0])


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
