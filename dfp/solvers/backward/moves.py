"""Sets up a sweep from a state, and tests the move that it proposes.

A move from the controls a to b is kept if play stays in the domain, and no player would rather go
back to her old controls against the rivals' new play::

    J_i(a_i, b_-i) >= J_i(b_i, b_-i) - sampling error

Otherwise the proximal weight rises, and the sweep is made again.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfp.core.double_rollout import deviations, following, real_gains
from dfp.core.paths import Paths
from dfp.induction.beliefs import mixed
from dfp.induction.functions import Controls
from dfp.induction.runner import SweepRunner
from dfp.induction.state import Failure, SweepState
from dfp.induction.sweep import Sweep, SweepResult, Unsolved
from dfp.solvers.proximal import Proximal


@dataclass(frozen=True)
class Move:
    """A sweep that was kept, with the ``weight`` that it took, or else one that changes nothing."""

    result: SweepResult | None
    played: Paths
    weight: float
    failure: int


def against(sweep: Sweep, policy: list[Controls]) -> list[Controls]:
    """The movers' part of the policy, against any fixed rivals."""
    if not sweep.rivals:
        return policy
    hers = np.isin(sweep.fits.model.owner, sweep.movers)
    return mixed(sweep.fits.model, [policy, sweep.rivals], np.array([hers, ~hers], float))


def tested_move(runner: SweepRunner, state: SweepState, sweep: Sweep) -> Move:
    """Sweep with ever more proximal weight, until no mover would rather go back."""
    before = against(sweep, state.policy)
    old = runner.play(before)
    sampler = runner.sampler(before, state.record, sweep)
    known = state.costates if sweep.rivals is None else []
    weight = state.record.weight
    failure = 0
    refusals = 0
    while weight < Proximal.largest:
        try:
            result = replace(sweep, weight=weight).run(sampler, state.policy, known)
            policy = against(sweep, result.policy)
            new = runner.play(policy)
            if runner.strays(new, old):
                failure = Failure.OUTSIDE
            elif regretted(runner, sweep, policy, new, old, result.quality.misfit):
                failure = Failure.REGRET
            else:
                return Move(result, new, weight, failure)
        except Unsolved as error:
            failure = Failure.OUTSIDE if error.outside else Failure.RESTLESS
        weight = Proximal.raised(weight, refusals)
        refusals = refusals + 1
    return Move(None, old, 0.0, failure)


def regretted(
    runner: SweepRunner, sweep: Sweep, policy: list[Controls], new: Paths, old: Paths, misfit: float
) -> bool:
    """Gains are skewed, most of all under rare jumps, so one of many players can seem to gain
    on a few paths. She must then gain again on the rest."""
    model = runner.model
    few = runner.regret_paths
    players = model.grid.grouping.examined_for(sweep.movers)
    moves = runner.distance(new, old, new.sizes(model.owner))[players]
    players = players[moves > np.clip(3 * misfit, runner.fit_noise, runner.near / 2)]
    act = following(policy) if sweep.reactive else None
    costs = new.cost_moments()[0]
    for rows in (slice(few), slice(few, None)):
        if len(players) and len(noise := runner.noise[rows]) >= min(few, len(runner.noise)):
            back = old.controls[:, None, rows]
            gains = deviations(
                model,
                runner.domain,
                act,
                played=new.on(rows),
                noise=noise,
                players=players,
                controls=back,
            )
            sure = real_gains(model, gains, costs[players], 3)
            players = players[sure > 0]
    return len(players) > 0
