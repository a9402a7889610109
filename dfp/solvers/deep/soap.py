"""SOAP (Vyas and others, arXiv:2409.11321), for matrices that are stacked over players.

It is Adam in the eigenvectors of the running means of G G' and G' G, with G a matrix's gradient. On
these small networks it ends nearer than Adam in as many steps. Keras does not have it.

The moments of a matrix are filed under ``<name>/``: ``mean`` and ``square`` in the rotated frame,
and for each side that is rotated ``<side>_gram`` and ``<side>_basis``.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from dfp.arrays import Arrays, Tensor, Tensors, prefixed, section

SIDES = ("left", "right")


@dataclass(frozen=True)
class Soap:
    """A side with more than ``widest`` entries is not rotated, as that would take too long."""

    widest: int

    # The share of the mean gradient that a step keeps, and that of the second moments.
    momentum = 0.9
    memory = 0.98
    # Gradients are in units of the outputs, so this is far below any that matter.
    tiny = 1e-12

    def initial(self, weights: Arrays) -> Arrays:
        moments: Arrays = {}
        for name, value in weights.items():
            own = {"mean": np.zeros_like(value), "square": np.zeros_like(value)}
            for side, size in zip(SIDES, value.shape[1:], strict=True):
                if 1 < size <= self.widest:
                    basis = np.tile(np.eye(size, dtype=np.float32), (len(value), 1, 1))
                    own |= {f"{side}_basis": basis, f"{side}_gram": 0 * basis}
            moments |= prefixed(name, own)
        return moments

    def step(self, gradients: Tensors, moments: Tensors, count: Tensor) -> tuple[Tensors, Tensors]:
        """The moves at a rate of one, and the new moments. This is the ``count``-th step."""
        moves = {}
        new: Tensors = {}
        for name, gradient in gradients.items():
            own = section(name, moments)
            for side in (side for side in SIDES if f"{side}_gram" in own):
                gram = tf.matmul(gradient, gradient, side == "right", side == "left")
                own[f"{side}_gram"] = self.memory * own[f"{side}_gram"] + gram
            bases = [own.get(f"{side}_basis") for side in SIDES]
            rotated = _rotated(gradient, bases)
            own["mean"] = self.momentum * own["mean"] + (1 - self.momentum) * rotated
            own["square"] = self.memory * own["square"] + (1 - self.memory) * rotated**2
            size = tf.sqrt(own["square"] / (1 - self.memory**count)) + self.tiny
            moves[name] = -_rotated(own["mean"] / size, bases, back=True)
            new |= prefixed(name, own)
        return moves, new

    def realigned(self, moments: Tensors) -> Tensors:
        """With new eigenvectors, and the moments carried over to them."""
        new: Tensors = {}
        for name in (key.removesuffix("/mean") for key in moments if key.endswith("/mean")):
            own = section(name, moments)
            turns = dict.fromkeys(SIDES)
            for side in (side for side in SIDES if f"{side}_gram" in own):
                gram = own[f"{side}_gram"]
                gram = tf.where(tf.math.is_finite(gram), gram, 0.0)
                size = tf.reduce_max(gram, [1, 2], keepdims=True)
                basis = tf.linalg.eigh(tf.math.divide_no_nan(gram, size))[1]
                turns[side] = tf.matmul(own[f"{side}_basis"], basis, transpose_a=True)
                own[f"{side}_basis"] = basis
            own["mean"] = _rotated(own["mean"], list(turns.values()))
            own["square"] = _rotated(
                own["square"], [t if t is None else t * t for t in turns.values()]
            )
            new |= prefixed(name, own)
        return new


def _rotated(matrix: Tensor, bases: list[Tensor], back: bool = False) -> Tensor:
    left, right = bases
    if left is not None:
        matrix = tf.matmul(left, matrix, transpose_a=not back)
    return matrix if right is None else tf.matmul(matrix, right, transpose_b=back)
