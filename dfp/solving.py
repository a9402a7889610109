"""`solve` and `cooperate`: they check the problem, play the stages, and keep the run folder."""

import contextlib
import json
import os
import time
import warnings
from dataclasses import asdict, replace
from functools import lru_cache
from typing import Any, Never

import numpy as np

from dfp import checks
from dfp.arrays import Arrays, prefixed, section
from dfp.deadline import Deadline
from dfp.devices.cluster import Cluster
from dfp.devices.compiled import release_memory
from dfp.devices.machine import computing, say_once
from dfp.errors import ConvergenceWarning, DivergenceError, RunFolderError
from dfp.plan import Plan
from dfp.probes.symmetry import require_symmetry
from dfp.problem.base import BaseGame, check_game
from dfp.problem.functions import digests
from dfp.problem.grid import sample
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.options import Play, Training, refuse_misplaced
from dfp.runs.checkpoint import Checkpoint, Result
from dfp.runs.fingerprint import Fingerprint
from dfp.runs.formats import kept_settings, upgraded_manifest
from dfp.runs.identity import play_differences, run_differences, start_differences
from dfp.runs.storage import RunFolder
from dfp.solution import Solution
from dfp.solvers.loop import StageLoop
from dfp.solvers.progress import Progress
from dfp.verify.values.valuation import Valuation


@computing()
def solve(
    game: BaseGame | MeanFieldGame,
    steps: int | None = None,
    *,
    dt: float | None = None,
    seed: int = 0,
    play: Play = Play(),
    training: Training = Training(),
    strategy: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **misplaced: Never,
) -> Solution:
    """Find a Nash equilibrium, by the method that ``training`` names or that suits the game.

    Args:
        game: The game.
        steps: The number of Euler steps.
        dt: Their length, in place of ``steps``. An infinite horizon takes only this.
        seed: Fixes the paths and the initial weights, and so the result.
        play: The rules of play.
        training: How best responses are learned.
        strategy: A `tf.distribute` strategy whose devices share out the players. By default the
            one in scope, else all visible GPUs, else the CPU.
        out: A run folder, checkpointed after each stage. The same call on it resumes.
        progress: Whether to print the placement and the stages.

    Returns:
        The solution. If its ``status`` is not ``"converged"``, a `ConvergenceWarning` says why.

    Raises:
        DivergenceError: A cost or a gradient became NaN or infinite.
        RunFolderError: ``out`` is foreign, damaged, in use, or holds another run.
    """
    refuse_misplaced("solve", misplaced)
    return solve_plan(planned(game, steps, dt, seed, play, training), strategy, out, progress)


@computing()
def cooperate(
    game: BaseGame | MeanFieldGame,
    steps: int | None = None,
    *,
    weights: Any = None,
    dt: float | None = None,
    seed: int = 0,
    play: Play = Play(),
    training: Training = Training(),
    strategy: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **misplaced: Never,
) -> Solution:
    """Minimise a weighted sum of the players' costs over all their controls, as a planner would.

    ``weights`` has a number for each player, by default 1. The other arguments are `solve`'s. The
    solution has the game's own shapes and each player's own cost, and its ``nash_gap()`` is her
    temptation to defect.
    """
    refuse_misplaced("cooperate", misplaced)
    if isinstance(game, MeanFieldGame):
        if weights is not None:
            raise ValueError(checks.complaint("weights", "left out in a MeanFieldGame", weights))
        plan = planned(game, steps, dt, seed, play, training, (1.0,))
        return solve_plan(plan, strategy, out, progress)
    check_game(game)
    shares = checks.array(
        "weights", np.ones(game.players) if weights is None else game.by_control("weights", weights)
    )
    if shares.shape != (game.players,) or (shares <= 0).any():
        expected = f"{game.players} numbers above 0, one for each player"
        raise ValueError(checks.complaint("weights", expected, weights))
    plan = planned(game, steps, dt, seed, play, training, tuple(shares.tolist()))
    return solve_plan(plan, strategy, out, progress)


def planned(
    game: BaseGame | MeanFieldGame,
    steps: int | None,
    dt: float | None,
    seed: int,
    play: Play,
    training: Training,
    cost_weights: tuple[float, ...] | None = None,
) -> Plan:
    """The plan for a caller's arguments. A solution as ``initial`` becomes its warm start."""
    checks.instance("play", play, Play)
    if isinstance(earlier := play.initial, Solution):
        plan = planned(game, steps, dt, seed, replace(play, initial=0.0), training, cost_weights)
        return plan.started_from(earlier._policy, earlier._saved.solver_state)
    if not isinstance(game, MeanFieldGame):
        return Plan.checked(game, steps, play, training, seed, dt=dt, cost_weights=cost_weights)
    from dfp.mean_field.plan import MeanFieldPlan

    return MeanFieldPlan.of(game, steps, dt, play, training, seed, planner=bool(cost_weights))


def solution_class(plan: Plan) -> type[Solution]:
    """That of the plan's game. A mean-field game's is imported only if it is needed."""
    if type(plan) is Plan:
        return Solution
    from dfp.mean_field_solution import MeanFieldSolution

    return MeanFieldSolution


