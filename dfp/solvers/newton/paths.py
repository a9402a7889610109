"""Rolls out plans without noise, many at once, as one loop inside TensorFlow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.domain import Domain
from dfp.core.function import Traced, spec
from dfp.core.model import Model
from dfp.deadline import Deadline
from dfp.devices.compiled import Compiled

# From states `[steps + 1, B, D]` and controls `[steps, B, K]` to `[steps + 1, B]`.
Excuse = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class NominalPath:
    """``states`` ``[steps + 1, D]``, ``controls`` ``[steps, K]`` and ``costs`` ``[N]``.

    ``gains`` ``[steps, K, D]`` is the feedback that held play to it as it was rolled out.
    """

    states: Array
    controls: Array
    costs: Array
    gains: Array


class Rollouts:
    """Plans are ``[steps, B, K]``. A plan that leaves the domain has NaN for its costs.

    It may pass a side of the domain at the times that are ``excused``.
    """

    def __init__(
        self,
        model: Model,
        domain: Domain,
        jit: bool,
        deadline: Deadline,
        excused: Excuse | None = None,
    ) -> None:
        self._excused = excused
        self.deadline = deadline
        self.model = model
        self.domain = domain
        steps = model.steps
        size = model.states
        count = model.controls
        plans = spec(steps, None, count)
        bounds = spec(2, steps, count)
        self._forward = Traced(
            self._play, plans, spec(steps, count, size), spec(steps, size), bounds
        )
        self._still = np.zeros((steps, count, size)), np.zeros((steps, size)), model.bounds
        self._jit = jit

    def track(self, controls: Array, states: Array, gains: Array, bounds: Array) -> NominalPath:
        """Play ``controls + gains (x - states)``, within ``bounds`` ``[2, steps, K]``."""
        found = self._forward(controls[:, None], gains, states[: len(gains)], bounds)
        costs = self._inside(*found)
        return NominalPath(found[0][:, 0], found[1][:, 0], costs[0], gains)

    def costs(self, plans: Array) -> Array:
        """``[B, N]``."""
        return self._inside(*self._forward(plans, *self._still))

    def gradients(self, plans: Array, players: Array) -> tuple[Array, Array]:
        """The cost ``[B]`` of each plan to one of ``players``, and its gradient in the plan.

        A search calls this some hundred times with one shape, which repays compiling it.
        """
        self.deadline.check()
        own = np.eye(self.model.players)[players]
        states, costs, slopes = (v.numpy() for v in self._adjoint("/CPU:0", plans, own))
        return self._inside(states, plans, costs)[np.arange(len(players)), players], slopes

    def _inside(self, states: Array, controls: Array, costs: Array) -> Array:
        holds = np.vstack(
            [self.domain.holds(states[:-1]), self.domain.holds(states[-1], final=True)]
        )
        finite = np.isfinite(costs).all(1)
        if self._excused and (outside := finite & ~holds.all(0)).any():
            edges = replace(self.domain, low=-np.inf * np.ones(1), high=np.inf * np.ones(1))
            holds[:, outside] |= self._excused(states[:, outside], controls[:, outside])
            finite &= edges.holds_along(states)
        inside = holds.all(0) & finite
        return np.where(inside[:, None], costs, np.nan)

    @property
    def _discounts(self) -> Array:
        return self.model.beta ** np.arange(self.model.steps + 1)

    def _play(self, plans: Tensor, gains: Tensor, states: Tensor, bounds: Tensor) -> list[Tensor]:
        model = self.model
        step = self.model.step.traced(0)

        def advance(last: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            x, _, total = last
            t, discount, plan, gain, state, low, high = now
            a = tf.minimum(tf.maximum(plan + tf.matmul(x - state, gain, False, True), low), high)
            sizes = [model.states, model.players, model.varying]
            following, cost, _ = tf.split(step(t, tf.concat([x, a], 1))[0], sizes, 1)
            new = following, a, total + discount * cost
            return tuple(tf.ensure_shape(v, like.shape) for v, like in zip(new, last, strict=True))

        zero = tf.zeros_like(plans[0, :, :1])
        first = zero + model.x0, plans[0], zero + np.zeros(model.players)
        data = model.times, self._discounts[:-1], plans, gains, states, bounds[0], bounds[1]
        later, controls, totals = tf.scan(advance, data, first)
        final = model.terminal.traced(0)(tf.zeros([], tf.float64), later[-1])[0]
        costs = totals[-1] + self._discounts[-1] * final
        return [tf.concat([first[0][None], later], 0), controls, costs]

    @cached_property
    def _adjoint(self) -> Compiled:
        return Compiled(self._pull_back, self._jit)

    def _pull_back(self, plans: Tensor, own: Tensor) -> list[Tensor]:
        """Derivatives are taken next to the path, where they have no removable NaN."""
        states, _, costs = self._play(plans, *map(tf.constant, self._still))
        unread = tf.zeros([own.shape[0], self.model.varying], tf.float64)

        def back(last: tuple[Tensor, ...], now: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
            t, discount, z = now
            slopes = self.model.step.traced(1)(
                t, z, tf.concat([last[0], discount * own, unread], 1)
            )[0]
            slopes = tf.ensure_shape(slopes, z.shape)
            return tuple(tf.split(slopes, [self.model.states, self.model.controls], 1))

        end = states[-1]
        z = tf.concat([states[:-1], plans], 2)
        point = (
            tf.zeros([], tf.float64),
            end + self.model.terminal.offset(end),
            self._discounts[-1] * own,
        )
        last = tf.ensure_shape(self.model.terminal.traced(1)(*point)[0], end.shape), plans[0]
        data = self.model.times, self._discounts[:-1], z + self.model.step.offset(z)
        return [states, costs, tf.scan(back, data, last, reverse=True)[1]]
