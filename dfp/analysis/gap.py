"""The Nash gap: what each player could gain by deviating, bounded from both sides."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from dfp.analysis.evaluation import COST_ROUNDING
from dfp.analysis.relaxation import FixedRivals, Relaxation
from dfp.arrays import Array, Arrays, Mean
from dfp.devices.cluster import Cluster
from dfp.information.beliefs import PathSample
from dfp.learning.check.escape import escape
from dfp.learning.direct.learner import Learner
from dfp.learning.direct.schedule import Rounds
from dfp.play.checkpoint import Checkpoint
from dfp.play.stages import Stages
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play
from dfp.tolerances import RESOLUTION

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
RESTARTS = 3
"""How often a best response is trained again, after a step off a saddle or to a lower minimum. A
lower bound holds after any number."""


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


def bound_gap(
    learner: Learner, rules: Play, cluster: Cluster, relax: Callable[[Any, Arrays], Relaxation]
) -> pd.DataFrame:
    """Both bounds, for the profile that is the learner's initial belief."""
    stages = Stages(learner, rules, cluster.here(), frozen=True)
    return gap_table(relax(learner, _respond(stages)), stages.monitor.cost, stages.monitor.spread)


def negligible_gap(
    learner: Learner, rules: Play, cluster: Cluster, saved: Checkpoint
) -> pd.DataFrame | None:
    """Both bounds for an open-loop run, if its own control variate shows the gap to be rounding.

    The lower bound is then zero, and no best response is learned.
    """
    stages = Stages(learner, rules, cluster.here(), frozen=True)
    stages.restore(saved)
    cost = np.abs(stages.monitor.cost)
    spread = stages.monitor.spread
    nothing = _zero(learner.grid.players)
    upper = _mean_gain(FixedRivals(learner, {}), cost, foresight=True, beyond=RESOLUTION * cost)
    if not (upper.value <= RESOLUTION * cost).all():
        return None
    return _table(
        nothing, upper.value, upper.error, LEAST_GAIN * np.maximum(cost, spread), ASSUMPTION
    )


def _zero(players: int) -> Mean:
    nothing = Mean()
    nothing.add(np.zeros((2, players)))
    return nothing


def gap_table(relaxation: Relaxation, cost: Array, spread: Array) -> pd.DataFrame:
    """Both bounds. The size of each player's ``cost``, and its ``spread``, set their precision."""
    cost = np.abs(cost)
    lower, upper = (_mean_gain(relaxation, cost, foresight) for foresight in (False, True))
    # On each path the second gain is the larger, so only sampling can put the means out of order.
    finite = np.isfinite(upper.value)
    bound = np.where(finite, np.maximum(upper.value, lower.value), np.inf)
    error = np.where(upper.value < lower.value, lower.error, upper.error)
    resolution = LEAST_GAIN * np.maximum(cost, spread)
    return _table(lower, bound, np.where(finite, error, np.nan), resolution, ASSUMPTION)


def exact_gap(gains: Array, found: Array, resolution: Array) -> pd.DataFrame:
    """Without noise the two bounds are one, wherever the best response's minimum was ``found``."""
    lower = Mean()
    lower.add(np.tile(gains, (2, 1)))
    upper, error = np.where(found, gains, np.inf), np.where(found, 0, np.nan)
    return _table(lower, upper, error, resolution, ASSUMPTION)


def response_table(gains: Array, errors: Array, margins: Array, resolution: Array) -> pd.DataFrame:
    """From the ``gains`` of responses that may fall short of the best by the ``margins``."""
    lower, upper = np.maximum(gains, 0), np.maximum(gains, 0) + margins
    return _frame(
        lower, upper, errors, np.where(upper < np.inf, errors, np.nan), resolution, SOLVED
    )


def unknown_gap(players: int, why: str) -> pd.DataFrame:
    """The bounds that always hold."""
    nothing, note = _zero(players), f"No bound was found. While a deviation was learned: {why}"
    return _table(nothing, np.inf, np.nan, nothing.value, note)


def _respond(stages: Stages) -> Arrays:
    """Learn the best responses, and return the rivals that they answer."""
    learner = stages.learner
    for _ in range(RESTARTS):
        # The gain missed is second order in the error, so a first pass of training is enough.
        while stages.stage < stages.limit.stages and not learner.schedule.exhausted:
            stages.play()
            polishing = isinstance(learner.schedule, Rounds) and learner.schedule.round > 0
            if stages.monitor.error.high <= stages.rules.accuracy or polishing:
                break
        rivals = stages.belief.sample("validation").rivals

        def setting(noise: Array, rivals: Arrays = rivals) -> PathSample:
            return PathSample(learner.information.initial_batch(noise), rivals)

        if not escape(learner, setting, far=True, alone=True):
            break
    return rivals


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


def _table(lower: Mean, upper: Any, upper_se: Any, resolution: Array, note: str) -> pd.DataFrame:
    # Not deviating gains nothing, so zero is a lower bound as well.
    return _frame(np.maximum(lower.value, 0), upper, lower.error, upper_se, resolution, note)


def _frame(
    lower: Any, upper: Any, lower_se: Any, upper_se: Any, resolution: Array, note: str
) -> pd.DataFrame:
    table = GapTable({"lower": lower, "upper": upper, "lower_se": lower_se, "upper_se": upper_se})
    table.index.name = "player"
    table.attrs |= {"assumes": note, "resolution": resolution.tolist()}
    return table
