"""The Nash gap: what each player could gain by deviating, bounded from both sides."""

import math
from typing import Any

import numpy as np
import pandas as pd

from dfp.arrays import Array, Mean
from dfp.problem.grid import Stream, generator
from dfp.tolerances import RESOLUTION
from dfp.verify.costs.evaluation import COST_ROUNDING
from dfp.verify.gap.relaxation import Relaxation

ASSUMPTION = (
    "The upper bound assumes that each path's inner minimum is global, as when a cost is convex in "
    "the player's own controls. It is inf where that problem is unbounded or was not solved."
)
SOLVED = (
    "Each best response was solved as a one-player game. The upper bound adds her cost times the "
    "square of that answer's error limit, and assumes that its minimum is global."
)
UNRESOLVED = "below the resolution"
LEAST_GAIN = 10 * COST_ROUNDING
"""The least gain, as a share of a path's cost, that is clearly more than rounding."""
OF_GAIN = 0.015
"""Paths are added until each standard error is this share of its gain, or `RESOLUTION` of the cost.
Two digits of a gain then hold."""
LEAST_PATHS = 512
"""With fewer, a standard error is itself too uncertain to stop on."""


class GapTable(pd.DataFrame):
    """A DataFrame that prints ``attrs["assumes"]``, and no bound below ``attrs["resolution"]``.

    Of a whole crowd it prints the players in ``attrs["examined"]``.
    """

    @property
    def _constructor(self) -> type["GapTable"]:
        return GapTable

    def _shown(self) -> pd.DataFrame:
        table, least = pd.DataFrame(self).copy(), self.attrs.get("resolution", [])
        if table.index.name == "player" and table.index.isin(range(len(least))).all():
            if len(table) == len(least):
                table = table.loc[table.index.isin(self.attrs.get("examined", table.index))]
            for name in table.columns.intersection(["lower", "upper"]):
                if pd.api.types.is_float_dtype(table[name]):
                    table[name] = worded(table[name], np.take(least, table.index), "{:.6g}")
        return table

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", 10):
            return f"{self._shown()!r}\n{self.attrs.get('assumes', '')}".rstrip()

    def _repr_html_(self) -> str:
        return f"{self._shown()._repr_html_() or ''}<p>{self.attrs.get('assumes', '')}</p>"


def worded(bounds: Any, resolution: Any, form: str) -> list[str]:
    """Each bound as text."""
    pairs = zip(bounds, resolution, strict=True)
    return [UNRESOLVED if 0 <= bound < least else form.format(bound) for bound, least in pairs]


def negligible_gap(relaxation: Relaxation, cost: Array, spread: Array) -> pd.DataFrame | None:
    """Both bounds, if the upper one shows the gap to be rounding. The lower one is then zero."""
    cost = np.abs(cost)
    upper = _mean_gain(relaxation, cost, foresight=True, beyond=RESOLUTION * cost)
    if not (upper.value <= RESOLUTION * cost).all():
        return None
    return _frame(
        0 * cost, upper.value, 0 * cost, upper.error, LEAST_GAIN * np.maximum(cost, spread)
    )


def gap_table(relaxation: Relaxation, cost: Array, spread: Array) -> pd.DataFrame:
    """Both bounds. The size of each player's ``cost``, and its ``spread``, set their precision."""
    cost = np.abs(cost)
    lower, upper = (_mean_gain(relaxation, cost, foresight) for foresight in (False, True))
    # On each path the second gain is the larger, so only sampling can put the means out of order.
    finite = np.isfinite(upper.value)
    bound = np.where(finite, np.maximum(upper.value, lower.value), np.inf)
    error = np.where(upper.value < lower.value, lower.error, upper.error)
    resolution = LEAST_GAIN * np.maximum(cost, spread)
    return _frame(lower.value, bound, lower.error, error, resolution)


def exact_gap(gains: Array, found: Array, resolution: Array) -> pd.DataFrame:
    """Without noise the two bounds are one, wherever the best response's minimum was ``found``."""
    zeros = np.zeros(len(gains))
    return _frame(gains, np.where(found, gains, np.inf), zeros, zeros, resolution)


def response_table(gains: Array, errors: Array, margins: Array, resolution: Array) -> pd.DataFrame:
    """From the ``gains`` of responses that may fall short of the best by the ``margins``."""
    return _frame(gains, np.maximum(gains, 0) + margins, errors, errors, resolution, SOLVED)


def unknown_gap(players: int, why: str) -> pd.DataFrame:
    """The bounds that always hold."""
    zeros = np.zeros(players)
    note = f"No bound was found. While a deviation was learned: {why}"
    return _frame(zeros, zeros + np.inf, zeros, zeros, zeros, note)


def _mean_gain(relaxation: Relaxation, cost: Array, foresight: bool, beyond: Any = np.inf) -> Mean:
    """On fresh paths, up to a limit that is higher where they are cheap. It stops if ``beyond``."""
    grid, batch, gain = relaxation.grid, relaxation.evaluator.batch, Mean()
    rng = generator(relaxation.evaluator.seed, Stream.GAP, int(foresight))
    most = grid.thinned(np.clip(2**28 // (grid.players * grid.path_noises), 2**12, 2**17))
    size = batch if foresight else batch * math.ceil(grid.thinned(1024) / batch)
    most //= 8 if foresight else 1
    with np.errstate(invalid="ignore"):
        while gain.count < most:
            gain.add(relaxation.gains(grid.noise(rng, size), foresight))
            endless = ~np.isfinite(gain.value)
            precise = gain.error <= np.maximum(OF_GAIN * np.abs(gain.value), RESOLUTION * cost)
            if (endless | (precise & (gain.count >= grid.thinned(LEAST_PATHS)))).all() or (
                gain.value > beyond
            ).any():
                break
    return gain


def _frame(
    lower: Any, upper: Any, lower_se: Any, upper_se: Any, resolution: Array, note: str = ASSUMPTION
) -> pd.DataFrame:
    lower = np.maximum(lower, 0)  # not deviating gains nothing, so zero is a lower bound as well
    upper_se = np.where(upper < np.inf, upper_se, np.nan)
    table = GapTable({"lower": lower, "upper": upper, "lower_se": lower_se, "upper_se": upper_se})
    table.index.name = "player"
    table.attrs |= {"assumes": note, "resolution": resolution.tolist()}
    return table
