"""The discretised game as two differentiable functions of flat arrays.

With the state x ``[D]``, everyone's controls a ``[K]`` side by side, and increments w ``[M]``::

    next state = mean(t, x, a) + volatility(t, x, a) w
    J_i = sum over steps k of beta^k cost_i(t_k, x_k, a_k)  +  beta^steps terminal_i(x_steps)

``step`` maps z = (x, a) to (mean ``[D]``, cost ``[N]``, the volatility's varying entries ``[S]``),
and ``terminal`` maps x to ``[N]``. These are the equations of `Rcost` and `Tcost`.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.model.function import Differentiable
from dfp.problem.grid import Grid, Stream, generator
from dfp.problem.promotion import call

PROBES = 16
"""Points at each step on which a volatility is tried, to see which noises act."""


class Model:
    """One is made for each solve, and traces the user's functions when it is made.

    The volatility is a sparse ``[D, M]`` matrix. Its entries are the varying ones and then the
    ``constants``; entry j lies in ``rows[j]`` and ``columns[j]``.

    Attributes:
        owner: ``[K]``, whose each control is.
        low, high: ``[K]``, the bounds.
        beta: One step's discount factor.
    """

    def __init__(self, grid: Grid) -> None:
        game = grid.game
        self.grid, self.game, self.steps, self.players = grid, game, grid.steps, grid.players
        self.states, self.controls = grid.state_size, sum(game.control_dims)
        self.owner = np.repeat(np.arange(self.players), game.control_dims)
        infinite = np.full(self.controls, np.inf)
        self.low, self.high = (side.ravel() for side in game.bounds or (-infinite, infinite))
        self.x0, self.beta = game.x0.ravel(), game.weight(grid.dt)
        self.times = game.horizon * np.arange(self.steps) / self.steps
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.step = Differentiable(self._step, self.states + self.controls)
        self.terminal = Differentiable(self._terminal, self.states)
        self.precision = max(self.step.precision, self.terminal.precision)
        self.varying = self.step.outputs - self.states - self.players
        self.rows, self.columns, self.constants = self._entries()
        count = len(self.rows)
        self._scatter = scipy.sparse.csr_array(
            (np.ones(count), (self.rows, np.arange(count))), (self.states, count)
        )

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing."""
        return self.step.seconds + self.terminal.seconds

    @property
    def resolution(self) -> float:
        """The least relative change that is more than rounding (Dennis and Schnabel's)."""
        return self.precision ** (2 / 3)

    def _step(self, t: Tensor, z: Tensor) -> Tensor:
        game, dt = self.game, self.grid.dt
        flat, a = tf.split(z, [self.states, self.controls], 1)
        point = t, _shaped(flat, game.x0.shape), _shaped(a, game.control_shape)
        parts = [flat + dt * _flat(_in_double(game.drift, *point), self.states)]
        parts.append(dt * self._costs(game.running_cost, *point))
        for name, weight, _ in game.volatilities():
            if callable(weight):
                value = _in_double(weight, *point)
                shapes = (s for s in game.volatility_shapes.values() if len(s) + 1 == value.ndim)
                self._shapes[name] = shape = next(shapes)
                parts.append(_flat(value, math.prod(shape)))
        return tf.concat(parts, 1)

    def _terminal(self, t: Tensor, x: Tensor) -> Tensor:
        return self._costs(self.game.terminal_cost, _shaped(x, self.game.x0.shape))

    def _costs(self, function: Callable[..., Tensor] | None, *point: Tensor) -> Tensor:
        if function is None:
            return tf.zeros([tf.shape(point[-1])[0], self.players], tf.float64)
        return _flat(_in_double(function, *point), self.players)

    def _entries(self) -> tuple[Array, Array, Array]:
        game, varying, fixed = self.game, [], [np.zeros((3, 0))]
        states = np.arange(self.states).reshape(game.x0.shape)
        noises = np.arange(self.grid.step_noises).reshape(1, *game.noise_shape)
        for name, weight, (columns,) in game.volatilities(noises):
            shape = self._shapes[name] if callable(weight) else np.shape(weight)
            full = len(shape) > states.ndim
            places = (states[..., None], columns[..., None, :]) if full else (states, columns)
            if callable(weight):
                varying.append(np.reshape(np.broadcast_arrays(*places), (2, -1)))
            elif np.any(weight):
                entries = np.reshape(np.broadcast_arrays(*places, weight), (3, -1))
                fixed.append(entries[:, entries[2] != 0])
        constants = np.hstack(fixed)
        rows, columns = np.hstack([*varying, constants[:2]]).astype(int)
        return rows, columns, constants[2]

    def split(self, values: Array) -> list[Array]:
        """The mean, the costs and the varying entries, from the outputs of `step`."""
        return np.split(values, [self.states, self.states + self.players], -1)

    def entries(self, varying: Array) -> Array:
        """All the volatility's entries."""
        constants = np.broadcast_to(self.constants, (*varying.shape[:-1], len(self.constants)))
        return np.concatenate([varying, constants], -1)

    def shock(self, entries: Array, noise: Array) -> Array:
        """``[..., D]``, the volatility times ``noise`` ``[..., M]``."""
        terms = entries * noise[..., self.columns]
        flat = terms.reshape(math.prod(terms.shape[:-1]), terms.shape[-1])
        return (self._scatter @ flat.T).T.reshape(*terms.shape[:-1], self.states)

    def seed(self, costates: Array, players: Array, loadings: Any = 0.0) -> Array:
        """The weights on the outputs of `step` that sum to the Hamiltonians of ``players``.

        ``costates`` is ``[..., n, D]``, and ``loadings`` weigh the varying entries.
        """
        seed = np.zeros((*costates.shape[:-1], self.step.outputs))
        seed[..., : self.states] = costates
        seed[..., np.arange(len(players)), self.states + players] = 1
        seed[..., self.states + self.players :] = loadings
        return seed

    @cached_property
    def noises(self) -> Array:
        """The columns of the noise that move the state, at any of some widely scattered points."""
        acting = np.ones(len(self.rows), bool)
        if self.varying:
            rng, size = generator(0, Stream.EXPLORATION), self.step.inputs
            centre = np.r_[self.x0, np.zeros(self.controls)]
            reach = (np.abs(centre) + 1) * np.geomspace(1e-6, 10, PROBES)[:, None]
            moves = reach * rng.uniform(0, 1, (self.steps, PROBES, size))
            z = centre + moves * np.where(
                np.arange(PROBES)[:, None] % 2, rng.choice([-1, 1], size), 1
            )
            found = self.split(self.step.value(self.times, z))[2]
            acting[: self.varying] = (np.nan_to_num(found) != 0).any((0, 1))
        return np.unique(self.columns[acting])


def _shaped(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    return flat if len(shape) == 1 else tf.reshape(flat, [-1, *shape])


def _flat(value: Tensor, size: int) -> Tensor:
    return value if tuple(value.shape[1:]) == (size,) else tf.reshape(value, [-1, size])


def _in_double(function: Callable[..., Tensor], *point: Tensor) -> Tensor:
    """Its value as float64, though computed in float32 if it accepts nothing else."""
    try:
        return call(function, *point)
    except (TypeError, ValueError):
        return tf.cast(call(function, *(tf.cast(v, tf.float32) for v in point)), tf.float64)
