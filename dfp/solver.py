"""`solve` and `cooperate`: they check the problem, play the stages, and keep the run folder."""

import contextlib
import json
import os
import time
import warnings
from dataclasses import asdict, replace
from functools import lru_cache, partial
from typing import Any, Never

import numpy as np

from dfp import checks
from dfp.arrays import Arrays, prefixed, section
from dfp.devices.cluster import Cluster
from dfp.devices.compiled import release_memory
from dfp.devices.machine import computing, say_once
from dfp.errors import ConvergenceWarning, DivergenceError, RunFolderError
from dfp.plan import Plan
from dfp.play.checkpoint import Checkpoint, Result
from dfp.play.combinations import unsharing
from dfp.play.progress import Progress
from dfp.play.run import STAGE_LIMIT, Limit
from dfp.play.symmetry import require_symmetry
from dfp.problem.base import BaseGame, check_game
from dfp.problem.functions import digests
from dfp.problem.grid import sample
from dfp.problem.options import Play, Training, refuse_misplaced
from dfp.runs.fingerprint import Fingerprint
from dfp.runs.formats import policy_settings, upgraded_manifest
from dfp.runs.identity import describe_run, play_differences, run_differences
from dfp.runs.storage import RunFolder
from dfp.solution import Solution


@computing()
def solve(
    game: BaseGame,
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
    """Find a Nash equilibrium by deep fictitious play.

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
    game: BaseGame,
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
    check_game(game)
    shares = checks.array("weights", np.ones(game.players) if weights is None else weights)
    if shares.shape != (game.players,) or (shares <= 0).any():
        expected = f"{game.players} numbers above 0, one for each player"
        raise ValueError(checks.complaint("weights", expected, weights))
    plan = planned(game, steps, dt, seed, play, training, tuple(shares.tolist()))
    return solve_plan(plan, strategy, out, progress)


def planned(
    game: BaseGame,
    steps: int | None,
    dt: float | None,
    seed: int,
    play: Play,
    training: Training,
    weights: tuple[float, ...] | None = None,
) -> Plan:
    """The plan for a caller's arguments. A solution as ``initial`` becomes its warm start."""
    checks.instance("play", play, Play)
    if not isinstance(earlier := play.initial, Solution):
        return Plan.checked(game, steps, play, training, seed, dt=dt, weights=weights)
    plan = planned(game, steps, dt, seed, replace(play, initial=0.0), training, weights)
    return plan.started_from(earlier._profile, earlier._saved.state)


def solve_plan(
    plan: Plan, strategy: Any, out: str | os.PathLike[str] | None, progress: bool
) -> Solution:
    """`solve`, once its arguments are checked."""
    start, game, play, training = time.perf_counter(), plan.grid.game, plan.play, plan.training
    folder = None if out is None else RunFolder(out, "out")
    cluster = Cluster(strategy)
    method = plan.probed
    solved = digests(game, plan.grid.graphs)
    if game.symmetric and not plan.weights and (option := unsharing(play, training)):
        say_once("symmetric", f"with {option}, like players do not share a policy.")
    cluster.require_same(sample(plan.grid, plan.seed))
    with contextlib.ExitStack() as stack:
        settings = describe_run(plan.information, play, plan.sized_training, plan.seed)
        saved = Checkpoint(settings | {"weights": plan.weights and list(plan.weights)})
        if folder is not None:
            saved = _resume(folder, saved, plan, cluster, stack)
        stages = play.max_stages or plan.direct().stage_limit or STAGE_LIMIT
        result, limit = saved.result, Limit(stages, play.max_seconds, start, cluster)
        if result is None or (result.status == "max_stages" and saved.stage < stages):
            try:
                saved = _play(plan, limit, cluster, saved, folder, progress and cluster.chief)
            except DivergenceError as error:
                error.args = (f"{error}{plan.parting_advice}",)
                raise
    release_memory(garbage=method == "direct")
    solution = Solution(plan, saved, cluster, solved)
    if solution.status != "converged":
        warnings.warn(f"{solution.status}: {solution.reason}", ConvergenceWarning, stacklevel=4)
    return solution


def _play(
    plan: Plan,
    limit: Limit,
    cluster: Cluster,
    saved: Checkpoint,
    folder: RunFolder | None,
    progress: bool,
) -> Checkpoint:
    run, fingerprint = plan.run(cluster, saved), Fingerprint(plan.grid)
    run.limit = limit

    @lru_cache(1)  # the last stage is written twice: before its evaluation, and after
    def packed(stage: int) -> Checkpoint:
        now = Checkpoint(saved.settings, run.history, run.weights, run.state(), run.past)
        now = replace(now, method=run.method)
        record = fingerprint.record(partial(plan.outline, now, cluster), plan.seed)
        return replace(now, state=now.state | prefixed("game", record))

    def written(new: Checkpoint) -> Checkpoint:
        if folder is not None:
            cluster.on_chief(lambda: folder.write(new))
        return new

    with Progress(run, progress) as reporter:
        if run.stage:  # the checkpoint may be that of the last stage, killed in evaluation
            run.judge()
        while run.verdict is None:
            run.play()
            if folder is not None:
                written(packed(run.stage))
            reporter.update()
    verdict, last = run.verdict, packed(run.stage)
    if plan.grid.shared:  # play may have gone where the first test did not
        require_symmetry(plan.grid, plan.outline(last, cluster, plan.grid.fixed_noise(plan.seed)))
    start = time.perf_counter()
    costs = plan.costs(last, cluster, run.nearby())
    if verdict.status != "converged":
        verdict = replace(verdict, reason=verdict.reason + plan.parting_advice)
    seconds = {
        "stages": sum(row["seconds"] for row in run.history if row["player"] == 0),
        "tracing": run.estimates.tracing,
        "evaluation": time.perf_counter() - start,
    }
    result = Result(**vars(verdict), **vars(costs), seconds=seconds, hardware=cluster.hardware())
    return written(replace(last, result=result))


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
            differences = play_differences(saved, plan.profile(saved), cluster)
            refuse([f"the game's {difference}" for difference in differences])
        if saved.result:
            folder.write_views(saved, replace=False)
        result, kept = saved.result and asdict(saved.result), policy_settings(saved.settings)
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
    weights, state = section("weights", arrays), section("state", arrays)
    result = result and Result(**result)
    saved = Checkpoint(fresh.settings | kept, history, weights, state, result=result, method=method)
    for stage in arrays["stages"].tolist():
        saved.past[stage] = section(f"past/{stage}", arrays)
    return saved
