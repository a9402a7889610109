"""The Nash gap: what each player could gain by deviating, bounded from both sides."""

from typing import Any

import numpy as np
import pandas as pd

from dfp.arrays import Array, Mean
from dfp.problem.base import printable
from dfp.problem.display import paragraph
from dfp.tolerances import RESOLUTION
from dfp.verify.costs.evaluation import Costs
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


class GapTable(pd.DataFrame):
    """A DataFrame that prints ``attrs["assumes"]``, and no bound below ``attrs["resolution"]``.

    Of a whole crowd it prints the players in ``attrs["examined"]``. Any ``attrs["names"]`` stand
    beside their numbers.
    """

    # The least gain, as a share of a path's cost, that is clearly more than rounding.
    least_gain = 10 * Costs.rounding

    @property
    def _constructor(self) -> type["GapTable"]:
        return GapTable

    def _shown(self) -> pd.DataFrame:
        table = pd.DataFrame(self).copy()
        least = self.attrs.get("resolution", [])
        if table.index.name == "player" and table.index.isin(range(len(least))).all():
            if len(table) == len(least):
                table = table.loc[table.index.isin(self.attrs.get("examined", table.index))]
            for name in table.columns.intersection(["lower", "upper"]):
                if pd.api.types.is_float_dtype(table[name]):
                    table[name] = worded(table[name], np.take(least, table.index), "{:.6g}")
            if names := self.attrs.get("names"):
                table = table.rename(index=lambda player: f"{player} ({printable(names[player])})")
        return table

    def __repr__(self) -> str:
        with pd.option_context("display.max_columns", 10):
            return f"{self._shown()!r}\n{self.attrs.get('assumes', '')}".rstrip()

    def _repr_html_(self) -> str:
        return (self._shown()._repr_html_() or "") + paragraph(self.attrs.get("assumes", ""))


def worded(bounds: Any, resolution: Any, form: str) -> list[str]:
    """Each bound as text."""
    pairs = zip(bounds, resolution, strict=True)
    return [UNRESOLVED if 0 <= bound < least else form.format(bound) for bound, least in pairs]


def negligible_gap(relaxation: Relaxation, cost: Array, spread: Array) -> pd.DataFrame | None:
    """Both bounds, if the upper one shows the gap to be rounding. The lower one is then zero."""
    cost = np.abs(cost)
    upper = relaxation.mean_gain(cost, foresight=True, beyond=RESOLUTION * cost)
    if not (upper.value <= RESOLUTION * cost).all():
        return None
    return upper_bounds(upper, np.maximum(cost, spread))


def upper_bounds(gains: Mean, sizes: Array) -> pd.DataFrame:
    """From the ``gains`` with foresight alone, beside costs of those ``sizes``."""
    return gap_frame(0 * sizes, gains.value, 0 * sizes, gains.error, GapTable.least_gain * sizes)


def gap_table(relaxation: Relaxation, cost: Array, spread: Array) -> pd.DataFrame:
    """Both bounds. The size of each player's ``cost``, and its ``spread``, set their precision."""
    cost = np.abs(cost)
    lower, upper = (relaxation.mean_gain(cost, foresight) for foresight in (False, True))
    # On each path the second gain is the larger, so only sampling can put the means out of order.
    finite = np.isfinite(upper.value)
    bound = np.where(finite, np.maximum(upper.value, lower.value), np.inf)
    error = np.where(upper.value < lower.value, lower.error, upper.error)
    resolution = GapTable.least_gain * np.maximum(cost, spread)
    return gap_frame(lower.value, bound, lower.error, error, resolution)


def exact_gap(gains: Array, found: Array, resolution: Array) -> pd.DataFrame:
    """Without noise the two bounds are one, wherever the best response's minimum was ``found``."""
    zeros = np.zeros(len(gains))
    return gap_frame(gains, np.where(found, gains, np.inf), zeros, zeros, resolution)


def response_table(gains: Array, errors: Array, margins: Array, resolution: Array) -> pd.DataFrame:
    """From the ``gains`` of responses that may fall short of the best by the ``margins``."""
    return gap_frame(gains, np.maximum(gains, 0) + margins, errors, errors, resolution, SOLVED)


def unknown_gap(players: int, why: str) -> pd.DataFrame:
    """The bounds that always hold."""
    zeros = np.zeros(players)
    note = f"No bound was found. While a deviation was learned: {why}"
    return gap_frame(zeros, zeros + np.inf, zeros, zeros, zeros, note)


def gap_frame(
    lower: Any, upper: Any, lower_se: Any, upper_se: Any, resolution: Array, note: str = ASSUMPTION
) -> pd.DataFrame:
    """The table of those bounds, whose ``note`` says what they assume."""
    lower = np.maximum(lower, 0)  # not deviating gains nothing, so zero is a lower bound as well
    upper_se = np.where(upper < np.inf, upper_se, np.nan)
    table = GapTable({"lower": lower, "upper": upper, "lower_se": lower_se, "upper_se": upper_se})
    table.index.name = "player"
    table.attrs |= {"assumes": note, "resolution": resolution.tolist()}
    return table
