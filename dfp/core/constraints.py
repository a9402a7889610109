"""A game's constraints c <= 0, and the game in which they are priced and penalised.

With a multiplier m and a penalty weight r for each entry, those who are bound by it also pay::

    (max(0, m + r c)^2 - m^2) / (2 r)

This augmented Lagrangian has the slope m where c = 0. Everyone is bound by the game's own
constraints, at one price. A bound that moves with the state binds only its control's owner.
"""

import copy
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.core.function import Differentiable
from dfp.core.model import Model
from dfp.problem.base import describe_control


@dataclass(frozen=True)
class Prices:
    """``multipliers`` ``[steps + 1, C]`` and ``penalties`` ``[C]``.

    The C entries are the running constraints, any moving bounds, and the terminal constraints. The
    last hold in the last row only, and the others in all rows before it.
    """

    multipliers: Array
    penalties: Array


class Constraints:
    """Those of a ``model``.

    Attributes:
        priced: The model with the extra costs, at the prices that were last `set`.
        holds: ``[steps + 1, C]``, where each entry applies.
        labels: What a message calls each entry.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        moving = model.bounds_read_state
        self._running = model.traced(
            self._running_values, np.r_[model.x0, np.zeros(model.controls)]
        )
        self._final = model.traced(self._final_values, model.x0)
        count = self._running.outputs - 1
        last = self._final.outputs - 1
        self._stated = count - 2 * model.controls * moving
        self.holds = np.zeros((model.steps + 1, count + last), bool)
        self.holds[:-1, :count] = self.holds[-1, count:] = True
        self.labels = [f"entry {j} of `constraints`" for j in range(self._stated)]
        for side in ("lower", "upper") * moving:
            controls = (describe_control(model.game, j) for j in range(model.controls))
            self.labels += [f"the {side} bound of {control}" for control in controls]
        self.labels += [f"entry {j} of `terminal_constraints`" for j in range(last)]
        self._payers = np.ones((count + last, model.players))
        self._payers[self._stated : count] = np.eye(model.players)[np.tile(model.owner, 2 * moving)]
        with tf.device("/CPU:0"):
            self._multipliers = tf.Variable(0.0 * self.holds, trainable=False)
            self._penalties = tf.Variable(np.ones(count + last), trainable=False)
        self.priced = copy.copy(model)
        self.priced.step = Differentiable(self._priced_step, model.step.inputs)
        self.priced.terminal = Differentiable(self._priced_terminal, model.states)
        self.priced.precision = max(self.priced.step.precision, self.priced.terminal.precision)

    def _running_values(self, dtype: tf.DType, t: Tensor, z: Tensor) -> Tensor:
        """After a column of zeros, so that there is always one."""
        x, a = tf.split(z, [self.model.states, self.model.controls], 1)
        parts = [tf.zeros_like(z[:, :1])]
        if self.model.game.constraints:
            parts.append(self.model.user_value("constraints", dtype, t, x, a))
        if self.model.bounds_read_state:
            low, high = tf.split(self.model.moving_limits.function(t, x), 2, 1)
            parts += [low - a, a - high]
        return tf.concat(parts, 1)

    def _final_values(self, dtype: tf.DType, t: Tensor, x: Tensor) -> Tensor:
        parts = [tf.zeros_like(x[:, :1])]
        if self.model.game.terminal_constraints:
            parts.append(self.model.user_value("terminal_constraints", dtype, t, x))
        return tf.concat(parts, 1)

    def _payments(self, values: Tensor, row: Tensor, entries: slice) -> Tensor:
        price = tf.gather(self._multipliers, row)[entries]
        weight = self._penalties[entries]
        paid = (tf.nn.relu(price + weight * values[:, 1:]) ** 2 - price**2) / (2 * weight)
        return paid @ self._payers[entries]

    def _priced_step(self, t: Tensor, z: Tensor) -> Tensor:
        dt = self.model.grid.dt
        entries = slice(self._running.outputs - 1)
        if not entries.stop:
            return self.model.step.function(t, z)
        paid = self._payments(
            self._running.function(t, z), tf.cast(tf.round(t / dt), tf.int32), entries
        )
        return self.model.step.function(t, z) + tf.pad(
            dt * paid, [(0, 0), (self.model.states, self.model.varying)]
        )

    def _priced_terminal(self, t: Tensor, x: Tensor) -> Tensor:
        costs = self.model.terminal.function(t, x)
        entries = slice(self._running.outputs - 1, None)
        if self._final.outputs == 1:
            return costs
        return costs + self._payments(self._final.function(t, x), self.model.steps, entries)

    def set(self, prices: Prices) -> None:
        self._multipliers.assign(prices.multipliers)
        self._penalties.assign(prices.penalties)

    def values(self, states: Array, controls: Array) -> Array:
        """``[steps + 1, C]`` along a path, and zero where an entry does not apply."""
        running = self._running.value(self.model.times, np.hstack([states[:-1], controls]))
        return self._laid_out(running, self._final.value(0.0, states[-1]))

    def broken(self, states: Array, controls: Array) -> Array:
        """``[steps + 1, B]``: on B paths, whether an entry is above zero then or a step before.

        A penalty closes in on a constraint from outside. So if that binds on the domain's side,
        play must be free to pass the side there.
        """
        running = self._running.value(self.model.times, np.concatenate([states[:-1], controls], 2))
        found = np.vstack([running.max(2), self._final.value(0.0, states[-1]).max(1)]) > 0
        return found | np.pad(found[:-1], [(1, 0), (0, 0)])

    def scales(self, states: Array, controls: Array) -> Array:
        """``[C]``: the largest that an entry's terms are along a path, to first order."""
        z = np.hstack([states[:-1], controls])
        terms = np.abs(
            self._running.jacobian(self.model.times, z, self._running.outputs) * z[:, None]
        ).sum(2)
        last = np.abs(self._final.jacobian(0.0, states[-1], self._final.outputs)) @ np.abs(
            states
        ).max(0)
        terms = np.nan_to_num(self._laid_out(terms, last)).max(0)
        return np.where(terms > 0, terms, np.abs(self.values(states, controls)).max(0))

    def _laid_out(self, running: Array, final: Array) -> Array:
        values = np.zeros(self.holds.shape)
        values[self.holds] = np.r_[running[:, 1:].ravel(), final[1:]]
        return values

    def stated(self, multipliers: Array) -> dict[str, Array]:
        """Those of the game's own constraints, by the name of their function."""
        return {
            "constraints": multipliers[:-1, : self._stated],
            "terminal_constraints": multipliers[-1, self._running.outputs - 1 :],
        }
