"""The Nash gap from best responses that are solved as one-player games.

It serves the games that the information relaxation does not cover.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
import tensorflow as tf

from dfp.arrays import Tensor
from dfp.core.derived import OnePlayer
from dfp.errors import DivergenceError
from dfp.problem.options import Play, Training
from dfp.task import Task
from dfp.verify.gap.bounds import GapTable, response_table
from dfp.verify.values.valuation import Valuation

# Solves a one-player game, and gives its answer with the error limit.
Solve = Callable[[Task], tuple[Valuation, float]]


def response_gap(valuation: Valuation, costs: list[float], solve: Solve, seed: int) -> pd.DataFrame:
    """Of a policy that reads the state, with those ``costs``. In a crowd, delegates deviate."""
    grouping = valuation.task.grid.grouping
    rows = []
    for player in grouping.examined.tolist():
        gain = 0.0
        error = 0.0
        margin = np.inf
        with contextlib.suppress(DivergenceError):
            response, limit = solve(_own_game(valuation, player, seed))
            if np.isfinite(found := valuation.gain(player, response))[0]:
                gain, error = found
                margin = limit**2 * abs(costs[player]) if limit < np.inf else limit
        rows.append((gain, error, margin, GapTable.least_gain * abs(costs[player])))
    columns = np.transpose(rows)[:, np.searchsorted(grouping.examined, grouping.delegates)]
    table = response_table(*columns)
    table.attrs["examined"] = grouping.examined.tolist()
    return table


def _own_game(valuation: Valuation, player: int, seed: int) -> Task:
    """Hers against the rivals' policies, starting from her own."""
    task = valuation.task
    columns = np.flatnonzero(task.model.owner == player)

    def kept(t: Tensor, y: Tensor) -> Tensor:
        play = valuation.policy.react(task.grid.horizon.step_at(t), y[:, : task.model.states])
        return tf.gather(play, columns, axis=1)

    hers = OnePlayer(
        task.model,
        columns,
        weights=np.eye(task.model.players)[player],
        rivals=valuation.policy.react,
        copies=task.information.state_copies,
    )
    return Task(
        replace(task.grid, game=hers.game(), shared=False),
        Play(information="closed-loop", initial=kept),
        Training(memory_limit=task.training.memory_limit, jit=False),
        seed,
    )
