"""The two engines. Each gives a batch's costs and gradients; they differ only in batching."""

from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from dfp.arrays import Tensor, Tensors, select
from dfp.core.rollout import side_by_side, user_states
from dfp.devices.compiled import TRACING, Compiled
from dfp.information.information import Information
from dfp.policies.architecture import Controller, Networks, Pass, pullback
from dfp.policies.model import Opponents, player_model
from dfp.solvers.direct.optimizer import Adam


class FusedEngine:
    """All of a shard's players at once, with their subnets stacked."""

    def __init__(self, information: Information, networks: Networks) -> None:
        self.information = information
        self.networks = networks

    def __call__(self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors) -> Pass:
        def deviate(own: Controller) -> Tensors:
            return self.information.deviate(self.networks, own, players, batch, rivals)

        return self.networks.differentiate(weights, batch["noise"], deviate)


class KerasEngine:
    """One player, through her functional model. Its variables are bound to her weights."""

    def __init__(
        self, information: Information, networks: Networks, player: int, hidden: bool
    ) -> None:
        self.networks = networks
        self.subnets = networks.subnets(hidden)
        self._rivals: Tensors = {}

        def react(step: Tensor, states: Tensor) -> Tensor:
            play = information.believed(networks, {}, self._rivals)(step, states)
            return side_by_side(networks.grid, play)

        opponents = partial(Opponents, networks.grid.game, react) if information.reactive else None
        self.model = player_model(networks, player, self.subnets, opponents, nudged=True)

    def __call__(self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors) -> Pass:
        grid = self.networks.grid
        paths = batch["noise"].shape[0]
        self._rivals = rivals
        nudge = tf.zeros([paths, grid.steps, grid.control_dim])
        inputs = {
            "x0": user_states(grid, batch.get("start", grid.starts(batch["noise"]))),
            "noise": tf.reshape(
                grid.increments(batch["noise"]), [paths, grid.steps, *grid.game.noise_shape]
            ),
            "belief": None,
            "nudge": nudge,
        }
        if "belief" in batch:
            belief = side_by_side(grid, batch["belief"])
            inputs["belief"] = tf.reshape(belief, [paths, grid.steps, *grid.game.control_shape])
        with tf.GradientTape(persistent=True) as tape:
            tape.watch([weights, nudge])
            variables = [variable for subnet in self.subnets for variable in subnet.weights]
            values = [value for row in self.networks.values(weights) for value in row]
            with keras.StatelessScope(list(zip(variables, values, strict=True))) as scope:
                outputs = self.model(inputs, training=True)
            raw = tf.transpose(outputs["raw"], [1, 2, 0])[None]
        gradient = tape.gradient(outputs["cost"], nudge, unconnected_gradients="zero")
        gradient = tf.transpose(gradient, [1, 2, 0])[None]
        moving = self.networks.moving(self.subnets, scope)
        return Pass(outputs["cost"][None], raw, gradient, moving, pullback(tape, raw, weights))


class Bursts:
    """Compiled runs of optimiser steps on the fused engine. Shards of one size share them."""

    stacks_players = True

    def __init__(self, information: Information, optimizer: Adam, jit: bool) -> None:
        self._information = information
        self._optimizer = optimizer
        self._jit = jit
        self._made: dict[Any, Compiled] = {}

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return sum(burst.seconds for burst in self._made.values())

    def get(self, player: int, hidden: bool) -> Compiled:
        """The burst for the shard that starts with ``player``."""
        key = None if self.stacks_players else (player, hidden)
        if key not in self._made:
            with TRACING:
                if key not in self._made:
                    self._made[key] = self._make(player, hidden)
        return self._made[key]

    def _make(self, player: int, hidden: bool) -> Compiled:
        engine = FusedEngine(self._information, self._optimizer.networks)
        return Compiled(_burst(engine, self._optimizer), self._jit)


class KerasBursts(Bursts):
    """The same on the keras engine, for one player at a time."""

    stacks_players = False

    def _make(self, player: int, hidden: bool) -> Compiled:
        engine = KerasEngine(self._information, self._optimizer.networks, player, hidden)
        # XLA takes a minute to compile a model whose steps are unrolled.
        return Compiled(_burst(engine, self._optimizer), jit=False)


ENGINES = {"fused": Bursts, "keras": KerasBursts}


def _burst(engine: Callable[..., Pass], optimizer: Adam) -> Callable[..., Any]:
    def burst(
        weights: Tensors,
        state: Tensors,
        scales: Tensors,
        players: Tensor,
        batches: Tensors,
        rivals: Tensors,
        settings: Tensors,
    ) -> tuple[Tensor, Tensors, Tensors, Tensor]:
        """Take ``settings["count"]`` steps at ``settings["rates"]``, one on each batch.

        Returns the steps taken, the weights, the state, and whether each player's cost and
        gradient stayed finite. The burst ends at the first step on which one did not.
        """

        def step(index: Tensor, weights: Tensors, state: Tensors, _: Tensor) -> Any:
            batch = select(batches, index)
            result = engine(weights, players, batch, rivals)
            total = tf.reduce_mean(result.cost, 1) + tf.reduce_mean(result.gradient, [1, 2, 3])
            noise = batch["noise"]
            rates = settings["rates"]
            new = optimizer.step(weights, state, scales, result, players, noise, rates)
            return index + 1, *new, tf.math.is_finite(total)

        def going(index: Tensor, weights: Tensors, state: Tensors, finite: Tensor) -> Tensor:
            return (index < settings["count"]) & tf.reduce_all(finite)

        return tf.while_loop(going, step, (0, weights, state, tf.ones(players.shape, tf.bool)))

    return burst
