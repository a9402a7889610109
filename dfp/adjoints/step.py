"""One step back along some paths, for several players at once.

With F the step, c her cost, p her critic, and nodes w_q whose first is the path's own noise::

    H = c + (adjoint - p(F(w_0))) . F(w_0) + sum over q of weight_q p(F(w_q)) . F(w_q)

Her slope is dH/da, with p held fixed. Her new adjoint is dH/dx, plus dH/da times the slopes of the
policies: everyone's in closed loop, and only her own in open loop. The terms in p cancel on
average, so a wrong critic adds noise and no bias.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.critic import Critic
from dfp.adjoints.draws import StepNoise
from dfp.adjoints.seeded import pull_back_each
from dfp.arrays import Array, Tensor, Tensors
from dfp.core.rollout import Dynamics, side_by_side
from dfp.policies.deep import DeepNetworks
from dfp.task import Task


@dataclass(frozen=True)
class AdjointStep:
    """States are ``[P, D]`` and controls ``[P, N, k]``. Gradients have a first axis over players.

    Attributes:
        reactive: Whether the rivals answer a change in the state.
        cost_weights: Those of a planner's cost, which all players then share.
    """

    actors: DeepNetworks
    noise: StepNoise
    reactive: bool
    cost_weights: tuple[float, ...] | None = None

    # Derivatives in a state of zero are taken here. At exactly zero that of a norm is NaN, even
    # where that of the whole is not.
    beside_zero = 1e-15
    # Those in a control that a bound holds at zero are taken this many of its units inside. At the
    # bound itself a square root has no finite slope.
    inside_zero = 1e-4
    # The most players of one group who learn in an iteration. They take turns.
    most_learners = 12

    @classmethod
    def of(cls, task: Task, actors: DeepNetworks) -> "AdjointStep":
        noise = StepNoise(task.grid, task.model.controlled)
        return cls(
            actors, noise, task.information.reactive or bool(task.cost_weights), task.cost_weights
        )

    @cached_property
    def critic(self) -> Critic:
        return Critic(self.actors)

    @cached_property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.actors.grid)

    @property
    def learning(self) -> Array:
        """``[policies, N]``: one for each player from whom a policy may learn."""
        return self.actors.inputs.members

    def priced(self, states: Tensor, players: Tensor) -> Tensor:
        """The coordinates of ``states`` ``[P, D]`` that the adjoints of the ``players`` are in."""
        return states

    def blank_gradient(self, a: Tensor, players: Tensor) -> Tensor:
        """Zeros in the shape of dH/da."""
        return tf.zeros([players.shape[0], *a.shape])

    def branches(
        self, step: Tensor, x: Tensor, a: Tensor, noises: list[Tensor]
    ) -> tuple[list[Tensor], Tensor]:
        """The next states under each of the ``noises``, and everyone's costs ``[P, N]``."""
        return self.dynamics.branches(step, x, side_by_side(self.actors.grid, a), noises)

    def _cost_seeds(self, players: Tensor, paths: int) -> Tensor:
        """``[n, P, N]``: whose costs each of the ``players`` pays."""
        count = self.actors.grid.players
        seeds = tf.one_hot(players, count)
        if self.cost_weights:
            seeds = tf.zeros_like(seeds) + np.array(self.cost_weights, np.float32)
        return tf.tile(seeds[:, None], [1, paths, 1])

    def final(self, x: Tensor, players: Tensor) -> Tensor:
        """The adjoints at the end."""
        seeds = [self._cost_seeds(players, x.shape[0])]
        x = tf.where(x == 0, self.beside_zero, x)
        return pull_back_each(lambda x: [self.dynamics.terminal(x)], [x], [], seeds)[0]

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
        """dH/dx ``[n, P, D]`` and dH/da ``[n, P, N, k]``.

        The ``guesses`` are p at each node, and ``missed`` is the adjoint less the first of them.
        """

        def outputs(x: Tensor, a: Tensor, step: Tensor, *noises: Tensor) -> list[Tensor]:
            following, costs = self.branches(step, x, a, list(noises))
            return [*following, costs]

        seeds = [weight * each for weight, each in zip(self.noise.weights, guesses, strict=True)]
        seeds[0] += missed
        seeds.append(self._cost_seeds(players, x.shape[0]))
        x = tf.where(x == 0, self.beside_zero, x)
        return pull_back_each(outputs, [x, self._off_zero(actors, a)], [step, *noises], seeds)

    def _off_zero(self, actors: Tensors, a: Tensor) -> Tensor:
        low, high = self.actors.grid.limits
        inward = np.float32(low == 0) - np.float32(high == 0)
        if not inward.any():
            return a
        units = tf.gather(actors["unit"], self.actors.inputs.groups)
        return tf.where(a == 0, self.inside_zero * inward * units, a)

    def own(self, values: Tensor, players: Tensor) -> Tensor:
        """``[n, P, k]``: each player's own part of ``[n, P, N, k]``."""
        return tf.gather(values, players, axis=2, batch_dims=1)

    @property
    def uses_gains(self) -> bool:
        """Whether k passes for the policies' Jacobians are fewer than one for each player."""
        return self.actors.grid.control_dim < self.actors.grid.players

    def gains(self, actors: Tensors, x: Tensor, step: Tensor = None) -> Tensor:
        """``[R, N, k, I]``: the slopes of everyone's controls in her inputs. A bound has none."""
        grid = self.actors.grid
        seen = self.actors.inputs(actors, x)
        raw = self.actors.raw(actors, seen, step)
        low, high = (side[:, None] for side in grid.limits)
        free = tf.cast((raw > low) & (raw < high), tf.float32)
        seeds = [free * each for each in np.eye(grid.control_dim, dtype=np.float32)]
        found = tf.stack([tf.gradients(raw, seen, seed)[0] for seed in seeds], 2)
        return tf.transpose(found, [1, 0, 2, 3])

    def through_policies(
        self,
        actors: Tensors,
        step: Tensor,
        x: Tensor,
        in_a: Tensor,
        players: Tensor,
        gains: Tensor = None,
    ) -> Tensor:
        """``[n, P, D]``: the part of the adjoints that comes by way of the controls."""
        inputs = self.actors.inputs
        if not self.reactive:
            in_a *= tf.one_hot(players, inputs.players)[:, None, :, None]
        if not self.uses_gains:

            def play(x: Tensor, step: Tensor, weights: Tensors) -> list[Tensor]:
                return [self.actors.play(weights, step, x)]

            return pull_back_each(play, [x], [step, actors], [in_a])[0]
        gains = self.gains(actors, x, step) if gains is None else gains
        scales = {name: actors[name] for name in inputs.scale_shapes}
        z = inputs.standardised(actors, x)
        in_summary = tf.einsum("npjk,pjki->npi", in_a, gains[..., inputs.own :])
        found = pull_back_each(
            lambda z, scales: [inputs.summary(scales, z)], [z], [scales], [in_summary]
        )[0]
        if inputs.own:
            in_own = tf.reduce_sum(in_a[..., None] * gains[..., : inputs.own], 3)
            found += tf.reshape(in_own, found.shape)
        return found * actors["precision"]
