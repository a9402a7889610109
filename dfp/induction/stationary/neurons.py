"""Refines the limit of lines with neurons.

Backing up a fit with neurons again and again can amplify its fine detail, most of all where the
sample is thin. So the residual B(p) - p is minimised instead, by damped Gauss-Newton steps in the
subspace that `krylov.py` builds.

Without noise that is the residual at the points. With noise it is the part that the fit can follow,
since a misfit at a kink would else be traded against an error that is smooth and lasts. Where
rivals react and noise leaves the sample, neither fixes the answer. The finite games are then
followed, as for lines.
"""

from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.induction.functions import Costates, Quality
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
    # A direction is left alone if a whole memory changes its projected residual by less than this.
    damping = 0.3

    @property
    def _noisy(self) -> bool:
        return len(self.backup.sweep.fits.model.noises) > 0

    def with_neurons(self, now: Iterate) -> Iterates:
        now, quality = self._adapted(now)
        sweep = self.backup.sweep
        if self._noisy and sweep.reactive and sweep.fits.model.players > 1:
            return self.followed(now, quality, self.radius)
        aim = max(sweep.goal.tolerance, quality.misfit / 3)
        return Iterates(*self._least_squares(now, aim), quality)

    def _least_squares(self, now: Iterate, aim: float) -> tuple[list[Iterate], Ending]:
        path = []
        for _ in range(self.steps):
            here = Linearised(self.backup, now)
            path.append(here.now)
            change, length = self._newton(here) if self._noisy else self._gauss_newton(here, aim)
            first = self._size(here, here.residual, here.projected)
            for share in min(1, self.radius / (length or 1)) / 2.0 ** np.arange(self.steps):
                now = replace(here.now, costates=here.now.costates.moved(share * change))
                if length <= aim or self._size_at(here, now) < first:
                    break
            else:
                return path, Ending.SETTLED
            left = self.damping if self._noisy else Krylov.forcing
            if length * (left if share == 1 else share) <= aim:
                return [*path, now], Ending.SETTLED
        return [*path, now], Ending.FAR

    def _size(self, here: Linearised, residual: Array, projected: Array) -> float:
        return float(np.linalg.norm(here.image(projected) if self._noisy else residual))

    def _size_at(self, here: Linearised, now: Iterate) -> float:
        try:
            return self._size(here, *here.at(now.costates))
        except Unsolved:
            return np.inf

    def _newton(self, here: Linearised) -> tuple[Array, float]:
        """`_gauss_newton` for the projected residual."""
        size = np.linalg.norm(here.image(here.projected))
        change = 0 * here.projected
        step = np.zeros(0)
        try:
            for basis, hessenberg in Krylov(here.derivative, here.image).arnoldi(here.projected):
                matrix = np.vstack([hessenberg, self.damping / self.memory * np.eye(len(basis))])
                step = np.linalg.lstsq(matrix, -size * np.eye(len(matrix))[0])[0]
                change = step @ basis
                if abs(hessenberg[-1, -1] * step[-1]) <= Krylov.forcing * size:
                    break
        except (Unsolved, np.linalg.LinAlgError):
            pass  # the directions so far still serve
        return change, float(np.linalg.norm(step))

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
        hidden weights are fitted to where that many such steps would lead. But where noise carries
        play across a kink, the residual may last only a step or two. If a secant shows that, fewer
        are taken.
        """
        _, controls, quality, targets = self.backup(now)
        x = self.backup.sample.states
        scales = self.backup.scales(targets)
        before = np.nan_to_num((targets - now.costates(x)) * scales)
        change = np.linalg.norm(before)
        steps = float(np.clip(LOCAL / change if change else 1, 1, max(1, self.memory)))
        costates, second = self._ahead(now.costates, targets, steps)
        if steps > 2 and self._noisy:
            try:
                after = self.backup.frozen()(Iterate(controls, costates))[3] - costates(x)
                fall = before - np.nan_to_num(after * scales)
                share = np.vdot(before, fall) / np.vdot(fall, fall)
            except Unsolved:
                share = 0.0
            if share < 0.5:
                costates, second = self._ahead(now.costates, targets, max(1, share * steps))
        blank = costates.moved(-costates.vector)
        costates = self.backup.frozen().fitted(targets[: len(self.backup.sample.points)], blank)[0]
        worst = max(quality.misfit, second.misfit), max(quality.line, second.line)
        return Iterate(controls, costates), Quality(*worst)

    def _ahead(self, costates: Costates, targets: Array, steps: float) -> tuple[Costates, Quality]:
        """Fitted to where so many ``steps`` lead, if each does what the one to ``targets`` did."""
        present = costates(self.backup.sample.states)
        ahead = present + steps * (targets - present)
        ratios = targets / present
        # A column of one sign is carried on in logarithms, so that a power law stays one.
        near = np.abs(np.log(ratios)) * steps < 1
        signed = ((near & (targets * np.nansum(targets, 0) > 0)) | np.isnan(targets)).all(0)
        return self.backup.fitted(np.where(signed, present * ratios**steps, ahead), costates)
