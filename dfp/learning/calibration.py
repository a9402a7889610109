"""Measures each player's units and curvature, so that no setting depends on the game's scale.

The result, for n players and ``rows = steps * k``:

* ``unit`` ``[n, k]``: the size of a meaningful change in the control;
* ``size`` ``[n, k]``: the size of the control itself, or a stand-in while it is zero;
* ``root`` and ``inverse_root`` ``[n, rows, rows]``: lower-triangular L and its inverse, where
  L'L is the mean Hessian of the cost in the player's own controls;
* ``curvature`` ``[n, steps, k]``: that Hessian's diagonal.

Curvature comes from differences of gradients over a finite distance. They need no second
derivative of the user's functions, and they stay informative across a kink.
"""

from collections.abc import Callable

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.problem.grid import Grid

RETREATS = 4
"""A nudge that leaves the game's domain is shortened this often, and its path then left out."""

Respond = Callable[[Array], Arrays]
"""Rolls out the players' deviations on fixed paths, with a nudge ``[n, steps, k, P]``.
The second half of the paths repeats the first."""


def calibrate(
    grid: Grid,
    players: Array,
    respond: Respond,
    base: Arrays,
    signs: Array,
    unit: Array | None,
    coupled: bool,
) -> tuple[Arrays, Array]:
    """The scales at the present policy, and a push ``[n, steps, k]`` off any saddle it rests on.

    ``base`` is the response to no nudge, ``signs`` ``[steps, k, P / 2]`` are random signs, and
    ``unit`` is the last calibration's. Steps that are not ``coupled`` get a Hessian each.
    """
    low, high = (side[players].astype(np.float64) for side in grid.limits)
    unit = _unit(respond, base, signs, high - low, unit)
    controls = base["controls"]
    size = rms(controls, (1, 3))
    free = (controls > low[:, None, :, None]) & (controls < high[:, None, :, None])
    hessian = _hessian(respond, unit, controls.shape)
    count, steps, k, _ = controls.shape
    # Where the cost is flat, pretend that the optimum is a few dozen units away.
    floor = (rms(base["gradient"], 3) / (30 * unit[:, None])).reshape(count, -1)
    diagonal = np.maximum(np.abs(np.diagonal(hessian, axis1=1, axis2=2)), floor)
    largest = (diagonal.reshape(count, steps, k) * unit[:, None] ** 2).max((1, 2), keepdims=True)
    least = np.where(largest > 0, 1e-9 * largest, 1.0) / unit[:, None] ** 2
    diagonal = np.maximum(diagonal, np.broadcast_to(least, (count, steps, k)).reshape(count, -1))
    if not coupled:
        hessian *= np.kron(np.eye(steps), np.ones((k, k)))
    if grid.bounded:  # a control held at a bound is coupled to no other
        share = free.reshape(count, steps * k, -1).astype(np.float64)
        hessian *= share @ share.mT / share.shape[2]
    root, saddle = _causal_root(hessian, diagonal)
    # Symmetry can start a player where the gradient vanishes but the cost curves down.
    pull = rms(base["gradient"], 3) / diagonal.reshape(count, steps, k) / unit[:, None]
    resting = saddle & (pull.max((1, 2)) < 1e-5)
    inward = np.where(controls.mean(3) < high[:, None], 1.0, -1.0)
    push = (
        resting[:, None, None]
        * inward
        * unit[:, None]
        * np.linspace(0.02, 0.04, steps * k).reshape(steps, k)
    )
    scales = {
        "unit": unit,
        "size": np.where(size > 0, np.maximum(size, 0.05 * unit), unit),
        "root": root,
        "inverse_root": np.tril(np.linalg.inv(root)),
        "curvature": diagonal.reshape(count, steps, k),
    }
    return scales, push.astype(np.float32)


def _differences(respond: Respond, nudge: Array) -> tuple[Array, Array]:
    """Changes in the gradient and in the controls, between ``-nudge`` and ``+nudge``."""
    result, half = respond(np.concatenate([nudge, -nudge], 3).astype(np.float32)), nudge.shape[3]
    gradient, controls = (result[name].astype(np.float64) for name in ("gradient", "controls"))
    gradient = np.where(np.isfinite(result["cost"])[:, None, None], gradient, np.nan)
    return gradient[..., :half] - gradient[..., half:], controls[..., :half] - controls[..., half:]


