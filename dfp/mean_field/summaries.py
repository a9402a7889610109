"""What stands for many particles in a mean over pairs, or in a density.

The particles are sorted into leaves of near neighbours. One from each leaf serves for pairs. An
Euler step adds Gaussian noise, so the density after it is a mean of Gaussians, with no bandwidth to
choose. Those of one leaf are merged into one with the same moments.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.problem.leaves import in_leaves


@dataclass(frozen=True)
class Summaries:
    """For a game that needs a few particles, or ``kernels``, or neither."""

    few: bool
    kernels: bool

    # The leaves of a population with one coordinate, and with more.
    leaves = (256, 1024)
    # The arrays of the particles from which a few are taken.
    sampled = ("x", "a", "costate", "loading")

    def __call__(self, particles: Arrays) -> Arrays:
        """The arrays ``[..., n, ...]`` of the ``particles``, with those that `Population` reads.

        Kernels need each particle's ``centre`` and ``variance``: the moments of its last step.
        """
        *lead, count, size = particles["x"].shape
        flat = {n: v.reshape(-1, *v.shape[len(lead) :]) for n, v in particles.items()}
        leaves = min(count, self.leaves[size > 1])
        found = self._few(flat, leaves) if self.few else {}
        found |= self._kernels(flat, leaves) if self.kernels else {}
        return particles | {name: v.reshape(*lead, *v.shape[1:]) for name, v in found.items()}

    def _few(self, particles: Arrays, leaves: int) -> Arrays:
        """The place within a leaf turns by the golden ratio, so that no side is favoured."""
        order = in_leaves(particles["x"], leaves)
        places = (np.arange(leaves) * (5**0.5 - 1) / 2 + 0.5) % 1 * order.shape[2]
        rows = np.arange(len(order))[:, None], order[:, np.arange(leaves), places.astype(int)]
        return {f"few/{n}": particles[n][rows] for n in self.sampled if n in particles}

    @staticmethod
    def _kernels(particles: Arrays, leaves: int) -> Arrays:
        order = in_leaves(particles["centre"], leaves)
        rows = np.arange(len(order))[:, None, None], order
        each = _moments(particles["centre"][rows], particles["variance"][rows])
        whole = _moments(*(part[:, None] for part in each))
        centres, variances = (np.concatenate(pair, 1) for pair in zip(each, whole, strict=True))
        floor = 1e-12 * np.eye(centres.shape[2]) * (1 + centres[..., None] ** 2 + variances)
        finite = np.isfinite(variances).all((2, 3), keepdims=True)
        factors = np.linalg.cholesky(np.where(finite, variances + floor, np.eye(centres.shape[2])))
        return {"kernels/centre": centres, "kernels/root": np.linalg.inv(factors)}


def _moments(centres: Array, variances: Array) -> tuple[Array, Array]:
    """The mean and the covariance of a mixture over the third axis."""
    mean = centres.mean(2)
    apart = centres - mean[:, :, None]
    return mean, variances.mean(2) + apart.mT @ apart / centres.shape[2]


def first_kernels(x: Array) -> Arrays:
    """For starts ``[P, n, d]``, which no step has led to. The bandwidth follows Scott's rule."""
    count, size = x.shape[1:]
    share = count ** (-2 / (size + 4))
    apart = x - x.mean(1, keepdims=True)
    variance = share * (apart.mT @ apart / count)[:, None].repeat(count, 1)
    return {"centre": x - (1 - np.sqrt(1 - share)) * apart, "variance": variance}
