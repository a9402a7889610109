"""The two engines. Each gives a batch's costs and gradients; they differ only in batching.

A batch holds ``noise``, and ``belief`` in open loop or the initial states ``start`` in closed
loop. ``rivals`` holds the frozen closed-loop policies (see `dfp.training.beliefs`).
"""

from collections.abc import Callable
from dataclasses import dataclass

import keras
import tensorflow as tf

from dfp.arrays import Tensor, Tensors, section
from dfp.model import player_model
from dfp.networks import FeedForward, network_for
from dfp.plan import Plan
from dfp.policy import clip, feedback_play
from dfp.training.rollout import at_step, deviate


@dataclass(frozen=True)
class Pass:
    """A forward and backward pass of n players over P paths.

    Attributes:
        cost: ``[n, P]``.
        raw: The controls before clipping, ``[n, steps, k, P]``.
        gradient: Of each path's cost with respect to its controls, in the same shape.
        moving: New batch-normalisation statistics.
        pull: Carries a gradient with respect to ``raw`` back to the weights.
    """

    cost: Tensor
    raw: Tensor
    gradient: Tensor
    moving: Tensors
    pull: Callable[[Tensor], Tensors]


class FusedEngine:
    """All of a group's players at once, with their subnets stacked."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.network = plan, network_for(plan)

    def __call__(self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors) -> Pass:
        result = self.respond(weights, players, batch, rivals) if self.plan.closed else {}
        with tf.GradientTape(persistent=self.plan.closed) as tape:
            tape.watch(weights)
            inputs = result["states"] if result else batch["noise"]
            raw, moving = self.network.stacked(weights, inputs, training=True)
        result = result or self.follow(raw, players, batch)
        return Pass(result["cost"], raw, result["gradient"], moving, _pull(tape, raw, weights))

    def respond(
        self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors
    ) -> Tensors:
        """The deviations of `deviate`, with the networks in inference mode."""
        network = self.network
        if not self.plan.closed:
            return self.follow(network.stacked(weights, batch["noise"])[0], players, batch)
        assert isinstance(network, FeedForward)

        def act(step: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            count, paths, *each = states.shape
            belief = self.react(rivals, step, tf.reshape(states, [count * paths, *each]))
            own = network.at(weights, step, tf.reshape(states, [count, paths, -1]))
            return own, tf.reshape(belief, [count, paths, *belief.shape[1:]])

        grid = self.plan.grid
        return deviate(grid, players, act, batch["start"], batch["noise"], batch.get("nudge"))

    def follow(self, raw: Tensor, players: Tensor, batch: Tensors) -> Tensors:
        """The open-loop deviations to the controls ``raw`` ``[n, steps, k, P]``."""
        own = tf.transpose(raw, [1, 0, 3, 2])

        def act(step: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            return own[step], at_step(batch["belief"], step)[None]

        start = tf.constant(self.plan.game.x0, tf.float32)
        return deviate(self.plan.grid, players, act, start, batch["noise"], batch.get("nudge"))

    def react(self, rivals: Tensors, step: Tensor, states: Tensor) -> Tensor:
        """The closed-loop belief ``[P, N, k]``: a mix of the initial belief and past policies."""
        grid, initial = self.plan.grid, self.plan.play.initial
        if callable(initial):
            first = tf.cast(initial(tf.cast(step, tf.float32) * grid.dt, states), tf.float32)
        else:
            first = tf.gather(tf.broadcast_to(tf.cast(initial, tf.float32), grid.play_shape), step)
        past = feedback_play(self.network, section("weights", rivals), step, states)
        shares = rivals["shares"][..., None]
        return shares[0] * clip(grid, first) + tf.reduce_sum(shares[1:] * past, axis=1)


class KerasEngine:
    """One player, through her functional model. Its variables are bound to her weights."""

    def __init__(self, plan: Plan, player: int, hidden: bool) -> None:
        fused = FusedEngine(plan)
        self.plan, self.network = plan, fused.network
        self._rivals: Tensors = {}
        self.subnets = self.network.subnets(hidden)
        react = (lambda step, x: fused.react(self._rivals, step, x)) if plan.closed else None
        self.model = player_model(plan, player, self.subnets, react, nudged=True)

    def __call__(self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors) -> Pass:
        game, paths = self.plan.game, batch["noise"].shape[0]
        self._rivals = rivals
        start = tf.tile(tf.constant(game.x0[None], tf.float32), [paths, 1, 1])
        nudge = tf.zeros([paths, self.plan.grid.steps, game.control_dim])
        inputs = {
            "x0": batch.get("start", start),
            "noise": batch["noise"],
            "belief": batch.get("belief"),
            "nudge": nudge,
        }
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([weights, nudge])
            variables = [variable for subnet in self.subnets for variable in subnet.weights]
            values = [value for row in self.network.values(weights) for value in row]
            with keras.StatelessScope(list(zip(variables, values, strict=True))) as scope:
                outputs = self.model(inputs, training=True)
            raw = tf.transpose(outputs["raw"], [1, 2, 0])[None]
        gradient = tape.gradient(outputs["cost"], nudge, unconnected_gradients="zero")
        gradient = tf.transpose(gradient, [1, 2, 0])[None]
        moving = self.network.moving(self.subnets, scope)
        return Pass(outputs["cost"][None], raw, gradient, moving, _pull(tape, raw, weights))


def _pull(tape: Tensor, raw: Tensor, weights: Tensors) -> Callable[[Tensor], Tensors]:
    return lambda seed: tape.gradient(raw, weights, seed, unconnected_gradients="zero")
