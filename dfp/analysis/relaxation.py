"""The inner problem of the Nash gap's upper bound (information relaxation).

With the control variate m as a penalty, let ``L(b) = J(b) - sum(b * m)`` on one path. The penalty
has mean zero for any b that does not look ahead, so the mean of ``L(a) - min L(b)``, with b chosen
path by path, bounds what the player can gain over a.
"""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.learning.direct.learner import DirectLearner
from dfp.policies.policy import following
from dfp.problem.grid import Stream, generator

ITERATIONS, MEMORY = 120, 8

Objective = Callable[[Array], tuple[Array, Array]]
"""From controls ``[n, rows, P]`` to each player's and path's value ``[n, 1, P]`` and gradient."""


class Relaxation:
    """Solves the inner problems of groups whose best responses have been learned."""

    def __init__(self, learner: DirectLearner) -> None:
        def follow(controls: Tensor, players: Tensor, batch: Tensors) -> tuple[Tensor, Tensor]:
            result = learner.information.deviate(
                learner.policy, following(controls), players, batch, {}
            )
            return result["cost"], result["gradient"]

        self.learner, self._follow = learner, Compiled(follow, learner.sizes.training.jit)

    def gains(self, group: Group, batch: Arrays) -> Arrays:
        """``gain`` ``[n, P]``: ``L(a) - min L``, or infinity where no minimum was found."""
        learner, grid, scales = self.learner, self.learner.grid, group.section("scales")
        coefficients, steps = group.section("optimizer")["variate"], grid.steps
        noise = tf.constant(batch["noise"])
        penalty = learner.sizes.variate.value(coefficients, scales, noise).numpy()
        shape = (len(group.players), steps, grid.control_dim, -1)
        tensors = tf.nest.map_structure(tf.convert_to_tensor, batch)

        def objective(controls: Array) -> tuple[Array, Array]:
            given = controls.reshape(shape).astype(np.float32)
            cost, gradient = self._follow(group.device, given, group.players, tensors)
            charge = _dot(given.reshape(penalty.shape).astype(np.float64), penalty)
            return cost.numpy()[:, None] - charge, gradient.numpy().reshape(penalty.shape) - penalty

        def rows(values: Array) -> Array:
            return np.tile(values, steps)[..., None]

        low, high = (rows(side[group.players]) for side in grid.limits)
        played = batch["belief"][:, :, group.players].transpose(2, 1, 3, 0).reshape(penalty.shape)
        learned = learner.examiner.respond(group, batch, {})["controls"].reshape(penalty.shape)
        # The second start is jittered, so that a saddle is not taken for a minimum.
        jitter = generator(learner.seed, Stream.GAP, 2).standard_normal(
            penalty.shape[1:], np.float32
        )
        starts = played, np.clip(learned + 0.2 * rows(scales["unit"]) * jitter, low, high)
        level, inverse = objective(played)[0], scales["inverse_root"].astype(np.float64)
        # Single precision cannot tell apart values closer than this.
        precision = 3e-7 * np.abs(level).mean(2, keepdims=True) + np.finfo(np.float32).tiny
        with np.errstate(all="ignore"):
            found = [
                minimise(objective, x, low, high, inverse @ inverse.mT, level, precision)
                for x in starts
            ]
        return {"gain": (level - np.minimum(*found))[:, 0]}


def minimise(
    objective: Objective,
    x: Array,
    low: Array,
    high: Array,
    metric: Array,
    level: Array,
    precision: Array,
) -> Array:
    """Projected L-BFGS, run on every player's and path's problem at once.

    ``metric`` is a guess of the inverse Hessian. Returns each minimum, less the decrease that is
    still predicted, or minus infinity if that decrease is not small beside ``level - minimum``.
    """
    x = x.astype(np.float64)
    value, gradient = objective(x)
    length, pairs = np.ones_like(value), list[tuple[Array, Array, Array]]()
    for _ in range(ITERATIONS):
        free = ~(((x <= low) & (gradient > 0)) | ((x >= high) & (gradient < 0)))
        direction = free * _inverse_hessian(free * -gradient, pairs, metric)
        left = (
            np.maximum(
                -_dot(gradient, direction), _dot(free * gradient, metric @ (free * gradient))
            )
            / 2
        )
        allowed = precision + 1e-3 * np.abs(level - value)
        going = ~(left <= allowed) & (length > 1e-8) & np.isfinite(value)
        if not going.any():
            break
        trial = np.clip(x + going * length * direction, low, high)
        new_value, new_gradient = objective(trial)
        move, turn = trial - x, new_gradient - gradient
        # Near the minimum, rounding hides the decrease; a shrinking slope then vouches for it.
        flatter = (new_value <= value + 10 * precision) & (
            np.abs(_dot(move, new_gradient)) < -0.9 * _dot(move, gradient)
        )
        good = going & ((new_value < value) | flatter) & np.isfinite(_dot(turn, turn))
        move, turn = np.where(good, move, 0), np.where(good, turn * free, 0)
        bend = _dot(move, turn)
        pairs = [*pairs[1 - MEMORY :], (move, turn, np.where(bend > 0, 1 / bend, 0))]
        x, value, gradient = (
            x + move,
            np.where(good, new_value, value),
            np.where(good, new_gradient, gradient),
        )
        longer = np.where(bend > 0, np.minimum(1, 4 * length), 4 * length)
        length = np.where(good, longer, np.where(going, length / 4, length))
    return np.where(left <= 10 * allowed, value - left, -np.inf)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nrp,nrp->np", left, right)[:, None]


def _inverse_hessian(
    vector: Array, pairs: list[tuple[Array, Array, Array]], metric: Array
) -> Array:
    """The two-loop recursion of L-BFGS."""
    shares = []
    for move, turn, weight in reversed(pairs):
        shares.append(weight * _dot(move, vector))
        vector = vector - shares[-1] * turn
    vector = metric @ vector
    for (move, turn, weight), share in zip(pairs, reversed(shares), strict=True):
        vector = vector + (share - weight * _dot(turn, vector)) * move
    return vector
