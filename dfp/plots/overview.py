"""Plots that work for any game. Players are counted from 1, as in the paper."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dfp import checks
from dfp.arrays import Array
from dfp.core.paths import Simulation
from dfp.plots.summary import is_crowd
from dfp.problem.base import BaseGame
from dfp.tolerances import RESOLUTION

# Mostly Okabe and Ito's palette for colour-blind readers. Markers tell the lines apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255")
MARKERS = "osD^vP<X"


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a plot's ``index``-th line."""
    return {"color": COLOURS[index % 8], "marker": MARKERS[index % 8], "markersize": 4}


def label(game: BaseGame, player: int) -> str:
    """A player's name, or her number."""
    return game.names[player] if game.names else f"player {player + 1}"


def legend(home: Axes | Figure, lines: list[Any], **options: Any) -> None:
    """A legend of the lines' labels as plain text, where ``$`` and ``_`` mean nothing special."""
    drawn = home.legend(lines, ["name"] * len(lines), frameon=False, **options)
    for text, line in zip(drawn.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), parse_math=False, usetex=False)


def choose_players(game: BaseGame, players: Any, or_crowd: bool = False) -> list[int]:
    """Indices for the given indices or names; by default up to five, evenly spread.

    With ``or_crowd``, the default for a crowd is none, which stands for all together.
    """
    if players is None and or_crowd and is_crowd(game):
        return []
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
    status: str,
    history: pd.DataFrame,
    tolerance: float,
    paths: Simulation,
    players: list[int],
    gap: Any,
) -> Figure:
    """Convergence, a fan chart for each coordinate of the state and the control, and the gap."""
    game = paths._grid.game
    times = paths._grid.times
    fans = list(_fans(paths, players))
    count = 2 + len(fans) + (gap is not None)
    columns = 2 if count == 4 else 3
    rows = -(-count // columns)
    figure = plt.figure(figsize=(4.2 * columns, 3.1 * rows + 0.7), layout="constrained")
    costs, changes, *rest = (figure.add_subplot(rows, columns, i + 1) for i in range(count))
    table = history.pivot(index="stage", columns="player", values="cost")
    for index, player in enumerate(players):
        costs.plot(table[player], label=label(game, player), **style(index))
    if not players:
        draw_fan(costs, table.index, table.to_numpy().T, style(0) | {"label": "all players"})
    costs.set(xlabel="stage", ylabel=paths._grid.horizon.cost_label)
    low, high = costs.get_ylim()
    middle = np.mean(costs.get_ylim())
    margin = max(tolerance, RESOLUTION) * abs(middle)  # or rounding would fill the panel
    costs.set_ylim(min(low, middle - margin), max(high, middle + margin))
    draw_changes(changes, history, tolerance)
    for axes in (costs, changes):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for axes, (name, lines) in zip(rest, fans, strict=False):
        for values, line in lines:
            draw_fan(axes, times[: values.shape[1]], values, line)
        axes.set(xlabel="time", ylabel=name)
    if gap is not None:
        draw_gap(rest[-1], game, gap)
    whose = "the paths" if players else f"the {game.players} players' paths"
    figure.suptitle(f"{status} after {len(table)} stages; bands hold 50% and 90% of {whose}")
    legend(figure, list(costs.lines), loc="outside lower center", ncols=min(len(costs.lines), 6))
    return figure


def draw_changes(axes: Axes, history: pd.DataFrame, tolerance: float) -> None:
    largest = history.groupby("stage")["change"].max()
    axes.plot(largest.clip(lower=1e-10), color="black", marker=".")
    axes.axhline(max(tolerance, 1e-10), color="grey", linestyle=":")
    axes.set(xlabel="stage", ylabel="largest relative change in cost", yscale="log")
    axes.set_title("dotted: the tolerance", fontsize="small")


def _fans(
    paths: Simulation,
    players: list[int],
    # The most coordinates of a shared state that the overview shows.
    panels: int = 6,
) -> Iterator[tuple[str, list[tuple[Array, Any]]]]:
    """Each panel's name, and its values ``[P, steps]`` with their styles."""
    game = paths._grid.game
    controls = paths._grid.by_owner(paths.controls.reshape(*paths.controls.shape[:2], -1))
    if not players:
        for name, values in (("state", paths.states), ("control", controls)):
            pooled = values.swapaxes(1, 2).reshape(-1, values.shape[1], size := values.shape[3])
            yield from (
                (numbered(name, j, size), [(pooled[..., j], style(0))]) for j in range(size)
            )
        return
    shown = [(player, style(index)) for index, player in enumerate(players)]
    size = paths.states.shape[-1]
    for j in range(size if game.owned else min(size, panels)):
        values = paths.states[..., j]
        shared = {"color": "black"}
        lines = [(values[..., i], line) for i, line in shown] if game.owned else [(values, shared)]
        yield numbered("state", j, size), lines
    size = max(game.control_dims[player] for player in players)
    for j in range(size):
        lines = [(controls[..., i, j], line) for i, line in shown if j < game.control_dims[i]]
        yield numbered("control", j, size), lines


def numbered(name: str, index: int, size: int) -> str:
    """The label of one of ``size`` coordinates."""
    return name if size == 1 else f"{name} {index + 1}"


def draw_fan(axes: Axes, times: Array, values: Array, line: dict[str, Any]) -> None:
    low, lower, median, upper, high = np.percentile(values, [5, 25, 50, 75, 95], 0)
    for band in ((low, high), (lower, upper)):
        axes.fill_between(times, *band, color=line["color"], alpha=0.15, linewidth=0)
    axes.plot(times, median, markevery=max(1, len(times) // 8), **line)


def draw_gap(axes: Axes, game: BaseGame, gap: pd.DataFrame) -> None:
    players = np.array(gap.attrs.get("examined", range(game.players)))
    places = players + 1
    gap = gap.iloc[players]
    for index, (name, marker) in enumerate((("lower", "^"), ("upper", "v"))):
        values = gap[name].where(np.isfinite(gap[name]))
        text = f"{name} bound" + " (inf not drawn)" * bool(values.isna().any())
        axes.errorbar(
            places, values, 2 * gap[f"{name}_se"], fmt=marker, color=COLOURS[index], label=text
        )
    axes.set(xlabel="player", ylabel="gain from deviating, ± 2 s.e.")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if game.names:
        names = [game.names[player] for player in players]
        axes.set_xticks(places, names, rotation=30, parse_math=False, usetex=False)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
