"""Networks that guess the players' costates at the end of each step.

A critic has the form of an actor, and reads the same inputs. Without groups its outputs are her
costates in all D coordinates. With groups they are those in her own state, and then for each group
the mean of those in its other members' states. It only takes noise out, so it may be that crude.

Where a control scales the noise, the critic's relative error counts in full in her slopes. An
output whose ``sign`` is not zero is then the logarithm of a costate's size. That suits the
exponentials and the powers in utilities.
"""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor, Tensors
from dfp.policies.deep import DeepNetworks
from dfp.policies.deep_network import stacked_network


@dataclass(frozen=True)
class Critic:
    """Beside the given ``actors``. Its outputs are in a step's own money, and not discounted."""

    actors: DeepNetworks

    @property
    def outputs(self) -> int:
        inputs = self.actors.inputs
        return inputs.own * (1 + len(inputs.members)) if inputs.sharing else inputs.states

    @property
    def discounts(self) -> Array:
        """``[steps]``: the weight of a cost at the end of each step."""
        grid = self.actors.grid
        return np.array([grid.game.weight(time) for time in grid.times[1:]], np.float32)

    def costates(self, outputs: Tensor, players: Tensor) -> Tensor:
        """``[n, R, D]``, from the ``outputs`` ``[n, R, O]`` of the critics of ``players``."""
        inputs = self.actors.inputs
        if not inputs.sharing:
            return outputs
        parts = tf.reshape(outputs, [*outputs.shape[:2], -1, inputs.own])
        others = parts[:, :, 1:]
        if len(inputs.members) > 1:
            others = tf.einsum("nrgd,gj->nrjd", others, inputs.members)
        hers = self._hers(players)[:, None, :, None] > 0
        return tf.reshape(tf.where(hers, parts[:, :, :1], others), [*outputs.shape[:2], -1])

    def targets(self, costates: Tensor, players: Tensor) -> Tensor:
        """The inverse, by least squares."""
        inputs = self.actors.inputs
        if not inputs.sharing:
            return costates
        hers = self._hers(players)[:, None]
        masks = tf.concat([hers, inputs.members * (1 - hers)], 1)
        masks /= tf.maximum(tf.reduce_sum(masks, 2, keepdims=True), 1)
        parts = tf.reshape(costates, [*costates.shape[:2], inputs.players, inputs.own])
        return tf.reshape(tf.einsum("nrjd,ngj->nrgd", parts, masks), [*costates.shape[:2], -1])

    def _hers(self, players: Tensor) -> Tensor:
        return tf.one_hot(players, self.actors.inputs.players)

    def guess(
        self, critics: Tensors, actors: Tensors, players: Tensor, step: Tensor, states: list[Tensor]
    ) -> list[Tensor]:
        """The discounted costates ``[n, P, D]`` at each of some next ``states`` ``[P, D]``.

        The ``critics`` are those of the ``players``, and the ``actors`` give the scales.
        """
        seen = self.actors.inputs(actors, tf.concat(states, 0), players)
        units = critics["unit"][:, None] * tf.gather(self.discounts, step)
        sizes = in_levels(stacked_network(critics, seen, step), critics.get("sign"))
        outputs = tf.split(units * sizes, len(states), 1)
        return [self.costates(each, players) for each in outputs]


def in_levels(outputs: Tensor, signs: Tensor | None, largest: float = 20.0) -> Tensor:
    """A critic's ``outputs`` ``[n, R, O]``, with any logarithms undone. ``signs`` is ``[n, O]``."""
    if signs is None:
        return outputs
    sizes = tf.exp(tf.clip_by_value(outputs, -largest, largest))
    return tf.where(signs[:, None] != 0, signs[:, None] * sizes, outputs)
