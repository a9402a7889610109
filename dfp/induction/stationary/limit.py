"""Follows the finite games to their limit p = B(p).

With the features of the fits frozen, B is a smooth map of their coefficients, and `krylov.py`
takes many of its steps at once.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from dfp.induction.functions import Quality
from dfp.induction.projection import Goal
from dfp.induction.stationary.backup import Backup, Iterate, Linearised
from dfp.induction.stationary.krylov import Krylov
from dfp.induction.sweep import Unsolved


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
        return self.quality.line < Goal.exact


@dataclass(frozen=True)
class FiniteGames:
    """Follows them on the sample of a ``backup``. A misfit adds up over ``memory`` steps."""

    backup: Backup
    memory: float

    # A leap changes the costates by at most this share of their size.
    radius = 0.5
    # The most on one sample. They can grow a costate some hundred thousand times.
    leaps = 30

    def with_lines(self, now: Iterate, bounded: bool = True) -> Iterates:
        """Inexact lines hold only on the sample, which must follow play.

        So if ``bounded``, they go only as far as one leap may.
        """
        _, controls, quality, targets = self.backup(now)
        costates, second = self.backup.fitted(targets, None)
        misfit = max(quality.line, self.memory * second.line)
        reach = self.radius if bounded else np.inf
        return self.followed(Iterate(controls, costates), Quality(misfit, misfit), reach)

    def followed(self, now: Iterate, quality: Quality, reach: float) -> Iterates:
        """Until the way left is small beside the misfit, or inexact fits have gone ``reach``."""
        path = list[Iterate]()
        lengths = list[float]()
        radius = self.radius
        ending = None
        goal = self.backup.sweep.goal
        rounding = self.backup.sweep.fits.model.precision**0.5
        for _ in range(self.leaps):
            try:
                here = Linearised(self.backup, now)
                now = here.now
                if quality.line < Goal.exact:  # lines may be exact only while the game is short
                    misfit = self.memory * here.misfit
                    quality = Quality(misfit, misfit) if misfit > goal.tolerance else quality
                if ending or self.memory * np.linalg.norm(here.image(here.projected)) <= rounding:
                    return Iterates([*path, now], ending or Ending.SETTLED, quality)
                step = Krylov(here.derivative, here.image).leap(here.projected, radius)
            except (Unsolved, np.linalg.LinAlgError):
                if not path:
                    raise Unsolved(0, outside=False) from None
                now = path.pop()
                radius = lengths.pop() / 4
                ending = None
                continue
            path = [*path, now]
            lengths = [*lengths, step.length]
            aim = Krylov.forcing * max(goal.tolerance, quality.misfit)
            if goal.neurons:  # each leap is then dear, and the misfit is what limits the answer
                aim = max(goal.tolerance, quality.misfit / 3)
            if step.whole and step.length <= max(aim, rounding):
                ending = Ending.SETTLED
            elif quality.line >= Goal.exact and sum(lengths) > (reach if step.whole else reach / 2):
                ending = Ending.FAR
            now = replace(now, costates=now.costates.moved(step.change))
            radius = min(self.radius, 2 * radius)
        return Iterates(path or [now], Ending.UNSETTLED, quality)
