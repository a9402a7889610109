"""Refines the limit of lines with units, by least squares on the residual B(p) - p.

Backing up a fit with units again and again can amplify its fine detail, even though the answer is
smooth. So the residual at the points is minimised instead (Judd's least-squares projection), by
Gauss-Newton steps in the subspace that `krylov.py` builds. No step can then make it grow.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.learning.backward.functions import Quality
from dfp.learning.backward.sweep import Unsolved
from dfp.learning.stationary.backup import Backup, Iterate, Linearised
from dfp.learning.stationary.krylov import FORCING, arnoldi
from dfp.learning.stationary.lines import RADIUS
from dfp.tolerances import LOCAL

STEPS = 6
"""The most Gauss-Newton steps on one sample, and the most halvings of one."""
LOOK_BACK = 6
"""The subspace stops growing when this many directions in a row have hardly changed the step."""


def refined(backup: Backup, now: Iterate, memory: float) -> tuple[list[Iterate], Quality, bool]:
    """The iterates in order, the misfit of the features, and whether the last is the minimum.

    ``memory`` is the number of steps over which a residual adds up.
    """
    now, quality = _adapted(backup, now, memory)
    iterates, aim = list[Iterate](), max(backup.sweep.goal.tolerance, quality.misfit / 3)
    for _ in range(STEPS):
        here = Linearised(backup, now)
        iterates.append(here.now)
        change, length = _gauss_newton(here, memory, aim)
        for share in min(1, RADIUS / (length or 1)) / 2.0 ** np.arange(STEPS):
            now = replace(here.now, costates=here.now.costates.moved(share * change))
            if share * length <= aim:
                return [*iterates, now][: len(iterates) + (share == 1)], quality, True
            if _size(here, now) < np.linalg.norm(here.residual):
                break
        else:
            return iterates, quality, True
        if share == 1 and length * FORCING <= aim:
            return [*iterates, now], quality, True
    return [*iterates, now], quality, False


def _size(here: Linearised, now: Iterate) -> float:
    try:
        return float(np.linalg.norm(here.at(now.costates)[0]))
    except Unsolved:
        return np.inf


def _gauss_newton(here: Linearised, memory: float, aim: float) -> tuple[Array, float]:
    """The change in the coefficients, and its relative length.

    A slight damping leaves alone the directions that the residual hardly depends on.
    """
    change, steps = 0 * here.projected, [np.zeros(0)]
    try:
        for basis, _ in arnoldi(here.projected, here.derivative, here.image):
            matrix = np.vstack([np.transpose(here.slopes), FORCING / memory * np.eye(len(basis))])
            steps.append(np.linalg.lstsq(matrix, -np.pad(here.residual, (0, len(basis))))[0])
            change, earlier = steps[-1] @ basis, steps[max(0, len(basis) - LOOK_BACK)]
            moved = np.linalg.norm(steps[-1] - np.pad(earlier, (0, len(basis) - len(earlier))))
            if len(earlier) and moved <= max(aim / 3, FORCING * np.linalg.norm(steps[-1])):
                break
    except (Unsolved, np.linalg.LinAlgError):
        pass  # the directions so far still serve
    return change, float(np.linalg.norm(steps[-1]))


def _adapted(backup: Backup, now: Iterate, memory: float) -> tuple[Iterate, Quality]:
    """One step on, with hidden weights that suit the fixed point.

    A step changes the costates by little, yet its misfit adds up over the ``memory``. So the hidden
    weights are fitted to where that many such steps would lead.
    """
    _, controls, quality, targets = backup(now)
    present = now.costates(backup.sample.states)
    change = np.linalg.norm(np.nan_to_num(targets - present) * backup.scales(targets))
    steps = np.clip(LOCAL / change if change else 1, 1, max(1, memory))
    ahead, ratios = present + steps * (targets - present), targets / present
    # A column of one sign is carried on in logarithms, so that a power law stays one.
    near = np.abs(np.log(ratios)) * steps < 1
    signed = ((near & (targets * np.nansum(targets, 0) > 0)) | np.isnan(targets)).all(0)
    costates, second = backup.fitted(np.where(signed, present * ratios**steps, ahead), now.costates)
    blank = costates.moved(-costates.vector)
    costates = backup.frozen().fitted(targets[: len(backup.sample.points)], blank)[0]
    worst = max(quality.misfit, second.misfit), max(quality.line, second.line)
    return Iterate(controls, costates), Quality(*worst)