def solve_plan(
    plan: Plan, strategy: Any, out: str | os.PathLike[str] | None, progress: bool
) -> Solution:
    """`solve`, once its arguments are checked."""
    start = time.perf_counter()
    folder = None if out is None else RunFolder(out, "out")
    cluster = Cluster(strategy)
    kind = plan.probed
    solved = digests(plan.grid.game, plan.grid.graphs)
    if plan.grid.game.symmetric and not plan.cost_weights and (option := plan.unsharing):
        say_once("symmetric", f"with {option}, like players do not share a policy.")
    cluster.require_same(sample(plan.grid, plan.seed))
    saved = Checkpoint(plan.settings())
    valuation = None
    timed = plan.deadline.running(start, plan.rules.max_seconds, interrupts=cluster.workers == 1)
    with contextlib.ExitStack() as stack, timed:
        if folder is not None:
            saved = _resume(folder, saved, plan, cluster, stack)
        if saved.result is None or (
            saved.result.status == "max_stages" and saved.stage < plan.stage_limit
        ):
            try:
                saved, valuation = _play(plan, cluster, saved, folder, progress and cluster.chief)
            except DivergenceError as error:
                raise DivergenceError(f"{error}{plan.parting_advice}").with_traceback(
                    error.__traceback__
                ) from None
    release_memory(garbage=kind.leaves_cycles)
    solution = solution_class(plan)(plan, saved, cluster, solved, valuation)
    if solution.status != "converged":
        warnings.warn(f"{solution.status}: {solution.reason}", ConvergenceWarning, stacklevel=4)
    return solution


def _play(
    plan: Plan,
    cluster: Cluster,
    saved: Checkpoint,
    folder: RunFolder | None,
    progress: bool,
) -> tuple[Checkpoint, Valuation]:
    """From the ``saved`` checkpoint to the one with a result."""
    # A method with no start of its own cannot go on from another's policy.
    method = saved.method if saved.stage and not plan.probed.own_start else plan.method
    loop = StageLoop(plan.solver(method, cluster))
    fingerprint = Fingerprint(plan.grid)

    @lru_cache(1)  # the last stage is written twice: before its evaluation, and after
    def checkpoint(stage: int) -> tuple[Checkpoint, Valuation]:
        weights, state = loop.pack()
        now = Checkpoint(
            saved.settings,
            loop.history,
            weights,
            prefixed("solver", state),
            loop.solver.past,
            method=method,
        )
        valuation = plan.valuation(now, cluster)
        now.state |= prefixed("game", fingerprint.record(valuation.outline, plan.seed))
        return now, valuation

    def after_stage() -> None:
        if folder is not None:
            write(checkpoint(loop.stage)[0])
        reporter.update()

    def write(new: Checkpoint) -> None:
        if folder is not None:
            cluster.on_chief(lambda: folder.write(new))

    if saved.stage:
        loop.restore(saved, plan.policy(saved), same_method=saved.method == method)
    with Progress(loop, progress) as reporter:
        verdict = loop.finish(after_stage)
    last, valuation = checkpoint(loop.stage)
    if plan.grid.shared or plan.grid.game.groups:  # play may have gone where the first test did not
        require_symmetry(plan.grid, valuation.outline(plan.grid.fixed_noise(plan.seed)))
    start = time.perf_counter()
    converged = verdict.status == "converged"
    with plan.deadline.extended(Deadline.costs_share):
        costs = valuation.costs(loop.stage, loop.solver.nearby(loop.state) if converged else None)
    if not converged:
        verdict = replace(verdict, reason=verdict.reason + plan.parting_advice)
    seconds = {
        "stages": sum(row["seconds"] for row in loop.history if row["player"] == 0),
        "tracing": loop.solver.seconds,
        "evaluation": time.perf_counter() - start,
    }
    last.result = Result(
        **vars(verdict), **vars(costs), seconds=seconds, hardware=cluster.hardware()
    )
    write(last)
    return last, valuation


def _resume(
    folder: RunFolder, fresh: Checkpoint, plan: Plan, cluster: Cluster, stack: contextlib.ExitStack
) -> Checkpoint:
    """Lock the folder for as long as ``stack`` lives, and give every worker its checkpoint."""

    def refuse(differences: list[str]) -> None:
        if differences:
            raise RunFolderError(
                f"{folder.path} holds a run with different settings "
                f"({'; '.join(differences)}). Use the same ones, or another folder."
            )

    def refuse_other_runs() -> None:
        if not folder.vacant():
            stored = upgraded_manifest(folder.manifest())["settings"]
            refuse(run_differences(stored, fresh.settings, plan.grid))

    def read() -> Arrays:
        refuse_other_runs()  # before the lock, whose file must not land in a stranger's folder
        stack.enter_context(folder.locked())
        refuse_other_runs()
        if folder.vacant():
            folder.write(fresh)
        saved = folder.read()
        if saved.stage:
            policy = plan.policy(saved)
            refuse([f"the game's {each}" for each in play_differences(saved, policy, cluster)])
            refuse(start_differences(saved, policy, plan))
        if saved.result:
            folder.write_views(saved, replace=False)
        result = saved.result and asdict(saved.result)
        kept = kept_settings(saved)
        record = json.dumps([saved.history, result, saved.method, kept]).encode()
        arrays = prefixed("weights", saved.weights) | prefixed("state", saved.state)
        for stage, weights in saved.past.items():
            arrays |= prefixed(f"past/{stage}", weights)
        return arrays | {
            "record": np.frombuffer(record, np.uint8),
            "stages": np.array(list(saved.past), int),
        }

    arrays = cluster.on_chief(read)
    history, result, method, kept = json.loads(arrays["record"].tobytes())
    weights = section("weights", arrays)
    state = section("state", arrays)
    result = result and Result(**result)
    saved = Checkpoint(fresh.settings | kept, history, weights, state, result=result, method=method)
    for stage in arrays["stages"].tolist():
        saved.past[stage] = section(f"past/{stage}", arrays)
    return saved
