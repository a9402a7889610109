"""Tables with a row for each player, or a few that describe a crowd."""

from typing import Any

import numpy as np
import pandas as pd

from dfp.problem.base import BaseGame, printable

QUANTILES = {"least": 0.0, "25%": 0.25, "median": 0.5, "75%": 0.75, "most": 1.0}


def is_crowd(
    game: BaseGame,
    # More like players than this are a crowd.
    listed: int = 30,
) -> bool:
    return game.symmetric and game.players > listed


def shown(game: BaseGame, columns: dict[str, Any]) -> pd.DataFrame:
    """``columns`` ``[N]`` by player, or the quantiles of each over a crowd."""
    if not is_crowd(game):
        names = game.names and list(map(printable, game.names))
        return pd.DataFrame(columns, index=names).rename_axis(columns="player")
    places = [round(share * (game.players - 1)) for share in QUANTILES.values()]
    table = pd.DataFrame({name: np.sort(v)[places] for name, v in columns.items()}, list(QUANTILES))
    return table.rename_axis(columns=f"of {game.players} players")
