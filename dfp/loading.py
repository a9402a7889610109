"""`load`, which reads a run folder back."""

import os
from typing import Any

from dfp import games
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.errors import RunFolderError
from dfp.plan import Plan
from dfp.problem.base import BaseGame, check_game
from dfp.problem.functions import digests
from dfp.problem.mean_field import MeanFieldGame
from dfp.runs.checkpoint import Checkpoint, Result
from dfp.runs.identity import game_differences, play_differences
from dfp.runs.storage import RunFolder
from dfp.solution import Solution
from dfp.solving import solution_class


@computing()
def load(folder: str | os.PathLike[str], game: BaseGame | MeanFieldGame | None = None) -> Solution:
    """Read a run folder.

    A built-in game is rebuilt from its name and parameters. Any other must be passed as ``game``,
    and is checked against what was stored. An interrupted run loads as ``"max_stages"``.
    """
    run = RunFolder(folder)
    saved = run.read()
    cluster = Cluster()
    if not saved.stage:
        raise RunFolderError(f"{run.path} holds no finished stage yet. Run it again to resume.")
    if not (game is None or isinstance(game, MeanFieldGame)):
        check_game(game)
    try:
        plan = _stored_plan(saved.settings, game or _rebuilt(saved, run))
        if game is not None:
            _refuse(run, game_differences(saved.settings["game"], plan.grid))
        valuation = plan.valuation(saved, cluster)
        valuation.policy.architecture.check_weights(
            saved.weights
        )  # the checksums vouch only for the bytes
        if game is not None:
            _refuse(run, play_differences(saved, valuation.policy, cluster))
    except RunFolderError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise RunFolderError(f"{run.path} is damaged: {error}") from error
    if saved.result is None:
        costs = valuation.costs(saved.stage)
        reason = f"The run was interrupted after stage {saved.stage}. Run it again to resume."
        saved.result = Result("max_stages", reason, [None] * plan.grid.players, None, **vars(costs))
    solved = digests(plan.grid.game, plan.grid.graphs)
    return solution_class(plan)(plan, saved, cluster, solved, valuation)


def _stored_plan(settings: dict[str, Any], game: Any) -> Plan:
    if isinstance(game, MeanFieldGame) != settings["mean_field"]:
        stored = "a MeanFieldGame" if settings["mean_field"] else "a game of N players"
        raise RunFolderError(f"`game` is not the game that was solved, which is {stored}.")
    if not settings["mean_field"]:
        return Plan.stored(settings, game)
    from dfp.mean_field_solution import stored_plan

    return stored_plan(settings, game)


def _rebuilt(saved: Checkpoint, run: RunFolder) -> BaseGame:
    if (recipe := saved.settings["game"]["builtin"]) is None:
        raise RunFolderError(
            f"{run.path} holds a run of your own game, whose code is not stored. "
            "Pass it in: dfp.load(folder, game=...)."
        )
    return games.rebuild(recipe, sum(row["stage"] == saved.stage for row in saved.history))


def _refuse(run: RunFolder, differences: list[str]) -> None:
    if differences:
        raise RunFolderError(
            f"`game` is not the game of {run.path}: it differs in {'; '.join(differences)}."
        )
