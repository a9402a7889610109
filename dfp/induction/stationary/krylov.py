"""Many steps of a fixed-point iteration at the price of a few, in a Krylov subspace.

Near c the iteration c <- B(c) is linear. With F = B(c) - c and A = B' - I, n of its steps add::

    d(n) = sum over j < n of (I + A)^j F

Arnoldi's method gives an orthonormal basis V that starts with F, and H = V' A V. Then d(n) is the
same sum in the small matrix H, and doubling n takes one product. As n grows d(n) tends to Newton's
step, but only where the iteration itself converges. So it finds the limit of the finite games,
while Newton's or Anderson's method may end at any fixed point. A shorter dt only scales A and F,
so the subspace is the same.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array

DIMENSIONS = 40
"""The most of the subspace, each of which costs one step of the iteration."""
FORCING = 0.03
"""The subspace is large enough once what leaks out of it in a step is this share of F."""
DOUBLINGS = 24
"""At most two to this power of steps are taken at once."""
SPANNED = 1e-6
"""The subspace holds all that A reaches if this share leaks out. Differences are no more exact."""

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class Leap:
    """A ``change`` of the given ``length``, which is ``whole`` if it ends at the fixed point."""

    change: Array
    length: float
    whole: bool


def arnoldi(first: Array, derivative: Map, image: Map) -> Iterator[tuple[Array, Array]]:
    """V ``[m, size]`` and the Hessenberg matrix ``[m + 1, m]``, for m = 1, 2, ...

    The ``derivative`` is v -> A v, and lengths are those of the linear map ``image``.
    """
    hessenberg, seen = np.zeros((DIMENSIONS + 1, DIMENSIONS)), image(first)
    vector, leak, basis, images = first, np.linalg.norm(seen), list[Array](), list[Array]()
    for m in range(1, DIMENSIONS + 1):
        if leak <= SPANNED * np.abs(hessenberg).max():
            return
        basis, images = [*basis, vector / leak], [*images, seen / leak]
        vector = derivative(basis[-1])
        seen = image(vector)
        for _ in range(2):  # the second pass restores what rounding took from orthogonality
            parts = np.array(images) @ seen
            vector, seen = vector - parts @ np.array(basis), seen - parts @ np.array(images)
            hessenberg[:m, m - 1] += parts
        hessenberg[m, m - 1] = leak = np.linalg.norm(seen)
        if not np.isfinite(leak):
            raise np.linalg.LinAlgError("The iteration has no derivative here.")
        yield np.array(basis), hessenberg[: m + 1, :m]


def leap(residual: Array, derivative: Map, image: Map, radius: float) -> Leap:
    """The longest d(n) within ``radius``, from F = ``residual``."""
    found, size = Leap(0 * residual, 0.0, True), float(np.linalg.norm(image(residual)))
    for basis, hessenberg in arnoldi(residual, derivative, image):
        y, whole, accurate = _sum(hessenberg, radius / size)
        found = Leap(size * y @ basis, size * float(np.linalg.norm(y)), whole)
        if accurate:
            break
    return found


def _sum(hessenberg: Array, radius: float) -> tuple[Array, bool, bool]:
    """d(n) for an F of length one, whether it is the limit, and whether the subspace sufficed."""
    y, leak = np.eye(1, hessenberg.shape[1])[0], hessenberg[-1, -1]
    power = np.eye(len(y)) + hessenberg[:-1]
    for _ in range(DOUBLINGS):
        if np.linalg.norm(power[:, 0]) < FORCING**2:
            return y, True, leak * abs(y[-1]) <= FORCING
        longer = y + power @ y
        if not leak * abs(longer[-1]) <= FORCING:
            return y, False, False
        if not np.linalg.norm(longer) <= radius:
            break
        y, power = longer, power @ power
    return y, False, True
