"""The discretised game as two differentiable functions of flat arrays.

With the state x ``[D]``, everyone's controls a ``[K]`` side by side, and increments w ``[M]``::

    next state = mean(t, x, a) + volatility(t, x, a) w
    J_i = sum over steps k of beta^k cost_i(t_k, x_k, a_k)  +  beta^steps terminal_i(x_steps)

``step`` maps z = (x, a) to (mean ``[D]``, cost ``[N]``, the volatility's varying entries ``[S]``),
and ``terminal`` maps x to ``[N]``. These are the equations of `Rcost` and `Tcost`.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.function import Differentiable
from dfp.core.jumps import Jumps
from dfp.problem.functions import SHAPE_READERS, ancestors, functions
from dfp.problem.grid import Grid, Stream, generator


class Model:
    """One is made for each solve, and traces the user's functions when it is made.

    The volatility is a sparse ``[D, M]`` matrix. Its entries are the varying ones and then the
    ``constants``; entry j lies in ``rows[j]`` and ``columns[j]``.

    Attributes:
        owner: ``[K]``, whose each control is.
        low, high: ``[K]``, the bounds if they do not move. `limits` has any kind.
        moving_limits: If they do, maps x to the lower bounds and then the upper ones.
        beta: One step's discount factor.
        stride: How many of the game's steps a step of `advance` stands for.
        shocked: In a game in periods, maps (x, a, shocks) to the next state.
    """

    stride = 1
    shocked: Differentiable

    # Points at each step on which a volatility is tried, to see which noises act. Their distances
    # from x0 span seven decades.
    probes = 16
    # Stands for an infinite bound, so that the row still counts as inside the domain.
    far = 1e30

    def __init__(self, grid: Grid) -> None:
        game = grid.game
        self.grid = grid
        self.game = game
        self.steps = grid.steps
        self.players = grid.players
        self.states = grid.state_size
        self.controls = sum(game.control_dims)
        self.owner = np.repeat(np.arange(self.players), game.control_dims)
        self.low, self.high = game.control_limits
        self.x0 = game.x0.ravel()
        self.beta = game.weight(grid.dt)
        self.times = grid.clock[:-1]
        self._shapes: dict[str, tuple[int, ...]] = {}
        z = np.r_[self.x0, np.clip(0, self.low, self.high)]
        self.step = self.traced(self._step, z)
        if game.moving_bounds:
            self.moving_limits = self.traced(self._bounds, self.x0)
        self.terminal = self.traced(self._terminal, self.x0)
        self.precision = max(self.step.precision, self.terminal.precision)
        self.varying = self.step.outputs - self.states - self.players
        self.rows, self.columns, self.constants = self._entries()
        count = len(self.rows)
        self._scatter = scipy.sparse.csr_array(
            (np.ones(count), (self.rows, np.arange(count))), (self.states, count)
        )

    def over(self, steps: int, stride: int = 1) -> "Model":
        """A game with no end, played for ``steps`` Euler steps that are ``stride`` times as long.

        Only `advance` takes the longer steps, so the result serves for rollouts alone.
        """
        new = copy.copy(self)
        new.grid = replace(self.grid, steps=steps, length=stride * self.grid.dt)
        new.steps = steps
        new.stride = stride
        new.times = np.zeros(steps)
        new.beta = self.beta**stride
        return new

    def advance(self, step: int, x: Array, a: Array, noise: Array) -> tuple[Array, Array]:
        """The next states ``[..., P, D]`` under ``noise`` ``[..., P or 1, M]``, and the costs."""
        t = self.times[step]
        z = np.hstack([x, a])
        mean, cost, varying = self.split(self.step.value(t, z))
        if self.stride > 1:
            mean = x + self.stride * (mean - x)
            cost = self.stride * cost
        return mean + self.shock(self.entries(varying), noise), cost

    def pull_back_next(self, step: int, z: Array, noise: Array, costates: Array) -> Array:
        """``[P, n, D + K]``: the gradients of ``costates`` ``[P, n, D]`` times the next state."""
        no_costs = np.zeros((*costates.shape[:2], self.players))
        seeds = np.concatenate([costates, no_costs, self.loadings(costates, noise[:, None])], 2)
        return self.step.gradient(self.times[step], z[:, None], seeds)

    def loadings(self, costates: Array, noise: Array) -> Array:
        """``[..., S]``: the weights on the varying entries in ``costates`` times the next state."""
        varying = slice(self.varying)
        return costates[..., self.rows[varying]] * noise[..., self.columns[varying]]

    def path_costs(self, states: Array, controls: Array) -> Array:
        """``[N]``, along one path ``[steps + 1, D]`` with the controls ``[steps, K]``."""
        costs = self.split(self.step.value(self.times, np.hstack([states[:-1], controls])))[1]
        costs = np.vstack([costs, self.terminal.value(0.0, states[-1])])
        return self.beta ** np.arange(self.steps + 1) @ costs

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing."""
        return self.step.seconds + self.terminal.seconds

    @property
    def bounds(self) -> Array:
        """``[2, steps, K]``: those at each step. Any that read the state are left out."""
        if not self.game.moving_bounds or self.bounds_read_state:
            return np.tile(self.game.control_limits[:, None], (1, self.steps, 1))
        return self._scheduled_bounds

    @cached_property
    def _scheduled_bounds(self) -> Array:
        found = self.moving_limits.value(self.times, np.tile(self.x0, (self.steps, 1)))
        found = np.where(np.abs(found) < self.far, found, np.copysign(np.inf, found))
        return np.array(np.split(found, 2, 1))

    @cached_property
    def bounds_read_state(self) -> bool:
        graph = self.grid.graphs.get("bounds")
        return graph is not None and graph.inputs[1].op in ancestors(
            graph.outputs[0], SHAPE_READERS
        )

    @cached_property
    def spans(self) -> Array:
        """``[K]``: the widest that `bounds` are apart. A control that they fix counts as free."""
        spans = np.ptp(self.bounds, 0).max(0)
        return np.where(spans > 0, spans, np.inf)

    @property
    def resolution(self) -> float:
        """The least relative change that is more than rounding (Dennis and Schnabel's)."""
        return self.precision ** (2 / 3)

    @staticmethod
    def traced(function: Callable[..., Tensor], z: Array) -> Differentiable:
        """An operation may refuse double precision only when it runs, so that is tried at z."""
        double = Differentiable(partial(function, tf.float64), len(z))
        try:
            double.value(0.0, z)
        except tf.errors.OpError:
            return Differentiable(partial(function, tf.float32), len(z))
        return double

    def _step(self, dtype: Any, t: Tensor, z: Tensor) -> Tensor:
        x, a = tf.split(z, [self.states, self.controls], 1)
        point = dtype, t, _shaped(x, self.game.x0.shape), _shaped(a, self.game.control_shape)
        parts = [self._mean(x, a, point)]
        parts.append(self.grid.dt * _flat(self.user_value("running_cost", *point), self.players))
        for name, weight, _ in self.game.volatilities():
            if callable(weight):
                value = self.user_value(name, *point)
                shapes = (
                    s for s in self.game.volatility_shapes.values() if len(s) + 1 == value.ndim
                )
                self._shapes[name] = shape = next(shapes)
                parts.append(_flat(value, math.prod(shape)))
        return tf.concat(parts, 1)

    def _mean(self, x: Tensor, a: Tensor, point: tuple[Any, ...]) -> Tensor:
        return x + self.grid.dt * _flat(self.user_value("drift", *point), self.states)

    def _terminal(self, dtype: Any, t: Tensor, x: Tensor) -> Tensor:
        return _flat(self.user_value("terminal_cost", dtype, t, x), self.players)

    def user_value(self, name: str, dtype: Any, t: Tensor, x: Tensor, a: Tensor = None) -> Tensor:
        """A function's value at flat or shaped points, as float64. A missing cost is zero."""
        if (function := functions(self.game).get(name)) is None:
            return tf.zeros([tf.shape(x)[0], self.players], tf.float64)
        x = _shaped(x, self.game.x0.shape)
        point = t, x, x if a is None else _shaped(a, self.game.control_shape)
        return tf.cast(function(*(tf.cast(v, dtype) for v in point)), tf.float64)

    @cached_property
    def jumps(self) -> Jumps:
        """Only a game in periods can have any."""
        return Jumps(np.zeros(self.states, bool), np.zeros((1, 0)))

    def admissible(self, controls: Array) -> Array:
        """Whether the first step is finite at and around each of ``controls`` ``[G, K]``."""
        z = np.hstack([np.tile(self.x0, (len(controls), 1)), controls])
        moves = self.step.offset(z) * (np.arange(z.shape[1]) >= self.states)
        return np.isfinite(self.step.value(0.0, np.stack([z, z - moves, z + moves]))).all((0, 2))

    def _bounds(self, dtype: Any, t: Tensor, x: Tensor) -> Tensor:
        zeros = tf.zeros_like(x[:, :1]) + np.zeros(self.controls)
        sides = tf.split(self.user_value("bounds", dtype, t, x, zeros), 2, -1)
        return tf.clip_by_value(
            tf.concat([_flat(v, self.controls) for v in sides], 1), -self.far, self.far
        )

    def limits(self, step: int, x: Array) -> list[Array]:
        """The lower and the upper bounds at states ``[P, D]``, each ``[P or 1, K]``."""
        if self.game.moving_bounds:
            return np.split(self.moving_limits.value(self.times[step], x), 2, 1)
        return [self.low[None], self.high[None]]

    def clip(self, step: int, x: Array, a: Array) -> Array:
        return np.clip(a, *self.limits(step, x)) if self.grid.kinked else a

    def pull_through_limits(self, step: int, x: Array, a: Array, seeds: Array) -> Array | float:
        """``[P, n, D]``: the gradients of the bounds that hold ``a``, times ``[P, n, K]``."""
        if not self.game.moving_bounds:
            return 0.0
        low, high = self.limits(step, x)
        held = np.hstack([a <= low, (a >= high) & (a > low)])[:, None]
        return self.moving_limits.gradient(self.times[step], x[:, None], np.tile(seeds, 2) * held)

    def _entries(self) -> tuple[Array, Array, Array]:
        varying = []
        fixed = [np.zeros((3, 0))]
        states = np.arange(self.states).reshape(self.game.x0.shape)
        noises = np.arange(self.grid.step_noises).reshape(1, *self.game.noise_shape)
        for name, weight, (columns,) in self.game.volatilities(noises):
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
    def scattered(self) -> Array:
        """Points ``[steps, probes, D + K]`` near and far from x0, half of them above it."""
        rng = generator(0, Stream.EXPLORATION)
        size = self.step.inputs
        centre = np.r_[self.x0, np.clip(0, self.low, self.high)]
        reach = (np.abs(centre) + 1) * np.geomspace(1e-6, 10, self.probes)[:, None]
        signs = np.where(
            np.arange(self.probes)[:, None] % 2, rng.choice([-1, 1], (self.probes, size)), 1
        )
        return centre + signs * reach * rng.uniform(0, 1, (self.steps, self.probes, size))

    @cached_property
    def noises(self) -> Array:
        """The columns of the noise that move the state, at any of some scattered points."""
        acting = np.ones(len(self.rows), bool)
        if self.varying:
            found = self.split(self.step.value(self.times, self.scattered))[2]
            acting[: self.varying] = ever_nonzero(found)
        return np.unique(self.columns[acting])

    @property
    def random(self) -> bool:
        """Whether paths differ."""
        return len(self.noises) > 0 or self.grid.drawn_size > 0

    def steered(self, outputs: Array) -> Array:
        """``[K]``: whether each control moves any of the chosen ``outputs`` of `step`."""
        seed = outputs * np.linspace(1, 2, len(outputs)) ** 0.5
        return ever_nonzero(self.step.gradient(self.times, self.scattered, seed))[self.states :]

    @cached_property
    def exogenous(self) -> Array:
        """``[D]``: the coordinates that no control moves, at once or by way of others."""
        reached = np.r_[np.zeros(self.states, bool), np.ones(self.controls, bool)]
        z = self.scattered
        noise = self.grid.noise_law.draw(generator(0, Stream.EXPLORATION, 2), z.shape[:2])
        steps = np.unique(np.linspace(0, self.steps - 1, self.probes).astype(int))

        def following(z: Array) -> Array:
            x, a = np.split(z, [self.states], 2)
            return np.array([self.advance(k, x[k], a[k], noise[k])[0] for k in steps])

        before = following(z)
        while not reached.all():
            moved = ever_nonzero(following(np.where(reached, np.roll(z, 2, 1), z)) - before)
            if reached[: self.states][moved].all():
                break
            reached[: self.states] |= moved
        return ~reached[: self.states]

    @cached_property
    def controlled(self) -> bool:
        """Whether a control scales any noise."""
        varying = np.arange(self.step.outputs) >= self.states + self.players
        return self.varying > 0 and bool(self.steered(varying).any())

    @cached_property
    def moves_rivals(self) -> bool:
        """In a `Game`, whether player 0's control enters the others' dynamics."""
        rows = np.r_[np.arange(self.states), np.zeros(self.players), self.rows[: self.varying]]
        return bool(self.steered(rows >= self.states // self.players)[self.owner == 0].any())


def ever_nonzero(values: Array) -> Array:
    """For each last index: whether a finite value is not zero, or none is finite."""
    finite = np.isfinite(values)
    return (finite & (values != 0)).any((0, 1)) | ~finite.any((0, 1))


def _shaped(flat: Tensor, shape: tuple[int, ...]) -> Tensor:
    return flat if len(flat.shape) == 1 + len(shape) else tf.reshape(flat, [-1, *shape])


def _flat(value: Tensor, size: int) -> Tensor:
    return value if tuple(value.shape[1:]) == (size,) else tf.reshape(value, [-1, size])
