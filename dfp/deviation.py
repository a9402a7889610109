"""`nash_gap`: has best responses to a policy learned, and hands them to the verifier."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfp import checks
from dfp.arrays import Array, section
from dfp.core.cpu import on_cpu
from dfp.core.paths import Paths
from dfp.core.rollout import replay
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.errors import DivergenceError
from dfp.induction.runner import SweepRunner
from dfp.information.open_loop import OpenLoop
from dfp.mean_field.gap import finite_gap, lone_agent, network_gap
from dfp.mean_field.valuation import MeanFieldValuation
from dfp.plan import Plan, solver_class
from dfp.policies.history import History
from dfp.policies.policy import Policy
from dfp.probes.game import probe
from dfp.problem.base import BaseGame, check_game, function
from dfp.problem.grid import Grid, Stream, generator
from dfp.problem.grouping import Grouping
from dfp.problem.options import Play, Training
from dfp.runs.checkpoint import Checkpoint
from dfp.solvers.backward.method import Backward
from dfp.solvers.direct.method import Direct
from dfp.solvers.direct.sizes import Sizes
from dfp.solvers.loop import StageLoop
from dfp.solvers.newton.method import Newton
from dfp.task import Task
from dfp.verify.any_policy import BEYOND_DEVIATIONS
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.gap.bounds import exact_gap, gap_table, negligible_gap, unknown_gap, upper_bounds
from dfp.verify.gap.crowd import crowd_gap
from dfp.verify.gap.feedback import feedback_gap
from dfp.verify.gap.foresight import Foresight
from dfp.verify.gap.quadratic import quadratic_gap
from dfp.verify.gap.relaxation import FixedRivals, ReactingRivals, Relaxation
from dfp.verify.gap.response import response_gap
from dfp.verify.values.simulated import SimulatedValuation
from dfp.verify.values.stationary import valuation_of
from dfp.verify.values.valuation import Valuation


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
    function("policy", policy)
    if feature := _beyond_direct(Task(Grid(game, 1), Play(), Training(), 0)):
        raise ValueError(
            "`game` must be one that the direct method can serve, since that learns the responses "
            f"to `policy`. Received one with {feature}. Use `Solution.nash_gap()`."
        )
    crowd = game.players > Grouping.most_delegates
    plan = Plan.checked(game, steps, Play(initial=policy), training, _fresh(seed), may_share=crowd)
    checks.choice("training.preset", training.preset, ("fast",))
    checks.choice("training.method", training.method, ("auto", "direct"))
    Direct.probe(plan)
    _refuse_foresight(OpenLoop(plan.grid, policy))
    probe(plan.information, plan.rules)

    def play(noise: Array) -> Paths:
        return replay(plan.grid, noise, plan.information.initial_play(noise))

    if plan.grid.grouping.large:
        return crowd_gap(plan.information, play, Cluster(), plan.seed, training.jit)
    return _learned_gap(plan, Cluster(), None)


def solution_gap(
    plan: Plan, saved: Checkpoint, valuation: Valuation, cluster: Cluster
) -> pd.DataFrame:
    """The Nash gap of the policy that a run of ``plan`` gave."""
    assert saved.result is not None
    policy = valuation.policy
    seed = _fresh(plan.seed)
    if issubclass(solver_class(saved.method), Newton):
        return _exact_gap(plan, saved, policy, cluster)
    near = saved.result.error_limit is not None and not plan.cost_weights
    if isinstance(valuation, SimulatedValuation) and near:
        return quadratic_gap(valuation, np.array(saved.result.costs), seed)
    if _beyond_direct(plan):
        return response_gap(valuation, saved.result.costs, partial(_solved, cluster=cluster), seed)
    if near and (table := _swept_gap(plan, saved, cluster, seed)) is not None:
        return table
    try:
        if plan.grid.grouping.large:
            information = plan.information.believing(policy)
            return crowd_gap(information, policy.simulate, cluster, seed, plan.training.jit)
        return _separate_gap(plan, saved, policy, cluster)
    except DivergenceError as error:  # the solver made those paths up, so the game is not at fault
        return unknown_gap(plan.grid.players, str(error).partition(", on a path")[0])


def mean_field_gap(
    valuation: MeanFieldValuation, saved: Checkpoint, players: int | None, cluster: Cluster
) -> pd.DataFrame:
    """The exploitability of a mean-field policy, or its Nash gap among so many ``players``."""
    assert saved.result is not None
    task = valuation.task
    seed = _fresh(task.seed)
    if players:
        return finite_gap(valuation, players, cluster, seed)
    if task.by_networks:
        near = saved.result.error_limit is not None and not task.cost_weights
        return network_gap(valuation, saved.solver_state, saved.result.costs[0], near, seed)
    solve = partial(_solved, cluster=cluster)
    return response_gap(lone_agent(valuation, cluster), saved.result.costs, solve, seed)


def _beyond_direct(task: Task) -> str | None:
    return next((task.features[each] for each in BEYOND_DEVIATIONS if each in task.features), None)


def _exact_gap(plan: Plan, saved: Checkpoint, policy: Policy, cluster: Cluster) -> pd.DataFrame:
    """On one path, by Newton's method."""
    newton = Newton.of(replace(plan, seed=_fresh(plan.seed), cost_weights=None, warm=None), cluster)
    stored = not plan.cost_weights and saved.solver_state.get("version", 1) == newton.version
    state = newton.unpack(saved.weights, saved.solver_state) if stored else newton.start(policy)
    gains, found = newton.deviation(state, Task.stage_limits["fast"])
    return exact_gap(gains, found, newton.model.resolution * np.abs(state.costs))