def _unit(respond: Respond, base: Arrays, signs: Array, span: Array, unit: Array | None) -> Array:
    """The nudge that changes the gradient by its own size, or the control's size if larger."""
    slope, size = rms(base["gradient"], (1, 3)), rms(base["controls"], (1, 3))
    cap = np.where(span > 0, span / 2, np.inf)
    unit = np.minimum(np.ones_like(slope) if unit is None else unit.astype(np.float64), cap)
    for j in range(slope.shape[1]):
        searching = span[:, j] > 0
        for attempt in range(12):
            nudge = np.zeros((len(unit), *signs.shape))
            nudge[:, :, j] = 0.25 * unit[:, j, None, None] * signs[:, j]
            change = 2 * rms(_differences(respond, nudge)[0][:, :, j], (1, 2))
            ratio = np.where(slope[:, j] > 0, slope[:, j] / change, 1.0)
            ratio = np.where(np.isfinite(change), ratio, 0.0)
            # A shrinking exponent ends the overshooting that a steep cost would keep up.
            wanted = unit[:, j] * np.clip(ratio, 1e-2, 1e2) ** (1 if attempt < 4 else 0.5)
            least = np.where(np.isfinite(change), np.maximum(size[:, j], 1e-12), 0.0)
            wanted = np.minimum(np.maximum(wanted, least), cap[:, j])
            settled = np.abs(np.log(wanted / unit[:, j])) < 0.5
            unit[:, j] = np.where(searching, wanted, unit[:, j])
            searching &= ~settled
            if not searching.any():
                break
    return unit


def _hessian(respond: Respond, unit: Array, shape: tuple[int, ...]) -> Array:
    count, steps, k, paths = shape
    hessian = np.zeros((count, steps * k, steps * k))
    for row in range(steps * k):
        step, j = divmod(row, k)
        nudge = np.zeros((count, steps, k, paths // 2), np.float32)
        nudge[:, step, j] = 0.25 * unit[:, j, None]
        for _ in range(RETREATS):
            gradient, controls = _differences(respond, nudge)
            outside = ~np.isfinite(gradient).all((1, 2), keepdims=True)
            if not outside.any():
                break
            nudge = np.where(outside, nudge / 8, nudge)
        gradient, controls = (np.where(outside, 0, part) for part in (gradient, controls))
        distance = controls[:, step, j].mean(1, keepdims=True)
        hessian[:, :, row] = gradient.mean(3).reshape(count, -1) / distance
    return np.nan_to_num(hessian, nan=0.0, posinf=0.0, neginf=0.0)


def _causal_root(hessian: Array, diagonal: Array) -> tuple[Array, Array]:
    """Lower-triangular L such that L'L is a positive definite stand-in for ``hessian``.

    Being triangular, its inverse turns controls that do not look ahead into others that do not.
    Also returns whether ``hessian`` clearly curves down in some direction.
    """
    scale, rows = np.sqrt(diagonal), np.arange(hessian.shape[1])
    scaled = hessian / scale[:, :, None] / scale[:, None, :]
    concave = scaled[:, rows, rows].min(1) < -0.5
    scaled[:, rows, rows] = 1.0
    # A true Hessian is symmetric, so the asymmetry tells how small an eigenvalue can be trusted.
    doubt = np.linalg.norm(scaled - scaled.mT, 2, axis=(1, 2))
    values, vectors = np.linalg.eigh((scaled + scaled.mT) / 2)
    saddle = concave | (values[:, 0] < -0.01 - doubt)
    doubt += 2 * np.maximum(-values[:, 0], 0) + 1e-7 * values[:, -1]
    repaired = (vectors * np.maximum(np.abs(values), doubt[:, None])[:, None]) @ vectors.mT
    root = np.linalg.cholesky(repaired[:, ::-1, ::-1])[:, ::-1, ::-1].mT
    return root * scale[:, None, :], saddle
