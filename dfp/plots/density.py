"""The picture of a mean-field solution."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter1d

from dfp.arrays import Array, Arrays
from dfp.plots.convergence import Convergence, draw_gap
from dfp.plots.overview import draw_fan
from dfp.plots.style import coordinate_label, label_axes, sheet, style
from dfp.problem.grid import Grid


def densities(
    convergence: Convergence, grid: Grid, course: Arrays, gap: pd.DataFrame | None
) -> Figure:
    """Convergence, the density of each coordinate that moves, and a fan chart of each control."""
    x = course["x"][:, 0]
    a = course["a"][:-1, 0]
    moving = np.flatnonzero(np.ptp(x, 0).any(0)).tolist()
    game = grid.game
    figure, all_panels = sheet(1 + len(moving) + a.shape[2] + (gap is not None))
    panels = iter(all_panels)
    convergence.draw(next(panels))
    for j in moving:
        name = coordinate_label(game.state_names, "state", j, x.shape[2])
        _density(next(panels), grid.times, x[..., j], name)
    for j in range(a.shape[2]):
        draw_fan(axes := next(panels), grid.times[:-1], a[..., j].T, style(0))
        label_axes(axes, "time", coordinate_label(game.control_names, "control", j, a.shape[2]))
        axes.set_title("bands: 50% and 90% of the agents", fontsize="small")
    if gap is not None:
        draw_gap(next(panels), game, gap)
    return figure


def _density(axes: Axes, times: Array, values: Array, name: str, bins: int = 160) -> None:
    """Each time's histogram of ``values`` ``[steps + 1, n]``, smoothed by Scott's rule."""
    low, high = np.quantile(values, [0.0005, 0.9995])
    edges = np.linspace(low, high, bins + 1)
    width = edges[1] - edges[0]
    columns = [
        gaussian_filter1d(
            np.histogram(each, edges)[0] / (len(each) * width),
            max(each.std() * len(each) ** -0.2 / width, 0.5),
        )
        for each in values
    ]
    middles = edges[:-1] + width / 2
    mesh = axes.pcolormesh(times, middles, np.transpose(columns), cmap="Blues", rasterized=True)
    axes.plot(times, values.mean(1), color="black", linewidth=1)
    axes.figure.colorbar(mesh, ax=axes, label="density")
    label_axes(axes, "time", name)
    axes.set_title("line: the mean", fontsize="small")
