"""Follows the finite games to their limit p = B(p), with costates that are lines.

With the coordinates of the fits frozen, B is a smooth map of their coefficients, and `krylov.py`
takes many of its steps at once.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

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
class Limit:
    """The ``iterates`` in order. ``misfit`` is what lines miss in all steps of a costate's memory."""

    iterates: list[Iterate]
    ending: Ending
    misfit: float

    @property
    def exact(self) -> bool:
        return self.misfit < EXACT


def limit_of_lines(backup: Backup, now: Iterate, memory: float, bounded: bool = True) -> Limit:
    """From ``now`` on. If ``bounded``, inexact lines go only as far as one jump may.

    They hold only on the sample, which must then follow play.
    """
    _, controls, quality, targets = backup(now)
    costates, second = backup.fitted(targets, None)
    limit = Limit([], Ending.UNSETTLED, max(quality.line, memory * second.line))
    reach = RADIUS if bounded and not limit.exact else np.inf
    aim = max(backup.sweep.fits.model.precision**0.5, backup.sweep.goal.tolerance * FORCING)
    now, iterates, lengths = Iterate(controls, costates), list[Iterate](), list[float]()
    radius, ending = RADIUS, None
    for _ in range(JUMPS):
        try:
            here = Linearised(backup, now)
            if ending:
                return replace(limit, iterates=[*iterates, here.now], ending=ending)
            now, step = here.now, jump(here.projected, here.derivative, here.image, radius)
        except (Unsolved, np.linalg.LinAlgError):
            if not iterates:
                raise Unsolved(0, outside=False) from None
            now, radius, ending = iterates.pop(), lengths.pop() / 4, None
            continue
        iterates, lengths = [*iterates, now], [*lengths, step.length]
        if step.whole and step.length <= (aim if limit.exact else max(aim, FORCING * limit.misfit)):
            ending = Ending.SETTLED
        elif sum(lengths) > (reach if step.whole else reach / 2):
            ending = Ending.FAR
        now = replace(now, costates=now.costates.moved(step.change))
        radius = min(RADIUS, 2 * radius)
    return replace(limit, iterates=iterates or [now])
