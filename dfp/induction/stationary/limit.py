"""Follows the finite games to their limit p = B(p).

With the features of the fits frozen, B is a smooth map of their coefficients, and `krylov.py`
takes many of its steps at once.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from dfp.induction.functions import Quality
from dfp.induction.projection import EXACT
from dfp.induction.stationary.backup import Backup, Iterate, Linearised
from dfp.induction.stationary.krylov import FORCING, leap
from dfp.induction.sweep import Unsolved

RADIUS = 0.5
"""A leap changes the costates by at most this share of their size."""
LEAPS = 30
"""The most on one sample. They can grow a costate some hundred thousand times."""


class Ending(Enum):
    """Why the iterates on a sample ended."""

    SETTLED = auto()
    FAR = auto()
    UNSETTLED = auto()


@dataclass(frozen=True)
class Iterates:
    """Those of one sample, in order, with the ``quality`` of their fits over a whole memory."""

    path: list[Iterate]
    ending: Ending
    quality: Quality

    @property
    def exact(self) -> bool:
        return self.quality.line < EXACT


def with_lines(backup: Backup, now: Iterate, memory: float, bounded: bool = True) -> Iterates:
    """``memory`` is the number of steps over which a misfit adds up.

    Inexact lines hold only on the sample, which must follow play. So if ``bounded``, they go only
    as far as one leap may.
    """
    _, controls, quality, targets = backup(now)
    costates, second = backup.fitted(targets, None)
    misfit = max(quality.line, memory * second.line)
    reach = RADIUS if bounded else np.inf
    return followed(backup, Iterate(controls, costates), Quality(misfit, misfit), memory, reach)


def followed(
    backup: Backup, now: Iterate, quality: Quality, memory: float, reach: float
) -> Iterates:
    """Until the way left is small beside the misfit, or inexact fits have gone ``reach``."""
    path, lengths, radius, ending = list[Iterate](), list[float](), RADIUS, None
    goal, rounding = backup.sweep.goal, backup.sweep.fits.model.precision**0.5
    for _ in range(LEAPS):
        try:
            here = Linearised(backup, now)
            now = here.now
            if quality.line < EXACT:  # lines may be exact only while the game is short
                misfit = memory * here.misfit
                quality = Quality(misfit, misfit) if misfit > goal.tolerance else quality
            if ending or memory * np.linalg.norm(here.image(here.projected)) <= rounding:
                return Iterates([*path, now], ending or Ending.SETTLED, quality)
            step = leap(here.projected, here.derivative, here.image, radius)
        except (Unsolved, np.linalg.LinAlgError):
            if not path:
                raise Unsolved(0, outside=False) from None
            now, radius, ending = path.pop(), lengths.pop() / 4, None
            continue
        path, lengths = [*path, now], [*lengths, step.length]
        aim = FORCING * max(goal.tolerance, quality.misfit)
        if goal.neurons:  # each leap is then dear, and the misfit is what limits the answer
            aim = max(goal.tolerance, quality.misfit / 3)
        if step.whole and step.length <= max(aim, rounding):
            ending = Ending.SETTLED
        elif quality.line >= EXACT and sum(lengths) > (reach if step.whole else reach / 2):
            ending = Ending.FAR
        now = replace(now, costates=now.costates.moved(step.change))
        radius = min(RADIUS, 2 * radius)
    return Iterates(path or [now], Ending.UNSETTLED, quality)