def _swept_gap(plan: Plan, saved: Checkpoint, cluster: Cluster, seed: int) -> pd.DataFrame | None:
    """If a sweep's own costates show that no player gains more than its promise explains."""
    costates = section("costate", saved.solver_state)
    if not (costates and issubclass(solver_class(saved.method), Backward)) or plan.grid.shared:
        return None
    assert saved.result is not None
    fits = SweepRunner.representation(plan.model, cluster)
    foresight = Foresight(
        plan.model,
        policy=fits.unpack_controls(saved.weights),
        costates=fits.unpack_costates(costates),
        reacting=plan.information.reactive,
        rng=np.random.default_rng(seed),
    )
    sizes = np.maximum(np.abs(saved.result.costs), saved.solver_state.get("spread", 0.0))
    with on_cpu():
        gains = foresight.mean_gain(beyond=plan.rules._promise**2 * sizes)
    return upper_bounds(gains, sizes) if gains else None


def _solved(task: Task, cluster: Cluster) -> tuple[Valuation, float]:
    """A one-player game's answer, and its error limit."""
    loop = StageLoop(Backward.of(task, cluster))
    limit = loop.finish().error_limit or np.inf
    return valuation_of(task, loop.policy, loop.pack()[1], cluster), limit


def _separate_gap(plan: Plan, saved: Checkpoint, policy: Policy, cluster: Cluster) -> pd.DataFrame:
    """Each player's response has weights of its own."""
    training = Training(
        method="direct", memory_limit=plan.training.memory_limit, jit=plan.training.jit
    )
    rules = Play(information=plan.rules.information, initial=plan.information.as_initial(policy))
    swept = plan.information.reactive and issubclass(solver_class(saved.method), Backward)
    if swept:
        training = replace(training, method=saved.method)
    elif not Plan(replace(plan.grid, shared=False), rules, training, 0).fits:
        # Subnets give the tighter bounds, but on a fine grid only a recurrent cell may fit.
        training = replace(training, network=plan.training.network)
    rival = Plan.checked(
        plan.grid.game, plan.grid.steps, rules, training, _fresh(plan.seed), may_share=False
    )
    if swept:
        return feedback_gap(
            rival, policy, Backward.of(rival, cluster).best_responses(policy), cluster
        )
    if _is_converged_line(policy, saved) and Sizes.of(rival).networks.linear_path:
        direct = Direct(rival, cluster, frozen=True)
        state = direct.unpack(saved.weights, saved.solver_state)
        if (table := negligible_gap(_fixed_rivals(direct), state.costs, state.spread)) is not None:
            return table
    return _learned_gap(rival, cluster, policy)


def _learned_gap(task: Task, cluster: Cluster, policy: Policy | None) -> pd.DataFrame:
    """By the direct method, for the initial belief. In closed loop that is the ``policy``."""
    direct = Direct(task, cluster.here(), frozen=True)
    state, rivals = direct.best_responses()
    relaxation: Relaxation = _fixed_rivals(direct)
    if policy and task.information.reactive:
        variate = CostateVariate.of(direct.learner.evaluator, task.model)
        relaxation = ReactingRivals(variate, direct.learner.placement, rivals, {}, policy)
    return gap_table(relaxation, state.costs, state.spread)


def _fixed_rivals(direct: Direct) -> FixedRivals:
    return FixedRivals(
        direct.learner.evaluator, direct.learner.placement, direct.learner.sizes.variate.value
    )


def _is_converged_line(policy: Policy, saved: Checkpoint) -> bool:
    """Whether the direct method's answer converged as a linear function of the noise."""
    linear = isinstance(policy.architecture, History) and not History.has_hidden(saved.weights)
    learned = issubclass(solver_class(saved.method), Direct)
    return learned and linear and saved.result is not None and saved.result.status == "converged"


def _fresh(seed: int) -> int:
    """A seed whose paths no `solve` with ``seed`` has seen."""
    return int(generator(checks.integer("seed", seed, 0), Stream.GAP).integers(2**62))


def _refuse_foresight(information: OpenLoop) -> None:
    checks.signature("policy", information.initial, information.arguments)
    grid = information.grid
    rng = generator(0, Stream.GAP)
    paths = 64
    noise = grid.noise(rng, paths)
    controls = information.ask("policy", noise)
    tolerance = 1e-5 * np.abs(controls).max((0, 1))
    if (np.abs(controls - grid.clip(controls)) > tolerance).any():
        raise ValueError("`policy` must keep within the game's bounds, but some controls do not.")
    for step in range(grid.steps):
        changed = noise.copy()
        later = np.s_[:, step:, : grid.step_noises]
        changed[later] = grid.noise(rng, paths)[later]
        again = information.ask("policy", changed)
        if (np.abs(again - controls)[: step + 1] > tolerance).any():
            raise ValueError(
                f"`policy` looks at future noise (or is random): its controls up to step {step} "
                f"changed with noise[:, {step}:]. The control at step k may use only noise[:, :k]."
            )
