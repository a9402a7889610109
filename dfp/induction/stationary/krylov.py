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

Map = Callable[[Array], Array]


@dataclass(frozen=True)
class Leap:
    """A ``change`` of the given ``length``, which is ``whole`` if it ends at the fixed point."""

    change: Array
    length: float
    whole: bool


@dataclass(frozen=True)
class Krylov:
    """The ``derivative`` is v -> A v, and lengths are those of the linear map ``image``."""

    derivative: Map
    image: Map

    # The most of the subspace, each of which costs one step of the iteration.
    dimensions = 40
    # The subspace is large enough once what leaks out of it in a step is this share of F.
    forcing = 0.03
    # At most two to this power of steps are taken at once.
    doublings = 24
    # The subspace holds all that A reaches if this share leaks out. Differences are no more exact.
    spanned = 1e-6

    def arnoldi(self, first: Array) -> Iterator[tuple[Array, Array]]:
        """V ``[m, size]`` and the Hessenberg matrix ``[m + 1, m]``, for m = 1, 2, ..."""
        hessenberg = np.zeros((self.dimensions + 1, self.dimensions))
        seen = self.image(first)
        vector = first
        leak = np.linalg.norm(seen)
        basis = list[Array]()
        images = list[Array]()
        for m in range(1, self.dimensions + 1):
            if leak <= self.spanned * np.abs(hessenberg).max():
                return
            basis = [*basis, vector / leak]
            images = [*images, seen / leak]
            vector = self.derivative(basis[-1])
            seen = self.image(vector)
            for _ in range(2):  # the second pass restores what rounding took from orthogonality
                parts = np.array(images) @ seen
                vector = vector - parts @ np.array(basis)
                seen = seen - parts @ np.array(images)
                hessenberg[:m, m - 1] += parts
            hessenberg[m, m - 1] = leak = np.linalg.norm(seen)
            if not np.isfinite(leak):
                raise np.linalg.LinAlgError("The iteration has no derivative here.")
            yield np.array(basis), hessenberg[: m + 1, :m]

    def leap(self, residual: Array, radius: float) -> Leap:
        """The longest d(n) within ``radius``, from F = ``residual``."""
        found = Leap(0 * residual, 0.0, True)
        size = float(np.linalg.norm(self.image(residual)))
        for basis, hessenberg in self.arnoldi(residual):
            y, whole, accurate = self._sum(hessenberg, radius / size)
            found = Leap(size * y @ basis, size * float(np.linalg.norm(y)), whole)
            if accurate:
                break
        return found

    def _sum(self, hessenberg: Array, radius: float) -> tuple[Array, bool, bool]:
        """d(n) for an F of length one, whether it is the limit, and if the subspace sufficed."""
        y = np.eye(1, hessenberg.shape[1])[0]
        leak = hessenberg[-1, -1]
        power = np.eye(len(y)) + hessenberg[:-1]
        for _ in range(self.doublings):
            if np.linalg.norm(power[:, 0]) < self.forcing**2:
                return y, True, leak * abs(y[-1]) <= self.forcing
            longer = y + power @ y
            if not leak * abs(longer[-1]) <= self.forcing:
                return y, False, False
            if not np.linalg.norm(longer) <= radius:
                break
            y = longer
            power = power @ power
        return y, False, True
