"""Fits one step's control and costate: a linear path and hidden layers, as in `Feedback`.

A fit has the weights of one step, ``[n, ...]``, which read ``(state - centre) / spread``. Each
player has one trunk of hidden layers for both functions. Adam trains the trunk, and least squares
in double precision gives the heads: ``bias``, ``linear`` and ``out``.
"""

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.policies.feedback import Feedback

HEADS, FRAME = ("bias", "linear", "out"), ("centre", "spread")
RIDGE = 1e-8
"""Keeps the hidden units' coefficients small enough for single precision to add them up."""
FLAT = 1e-6
"""A direction in which the inputs have less variance than this gets no slope."""
OUTLIER = 5
"""A target this many median distances from the median gets half the weight."""


def evaluate(policy: Feedback, fit: Tensors, states: Tensor) -> Tensor:
    """A fit's values ``[n, P, outputs]`` at states ``[n or 1, P, D]``."""
    inputs = (states - fit["centre"][:, None]) / fit["spread"][:, None]
    return _forward(policy, {name: fit[name] for name in fit if name not in FRAME}, inputs)


def _forward(policy: Feedback, weights: Tensors, inputs: Tensor) -> Tensor:
    step = {name: value[:, None] for name, value in weights.items()}
    return tf.transpose(policy.stacked(step, inputs[:, None])[0][:, 0], [0, 2, 1])


def hidden_units(policy: Feedback, trunk: Arrays, inputs: Array) -> Array:
    """The last hidden layer ``[n, H, P]`` at standardised ``inputs`` ``[P, D]``."""
    step = {name: tf.constant(value[:, None]) for name, value in trunk.items()}
    return policy.units(step, tf.constant(inputs[None, None])).numpy()[:, 0]


def trunk_of(fit: Arrays) -> Arrays:
    return {name: value for name, value in fit.items() if name not in HEADS + FRAME}


def in_game_units(fit: Arrays) -> Arrays:
    """A fit's weights, restated to read the state itself."""
    weights = {name: value.astype(np.float64) for name, value in fit.items()}
    centre, spread = weights.pop("centre"), weights.pop("spread")
    for kernel, bias in (("linear", "bias"), ("first.0", "shift.0")):
        if kernel in weights:
            weights[kernel] = (weights[kernel] / spread[:, None]).astype(np.float32)
            weights[bias] = weights[bias] - (weights[kernel] @ centre[..., None])[..., 0]
    return {name: value.astype(np.float32) for name, value in weights.items()}


def standardised(trunk: Arrays, centre: Array, spread: Array) -> Arrays:
    """A trunk that reads the state itself, restated to read it standardised."""
    kernel = trunk["first.0"].astype(np.float64)
    new = {"first.0": kernel * spread, "shift.0": trunk["shift.0"] + kernel @ centre}
    return trunk | {name: value.astype(np.float32) for name, value in new.items()}


def robust_weights(targets: Array, usable: Array) -> Array:
    """``[n, P]``. Near a singularity of the game, a few huge ``targets`` would decide the fit."""
    weights = np.zeros(usable.shape, np.float32)
    for row, (values, mask) in enumerate(zip(targets, usable, strict=True)):
        values = values[mask].astype(np.float64)
        sample = values[:512]
        centre = np.median(sample, 0)
        scale = np.median(np.square(sample - centre).sum(1)) + 1e-4 * np.square(centre).sum()
        square = np.square(values - centre).sum(1)
        weights[row, mask] = 1 / (1 + square / (OUTLIER**2 * scale)) if scale > 0 else 1
    return weights


def least_squares(
    inputs: Array, units: Array | None, targets: Array, weights: Array, ridge: float = RIDGE
) -> tuple[Arrays, Array]:
    """The heads that fit ``targets`` ``[n, P, O]``, and their mean square misses ``[n, O]``.

    ``inputs`` is ``[P, D]``, ``units`` is ``[n, H, P]`` and ``weights`` is ``[n, P]``.
    """
    (points, size), outputs = inputs.shape, targets.shape[2]
    features = 1 + size + (0 if units is None else units.shape[1])
    penalty = np.diag(np.where(np.arange(features) > size, ridge, 1e-12))
    sample = inputs[: max(256, 4 * size)].astype(np.float64)
    values, vectors = np.linalg.eigh(sample.T @ sample / len(sample))
    penalty[1 : 1 + size, 1 : 1 + size] += (vectors * (values < FLAT)) @ vectors.T
    table = np.empty((features + outputs, points))
    solutions, misses = [], []
    for row, weight in enumerate(weights):
        table[0], table[1 : 1 + size] = 1, inputs.T
        table[features:] = np.where(weight > 0, targets[row].T, 0)
        if units is not None:
            table[1 + size : features] = units[row]
        table *= np.sqrt(weight / weight.sum())
        gram = tf.matmul(table, table, transpose_b=True).numpy()  # NumPy's threads would spin
        left, right = gram[:features, :features], gram[:features, features:]
        solution = np.linalg.solve(left + penalty, right)
        explained = np.sum(solution * (2 * right - left @ solution), 0)
        solutions.append(solution.T)
        misses.append(np.maximum(np.diag(gram)[features:] - explained, 0))
    both = np.stack(solutions).astype(np.float32)
    heads = {"bias": both[..., 0], "linear": both[..., 1 : 1 + size]}
    return heads | ({} if units is None else {"out": both[..., 1 + size :]}), np.stack(misses)


def mean_square(values: Array, weights: Array) -> Array:
    """``[n]``, for ``values`` ``[n, P, outputs]`` and ``weights`` ``[n, P]``."""
    squares = np.square(np.where(weights[..., None] > 0, values, 0), dtype=np.float64).sum(2)
    return (squares * weights).sum(1) / weights.sum(1)
