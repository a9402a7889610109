"""Noise that a compiled graph draws for itself, and the nodes that average over a step's noise.

All noise is a function of standard normal scores. Opposite scores give a draw with the same law,
so any function has the same mean at both.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf
from scipy.special import ndtri

from dfp.arrays import Array, Tensor
from dfp.problem.grid import Grid
from dfp.problem.noise import DiscreteShock, Shock


def scores(key: Tensor, stream: int, shape: list[int]) -> Tensor:
    """Standard normal draws. Under XLA on a CPU, this is far quicker than Box and Muller's way."""
    edge = 1 - 2.0**-23
    return math.sqrt(2) * tf.math.erfinv(edge * (2 * shares(key, stream, shape) - 1) + 2.0**-24)


def shares(key: Tensor, stream: int, shape: list[int]) -> Tensor:
    """Uniform draws on [0, 1), from one ``stream`` of a ``key`` of two integers."""
    return tf.random.stateless_uniform(shape, key + [stream, 0])


@dataclass(frozen=True)
class StepNoise:
    """That of a ``grid``, in which a control may scale the noise, if it is ``controlled``.

    The mean of h(w) over a step's noise is estimated without bias by the sum of ``weights`` times h
    at the `nodes`. The first two are the draw and its opposite, which cancel all odd terms. For
    Brownian noise, four more swap the term in w^2 for its value at increments of exactly one
    deviation. If a control scales the noise, that term is as large as her slope itself, and two
    more nodes cancel the products of her own noise with the common one.
    """

    grid: Grid
    controlled: bool

    # The scores between which a continuous shock's quantiles are interpolated.
    tabled = np.linspace(-5.5, 5.5, 4097)
    # The further nodes lie at this share of a draw. They then see only terms of second order, and
    # single precision still resolves those.
    close = 0.1

    @property
    def _signed_pairs(self) -> int:
        """Pairs of nodes at increments of one deviation."""
        return 0 if self.grid.game.transition else 1 + self.controlled

    @property
    def weights(self) -> list[float]:
        pairs = self._signed_pairs
        second = 1 / (2 * self.close**2)
        return [0.5] * 2 + ([-second] * 2 + [second / pairs] * 2 * pairs if pairs else [])

    def nodes(self, drawn: Tensor) -> list[Tensor]:
        """Noises ``[..., M]``, from scores of that shape."""
        halves = [drawn]
        if pairs := self._signed_pairs:
            signs = tf.where(drawn < 0, -1.0, 1.0)
            halves += [
                self.close * each for each in (drawn, signs, signs * self._flips)[: 1 + pairs]
            ]
        return [self.at(sign * each) for each in halves for sign in (1, -1)]

    @property
    def _flips(self) -> Array:
        """Signs that cancel the products of a player's own noise with the common one."""
        game = self.grid.game
        columns = np.arange(self.grid.step_noises)
        flipped = columns < game.noise_shape[1] if game.owned else columns % 2 == 0
        return np.where(flipped, -1, 1).astype(np.float32)

    def at(self, drawn: Tensor) -> Tensor:
        """The noise that has those scores."""
        if not self.grid.game.shocks:
            return drawn * math.sqrt(self.grid.dt)
        columns = zip(self._tables, tf.unstack(drawn, axis=-1), strict=True)
        return tf.stack([self._looked_up(*table, each) for table, each in columns], -1)

    @cached_property
    def _tables(self) -> list[tuple[Array | None, Array]]:
        return [self._table(shock) for shock in self.grid.game.shocks]

    def _table(self, shock: Shock) -> tuple[Array | None, Array]:
        """A discrete shock's thresholds and values, or a continuous one's quantiles."""
        if not isinstance(shock, DiscreteShock):
            return None, shock.at(self.tabled).astype(np.float32)
        values, masses = shock.table
        thresholds = ndtri(np.clip(np.r_[np.cumsum(masses[:-1]), 1], 0, 1))
        return thresholds.astype(np.float32), values.astype(np.float32)

    def _looked_up(self, thresholds: Array | None, values: Array, drawn: Tensor) -> Tensor:
        if thresholds is not None:
            places = tf.searchsorted(thresholds, tf.reshape(drawn, [-1]))
            return tf.reshape(tf.gather(values, places), drawn.shape)
        place = (drawn - self.tabled[0]) / (self.tabled[1] - self.tabled[0])
        below = tf.clip_by_value(tf.floor(place), 0, len(values) - 2)
        left, right = (tf.gather(values, tf.cast(below, tf.int32) + j) for j in (0, 1))
        return left + (place - below) * (right - left)
