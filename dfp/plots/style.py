"""What all plots share. Players and coordinates count from 0, as they do in code."""

from typing import Any

import matplotlib
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dfp.problem.base import BaseGame

# Mostly Okabe and Ito's palette for colour-blind readers. Markers tell the lines apart in grey.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555", "#882255")
MARKERS = "osD^vP<X"
# For text that holds a user's names, in which `$` and `_` mean nothing special.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


class DrawnOnce(Figure):
    """A notebook draws a cell's value, and then every figure that pyplot still has open."""

    def _repr_mimebundle_(self, **options: Any) -> None:
        """Leaves pyplot before it is drawn as a value. The notebook's own formatters draw it."""
        if "inline" in matplotlib.get_backend():
            plt.close(self)


def new_figure(width: float, height: float) -> Figure:
    """In inches. ``pyplot.show`` shows it."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=DrawnOnce)


def sheet(panels: int) -> tuple[Figure, list[Axes]]:
    """A figure with that many panels, in rows of at most three."""
    columns = 2 if panels == 4 else min(panels, 3)
    rows = -(-panels // columns)
    figure = new_figure(width=4.3 * columns, height=3.1 * rows + 0.8)
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(panels)]


def style(index: int) -> dict[str, Any]:
    """The colour and marker of a plot's ``index``-th line."""
    return {"color": COLOURS[index % 8], "marker": MARKERS[index % 8], "markersize": 4}


def label(game: BaseGame, player: int) -> str:
    """A player's name, or her number."""
    return game.names[player] if game.names else f"player {player}"


def coordinate_label(names: tuple[str, ...] | None, word: str, index: int, size: int) -> str:
    """That of one of ``size`` coordinates: its name, or else the ``word`` and its number."""
    if names:
        return names[index]
    return word if size == 1 else f"{word} {index}"


def label_axes(axes: Axes, across: str, up: str) -> None:
    axes.set_xlabel(across, **PLAIN)
    axes.set_ylabel(up, **PLAIN)


def legend(home: Axes | Figure, lines: list[Any], **options: Any) -> None:
    """A legend of the lines' labels, as plain text."""
    drawn = home.legend(lines, ["name"] * len(lines), frameon=False, **options)
    for text, line in zip(drawn.get_texts(), lines, strict=True):
        text.set(text=line.get_label(), **PLAIN)


def legend_above(axes: Axes, lines: list[Any], columns: int = 2, **options: Any) -> None:
    """Outside the panel, where it covers no curve."""
    legend(
        axes,
        lines,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
        **options,
    )
