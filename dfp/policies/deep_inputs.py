"""What the deep method's networks read.

With z the standardised state, a player's inputs are her own part of z, if she has one, and a
summary that is the same for all::

    z of each player who has a policy of her own, or all of a state that nobody owns
    the mean of z in each group of like players
    the shape of each such group, or else of all players: the means of c^2 and tanh(c + b), whitened
    the mean of z^2 over all coordinates

Here c is z less its mean in the group. So the order within a group does not matter. The last two
give what no few projections of z could: terms that are nonlinear in each of many coordinates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor, Tensors


@dataclass(frozen=True)
class NetworkInputs:
    """``groups`` numbers each player's policy. She owns ``own`` of the ``states`` coordinates."""

    groups: tuple[int, ...]
    own: int
    states: int

    # The shifts b. With the mean square, they follow the skew and the tails of a group. Stored
    # weights depend on them.
    shifts = (-1.0, 0.0, 1.0)

    @property
    def players(self) -> int:
        return len(self.groups)

    @cached_property
    def members(self) -> Array:
        """``[policies, N]``: one for each player who uses a policy."""
        return (np.arange(max(self.groups) + 1)[:, None] == self.groups).astype(np.float32)

    @property
    def sharing(self) -> bool:
        return len(self.members) < self.players

    @cached_property
    def _alike(self) -> Array:
        """The rows of `members` that have more than one."""
        return self.members[self.members.sum(1) > 1]

    @cached_property
    def _singles(self) -> Array:
        return np.flatnonzero(self._alike.sum(0) == 0)

    @cached_property
    def _shaped(self) -> Array:
        """The same for the groups whose shapes are read."""
        everyone = np.ones((int(self.own > 0 and self.players > 2), self.players), np.float32)
        return self._alike if self.sharing else everyone

    @property
    def shapes(self) -> int:
        """F, the number of the features that give those."""
        return self.own * len(self._shaped) * (1 + len(self.shifts))

    @property
    def size(self) -> int:
        """I, the number of a player's inputs."""
        linear = self.own * len(self.members) if self.sharing else self.states
        return self.own + linear + self.shapes + 1

    @property
    def scale_shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the arrays that standardise the state, and that whiten the features."""
        found: dict[str, tuple[int, ...]] = {"origin": (self.states,), "precision": (self.states,)}
        return found | ({"whitening": (self.shapes + 1, self.shapes)} if self.shapes else {})

    @property
    def mean_reader(self) -> Array:
        """``[I, d]``: the combination of the inputs that is the mean of everyone's z."""
        shares = np.r_[0, np.ones(len(self._singles)), self._alike.sum(1)] / self.players
        reader = np.kron(shares[:, None], np.eye(self.own))
        return np.pad(reader, [(0, self.size - len(reader)), (0, 0)])

    @staticmethod
    def standardised(scales: Tensors, x: Tensor) -> Tensor:
        """z. A coordinate that never varies has a ``precision`` of zero."""
        return (x - scales["origin"]) * scales["precision"]

    def _means(self, members: Array, values: Tensor) -> Tensor:
        """``[P, groups d]``, of ``values`` ``[P, D]``."""
        return values @ np.kron(members.T / members.sum(1), np.eye(self.own)).astype(np.float32)

    def features(self, z: Tensor) -> Tensor:
        """``[P, F]``, before they are whitened."""
        spreading = np.kron(self._shaped, np.eye(self.own, dtype=np.float32))
        apart = z - self._means(self._shaped, z) @ spreading
        parts = apart * apart, *(tf.tanh(apart + b) for b in self.shifts)
        return tf.concat([self._means(self._shaped, each) for each in parts], 1)

    def summary(self, scales: Tensors, z: Tensor) -> Tensor:
        """``[P, I - d]``, from z ``[P, D]``. The last row of the ``whitening`` is its shift."""
        parts = [z]
        if self.sharing:
            singles = np.float32(self._singles[:, None] == np.arange(self.players))
            parts = [self._means(np.vstack([singles, self._alike]), z)]
        if self.shapes:
            parts.append(self.features(z) @ scales["whitening"][:-1] + scales["whitening"][-1])
        return tf.concat([*parts, tf.reduce_mean(z * z, 1, keepdims=True) - 1], 1)

    def __call__(self, scales: Tensors, x: Tensor, players: Tensor = None) -> Tensor:
        """``[n, P, I]``: the inputs of ``players``, by default of all, at states ``[P, D]``."""
        z = self.standardised(scales, x)
        count = self.players if players is None else players.shape[0]
        summary = tf.tile(self.summary(scales, z)[None], [count, 1, 1])
        if not self.own:
            return summary
        hers = tf.transpose(tf.reshape(z, [-1, self.players, self.own]), [1, 0, 2])
        return tf.concat([hers if players is None else tf.gather(hers, players), summary], 2)
