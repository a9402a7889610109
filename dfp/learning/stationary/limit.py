"""Follows the finite games to their limit p = B(p).

With the features of the fits frozen, B is a smooth map of their coefficients, and `krylov.py`
takes many of its steps at once.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from dfp.learning.backward.functions import Quality
from dfp.learning.backward.projection import EXACT
from dfp.learning.backward.sweep import Unsolved
from dfp.learning.stationary.backup import Backup, Iterate, Linearised
from dfp.learning.stationary.krylov import FORCING, jump

RADIUS = 0.5
"""A jump changes the costates by at most this share of their size."""
JUMPS = 30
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
    as far as one jump may.
    """
    _, controls, quality, targets = backup(now)
    costates, second = backup.fitted(targets, None)
    misfit = max(quality.line, memory * second.line)
    reach = RADIUS if bounded and misfit >= EXACT else np.inf
    aim = FORCING * max(backup.sweep.goal.tolerance, misfit)
    return followed(backup, Iterate(controls, costates), Quality(misfit, misfit), aim, reach)


def followed(backup: Backup, now: Iterate, quality: Quality, aim: float, reach: float) -> Iterates:
    """Until a jump to the limit is shorter than ``aim``, or the jumps add up to ``reach``."""
    path, lengths, radius, ending = list[Iterate](), list[float](), RADIUS, None
    for _ in range(JUMPS):
        try:
            here = Linearised(backup, now)
            if ending:
                return Iterates([*path, here.now], ending, quality)
            now, step = here.now, jump(here.projected, here.derivative, here.image, radius)
        except (Unsolved, np.linalg.LinAlgError):
            if not path:
                raise Unsolved(0, outside=False) from None
            now, radius, ending = path.pop(), lengths.pop() / 4, None
            continue
        path, lengths = [*path, now], [*lengths, step.length]
        if step.whole and step.length <= max(aim, backup.sweep.fits.model.precision**0.5):
            ending = Ending.SETTLED
        elif sum(lengths) > (reach if step.whole else reach / 2):
            ending = Ending.FAR
        now = replace(now, costates=now.costates.moved(step.change))
        radius = min(RADIUS, 2 * radius)
    return Iterates(path or [now], Ending.UNSETTLED, quality)
