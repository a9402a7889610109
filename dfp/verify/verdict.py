"""The verdict on a policy. It is near an equilibrium only if it passes three tests.

1. Slopes give a limit on the way to where everyone's first-order conditions hold (`futures.py`,
   `deviations/estimator.py`).
2. No player gains by a finite deviation (`shifts.py`). A slope cannot see a step in a cost, or a
   second valley.
3. The costs have a mean that paths can estimate (`costs/tails.py`).

The last two read only the game and the policy, and play them in double precision.
"""

from dataclasses import replace

import numpy as np

from dfp.core.cpu import on_cpu
from dfp.core.model import Model
from dfp.policies.policy import Policy
from dfp.problem.base import describe_player
from dfp.problem.grid import Stream, generator
from dfp.task import Task
from dfp.verify.assessment import Assessment, Shift
from dfp.verify.costs.tails import Tails
from dfp.verify.shifts import ShiftSearch


def verdict(
    task: Task, policy: Policy, slopes: Assessment, stage: int, model: Model | None = None
) -> Assessment:
    """From what the ``slopes`` showed. A game with no end is played over a ``model``'s steps."""
    model = model or task.model
    rng = generator(task.seed, Stream.CHECK, stage, 9)
    with on_cpu():
        if trouble := Tails(model, policy).trouble():
            return replace(slopes, limit=np.inf, trouble=trouble)
        if not np.isfinite(slopes.limit):
            return slopes
        search = ShiftSearch(model, policy, task.information.reactive, slopes.limit)
        if shift := search.gainful(rng):
            return replace(slopes, limit=np.inf, trouble=_in_words(model, shift), shift=shift)
    return slopes


def _in_words(model: Model, shift: Shift) -> str:
    player = describe_player(model.game, shift.player)
    if shift.step:
        return (
            f"The cost of {player} has a step, which slopes do not see, and she can gain "
            f"{shift.gain:.3g} by it. Smooth the step, as with ops.sigmoid((x - level) / width)."
        )
    return (
        f"A better valley exists: {player} can gain {shift.gain:.3g} by shifting her controls. "
        "Try a Play(initial=...) that lies there, or one that breaks a symmetry."
    )
