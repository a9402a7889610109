"""A quick regression for the control variates: a line, and random neurons for what it misses."""

import math
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, rms
from dfp.policies.feedback import regress


@dataclass(frozen=True)
class Guess:
    """O functions from Z inputs to W outputs each.

    The line has the ``slopes`` ``[Z, O, W]``, and the ``level`` ``[1, O, W]`` at the ``centre``.
    The neurons add ``out`` ``[1 + H, O, W]``, of which the first row is a constant. They would
    extrapolate wildly, so their inputs are clipped to the ``box`` ``[2, Z]`` of the sample.
    """

    centre: Array
    level: Array
    slopes: Array
    box: Array
    kernel: Array
    shift: Array
    out: Array

    # Random hidden neurons for each input. They only lower the variance, so a few suffice.
    neurons_per_input = 16
    # The most in all, which keeps the control variate cheaper than the paths that it saves.
    most_neurons = 32
    # The ridge on those neurons, which keeps them from fitting the noise of the pilot paths.
    neurons_ridge = 1e-5
    # A line that misses by less than this share is exact but for rounding, and gets no neurons.
    exact = 1e-5

    @classmethod
    def fitted(cls, rows: Array, targets: Array, rng: np.random.Generator) -> "Guess":
        """From ``rows`` ``[P, Z]`` and ``targets`` ``[P, O, W]``."""
        size = rows.shape[1]
        centre = rows.mean(0)
        inputs = rows - centre
        flat = np.nan_to_num(targets, posinf=0, neginf=0).reshape(len(rows), -1)
        line = regress(rows, flat)
        level = line["bias"] + line["linear"] @ centre
        missed = flat - level - inputs @ line["linear"].T
        curved = (rms(missed, 0) > cls.exact * rms(flat, 0)).any()
        neurons = min(cls.neurons_per_input * size, cls.most_neurons) * curved
        spread = rows.std(0)
        spread = np.where(spread > 1e-5 * np.abs(centre), spread, np.inf) * math.sqrt(size)
        kernel = rng.standard_normal((size, neurons)) / spread[:, None]
        shift = rng.normal(size=neurons)
        rest = regress(np.tanh(inputs @ kernel + shift), missed, cls.neurons_ridge)
        shape = -1, *targets.shape[1:]
        return cls(
            centre,
            level=level.reshape(shape),
            slopes=line["linear"].T.reshape(shape),
            box=np.stack([inputs.min(0), inputs.max(0)]),
            kernel=kernel,
            shift=shift,
            out=np.vstack([rest["bias"], rest["linear"].T]).reshape(shape),
        )

    @property
    def weights(self) -> Array:
        """``[F, O, W]``, on the `features`."""
        return np.vstack([self.level + self.out[:1], self.slopes, self.out[1:]])

    def features(self, rows: Array) -> Array:
        """``[R, F]``: one, the inputs, and the neurons."""
        inputs = rows - self.centre
        boxed = np.minimum(np.maximum(inputs, self.box[0]), self.box[1])
        neurons = np.tanh((boxed @ self.kernel + self.shift).astype(np.float32))
        return np.hstack([np.ones((len(rows), 1)), inputs, neurons])

    def turning(self, features: Array) -> Array:
        """``[R, H]``: the neurons' slopes, where the guess has those ``features``."""
        return 1 - features[:, 1 + len(self.centre) :] ** 2

    def pull_back(self, features: Array, seeds: Array) -> Array:
        """``[R, Z]``: the gradients of the first function there, times ``seeds`` ``[R, W]``."""
        through_neurons = (seeds @ self.out[1:, 0].T) * self.turning(features)
        return seeds @ self.slopes[:, 0].T + through_neurons @ self.kernel.T
