"""The step back for agents who are too few to move a population.

Each one's cost then depends on no other's state, so one gradient of the sum holds all their
adjoints. Those have only her own d coordinates, and her slopes only her own k controls.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.critic import Critic
from dfp.adjoints.seeded import pull_back_each
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Tensor, Tensors
from dfp.policies.among import ParticleNetworks
from dfp.policies.deep_network import stacked_network


@dataclass(frozen=True)
class AgentCritic(Critic):
    @property
    def outputs(self) -> int:
        return self.actors.inputs.own

    def costates(self, outputs: Tensor, players: Tensor) -> Tensor:
        return outputs

    def targets(self, costates: Tensor, players: Tensor) -> Tensor:
        """Of a whole state's, the first player's are taken."""
        return costates[..., : self.outputs]


@dataclass(frozen=True)
class AgentStep(AdjointStep):
    """The agents are the players after the particles."""

    actors: ParticleNetworks

    most_learners = 2**16

    @cached_property
    def critic(self) -> Critic:
        return AgentCritic(self.actors)

    @property
    def learning(self) -> Array:
        inputs = self.actors.inputs
        return inputs.members * (np.arange(inputs.players) >= inputs.particles)

    @property
    def uses_gains(self) -> bool:
        return False

    def _chosen(self, players: Tensor) -> Tensor:
        return tf.one_hot(players, self.actors.grid.players)

    def priced(self, states: Tensor, players: Tensor) -> Tensor:
        by_player = tf.reshape(states, [states.shape[0], self.actors.grid.players, -1])
        return tf.gather(tf.transpose(by_player, [1, 0, 2]), players)

    def blank_gradient(self, a: Tensor, players: Tensor) -> Tensor:
        return tf.zeros([players.shape[0], a.shape[0], a.shape[2]])

    def own(self, values: Tensor, players: Tensor) -> Tensor:
        return values

    def _cost_seeds(self, players: Tensor, paths: int) -> Tensor:
        return tf.tile(tf.reduce_sum(self._chosen(players), 0)[None, None], [1, paths, 1])

    def final(self, x: Tensor, players: Tensor) -> Tensor:
        return self.priced(super().final(x, players)[0], players)

    def gradients(
        self,
        actors: Tensors,
        step: Tensor,
        x: Tensor,
        a: Tensor,
        noises: list[Tensor],
        players: Tensor,
        guesses: list[Tensor],
        missed: Tensor | float,
    ) -> list[Tensor]:
        def joined(values: Tensor) -> Tensor:
            spread = tf.einsum("npd,nj->pjd", values, self._chosen(players))
            return tf.reshape(spread, [1, *x.shape])

        missed = joined(missed + tf.zeros_like(guesses[0]))
        guesses = list(map(joined, guesses))
        found = super().gradients(actors, step, x, a, noises, players, guesses, missed)
        return [self.priced(each[0], players) for each in found]

    def through_policies(
        self,
        actors: Tensors,
        step: Tensor,
        x: Tensor,
        in_a: Tensor,
        players: Tensor,
        gains: Tensor = None,
    ) -> Tensor:
        inputs = self.actors.inputs
        low, high = (side[0] for side in self.actors.grid.limits)

        def play(seen: Tensor, step: Tensor, weights: Tensors) -> list[Tensor]:
            raw = weights["unit"] * stacked_network(weights, seen, step)
            return [tf.minimum(tf.maximum(raw, low), high)]

        seen = inputs(actors, x, players)
        found = pull_back_each(play, [seen], [step, actors], [in_a[None]])[0][0]
        return found[..., : inputs.own] * actors["precision"][: inputs.own]
