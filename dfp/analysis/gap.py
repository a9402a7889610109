"""The Nash gap: what each player could gain by deviating, bounded from both sides."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from dfp.analysis.relaxation import Relaxation
from dfp.arrays import Array, Mean, select
from dfp.devices.cluster import Cluster
from dfp.learning.direct.fast import FastLearner
from dfp.learning.learner import Learner
from dfp.play.stages import Stages
from dfp.policies.policy import Profile
from dfp.policies.simulation import replay
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play

ASSUMPTION = (
    "The upper bound assumes that each path's inner minimum is global, as when a cost is convex in "
    "the player's own controls. It is inf where that problem is unbounded or was not solved."
)
FEEDBACK_NOTE = "There is no upper bound in closed loop, so it is given as inf."


class GapTable(pd.DataFrame):
    """A DataFrame that prints ``attrs["assumes"]`` below itself."""

    @property
    def _constructor(self) -> type["GapTable"]:
        return GapTable

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{self.attrs.get('assumes', '')}".rstrip()

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_() or ''}<p>{self.attrs.get('assumes', '')}</p>"


def open_loop_gap(learner: FastLearner) -> pd.DataFrame:
    """Both bounds, for the profile that is the learner's initial belief."""
    stages, information = _best_responses(learner, learner.rules), learner.information

    def costs(noise: Array, batch: Any) -> Array:
        return replay(learner.grid, noise, batch["belief"]).costs

    lower, upper, relaxation = _lower(stages, costs), Mean(), Relaxation(learner)
    with np.errstate(invalid="ignore"):
        for noise in _chunks(stages, 1, learner.sizes.batch, share=8):
            gains = partial(relaxation.gains, batch=information.initial_batch(noise))
            upper.add(learner.team.map(gains)["gain"].T)
            sampled = upper.count >= 512 or not np.isfinite(upper.value).any()
            if sampled and _precise(upper, stages):
                break
    # An upper bound clearly below the lower one can only come from a local inner minimum.
    margin = 5 * np.hypot(upper.error, lower.error) + 1e-5 * np.abs(stages.referee.cost)
    valid = np.isfinite(upper.value) & (upper.value + margin >= lower.value)
    bound = np.where(valid, np.maximum(upper.value, 0), np.inf)
    return _table(lower, bound, np.where(valid, upper.error, np.nan), ASSUMPTION)


def closed_loop_gap(learner: Learner, rules: Play, profile: Profile) -> pd.DataFrame:
    """The lower bound for ``profile``, which is the learner's initial belief."""
    lower = _lower(_best_responses(learner, rules), lambda noise, _: profile.simulate(noise).costs)
    return _table(lower, np.inf, np.nan, FEEDBACK_NOTE)


def unknown_gap(players: int, why: str) -> pd.DataFrame:
    """The bounds that always hold."""
    nothing = Mean()
    nothing.add(np.zeros((2, players)))
    return _table(
        nothing, np.inf, np.nan, f"No bound was found. While a deviation was learned: {why}"
    )


def _best_responses(learner: Learner, rules: Play) -> Stages:
    stages = Stages(learner, rules, Cluster(local_only=True), frozen=True)
    # The gain missed is second order in the error, so a first pass of training is enough.
    while stages.stage < stages.limit and not learner.exhausted:
        stages.play()
        if stages.referee.error.high <= rules.accuracy or learner.polishing:
            break
    return stages


def _precise(gain: Mean, stages: Stages) -> bool:
    """Whether each standard error is small beside the gain, or negligible beside the cost."""
    enough = np.maximum(0.015 * np.abs(gain.value), 1e-5 * np.abs(stages.referee.cost))
    return bool(((gain.error <= enough) | ~np.isfinite(gain.value)).all())


def _chunks(stages: Stages, key: int, size: int, share: int = 1) -> Iterator[Array]:
    """Fresh paths for a bound, up to a limit that is higher where they are cheap."""
    grid, rng = stages.grid, generator(stages.learner.examiner.seed, Stream.GAP, key)
    paths = np.clip(2**28 // (grid.players * grid.path_noises), 2**12, 2**17) // share
    return (grid.noise(rng, size) for _ in range(math.ceil(paths / size)))


def _lower(stages: Stages, costs: Callable[[Array, Any], Array]) -> Mean:
    """The gain of the learned best responses, path by path.

    ``costs`` maps noise, and the batch made of it, to the costs of the profile being scored.
    """
    learner, gain, size = stages.learner, Mean(), stages.learner.examiner.batch
    rivals = stages.belief.arena("validation").rivals
    for noise in _chunks(stages, 0, size * math.ceil(4096 / size)):
        paths = learner.information.initial_batch(noise)
        before = costs(noise, paths)
        for start in range(0, len(noise), size):
            batch = select(paths, slice(start, start + size))
            after = learner.team.map(partial(learner.examiner.respond, batch=batch, rivals=rivals))
            gain.add(before[start : start + size].astype(np.float64) - after["cost"].T)
        if _precise(gain, stages):
            break
    return gain


def _table(lower: Mean, upper: Any, upper_se: Any, note: str) -> pd.DataFrame:
    # Not deviating gains nothing, so zero is a lower bound as well.
    columns = {"lower": np.maximum(lower.value, 0), "upper": upper}
    table = GapTable(columns | {"lower_se": lower.error, "upper_se": upper_se})
    table.index.name = "player"
    table.attrs["assumes"] = note
    return table
