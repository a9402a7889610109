"""The compiled functions of a run. Groups of the same size share them."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from dfp.arrays import Tensor, Tensors, select
from dfp.compiled import TRACING, Compiled
from dfp.plan import Plan
from dfp.training.engines import FusedEngine, KerasEngine, Pass
from dfp.training.optimizer import Optimizer


class Kernels:
    """``respond`` and ``cost`` evaluate a batch, ``raw`` runs the networks; `trainer` learns."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.engine = engine = FusedEngine(plan)
        optimizer = self._optimizer = Optimizer(engine.network)
        wanted = ("cost", "controls", "gradient", "states")[: 4 if plan.closed else 3]

        def respond(*arguments: Any) -> Tensors:
            result = engine.respond(*arguments)
            return {name: result[name] for name in wanted}

        self.respond = Compiled(respond, plan.training.jit)
        self.cost = Compiled(lambda *given: engine.respond(*given)["cost"], plan.training.jit)
        self.raw = Compiled(lambda *given: engine.network.stacked(*given)[0], plan.training.jit)
        self._fused = Compiled(_burst(engine, optimizer), plan.training.jit)
        self._keras: dict[tuple[int, bool], Compiled] = {}

    def trainer(self, player: int, hidden: bool) -> Compiled:
        """The burst of optimiser steps for the group that starts with ``player``."""
        if self.plan.training.engine == "fused":
            return self._fused
        with TRACING:
            if (player, hidden) not in self._keras:
                engine = KerasEngine(self.plan, player, hidden)
                # XLA takes a minute to compile a model whose steps are unrolled.
                self._keras[player, hidden] = Compiled(_burst(engine, self._optimizer), jit=False)
            return self._keras[player, hidden]

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return sum(
            f.seconds
            for f in (self.respond, self.cost, self.raw, self._fused, *self._keras.values())
        )


def _burst(engine: Callable[..., Pass], optimizer: Optimizer) -> Callable[..., Any]:
    def burst(
        weights: Tensors,
        state: Tensors,
        scales: Tensors,
        players: Tensor,
        batches: Tensors,
        rivals: Tensors,
        orders: Tensors,
    ) -> tuple[Tensor, Tensors, Tensors, Tensor]:
        """Take ``orders["count"]`` steps at ``orders["rates"]``, one on each batch.

        Returns the steps taken, the weights, the state, and whether each player's cost and
        gradient stayed finite. The burst ends at the first step on which one did not.
        """

        def step(index: Tensor, weights: Tensors, state: Tensors, _: Tensor) -> Any:
            batch = select(batches, index)
            result = engine(weights, players, batch, rivals)
            total = tf.reduce_mean(result.cost, 1) + tf.reduce_mean(result.gradient, [1, 2, 3])
            noise, rates = batch["noise"], orders["rates"]
            new = optimizer.step(weights, state, scales, result, players, noise, rates)
            return index + 1, *new, tf.math.is_finite(total)

        def going(index: Tensor, weights: Tensors, state: Tensors, finite: Tensor) -> Tensor:
            return (index < orders["count"]) & tf.reduce_all(finite)

        return tf.while_loop(going, step, (0, weights, state, tf.ones(players.shape, tf.bool)))

    return burst
