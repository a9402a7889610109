"""The picture of a solution: its convergence, and fan charts of its play."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfp import checks
from dfp.arrays import Array
from dfp.core.jump_search import JumpSearch
from dfp.core.paths import Simulation
from dfp.plots.convergence import Convergence, count_along, draw_gap
from dfp.plots.style import coordinate_label, label, label_axes, legend, sheet, style
from dfp.plots.summary import is_crowd
from dfp.problem.base import BaseGame
from dfp.tolerances import RESOLUTION

# A panel's name, and its values `[P, steps]` with the style of each.
Fan = tuple[str, list[tuple[Array, dict[str, Any]]]]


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
    convergence: Convergence, paths: Simulation, players: list[int], gap: pd.DataFrame | None
) -> Figure:
    """With a fan chart for each control, and for each coordinate of the state that moves."""
    grid = paths._grid
    game = grid.game
    fans = [*_state_fans(paths, players), *_control_fans(paths, players)]
    figure, (costs, verdict, *rest) = sheet(2 + len(fans) + (gap is not None))
    _draw_costs(costs, convergence, game, players)
    costs.set(xlabel="stage", ylabel=grid.horizon.cost_label)
    convergence.draw(verdict)
    for axes, (name, lines) in zip(rest, fans, strict=False):
        for values, line in lines:
            draw_fan(axes, grid.times[: values.shape[1]], values, line)
        label_axes(axes, "time", name)
    if gap is not None:
        draw_gap(rest[-1], game, gap)
    whose = "the paths" if players else f"the {game.players} players' paths"
    figure.suptitle(f"{convergence.title}; bands hold 50% and 90% of {whose}")
    legend(figure, list(costs.lines), loc="outside lower center", ncols=min(len(costs.lines), 6))
    return figure


def _draw_costs(axes: Axes, convergence: Convergence, game: BaseGame, players: list[int]) -> None:
    table = convergence.history.pivot(index="stage", columns="player", values="cost")
    for index, player in enumerate(players):
        axes.plot(table[player], label=label(game, player), **style(index))
    if not players:
        _draw_bands(axes, table.index, table.to_numpy().T, style(0) | {"label": "all players"})
    low, high = axes.get_ylim()
    middle = (low + high) / 2
    # Without a margin, rounding would fill the panel.
    margin = max(convergence.tolerance, RESOLUTION) * abs(middle)
    axes.set_ylim(min(low, middle - margin), max(high, middle + margin))
    count_along(axes)


def _state_fans(
    paths: Simulation,
    players: list[int],
    # The most coordinates of a shared state that the overview shows.
    most: int = 6,
) -> Iterator[Fan]:
    game = paths._grid.game
    size = paths.states.shape[-1]
    changes = np.ptp(paths.states, 1).reshape(-1, size)
    for j in np.flatnonzero(changes.any(0))[: size if game.owned else most]:
        values = paths.states[..., j]
        lines = _by_player(values, players) if game.owned else [(values, {"color": "black"})]
        yield coordinate_label(game.state_names, "state", j, size), lines


def _control_fans(paths: Simulation, players: list[int]) -> Iterator[Fan]:
    """Controls with one name share a panel."""
    game = paths._grid.game
    controls = paths._grid.by_owner(paths.controls.reshape(*paths.controls.shape[:2], -1))
    size = max(game.control_dims[player] for player in players or [0])
    panels: dict[str, list[Any]] = {}
    for j in range(size):
        lines = _by_player(controls[..., j], players)
        for player, line in zip(players or [0], lines, strict=True):
            if j < game.control_dims[player]:
                name = coordinate_label(game.control_names_of(player), "control", j, size)
                panels.setdefault(name, []).append(line)
    yield from panels.items()


def _by_player(values: Array, players: list[int]) -> list[tuple[Array, dict[str, Any]]]:
    """The lines of ``values`` ``[P, steps, N]``. Without ``players``, all are pooled."""
    if not players:
        return [(values.swapaxes(1, 2).reshape(-1, values.shape[1]), style(0))]
    return [(values[..., player], style(index)) for index, player in enumerate(players)]


def draw_fan(axes: Axes, times: Array, values: Array, line: dict[str, Any]) -> None:
    """The quantiles of a regime jump between its few values, so its mean is drawn instead."""
    if np.ptp(values[:, 1:], 0).any() and len(np.unique(values)) <= JumpSearch.few < len(values):
        axes.plot(times, values.mean(0), markevery=max(1, len(times) // 8), **line)
        axes.set_ylim(values.min(), values.max())
        axes.set_title("the mean of its few values", fontsize="small")
    else:
        _draw_bands(axes, times, values, line)


def _draw_bands(axes: Axes, times: Array, values: Array, line: dict[str, Any]) -> None:
    low, lower, median, upper, high = np.percentile(values, [5, 25, 50, 75, 95], 0)
    for band in ((low, high), (lower, upper)):
        axes.fill_between(times, *band, color=line["color"], alpha=0.15, linewidth=0)
    axes.plot(times, median, markevery=max(1, len(times) // 8), **line)
