"""The panels that say how good an answer is: the course of play, the verdict, and the Nash gap."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dfp.plots.style import COLOURS, PLAIN, legend_above
from dfp.problem.base import BaseGame


@dataclass(frozen=True)
class Convergence:
    """A solve's ``history``, and its verdict: the worst player's ``residual``, and the ``limit``.

    The change in cost is held against the ``tolerance``, and the limit against the ``promise``.
    """

    status: str
    history: pd.DataFrame
    tolerance: float
    residual: float
    limit: float
    promise: float

    # Smaller numbers are drawn here, so that a zero has a place on a logarithmic axis.
    floor = 1e-10
    # The same for a distance that is infinite or unknown.
    ceiling = 1.0

    @property
    def title(self) -> str:
        stages = self.history["stage"].nunique()
        return f"{self.status} after {stages} stage{'s' * (stages != 1)}"

    def draw(self, axes: Axes) -> None:
        """Costs can stop changing far from an equilibrium, so the verdict stands beside them."""
        changes = self.history.groupby("stage")["change"].max().clip(lower=self.floor)
        last = max(changes.index, default=0)
        colour = COLOURS[0] if self.status == "converged" else COLOURS[1]
        axes.plot(changes, color="black", marker=".", label="change in cost")
        axes.axhline(max(self.tolerance, self.floor), color="black", ls=":", label="its tolerance")
        distances = ("residual", self.residual, "o"), ("error limit", self.limit, "v")
        for name, value, marker in distances:
            known = np.isfinite(value)
            axes.plot(
                [last],
                [max(value, self.floor) if known else self.ceiling],
                color=colour,
                linestyle="",
                marker=marker if known else "x",
                fillstyle="none" if marker == "v" else "full",
                label=f"{name} {100 * value:.2g}%" if known else f"no {name} known",
            )
        axes.axhline(self.promise, color=colour, ls="--", label=f"promise {100 * self.promise:g}%")
        axes.set(xlabel="stage", ylabel="relative size, worst player", yscale="log")
        axes.set_xlim(min(changes.index, default=0) - 0.5, last + 0.5)
        count_along(axes)
        legend_above(axes, list(axes.lines))


def count_along(axes: Axes) -> None:
    """Whole numbers on the horizontal axis."""
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_gap(axes: Axes, game: BaseGame, gap: pd.DataFrame) -> None:
    players = np.array(gap.attrs.get("examined", range(game.players)))
    gap = gap.iloc[players]
    bars = []
    for index, (name, marker) in enumerate((("lower", "^"), ("upper", "v"))):
        values = gap[name].where(np.isfinite(gap[name]))
        text = f"{name} bound" + " (inf not drawn)" * bool(values.isna().any())
        errors = 2 * gap[f"{name}_se"]
        bars.append(
            axes.errorbar(players, values, errors, fmt=marker, color=COLOURS[index], label=text)
        )
    axes.set(xlabel="player", ylabel="gain from deviating, ± 2 s.e.")
    axes.ticklabel_format(axis="y", scilimits=(-3, 4))
    count_along(axes)
    if game.names:
        axes.set_xticks(players, [game.names[player] for player in players], rotation=30, **PLAIN)
    legend_above(axes, bars)
