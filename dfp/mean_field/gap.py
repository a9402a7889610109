"""What an agent gains by a deviation: from a continuum, or from finitely many others."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from dfp.arrays import Arrays, Tensor, rms, section
from dfp.core.cpu import on_cpu
from dfp.core.rollout import simulate
from dfp.devices.cluster import Cluster
from dfp.information.closed_loop import ClosedLoop
from dfp.mean_field.held import HeldPopulation
from dfp.mean_field.particle_check import ParticleChecks
from dfp.mean_field.valuation import MeanFieldValuation
from dfp.policies.among import AmongParticles
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid
from dfp.verify.gap.crowd import crowd_gap
from dfp.verify.gap.quadratic import second_order_table
from dfp.verify.values.valuation import Valuation


def lone_agent(valuation: MeanFieldValuation, cluster: Cluster) -> Valuation:
    """The policy in one agent's own game, against the population that it gives."""
    task = valuation.task
    held = HeldPopulation(task.flow, task, valuation.certain_course, planner=False)
    return Valuation(held.task, Policy.fitted(held.task.grid, valuation.policy.arrays), {}, cluster)


def network_gap(
    valuation: MeanFieldValuation, solver_state: Arrays, cost: float, near: bool, seed: int
) -> pd.DataFrame:
    """To second order. That bounds the gain only for a policy that is ``near`` a best response."""
    checks = ParticleChecks(valuation.task, planner=False)
    critics = section("critic", solver_state)
    check = checks.of(valuation.policy.arrays, critics, np.random.default_rng(seed), budget=0)
    with on_cpu():
        gains, errors = check.gains(futures=2)
    table = second_order_table(gains.mean(keepdims=True), rms(errors)[None], np.array([cost]))
    if not near:
        table[["upper", "upper_se"]] = np.inf, np.nan
    return table


def finite_gap(
    valuation: MeanFieldValuation, players: int, cluster: Cluster, seed: int
) -> pd.DataFrame:
    """For one of so many ``players``, whose rivals react to the state by the policy."""
    task = valuation.task
    policy = valuation.policy
    if task.grid.game.moving_bounds:
        raise ValueError("`players` must be left out, since the game's `bounds` are a function.")
    grid = replace(Grid(task.game.finite(players), task.grid.steps, shared=True), jit=task.grid.jit)
    information = ClosedLoop(grid, partial(_feedback, policy))
    play = partial(simulate, grid, react=information.initial_reaction)
    whole = crowd_gap(information, play, cluster, seed, task.training.jit)
    table: Any = whole.iloc[:1].copy()
    assumes = whole.attrs["assumes"].partition(" Only ")[0]
    table.attrs = {"assumes": assumes, "resolution": whole.attrs["resolution"][:1]}
    return table


def _feedback(policy: Policy, t: Tensor, x: Tensor) -> Tensor:
    step = policy.grid.horizon.step_at(t)
    if isinstance(policy.architecture, AmongParticles):
        single = tf.cast(x, tf.float32)
        return policy.architecture.among(policy.weights, step, single, single)
    play = policy.react(step, tf.reshape(x, [-1, x.shape[2]]))
    return tf.reshape(play, [-1, x.shape[1], policy.grid.control_dim])
