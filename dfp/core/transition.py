"""The model of a game in periods. It has no volatility, and its mean is the transition at the
shocks' centres."""

from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.jump_search import SHOCKS, JumpSearch
from dfp.core.jumps import Jumps
from dfp.core.model import Model, ever_nonzero
from dfp.problem.grid import Grid
from dfp.problem.guesses import constant_guesses
from dfp.problem.promotion import call


class TransitionModel(Model):
    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        centre = np.r_[self.x0, np.clip(0, self.low, self.high), self.game.shocks.centre]
        self.shocked = self.traced(self._transition, centre)

    def _mean(self, x: Tensor, a: Tensor, point: tuple[Any, ...]) -> Tensor:
        centres = tf.zeros_like(x[:, :1]) + self.game.shocks.centre[None]
        return self._transition(point[0], point[1], tf.concat([x, a, centres], 1))

    def _transition(self, dtype: Any, t: Tensor, point: Tensor) -> Tensor:
        assert self.game.transition is not None
        x, a, shocks = tf.split(point, [self.states, self.controls, self.grid.step_noises], 1)
        arguments = (tf.cast(v, dtype) for v in (t, x, a, tf.stop_gradient(shocks, name=SHOCKS)))
        return tf.cast(call(self.game.transition, *arguments), tf.float64)

    def advance(self, step: int, x: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        z = np.hstack([x, a])
        lead = np.broadcast_shapes(z.shape[:-1], noise.shape[:-1])
        parts = [np.broadcast_to(v, (*lead, v.shape[-1])) for v in (z, self.grid.increments(noise))]
        costs = self.split(self.step.value(self.times[step], z))[1]
        return self.shocked.value(self.times[step], np.concatenate(parts, -1)), costs

    def pull_back_next(self, step: int, z: Array, noise: Array, costates: Array) -> Array:
        points = np.hstack([z, noise])[:, None]
        return self.shocked.gradient(self.times[step], points, costates)[..., : z.shape[1]]

    @cached_property
    def jumps(self) -> Jumps:
        guesses = constant_guesses(self.game)
        usable = self.admissible(guesses)
        return JumpSearch(self).find(guesses[usable] if usable.any() else guesses)

    @cached_property
    def noises(self) -> Array:
        return np.arange(self.grid.step_noises)

    @cached_property
    def controlled(self) -> bool:
        z = self.scattered[0]
        points = np.array([np.c_[z, np.tile(w, (len(z), 1))] for w in self.game.shocks.examples])
        slopes = self.shocked.gradient(0.0, points, np.linspace(1, 2, self.states) ** 0.5)
        changes = (slopes - slopes[0])[..., self.states : z.shape[1]]
        return bool(self.game.shocks and ever_nonzero(changes).any())


def model_of(grid: Grid) -> Model:
    """The kind that suits the grid's game. The grid keeps it, since making one traces the game."""
    if Model not in grid.traced:
        grid.traced[Model] = (TransitionModel if grid.game.transition else Model)(grid)
    return grid.traced[Model]
