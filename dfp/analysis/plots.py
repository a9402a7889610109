"""Plots that work for any game. Players are counted from 1, as in the paper."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dfp import checks
from dfp.analysis.paths import Paths
from dfp.arrays import Array
from dfp.problem.game import Game

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255")
"""Mostly Okabe and Ito's palette for colour-blind readers. Markers tell the lines apart in grey."""
MARKERS = "osD^vP<X"


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a plot's ``index``-th line."""
    return {"color": COLOURS[index % 8], "marker": MARKERS[index % 8], "markersize": 4}


def label(game: Game, player: int) -> str:
    """A player's name, or her number."""
    return game.names[player] if game.names else f"player {player + 1}"


def choose_players(game: Game, players: Any) -> list[int]:
    """Indices for the given indices or names; by default up to five, evenly spread."""
    if players is None:
        return np.unique(np.linspace(0, game.players - 1, 5).round().astype(int)).tolist()
    known: dict[Any, int] = {i: i for i in range(game.players)}
    known |= {name: i for i, name in enumerate(game.names or ())}
    wanted = [players] if np.isscalar(players) else list(players)
    if not wanted or any(player not in known for player in wanted):
        expected = f"names, or indices below {game.players}"
        raise ValueError(checks.complaint("players", expected, players))
    return [known[player] for player in wanted]


def overview(
    status: str, history: pd.DataFrame, tolerance: float, paths: Paths, players: list[int], gap: Any
) -> Figure:
    """Convergence, a fan chart for each coordinate of the state and the control, and the gap."""
    game, times = paths._grid.game, paths._grid.times
    fans = [
        (name if values.shape[3] == 1 else f"{name} {j + 1}", values[..., j])
        for name, values in (("state", paths.states), ("control", paths.controls))
        for j in range(values.shape[3])
    ]
    count = 2 + len(fans) + (gap is not None)
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = plt.figure(figsize=(4.2 * columns, 3.1 * rows + 0.7), layout="constrained")
    costs, changes, *rest = (figure.add_subplot(rows, columns, i + 1) for i in range(count))
    table = history.pivot(index="stage", columns="player", values="cost")
    for index, player in enumerate(players):
        costs.plot(table[player], label=label(game, player), **style(index))
    costs.set(xlabel="stage", ylabel="validation cost")
    _changes(changes, history, tolerance)
    for axes in (costs, changes):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes, (name, values) in zip(rest, fans, strict=False):
        _fan(axes, times[: values.shape[1]], values, players)
        axes.set(xlabel="time", ylabel=name)
    if gap is not None:
        _gap(rest[-1], game, gap)
    figure.suptitle(f"{status} after {len(table)} stages; bands hold 50% and 90% of the paths")
    handles = costs.get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=min(len(players), 6), frameon=False)
    return figure


def _changes(axes: Axes, history: pd.DataFrame, tolerance: float) -> None:
    largest = history.groupby("stage")["change"].max()
    axes.plot(largest.clip(lower=1e-10), color="black", marker=".")
    axes.axhline(max(tolerance, 1e-10), color="grey", linestyle=":")
    axes.set(xlabel="stage", ylabel="largest relative change in cost", yscale="log")
    axes.set_title("dotted: the tolerance", fontsize="small")


def _fan(axes: Axes, times: Array, values: Array, players: Sequence[int]) -> None:
    for index, player in enumerate(players):
        line = style(index)
        low, lower, median, upper, high = np.percentile(values[..., player], [5, 25, 50, 75, 95], 0)
        for band in ((low, high), (lower, upper)):
            axes.fill_between(times, *band, color=line["color"], alpha=0.15, linewidth=0)
        axes.plot(times, median, markevery=max(1, len(times) // 8), **line)


def _gap(axes: Axes, game: Game, gap: pd.DataFrame) -> None:
    places = np.arange(1, game.players + 1)
    for index, (name, marker) in enumerate((("lower", "^"), ("upper", "v"))):
        values = gap[name].where(np.isfinite(gap[name]))
        text = f"{name} bound" + " (inf not drawn)" * bool(values.isna().any())
        axes.errorbar(
            places, values, 2 * gap[f"{name}_se"], fmt=marker, color=COLOURS[index], label=text
        )
    axes.set(xlabel="player", ylabel="gain from deviating, ± 2 s.e.")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if game.names:
        axes.set_xticks(places, game.names, rotation=30)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
