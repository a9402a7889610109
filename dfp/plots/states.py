"""Plots whose axes are coordinates of the state."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfp import checks
from dfp.arrays import Array
from dfp.core.paths import Simulation
from dfp.plots.overview import choose_players
from dfp.plots.style import coordinate_label, label, label_axes, legend_above, new_figure, style
from dfp.policies.policy import Policy
from dfp.problem.base import BaseGame
from dfp.problem.grid import Grid
from dfp.verify.values.valuation import Valuation

# A figure's width and height in inches, which fill a column of a paper.
SIZE = (5.2, 3.8)


@dataclass(frozen=True)
class Section:
    """``points`` along one ``coordinate`` of the state, with the others at their means.

    ``visited`` is the range of play at the ``step`` or, for a stationary policy, at any step.
    """

    grid: Grid
    step: int
    coordinate: int
    points: Array
    visited: tuple[float, float]

    # A policy is drawn at least this share of the state to either side of where play is.
    reach = 0.2

    @classmethod
    def of(cls, paths: Simulation, step: int, coordinate: Any) -> "Section":
        grid = paths._grid
        j = _index("coordinate", coordinate, grid.state_size)
        states = paths.states.reshape(len(paths.states), grid.steps + 1, -1)
        now = states[:, grid.horizon.served(step)].reshape(-1, grid.state_size)
        centre = now.mean(0)
        low, high = np.percentile(now[:, j], [1, 99])
        reach = cls.reach * (abs(centre[j]) or np.abs(states[..., j]).max() or 1)
        points = np.tile(centre, (101, 1))
        ends = (low, high) if high - low > reach else (centre[j] - reach, centre[j] + reach)
        points[:, j] = np.linspace(*ends, len(points))
        return cls(grid, step, j, points, (low, high))

    def draw(self, axes: Axes, name: str, curves: dict[str, Array]) -> None:
        across = self.points[:, self.coordinate]
        for index, (text, values) in enumerate(curves.items()):
            axes.plot(across, values, label=text, markevery=20, **style(index))
        band = axes.axvspan(
            *self.visited, color="grey", alpha=0.15, linewidth=2, label="98% of play"
        )
        label_axes(
            axes, _name(self.grid.game, self.coordinate), name + self.grid.horizon.when(self.step)
        )
        legend_above(axes, [*axes.lines, band], columns=3)


def policy(section: Section, played: Policy, players: list[int]) -> Figure:
    """Each control of the ``players``."""
    game = played.grid.game
    controls = played.grid.by_owner(played.act(section.step, section.points))
    names = {
        (i, j): coordinate_label(game.control_names_of(i), "control", j, game.control_dims[i])
        for i in players
        for j in range(game.control_dims[i])
    }
    alike = len(set(names.values())) == 1
    curves = {
        label(game, i) + f", {name}" * (not alike and name != "control"): controls[:, i, j]
        for (i, j), name in names.items()
    }
    figure = new_figure(*SIZE)
    section.draw(figure.add_subplot(), names[players[0], 0] if alike else "control", curves)
    return figure


def value(section: Section, valuation: Valuation, players: list[int]) -> Figure:
    """Their costs-to-go, and beside them the slopes."""
    point = section.step, section.points.astype(float)
    figure = new_figure(width=1.8 * SIZE[0], height=SIZE[1])
    panels = figure.subplots(1, 2)
    found = valuation.value(*point), valuation.costate(*point)[..., section.coordinate]
    for axes, name, values in zip(panels, ("cost-to-go", "costate"), found, strict=True):
        section.draw(axes, name, {label(section.grid.game, i): values[:, i] for i in players})
    return figure


def plane(paths: Simulation, coordinates: Any) -> Figure:
    """Each path, with a marker where it starts."""
    game = paths._grid.game
    states = paths.states
    each = game.owned and states.shape[-1] > 1
    states = states if each else states.reshape(*states.shape[:2], 1, -1)
    if np.shape(coordinates) != (2,):
        raise ValueError(checks.complaint("coordinates", "a pair of indices", coordinates))
    pair = [_index("coordinates", j, states.shape[-1]) for j in coordinates]
    figure = new_figure(*SIZE)
    axes = figure.add_subplot()
    for index, player in enumerate(choose_players(game, None) if each else [0]):
        across, up = (states[:, :, player, j].T for j in pair)
        lines = axes.plot(across, up, linewidth=0.8, alpha=0.6, markevery=[0], **style(index))
        lines[0].set_label(label(game, player) if each else "the state")
    names = [_own_name(game, j) if each else _name(game, j) for j in pair]
    label_axes(axes, *names)
    starts = list(axes.lines)[:: len(states)]
    legend_above(axes, starts, columns=3, title="markers: the start", title_fontsize="small")
    return figure


def _index(name: str, value: Any, size: int) -> int:
    if checks.integer(name, value, 0) >= size:
        raise ValueError(checks.complaint(name, f"below {size}, the state's size", value))
    return int(value)


def _own_name(game: BaseGame, coordinate: int) -> str:
    """That of a coordinate of one player's state, or of a shared one."""
    return coordinate_label(game.state_names, "state", coordinate, game.x0.shape[-1])


def _name(game: BaseGame, coordinate: int) -> str:
    """That of a coordinate of the flat state."""
    player, j = divmod(coordinate, game.x0.shape[-1])
    whose = f" of {label(game, player)}" if game.owned and game.players > 1 else ""
    return _own_name(game, j) + whose
