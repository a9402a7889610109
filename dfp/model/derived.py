"""One-player games that are built from a game's `Model`, and solved like any other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.model.model import Model
from dfp.problem.base import BaseGame
from dfp.problem.joint import JointGame

Feedback = Callable[[Tensor, Tensor], Tensor]
"""Everyone's controls ``[P, K]``, given the step and the states ``[P, D]``, in float64."""


@dataclass(frozen=True)
class OnePlayer:
    """She has the ``columns`` of the controls, and pays the players' costs by ``weights`` ``[N]``.

    The other controls follow ``rivals``. With two ``copies`` of the state, the second moves as if
    she kept to that policy too, and is what the rivals read. So they do not react, as in open loop.
    """

    model: Model
    columns: Array
    weights: Array
    rivals: Feedback | None = None
    copies: int = 1

    def game(self) -> BaseGame:
        model, game, draw = self.model, self.model.game, self.model.game.random_start
        twice, costs = self._repeated, dict[str, Any]()
        if game.running_cost:
            costs["running_cost"] = self._running_cost
        if game.terminal_cost:
            costs["terminal_cost"] = self._terminal_cost
        constant = np.zeros((model.states, model.grid.step_noises))
        np.add.at(
            constant, (model.rows[model.varying :], model.columns[model.varying :]), model.constants
        )
        return JointGame(
            x0=(lambda rng, paths: twice(draw(rng, paths))) if draw else twice(model.x0),
            horizon=game.horizon,
            control_dims=[len(self.columns)],
            drift=self._drift,
            diffusion=self._diffusion if model.varying else twice(constant.T).T,
            discount=game.discount,
            bounds=game.bounds and tuple(game.control_limits[:, self.columns]),
            domain=game.domain and (twice(game.domain[0].ravel()), twice(game.domain[1].ravel())),
            **costs,
        )

    def _repeated(self, states: Array) -> Array:
        return np.concatenate([states] * self.copies, -1)

    def _points(self, t: Tensor, y: Tensor, a: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The game's own t, and z = (x, a) for each copy."""
        grid, states, a = self.model.grid, tf.split(_double(y), self.copies, 1), _double(a)
        step: Any = 0 if grid.game.stationary else tf.cast(tf.round(t / grid.dt), tf.int32)
        plays = [a]
        if self.rivals:
            kept, start = self.rivals(step, states[-1]), self.columns[0]
            plays = [tf.concat([kept[:, :start], a, kept[:, start + a.shape[1] :]], 1), kept]
        t = tf.gather(grid.clock, step if self.model.step.timed else 0)
        return t, [tf.concat(pair, 1) for pair in zip(states, plays, strict=False)]

    def _steps(self, t: Tensor, y: Tensor, a: Tensor) -> list[list[Tensor]]:
        """For each copy: the mean, the costs and the volatility's varying entries."""
        model, (t, points) = self.model, self._points(t, y, a)
        sizes = [model.states, model.players, model.varying]
        return [tf.split(model.step.function(t, z), sizes, 1) for z in points]

    def _drift(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        means = tf.concat([mean for mean, _, _ in self._steps(t, y, a)], 1)
        return tf.cast((means - _double(y)) / self.model.grid.dt, y.dtype)

    def _diffusion(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        model, noises = self.model, self.model.grid.step_noises
        places, size, parts = model.rows * noises + model.columns, model.states * noises, []
        for _, _, varying in self._steps(t, y, a):
            entries = tf.concat([varying, tf.zeros_like(varying[:, :1]) + model.constants], 1)
            parts.append(tf.math.unsorted_segment_sum(tf.transpose(entries), places, size))
        matrices = tf.reshape(tf.transpose(tf.concat(parts, 0)), [-1, y.shape[1], noises])
        return tf.cast(matrices, y.dtype)

    def _running_cost(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        costs = self._steps(t, y, a)[0][1] / self.model.grid.dt
        return tf.cast(self._weighted(costs), y.dtype)

    def _terminal_cost(self, y: Tensor) -> Tensor:
        x = _double(y[:, : self.model.states])
        costs = self.model.terminal.function(tf.zeros([], tf.float64), x)
        return tf.cast(self._weighted(costs), y.dtype)

    def _weighted(self, costs: Tensor) -> Tensor:
        """A cost that does not count may be NaN."""
        counted = np.flatnonzero(self.weights)
        return tf.reduce_sum(tf.gather(costs, counted, axis=1) * self.weights[counted], 1)


def _double(values: Tensor) -> Tensor:
    return tf.cast(values, tf.float64)
