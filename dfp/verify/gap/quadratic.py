"""The Nash gap of a deep policy that is near an equilibrium, from its slopes and curvatures."""

import numpy as np
import pandas as pd

from dfp.adjoints.curvature import delegates_of
from dfp.arrays import Array
from dfp.core.cpu import on_cpu
from dfp.tolerances import CONFIDENCE
from dfp.verify.critic_limit import CriticCheck
from dfp.verify.gap.bounds import GapTable, gap_frame
from dfp.verify.values.simulated import SimulatedValuation

ASSUMES = (
    "Each gain is a best response's to second order, from two independent futures. The bounds are "
    "that over and times the square of the error limit's margin. They assume that no better valley "
    "lies beyond those that the verdict's finite deviations tried."
)


def quadratic_gap(
    valuation: SimulatedValuation, costs: Array, seed: int, futures: int = 2
) -> pd.DataFrame:
    """For a policy with those ``costs``, on paths that the ``seed`` fixes."""
    task = valuation.task
    rng = np.random.default_rng(seed)
    check = CriticCheck(task, valuation.futures, valuation.policy, valuation.critics, rng, budget=0)
    examined = valuation.futures.curvature.players
    rows = np.searchsorted(examined, delegates_of(task.grid))
    with on_cpu():
        gains, errors = (each[rows] for each in check.gains(futures))
    table = second_order_table(gains, errors, costs)
    table.attrs["examined"] = examined.tolist()
    return table


def second_order_table(gains: Array, errors: Array, costs: Array) -> pd.DataFrame:
    """From the ``gains`` of `CriticCheck`, and their ``errors``."""
    margin = CriticCheck.margin**2
    upper = margin * (np.maximum(gains, 0) + CONFIDENCE * errors)
    resolution = GapTable.least_gain * np.abs(costs)
    return gap_frame(gains / margin, upper, errors / margin, margin * errors, resolution, ASSUMES)
