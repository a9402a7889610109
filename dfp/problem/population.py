"""The population, as the functions of a mean-field game see it."""

import math
from collections.abc import Callable

import tensorflow as tf

from dfp.arrays import Tensor, Tensors


class Population:
    """P populations of particles, at one time.

    It is made from a function that reads its arrays by name, when they are needed:

    - ``x`` and ``a``, of all the particles;
    - ``few/x`` ``[P, m, d]``, some particles that stand for all in a mean over pairs;
    - ``kernels/centre`` ``[P, m + 1, d]`` and ``kernels/root`` ``[P, m + 1, d, d]``: Gaussians
      whose mean is the density, and last the one with the population's own moments. A root is the
      inverse of the covariance's Cholesky factor.
    """

    # Below this share of its peak, too few particles tell the density. The last Gaussian then does,
    # unless they show the density to be several times ``heavier`` than that.
    thin = 0.1
    heavier = 8.0
    # The density is at least this share of the peak, so that its logarithm is finite: in single
    # precision, and in double.
    least = {tf.float32: 1e-9, tf.float64: 1e-40}

    def __init__(self, read: Callable[[str], Tensor], final: bool = False) -> None:
        self._read = read
        self._final = final

    @property
    def x(self) -> Tensor:
        """The particles' states ``[P, particles, d]``."""
        return self._read("x")

    @property
    def a(self) -> Tensor:
        """Their controls ``[P, particles, k]``."""
        if self._final:
            raise ValueError("it must not read `population.a`, since nobody acts at the end")
        return self._read("a")

    def mean(self, y: Tensor) -> Tensor:
        """The mean of ``y`` ``[P, particles, size]`` over the particles, ``[P, 1, size]``."""
        return tf.reduce_mean(y, 1, keepdims=True)

    def pairwise(self, f: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        """The mean of ``f(x, y)`` over the population's states y, each given as ``[P, 1, d]``."""
        return tf.reduce_mean(self._each(f, x, self._read("few/x")), 0)

    @staticmethod
    def _each(f: Callable[[Tensor, Tensor], Tensor], x: Tensor, others: Tensor) -> Tensor:
        """``[m, ...]``. Outside a graph, TensorFlow would warn that it traces on every call."""
        others = tf.transpose(others, [1, 0, 2])[:, :, None]
        if tf.executing_eagerly():
            return tf.stack([f(x, y) for y in others])
        return tf.vectorized_map(lambda y: f(x, y), others, warn=False)

    def density(self, x: Tensor) -> Tensor:
        """The population's density at ``x`` ``[P, agents, d]``, as ``[P, agents, 1]``."""
        centres = self._read("kernels/centre")
        roots = self._read("kernels/root")
        size = centres.shape[2]
        if len(x.shape) != 3 or x.shape[2] != size:
            raise ValueError(
                f"`population.density` takes whole states [P, agents, {size}]. Received shape: "
                f"{list(x.shape)}"
            )
        peaks: Tensor = math.prod(roots[..., j, j] for j in range(size))
        heights = (peaks[:, :-1] / peaks[:, -1:])[..., None] / (centres.shape[1] - 1)
        mixed = (_bumps(x, centres[:, :-1], roots[:, :-1]) @ heights) ** 2
        normal = (_bumps(x, centres[:, -1:], roots[:, -1:]) + self.least[x.dtype]) ** 2
        doubt = self.thin**4 / ((normal + mixed) ** 2 + self.thin**4)
        lighter = (self.heavier**2 * normal / (normal + mixed)) ** 2
        doubt *= lighter / (1 + lighter)
        blend = tf.sqrt((1 - doubt) * mixed + doubt * normal)
        return blend * peaks[:, -1:, None] / (2 * math.pi) ** (size / 2)


def _bumps(x: Tensor, centres: Tensor, roots: Tensor) -> Tensor:
    """``[P, agents, m]``: Gaussians of height one. One product gives all their exponents."""
    origin = tf.stop_gradient(tf.reduce_mean(centres, 1, keepdims=True))
    x = x - origin
    precisions = tf.matmul(roots, roots, transpose_a=True)
    pulls = tf.linalg.matvec(precisions, centres - origin)
    levels = tf.reduce_sum(pulls * (centres - origin), 2, keepdims=True)
    columns = range(x.shape[2])
    powers = tf.concat([*(x * x[..., j : j + 1] for j in columns), x, tf.ones_like(x[..., :1])], 2)
    weights = tf.concat([*(-precisions[..., j] / 2 for j in columns), pulls, -levels / 2], 2)
    return tf.exp(tf.matmul(powers, weights, transpose_b=True))


def of_arrays(arrays: Tensors, like: Tensor, final: bool) -> Population:
    """With its ``arrays`` in the dtype of the tensor ``like``."""
    return Population(lambda name: tf.cast(arrays[name], like.dtype), final)


def of_players(x: Tensor, a: Tensor | None) -> Population:
    """Finitely many players. Their density is a kernel estimate with their own variance.

    Its bandwidth follows Scott's rule.
    """
    count, size = x.shape[1:]
    share = count ** (-1 / (size + 4))

    def read(name: str) -> Tensor:
        if not name.startswith("kernels/"):
            return a if name == "a" else x
        mean = tf.reduce_mean(x, 1, keepdims=True)
        if name == "kernels/centre":
            return tf.concat([mean + math.sqrt(1 - share**2) * (x - mean), mean], 1)
        variance = tf.reduce_mean((x - mean) ** 2, 1, keepdims=True) + 1e-12 * (1 + mean**2)
        widths = tf.constant([[share]] * count + [[1.0]], x.dtype)
        return tf.linalg.diag(tf.math.rsqrt(variance) / widths)

    return Population(read, final=a is None)
