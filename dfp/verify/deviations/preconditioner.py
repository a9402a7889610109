"""Measures each player's units and curvature, so that no setting depends on the game's scale.

The result, for n players and ``rows = steps * k``:

* ``unit`` ``[n, k]``: the size of a meaningful change in the control;
* ``size`` ``[n, k]``: the size of the control itself, or a stand-in while it is zero;
* ``root`` and ``inverse_root`` ``[n, rows, rows]``: the Cholesky factor L and its inverse, where
  L'L is the mean Hessian of the cost in the player's own controls;
* ``curvature`` ``[n, steps, k]``: that Hessian's diagonal;
* ``unevenness`` ``[n]``: how many times more the cost curves on average than on a typical path.

Curvature comes from differences of gradients over a finite distance. They need no second
derivative of the user's functions, and they stay informative across a kink.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.problem.grid import Grid

# Rolls out the players' deviations on fixed paths, with a nudge `[n, steps, k, P]`. The second half
# of the paths repeats the first.
RespondTwice = Callable[[Array], Arrays]


@dataclass(frozen=True)
class Preconditioner:
    """Measures by calls of ``respond``."""

    respond: RespondTwice

    # A nudge that leaves the game's domain is shortened this often, and its path then left out.
    retreats = 4
    # A unit changes the cost by at least this share, so that single precision shows it.
    of_cost = 1e-4
    # It also changes the cost by at least this share of what her other controls do, so that a
    # control that is best left at zero still gets a scale.
    of_others = 0.01
    # A Newton step of more units than this is beyond what a stage of training can cover.
    far = 5
    # A path's curvature below this share of the mean is rounding.
    flat = 1e-6
    # A negative eigenvalue counts if it exceeds this share of the Hessian's diagonal, which is ten
    # times the error of the differences.
    concave = 1e-3

    def measure(
        self,
        grid: Grid,
        players: Array,
        base: Arrays,
        signs: Array,
        unit: Array | None,
        coupled: bool,
    ) -> tuple[Arrays, Array]:
        """The present scales, and a direction ``[n, steps, k]`` of negative curvature.

        The direction is one unit long, or zero for a player whose cost curves up in every one.

        ``base`` is the response to no nudge, ``signs`` ``[steps, k, P / 2]`` are random signs, and
        ``unit`` is the last one found. Steps that are not ``coupled`` get a Hessian each.
        """
        low, high = (side[players].astype(np.float64) for side in grid.limits)
        unit = self._unit(base, signs, high - low, unit)
        controls = base["controls"]
        size = rms(controls, (1, 3))
        free = (controls > low[:, None, :, None]) & (controls < high[:, None, :, None])
        hessian, curvatures = self._hessian(unit, controls.shape)
        count, steps, k, _ = controls.shape
        # Where the cost is flat, pretend that the optimum is a few dozen units away.
        floor = (rms(base["gradient"], 3) / (30 * unit[:, None])).reshape(count, -1)
        diagonal = np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), floor)
        largest = (diagonal.reshape(count, steps, k) * unit[:, None] ** 2).max(
            (1, 2), keepdims=True
        )
        weights = np.array([[grid.game.weight(time)] for time in grid.times[:-1]])
        least = np.where(largest > 0, 1e-9 * largest, 1.0) * weights / unit[:, None] ** 2
        diagonal = np.maximum(
            diagonal, np.broadcast_to(least, (count, steps, k)).reshape(count, -1)
        )
        if grid.bounded:  # a control held at a bound is coupled to no other
            share = free.reshape(count, steps * k, -1).astype(np.float64)
            together = share @ share.mT / share.shape[2]
            rows = np.arange(steps * k)
            together[:, rows, rows] = 1
            hessian *= together
        falling = self._falling(hessian, diagonal).reshape(count, steps, k)
        length = rms(falling / unit[:, None], (1, 2))
        if not coupled:
            hessian *= np.kron(np.eye(steps), np.ones((k, k)))
        root = _causal_root(hessian, diagonal)
        inverse = np.tril(np.linalg.inv(root))
        unit = self._lengthened(base["gradient"], inverse, unit, high - low)
        curvatures = np.abs(curvatures / diagonal[..., None]).mean(1) + self.flat
        scales = {
            "unit": unit,
            "size": np.where(size > 0, np.maximum(size, 0.05 * unit), unit),
            "unevenness": np.maximum(1, curvatures.mean(1) / np.median(curvatures, 1)),
            "root": root,
            "inverse_root": inverse,
            "curvature": diagonal.reshape(count, steps, k),
        }
        return scales, falling / np.where(length > 0, length, 1)[:, None, None]

    def _differences(self, nudge: Array) -> tuple[Array, Array]:
        """Changes in the gradient and in the controls, between ``-nudge`` and ``+nudge``."""
        result = self.respond(np.concatenate([nudge, -nudge], 3).astype(np.float32))
        half = nudge.shape[3]
        gradient, controls = (result[name].astype(np.float64) for name in ("gradient", "controls"))
        gradient = np.where(np.isfinite(result["cost"])[:, None, None], gradient, np.nan)
        return gradient[..., :half] - gradient[..., half:], controls[..., :half] - controls[
            ..., half:
        ]

    def _unit(self, base: Arrays, signs: Array, span: Array, unit: Array | None) -> Array:
        """The nudge that changes the gradient by its own size, or the control's size if larger.

        Both vanish where a control is best left at zero, so it must also tell on the cost.
        """
        slope = rms(base["gradient"], (1, 3))
        size = rms(base["controls"], (1, 3))
        cap = np.where(span > 0, span / 2, np.inf)
        unit = np.minimum(np.ones_like(slope) if unit is None else unit.astype(np.float64), cap)
        curvature = np.zeros_like(unit)

        def search(j: int, searching: Array, noticeable: Array) -> None:
            for attempt in range(12):
                if not searching.any():
                    return
                nudge = np.zeros((len(unit), *signs.shape))
                nudge[:, :, j] = 0.25 * unit[:, j, None, None] * signs[:, j]
                change = 2 * rms(self._differences(nudge)[0][:, :, j], (1, 2))
                finite = np.isfinite(change)
                curvature[:, j] = np.nan_to_num(change / unit[:, j], posinf=0)
                ratio = np.where(slope[:, j] > 0, slope[:, j] / change, 1.0)
                ratio = np.fmax(ratio, np.sqrt(noticeable / (change * unit[:, j])) * (change > 0))
                # A shrinking exponent ends the overshooting that a steep cost would keep up.
                growth = np.clip(np.where(finite, ratio, 0), 1e-2, 1e2) ** (
                    1 if attempt < 4 else 0.5
                )
                least = np.where(finite, np.maximum(size[:, j], 1e-12), 0.0)
                wanted = np.minimum(np.maximum(unit[:, j] * growth, least), cap[:, j])
                settled = np.abs(np.log(wanted / unit[:, j])) < 0.5
                unit[:, j] = np.where(searching, wanted, unit[:, j])
                searching = searching & ~settled

        noticeable = self.of_cost * np.abs(base["cost"].mean(1, np.float64)) / len(signs)
        for j in range(slope.shape[1]):
            search(j, span[:, j] > 0, noticeable)
        noticeable = np.maximum(noticeable, self.of_others * (curvature * size**2).max(1))
        for j, weak in enumerate(noticeable / 4 > (curvature * unit**2).T):
            search(j, weak & (curvature[:, j] > 0), noticeable)
        # A control that its bounds hold fast takes the unit of her others.
        others = np.where(span > 0, unit, np.inf).min(1, keepdims=True)
        return np.where((span > 0) | np.isinf(others), unit, others)

    def _lengthened(self, gradient: Array, inverse: Array, unit: Array, span: Array) -> Array:
        """The size of the Newton step, where that is many units and it ends at the minimum.

        One steep direction, such as a terminal penalty, makes the unit too short for the others.
        """

        def newton(gradient: Array) -> Array:
            mean = gradient.mean(3, dtype=np.float64)
            return -(inverse @ (inverse.mT @ mean.reshape(len(mean), -1, 1))).reshape(mean.shape)

        length = rms(step := newton(gradient), 1)
        if not (far := (length > self.far * unit) & (length < span / 2)).any():
            return unit
        left = rms(newton(self.respond(step[..., None])["gradient"]), 1)
        return np.where(far & (left < length / self.far), length, unit)

    def _hessian(self, unit: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """The mean Hessian, and its diagonal on each path ``[n, rows, P / 2]``."""
        count, steps, k, paths = shape
        hessian = np.zeros((count, steps * k, steps * k))
        curvatures = np.zeros((count, steps * k, paths // 2))
        for row in range(steps * k):
            step, j = divmod(row, k)
            nudge = np.zeros((count, steps, k, paths // 2), np.float32)
            nudge[:, step, j] = 0.25 * unit[:, j, None]
            for _ in range(self.retreats):
                gradient, controls = self._differences(nudge)
                outside = ~np.isfinite(gradient).all((1, 2), keepdims=True)
                if not outside.any():
                    break
                nudge = np.where(outside, nudge / 8, nudge)
            gradient, controls = (np.where(outside, 0, part) for part in (gradient, controls))
            distance = controls[:, step, j].mean(1, keepdims=True)
            hessian[:, :, row] = gradient.mean(3).reshape(count, -1) / distance
            curvatures[:, row] = gradient[:, step, j] / distance
        return np.nan_to_num(hessian, posinf=0, neginf=0), np.nan_to_num(
            curvatures, posinf=0, neginf=0
        )

    def _falling(self, hessian: Array, diagonal: Array) -> Array:
        """``[n, rows]``: the direction in which ``hessian`` curves down most, if it does."""
        scale = np.sqrt(diagonal)
        values, vectors = np.linalg.eigh(
            (hessian + hessian.mT) / 2 / scale[..., None] / scale[:, None]
        )
        return vectors[..., 0] / scale * (values[:, :1] < -self.concave)


def _causal_root(hessian: Array, diagonal: Array) -> Array:
    """Lower-triangular L such that L'L is a positive definite stand-in for ``hessian``.

    Being triangular, its inverse turns controls that do not look ahead into others that do not.
    """
    scale = np.sqrt(diagonal)
    rows = np.arange(hessian.shape[1])
    scaled = hessian / scale[:, :, None] / scale[:, None, :]
    scaled[:, rows, rows] = 1.0
    # A true Hessian is symmetric, so the asymmetry tells how small an eigenvalue can be trusted.
    error = np.linalg.norm(scaled - scaled.mT, 2, axis=(1, 2))
    values, vectors = np.linalg.eigh((scaled + scaled.mT) / 2)
    error += 2 * np.maximum(-values[:, 0], 0) + 1e-7 * values[:, -1]
    repaired = (vectors * np.maximum(np.abs(values), error[:, None])[:, None]) @ vectors.mT
    root = np.linalg.cholesky(repaired[:, ::-1, ::-1])[:, ::-1, ::-1].mT
    return root * scale[:, None, :]
