"""The picture of a mean-field solution."""

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter1d

from dfp.arrays import Array, Arrays
from dfp.plots.overview import draw_changes, draw_fan, draw_gap, numbered, style
from dfp.problem.grid import Grid


def densities(
    title: str,
    history: pd.DataFrame,
    tolerance: float,
    grid: Grid,
    course: Arrays,
    gap: pd.DataFrame | None,
) -> Figure:
    """Convergence, the density of each coordinate that moves, and a fan chart of each control."""
    x = course["x"][:, 0]
    a = course["a"][:-1, 0]
    moving = np.flatnonzero(np.ptp(x, 0).any(0)).tolist()
    count = 1 + len(moving) + a.shape[2] + (gap is not None)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(4.4 * columns, 3.1 * rows + 0.4), layout="constrained")
    panels = (figure.add_subplot(rows, columns, place + 1) for place in range(count))
    draw_changes(changes := next(panels), history, tolerance)
    changes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for j in moving:
        _density(next(panels), grid.times, x[..., j], numbered("state", j, x.shape[2]))
    for j in range(a.shape[2]):
        draw_fan(axes := next(panels), grid.times[:-1], a[..., j].T, style(0))
        axes.set(xlabel="time", ylabel=numbered("control", j, a.shape[2]))
        axes.set_title("bands: 50% and 90% of the agents", fontsize="small")
    if gap is not None:
        draw_gap(next(panels), grid.game, gap)
    figure.suptitle(title)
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
    axes.set(xlabel="time", ylabel=name)
    axes.set_title("line: the mean", fontsize="small")
