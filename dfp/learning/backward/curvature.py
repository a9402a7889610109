"""The second derivatives of a one-step game, from differences of its gradients.

Everything here is in units: a control is divided by its unit, and a gradient multiplied by it.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from dfp.arrays import Array

PROBE, NEAR_ZERO = 0.03, 0.1
"""A difference spans the first share of a control, which counts as at least the second."""
FLAT = 30
"""Where a cost is flat, its minimum is taken to be this many trust radii away."""
NOT_FLAT = 1e-3
"""Beside the gradient and the largest curvature, what is more than rounding."""
SINGULAR = 0.05
"""The least singular value allowed in the coupling. Below it, equilibria are not isolated."""
SAMPLES = 16
"""The least number of points behind each column of the coupling."""


class Rough(Protocol):
    """Each mover's gradient in her own control ``[P, n, k]``, at the first P points.

    She plays ``own`` and sees the other movers play ``seen``. It may leave out the noise.
    """

    def __call__(self, own: Array, seen: Array) -> Array: ...


@dataclass(frozen=True)
class Curvature:
    """At P points, for n movers.

    Attributes:
        hessian: ``[P, n, k, k]``, in each one's own control, made positive definite.
        concave: ``[P, n]``, where it clearly was not.
        coupling: ``[n k, n k]``, minus the typical slope of a best response in a rival's control.
    """

    hessian: Array
    concave: Array
    coupling: Array


def measure(
    rough: Rough, controls: Array, low: Array, high: Array, radius: Array, joint: bool
) -> Curvature:
    """The curvature at ``controls`` ``[P, n, k]``. Only ``joint`` movers are coupled."""
    points, count, k = controls.shape
    nudge, gradient = probe(controls, low, high), rough(controls, controls)
    hessian = np.empty((points, count, k, k), np.float32)
    for j in range(k):
        change = rough(controls + nudge * (np.arange(k) == j), controls) - gradient
        hessian[..., j] = change / nudge[..., j, None]
    room = low < high  # a control that its bounds hold fast has no curvature to measure
    hessian = np.where(room[:, :, None] & room[:, None], hessian, 0)
    known = np.isfinite(hessian).all((2, 3), keepdims=True)
    typical = np.where(known, hessian, 0).sum(0) / np.maximum(known.sum(0), 1)
    hessian = np.where(known, hessian, typical).astype(np.float32)
    values, vectors = _eigen((hessian + hessian.mT) / 2)
    pull = np.nan_to_num(np.abs(gradient), posinf=0).max(2, keepdims=True)
    largest = np.abs(values).max(2, keepdims=True)
    concave = values[..., 0] < -NOT_FLAT * (largest + pull)[..., 0]
    least = np.maximum(pull / (FLAT * np.maximum(radius, 1)), 1e-6 * largest) + 1e-30
    values = np.maximum(np.abs(values), least)
    hessian = (vectors * values[..., None, :]) @ vectors.mT if k > 1 else values[..., None]
    if not joint:
        return Curvature(hessian, concave, np.zeros((count * k, count * k), np.float32))
    return Curvature(hessian, concave, _coupling(rough, controls, gradient, nudge, hessian))


def probe(controls: Array, low: Array, high: Array) -> Array:
    """A small change in each control, away from zero unless a bound is in the way."""
    size = np.minimum(PROBE * np.maximum(np.abs(controls), NEAR_ZERO), (high - low) / 2)
    size = np.where(controls < 0, -size, size)
    return np.where((controls + size > high) | (controls + size < low), -size, size)


def _coupling(
    rough: Rough, controls: Array, gradient: Array, probes: Array, hessian: Array
) -> Array:
    """Point p nudges control p mod n k, for all to see, which gives that column."""
    _, count, k = controls.shape
    size = count * k
    points = min(len(controls), max(256, SAMPLES * size)) // size * size
    nudge = np.tile(np.eye(size, dtype=np.float32), (points // size, 1)).reshape(-1, count, k)
    nudge *= probes[:points]
    nudged = controls[:points] + nudge
    slopes = solve(hessian[:points], rough(nudged, nudged) - gradient[:points])
    slopes = (slopes / nudge.sum((1, 2), keepdims=True)).reshape(-1, size, size)
    coupling = np.ma.median(np.ma.masked_invalid(slopes), axis=0).filled(0).T
    coupling = coupling * (1 - np.kron(np.eye(count), np.ones((k, k))))
    left, values, right = np.linalg.svd(np.eye(size) + coupling)
    return ((left * np.maximum(values, SINGULAR)) @ right - np.eye(size)).astype(np.float32)


def _eigen(matrices: Array) -> tuple[Array, Array]:
    if matrices.shape[-1] == 1:  # LAPACK is slow on so many single numbers
        return matrices[..., 0], np.ones_like(matrices)
    return np.linalg.eigh(matrices)


def solve(matrices: Array, vectors: Array) -> Array:
    """`np.linalg.solve` for a stack of vectors."""
    if matrices.shape[-1] == 1:
        return vectors / matrices[..., 0]
    return np.linalg.solve(matrices.astype(np.float64), vectors[..., None])[..., 0]
