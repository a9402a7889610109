"""Trains the hidden layers of one step's fits on what a linear fit leaves."""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, join
from dfp.devices.compiled import Compiled
from dfp.learning.backward import fits
from dfp.policies.feedback import Feedback
from dfp.problem.grid import Grid, Stream, generator

LOOSE_RIDGE = 1e-4
"""For the heads that Adam starts from. Large ones would make its first steps violent."""
SAMPLE = 2048
"""The points behind those heads."""
WARM_UP = 10
"""Steps over which Adam's rate rises, while its moments are still unknown."""
GENTLE, STRAIGHT = 0.15, 12.0
"""Inputs at which SiLU is a parabola to 0.2%, and a line to 1e-5."""
SPARSITY = 0.02
"""Beside Adam's step, how fast an input's weights shrink together. Unused inputs then drop out."""


def first_trunks(policy: Feedback, seed: int, quadratic: bool) -> Arrays:
    """Everyone's hidden layers for one step: random, or such that their heads give quadratics."""
    grid = policy.grid
    one_step = Feedback(Grid(grid.game, 1), policy.widths)
    rngs = (generator(seed, Stream.WEIGHTS, player) for player in range(grid.players))
    return drawn_trunks(one_step, rngs, quadratic)


def drawn_trunks(policy: Feedback, rngs: Iterable[np.random.Generator], quadratic: bool) -> Arrays:
    """The same for a ``policy`` of one step, with a row for each generator."""
    trunks = join([fits.trunk_of(policy.initial(rng, hidden=True)) for rng in rngs])
    if quadratic:
        # Near zero, silu(z) is z / 2 + z^2 / 4. Far above it, it is z, so later layers pass it on.
        trunks["first.0"] *= GENTLE / np.linalg.norm(trunks["first.0"], axis=2, keepdims=True)
        trunks["shift.0"][:] = 0
        for j in range(1, len(policy.widths)):
            trunks[f"kernel.{j}"][:] = np.eye(policy.widths[j], policy.widths[j - 1])
            trunks[f"shift.{j}"][:] = STRAIGHT if j == 1 else 0
    return {name: value.astype(np.float32) for name, value in trunks.items()}


class TrunkTrainer:
    """Takes batches of ``batch`` from at most ``capacity`` points, with one compiled function."""

    def __init__(self, policy: Feedback, batch: int, capacity: int, jit: bool) -> None:
        self.policy, self._batch, self._capacity = policy, min(batch, capacity), capacity
        self.descend = Compiled(self._descend, jit)

    def __call__(
        self,
        device: str,
        trunk: Arrays,
        inputs: Array,
        parts: list[Array],
        mass: Array,
        count: int,
        rate: float,
    ) -> Arrays:
        """The trunk after ``count`` steps. Each of ``parts`` ``[n, P, outputs]`` counts alike."""
        parts = [np.where(mass[..., None] > 0, part, 0) for part in parts]
        sizes = [np.sqrt(fits.mean_square(part, mass))[:, None, None] for part in parts]
        parts = [
            part / np.where(size > 0, size, 1) for part, size in zip(parts, sizes, strict=True)
        ]
        targets, some = np.concatenate(parts, 2, dtype=np.float32), slice(SAMPLE)
        line, misses = fits.least_squares(inputs[some], None, targets[:, some], mass[:, some])
        targets -= line["bias"][:, None] + inputs @ line["linear"].mT
        targets /= np.maximum(np.sqrt(misses.sum(1)), 1e-5)[:, None, None]
        units = fits.hidden_units(self.policy, trunk, inputs[some])
        heads = fits.least_squares(
            inputs[some], units, targets[:, some], mass[:, some], LOOSE_RIDGE
        )[0]
        rows = np.arange(self._capacity) % len(inputs)
        data = inputs[rows], targets.mT[..., rows], mass[:, rows]
        trained = self.descend(device, trunk | heads, *data, np.int32(count), np.float32(rate))
        return {name: trained[name].numpy() for name in trunk}

    def _descend(
        self,
        weights: Tensors,
        inputs: Tensor,
        targets: Tensor,
        mass: Tensor,
        count: Tensor,
        rate: Tensor,
    ) -> Tensors:
        """``count`` steps of Adam, at a rate that rises briefly and then falls to zero."""
        size, policy = self._batch, self.policy

        def step(index: Tensor, weights: Tensors, first: Tensors, second: Tensors) -> tuple:
            start = index * size % (inputs.shape[0] - size + 1)
            x = tf.slice(inputs, [start, 0], [size, -1])[None, None]
            y = tf.slice(targets, [0, 0, start], [-1, -1, size])
            share = tf.slice(mass, [0, start], [-1, size])[:, None]
            with tf.GradientTape() as tape:
                tape.watch(weights)
                fitted = policy.stacked({n: w[:, None] for n, w in weights.items()}, x)[0][:, 0]
            gradients = tape.gradient(fitted, weights, (fitted - y) * share)
            taken, done = tf.cast(index + 1, tf.float32), tf.cast(index / count, tf.float32)
            now = rate * tf.minimum(1.0, taken / WARM_UP) * (1 - done)
            pace = now * tf.sqrt(1 - 0.99**taken) / (1 - 0.9**taken)
            first = {n: m + 0.1 * (gradients[n] - m) for n, m in first.items()}
            second = {n: v + 0.01 * (tf.square(gradients[n]) - v) for n, v in second.items()}
            new = {
                n: w - pace * first[n] / (tf.sqrt(second[n]) + 1e-12) for n, w in weights.items()
            }
            length = tf.sqrt(tf.reduce_mean(tf.square(new["first.0"]), 1, keepdims=True))
            new["first.0"] *= tf.maximum(0.0, 1 - SPARSITY * now / (length + 1e-12))
            return index + 1, new, first, second

        zeros = {name: tf.zeros_like(value) for name, value in weights.items()}
        return tf.while_loop(lambda index, *_: index < count, step, (0, weights, zeros, zeros))[1]
