"""The Nash gap: what each player could gain by deviating, bounded from both sides."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array, Arrays, Mean, Tensor, select
from dfp.game import Game
from dfp.grid import Grid, Stream, generator
from dfp.options import Play, Training
from dfp.plan import Plan
from dfp.policy import Profile, roll_out
from dfp.probe import check_signature, probe
from dfp.relaxation import Relaxation
from dfp.training.beliefs import initial_play
from dfp.training.cluster import Cluster
from dfp.training.group import Group
from dfp.training.stages import Stages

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


def nash_gap(
    game: Game,
    policy: Callable[[Array], Any],
    steps: int,
    *,
    seed: int = 0,
    training: Training = Training(),
) -> pd.DataFrame:
    """Bound what each player gains by deviating from an open-loop profile.

    The lower bound is the gain of a freshly learned best response. The upper bound lets her see
    the future and charges a penalty for it (information relaxation). Both use fresh paths.

    Args:
        game: The game.
        policy: Maps noise ``[P, steps, N + 1, m]`` to controls ``[P, steps, N, k]``, as NumPy
            arrays. It is refused if a control depends on its own step's noise, or later noise.
        steps: The number of Euler steps.
        seed: Fixes the paths.
        training: How the best responses are learned, under the ``"fast"`` preset.

    Returns:
        A row per player, in units of cost: ``lower``, ``upper``, and their standard errors
        ``lower_se`` and ``upper_se``. ``attrs["assumes"]`` says when the upper bound holds.
    """
    check_signature("policy", policy, ("noise",))
    plan = Plan.checked(game, steps, Play(initial=policy), training, _fresh(seed))
    checks.choice("training.preset", training.preset, ("fast",))
    _refuse_foresight(plan.grid, policy)
    stages = _best_responses(plan)

    def present(noise: Array) -> tuple[Arrays, Array]:
        play = initial_play(plan, noise)
        return {"belief": play}, roll_out(plan.grid, noise, lambda step, _: play[:, step]).costs

    lower, upper, relaxation = _lower(stages, present), Mean(), Relaxation(plan)
    with np.errstate(invalid="ignore"):
        for noise in _chunks(stages, 1, plan.batch, share=8):
            batch = {"noise": noise, "belief": initial_play(plan, noise)}
            upper.add(stages.team.map(partial(relaxation.gains, batch=batch))["gain"].T)
            if (upper.count >= 512 or not np.isfinite(upper.value).any()) and _precise(
                upper, stages
            ):
                break
    # An upper bound clearly below the lower one can only come from a local inner minimum.
    margin = 5 * np.hypot(upper.error, lower.error) + 1e-5 * np.abs(stages.referee.cost)
    valid = np.isfinite(upper.value) & (upper.value + margin >= lower.value)
    bound = np.where(valid, np.maximum(upper.value, 0), np.inf)
    return _table(lower, bound, np.where(valid, upper.error, np.nan), ASSUMPTION)


def feedback_gap(profile: Profile, training: Training) -> pd.DataFrame:
    """The lower bound for a closed-loop profile, whose other players react to the deviation."""
    grid = profile.plan.grid

    def policy(t: Tensor, x: Tensor) -> Tensor:
        return profile.react(tf.cast(tf.round(t / grid.dt), tf.int32), x)

    play = Play(information="closed-loop", initial=policy)
    stages = _best_responses(
        Plan.checked(grid.game, grid.steps, play, training, _fresh(profile.plan.seed))
    )

    def present(noise: Array) -> tuple[Arrays, Array]:
        paths = profile.simulate(noise)
        return {"start": paths.states[:, 0]}, paths.costs

    return _table(_lower(stages, present), np.inf, np.nan, FEEDBACK_NOTE)


def _fresh(seed: int) -> int:
    """A seed whose paths no `solve` with ``seed`` has seen."""
    return int(generator(checks.integer("seed", seed, 0), Stream.GAP).integers(2**62))


def _refuse_foresight(grid: Grid, policy: Callable[[Array], Any]) -> None:
    rng, paths = generator(0, Stream.GAP), 64
    noise = grid.noise(rng, paths)
    controls = grid.check_play("policy(noise)", policy(noise.copy()), paths)
    tolerance = 1e-5 * np.abs(controls).max((0, 1))
    if (np.abs(controls - np.clip(controls, *grid.limits)) > tolerance).any():
        raise ValueError("`policy` must keep within the game's bounds, but some controls do not.")
    for step in range(grid.steps):
        changed = np.concatenate([noise[:, :step], grid.noise(rng, paths)[:, step:]], axis=1)
        again = grid.check_play("policy(noise)", policy(changed), paths)
        if (np.abs(again - controls)[:, : step + 1] > tolerance).any():
            raise ValueError(
                f"`policy` looks at future noise (or is random): its controls up to step {step} "
                f"changed with noise[:, {step}:]. The control at step k may use only noise[:, :k]."
            )


def _best_responses(plan: Plan) -> Stages:
    cluster = Cluster(local_only=True)
    probe(plan)
    stages = Stages(plan, cluster, frozen=True)
    # The gain missed is second order in the error, so the first round of training is enough.
    while stages.stage < plan.max_stages and not stages.schedule.exhausted(plan):
        stages.play()
        if stages.referee.error.high <= plan.play.accuracy or stages.schedule.round > 0:
            break
    return stages


def _precise(gain: Mean, stages: Stages) -> bool:
    """Whether each standard error is small beside the gain, or negligible beside the cost."""
    enough = np.maximum(0.015 * np.abs(gain.value), 1e-5 * np.abs(stages.referee.cost))
    return bool(((gain.error <= enough) | ~np.isfinite(gain.value)).all())


def _chunks(stages: Stages, key: int, size: int, share: int = 1) -> Iterator[Array]:
    """Fresh paths for a bound, up to a limit that is higher where they are cheap."""
    plan, rng = stages.plan, generator(stages.plan.seed, Stream.GAP, key)
    paths = np.clip(2**28 // (plan.game.players * plan.noises), 2**12, 2**17) // share
    return (plan.grid.noise(rng, size) for _ in range(math.ceil(paths / size)))


def _lower(stages: Stages, present: Callable[[Array], tuple[Arrays, Array]]) -> Mean:
    """The gain of the learned best responses, path by path.

    ``present`` maps noise to the rest of a batch, and to the costs of the profile being scored.
    """
    gain, size = Mean(), stages.plan.batch
    rivals = stages.beliefs.arena("validation").rivals
    for noise in _chunks(stages, 0, size * math.ceil(4096 / size)):
        extras, before = present(noise)
        for start in range(0, len(noise), size):
            batch = select(extras | {"noise": noise}, slice(start, start + size))
            after = stages.team.map(partial(Group.respond, batch=batch, rivals=rivals))["cost"]
            gain.add(before[start : start + size].astype(np.float64) - after.T)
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
