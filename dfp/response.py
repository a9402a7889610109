"""The Nash gap from best responses that are solved as one-player games.

It serves the games that the information relaxation does not cover.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import tensorflow as tf

from dfp.analysis.gap import LEAST_GAIN, response_table
from dfp.arrays import Array, Mean, Tensor
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.model.derived import OnePlayer
from dfp.plan import Plan
from dfp.play.checkpoint import Checkpoint
from dfp.policies.simulation import user_play
from dfp.problem.options import Play, Training
from dfp.tolerances import SAMPLE_PATHS


def response_gap(plan: Plan, saved: Checkpoint, cluster: Cluster, seed: int) -> pd.DataFrame:
    """Of the checkpoint's policy, which reads the state. In a crowd, only delegates deviate."""
    grid, rows = plan.grid, []
    assert saved.result is not None
    for player in grid.examined.tolist():
        size = abs(saved.result.costs[player])
        try:
            gain, error, limit = _gain(plan, saved, cluster, seed, player)
        except DivergenceError:
            gain, error, limit = 0.0, 0.0, np.inf
        rows.append((gain, error, limit**2 * size if limit < np.inf else limit, LEAST_GAIN * size))
    table = response_table(*np.transpose(rows)[:, np.searchsorted(grid.examined, grid.delegates)])
    table.attrs["examined"] = grid.examined.tolist()
    return table


def _gain(
    plan: Plan, saved: Checkpoint, cluster: Cluster, seed: int, player: int
) -> tuple[float, float, float]:
    """What her best response gains, the standard error of that, and the response's error limit."""
    model, grid, profile = plan.model, plan.grid, plan.profile(saved)
    columns, copies = np.flatnonzero(model.owner == player), 2 - plan.information.reactive

    def everyone(step: Tensor, x: Tensor) -> Tensor:
        return tf.reshape(user_play(grid, profile.react(step, x)), [-1, model.controls])

    def kept(t: Tensor, y: Tensor) -> Tensor:
        step = tf.cast(tf.round(t / grid.dt), tf.int32)
        return tf.gather(everyone(step, y[:, : model.states]), columns, axis=1)

    game = OnePlayer(model, columns, np.eye(model.players)[player], everyone, copies).game()
    training = Training(method="backward", memory_limit=plan.training.memory_limit, jit=False)
    play = Play(information="closed-loop", initial=kept)
    hers = Plan(replace(grid, game=game, shared=False), play, training, seed)
    run = hers.run(cluster.here(), Checkpoint({}))
    while run.verdict is None:
        run.play()
    answer, gain = Checkpoint({}, run.history, run.weights, run.state(), method=run.method), Mean()
    floor: Array | float = 0.0
    if game.stationary:
        before, after = plan.valuation(saved, cluster), hers.valuation(answer, cluster)
        starts = after.starts(SAMPLE_PATHS)
        gain.add(
            before.value(0, starts[:, : model.states])[:, player] - after.value(0, starts)[:, 0]
        )
        floor = np.hypot(before.floors[player], after.floors[0])
    else:
        noise = hers.grid.noise(np.random.default_rng(seed), 4 * SAMPLE_PATHS * model.random or 2)
        same = noise[..., : grid.step_noises + grid.drawn_size]
        gain.add(
            profile.simulate(same).costs[:, player]
            - hers.profile(answer).simulate(noise).costs[:, 0]
        )
    if not np.isfinite(gain.value):
        return 0.0, 0.0, np.inf
    return float(gain.value), float(np.hypot(gain.error, floor)), run.verdict.error_limit or np.inf
