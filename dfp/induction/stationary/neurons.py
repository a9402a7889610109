"""Refines the limit of lines with neurons.

Backing up a fit with neurons again and again can amplify its fine detail, even though the answer is
smooth. So the residual B(p) - p at the points is minimised instead, by Gauss-Newton steps in the
subspace that `krylov.py` builds.

That needs the equations on the sample to fix the answer. They do not if rivals react and noise
carries play out of it, since the answer then depends on states beyond. There the finite games are
followed, as for lines, and the noise damps the fine detail.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.induction.functions import Quality
from dfp.induction.stationary.backup import Iterate, Linearised
from dfp.induction.stationary.krylov import Krylov
from dfp.induction.stationary.limit import Ending, FiniteGames, Iterates
from dfp.induction.sweep import Unsolved
from dfp.tolerances import LOCAL


class FixedPoint(FiniteGames):
    """Finds it with lines, or with neurons."""

    # The most Gauss-Newton steps on one sample, and the most halvings of one.
    steps = 6
    # The subspace stops growing when this many directions in a row have hardly changed the step.
    look_back = 6

    def with_neurons(self, now: Iterate) -> Iterates:
        now, quality = self._adapted(now)
        sweep = self.backup.sweep
        aim = max(sweep.goal.tolerance, quality.misfit / 3)
        if (
            sweep.reactive
            and sweep.weight < np.inf
            and sweep.fits.model.players > 1
            and len(sweep.fits.model.noises)
        ):
            return self.followed(now, quality, self.radius)
        return Iterates(*self._least_squares(now, aim), quality)

    def _least_squares(self, now: Iterate, aim: float) -> tuple[list[Iterate], Ending]:
        path = []
        for _ in range(self.steps):
            here = Linearised(self.backup, now)
            path.append(here.now)
            change, length = self._gauss_newton(here, aim)
            for share in min(1, self.radius / (length or 1)) / 2.0 ** np.arange(self.steps):
                now = replace(here.now, costates=here.now.costates.moved(share * change))
                if length <= aim or _size(here, now) < np.linalg.norm(here.residual):
                    break
            else:
                return path, Ending.SETTLED
            if length * (Krylov.forcing if share == 1 else share) <= aim:
                return [*path, now], Ending.SETTLED
        return [*path, now], Ending.FAR

    def _gauss_newton(self, here: Linearised, aim: float) -> tuple[Array, float]:
        """The change in the coefficients, and its relative length.

        A slight damping leaves alone the directions that the residual hardly depends on.
        """
        change = 0 * here.projected
        steps = [np.zeros(0)]
        try:
            for basis, _ in Krylov(here.derivative, here.image).arnoldi(here.projected):
                matrix = np.vstack(
                    [np.transpose(here.slopes), Krylov.forcing / self.memory * np.eye(len(basis))]
                )
                steps.append(np.linalg.lstsq(matrix, -np.pad(here.residual, (0, len(basis))))[0])
                change = steps[-1] @ basis
                earlier = steps[max(0, len(basis) - self.look_back)]
                moved = np.linalg.norm(steps[-1] - np.pad(earlier, (0, len(basis) - len(earlier))))
                if len(earlier) and moved <= max(
                    aim / 3, Krylov.forcing * np.linalg.norm(steps[-1])
                ):
                    break
        except (Unsolved, np.linalg.LinAlgError):
            pass  # the directions so far still serve
        return change, float(np.linalg.norm(steps[-1]))

    def _adapted(self, now: Iterate) -> tuple[Iterate, Quality]:
        """One step on, with hidden weights that suit the fixed point.

        A step changes the costates by little, yet its misfit adds up over the ``memory``. So the
        hidden weights are fitted to where that many such steps would lead.
        """
        _, controls, quality, targets = self.backup(now)
        present = now.costates(self.backup.sample.states)
        change = np.linalg.norm(np.nan_to_num(targets - present) * self.backup.scales(targets))
        steps = np.clip(LOCAL / change if change else 1, 1, max(1, self.memory))
        ahead = present + steps * (targets - present)
        ratios = targets / present
        # A column of one sign is carried on in logarithms, so that a power law stays one.
        near = np.abs(np.log(ratios)) * steps < 1
        signed = ((near & (targets * np.nansum(targets, 0) > 0)) | np.isnan(targets)).all(0)
        costates, second = self.backup.fitted(
            np.where(signed, present * ratios**steps, ahead), now.costates
        )
        blank = costates.moved(-costates.vector)
        costates = self.backup.frozen().fitted(targets[: len(self.backup.sample.points)], blank)[0]
        worst = max(quality.misfit, second.misfit), max(quality.line, second.line)
        return Iterate(controls, costates), Quality(*worst)


def _size(here: Linearised, now: Iterate) -> float:
    try:
        return float(np.linalg.norm(here.at(now.costates)[0]))
    except Unsolved:
        return np.inf
