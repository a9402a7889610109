"""One-player games that are built from a game's `Model`, and solved like any other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.model import Model
from dfp.problem.base import BaseGame
from dfp.problem.discrete import DiscreteGame
from dfp.problem.joint import JointGame

# Everyone's controls `[P, K]`, given the step and the states `[P, D]`, in float64.
Rivals = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class OnePlayer:
    """She has the ``columns`` of the controls, and pays the players' costs by ``weights`` ``[N]``.

    The other controls follow ``rivals``. With two ``copies`` of the state, the second moves as if
    she kept to that policy too, and is what the rivals read. So they do not react, as in open loop.
    """

    model: Model
    columns: Array
    weights: Array
    rivals: Rivals | None = None
    copies: int = 1

    def game(self) -> BaseGame:
        model = self.model
        game = self.model.game
        draw = self.model.game.random_start
        copied = self._repeated
        parts: dict[str, Any] = {
            "x0": (lambda rng, paths: copied(draw(rng, paths))) if draw else copied(model.x0),
            "control_dims": [len(self.columns)],
            "running_cost": game.running_cost and self._running_cost,
            "terminal_cost": game.terminal_cost and self._terminal_cost,
            "bounds": self._bounds if game.moving_bounds else None,
            "domain": game.domain and tuple(copied(side.ravel()) for side in game.domain),
            "constraints": game.constraints and self._constraints,
            "terminal_constraints": game.terminal_constraints and self._terminal_constraints,
        }
        if game.bounds:
            parts["bounds"] = tuple(game.control_limits[:, self.columns])
        if game.transition:
            return DiscreteGame(
                periods=game.horizon,
                transition=self._transition,
                shocks=[shock.in_copies(self.copies, model.states) for shock in game.shocks],
                discount_factor=model.beta,
                **parts,
            )
        constant = np.zeros((model.grid.step_noises, model.states))
        fixed = slice(model.varying, None)
        np.add.at(constant, (model.columns[fixed], model.rows[fixed]), model.constants)
        return JointGame(
            horizon=game.horizon,
            drift=self._drift,
            diffusion=self._diffusion if model.varying else copied(constant).T,
            discount=game.discount,
            **parts,
        )

    def _repeated(self, states: Array) -> Array:
        return np.concatenate([states] * self.copies, -1)

    def _points(self, t: Tensor, y: Tensor, a: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The game's own t, and z = (x, a) for each copy."""
        states = tf.split(_double(y), self.copies, 1)
        a = _double(a)
        step = self.model.grid.horizon.step_at(t)
        plays = [a]
        if self.rivals:
            kept = self.rivals(step, states[-1])
            start = self.columns[0]
            plays = [tf.concat([kept[:, :start], a, kept[:, start + a.shape[1] :]], 1), kept]
        points = [tf.concat(pair, 1) for pair in zip(states, plays, strict=False)]
        return self._time(t, self.model.step.timed or self.model.game.constrained), points

    def _time(self, t: Tensor, timed: bool) -> Tensor:
        """A function that does not read t must not seem to."""
        return tf.gather(self.model.grid.clock, self.model.grid.horizon.step_at(t) if timed else 0)

    def _transition(self, t: Tensor, y: Tensor, a: Tensor, shocks: Tensor) -> Tensor:
        t, points = self._points(t, y, a)
        following = self.model.shocked.function
        parts = [following(t, tf.concat([z, _double(shocks)], 1)) for z in points]
        return tf.cast(tf.concat(parts, 1), y.dtype)

    def _bounds(self, t: Tensor, y: Tensor) -> list[Tensor]:
        limits = self.model.moving_limits
        both = limits.function(self._time(t, limits.timed), _double(y[:, : self.model.states]))
        return [tf.gather(side, self.columns, axis=1) for side in tf.split(both, 2, 1)]

    def _constraints(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        t, (z,) = self._points(t, y, a)
        return self.model.user_value("constraints", y.dtype, t, *tf.split(z, [y.shape[1], -1], 1))

    def _terminal_constraints(self, y: Tensor) -> Tensor:
        return self.model.user_value("terminal_constraints", y.dtype, tf.zeros([]), y)

    def _steps(self, t: Tensor, y: Tensor, a: Tensor) -> list[list[Tensor]]:
        """For each copy: the mean, the costs and the volatility's varying entries."""
        t, points = self._points(t, y, a)
        sizes = [self.model.states, self.model.players, self.model.varying]
        return [tf.split(self.model.step.function(t, z), sizes, 1) for z in points]

    def _drift(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        means = tf.concat([mean for mean, _, _ in self._steps(t, y, a)], 1)
        return tf.cast((means - _double(y)) / self.model.grid.dt, y.dtype)

    def _diffusion(self, t: Tensor, y: Tensor, a: Tensor) -> Tensor:
        noises = self.model.grid.step_noises
        places = self.model.rows * noises + self.model.columns
        size = self.model.states * noises
        parts = []
        for _, _, varying in self._steps(t, y, a):
            entries = tf.concat([varying, tf.zeros_like(varying[:, :1]) + self.model.constants], 1)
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
