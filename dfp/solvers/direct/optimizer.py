"""One optimiser step for a shard of players. Every operation acts player by player.

Hidden layers take Adam's step. Under the ``"fast"`` preset, the affine part W of the policy takes a
Newton step among the controls that do not look ahead::

    W <- W - rate L^-1 mask(L^-T gradient)

L is the lower-triangular Cholesky factor in ``scales``, from `preconditioner.py`. The state holds
Adam's moments ``m/<weight>`` and ``v/<weight>``, their step ``count`` and any control ``variate``.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Arrays, Tensor, Tensors
from dfp.policies.architecture import Networks, Pass
from dfp.policies.feedforward import FeedForward
from dfp.problem.options import Training
from dfp.solvers.direct.variate import Variate


class Adam:
    """Plain Adam with Keras's constants, as the paper uses it."""

    beta1 = 0.9
    beta2 = 0.999
    epsilon = 1e-7

    def __init__(self, networks: Networks, learning_rate: float) -> None:
        self.networks = networks
        self.grid = networks.grid
        self.learning_rate = learning_rate

    def trained(self, weights: Arrays) -> list[str]:
        """The weights that Adam trains. The rest take Newton steps or are moving statistics."""
        newton = ("linear", "bias") if self.networks.linear_path else ()
        return [n for n in weights if n not in newton and not n.startswith(("mean.", "variance."))]

    def initial_state(self, weights: Arrays) -> Arrays:
        """The state before the first step."""
        state = {"count": np.zeros(len(weights["bias"]), np.float32)}
        for name in self.trained(weights):
            state |= {f"{moment}/{name}": np.zeros_like(weights[name]) for moment in "mv"}
        return state

    def step(
        self,
        weights: Tensors,
        state: Tensors,
        scales: Tensors,
        result: Pass,
        players: Tensor,
        noise: Tensor,
        rates: Tensor,
    ) -> tuple[Tensors, Tensors]:
        """The new weights and state. ``rates`` scale the Adam step and the Newton step."""
        state = dict(state)
        gradient = self._less_variate(result.gradient, state, scales, noise, rates)
        if self.grid.bounded:
            low, high = (tf.gather(side, players)[:, None, :, None] for side in self.grid.limits)
            excess = result.raw - tf.minimum(tf.maximum(result.raw, low), high)
            gradient += scales["curvature"][..., None] * excess
        gradients = result.pull(gradient / noise.shape[0])
        gradients, scales = self.networks.standardise(gradients, scales, result)
        moves = self.networks.restate(self._moves(weights, gradients, state, scales, rates), scales)
        new = {n: w + moves[n] if n in moves else result.moving[n] for n, w in weights.items()}
        return new, state

    def _less_variate(
        self, gradient: Tensor, state: Tensors, scales: Tensors, noise: Tensor, rates: Tensor
    ) -> Tensor:
        """The gradient, less any part that is known to have mean zero."""
        return gradient

    def _moves(
        self, weights: Tensors, gradients: Tensors, state: Tensors, scales: Tensors, rates: Tensor
    ) -> Tensors:
        """The change in each trained weight. The moments in ``state`` are replaced."""
        names = self.trained(weights)
        rate = rates[0] * self.learning_rate
        state["count"] += float(bool(names))
        size = rate * tf.sqrt(1 - self.beta2 ** state["count"]) / (1 - self.beta1 ** state["count"])
        moves = {}
        for name in names:
            gradient = gradients[name]
            state[f"m/{name}"] += (1 - self.beta1) * (gradient - state[f"m/{name}"])
            state[f"v/{name}"] += (1 - self.beta2) * (tf.square(gradient) - state[f"v/{name}"])
            direction = state[f"m/{name}"] / (tf.sqrt(state[f"v/{name}"]) + self.epsilon)
            moves[name] = -_each(size, direction) * direction
        return moves


class NewtonAdam(Adam):
    """Newton steps for the linear path beside Adam for the rest, with a control variate."""

    beta2 = 0.99
    epsilon = 1e-18  # so tiny an epsilon is indifferent to the units of the cost

    # The most that one Newton step may move a control, as a share of its unit. That is the distance
    # over which the Hessian was measured.
    trust = 0.25
    # Weight decay on the hidden layers' output, which keeps them from fitting noise.
    decay = 0.02

    def __init__(self, variate: Variate, learning_rate: float) -> None:
        super().__init__(variate.networks, learning_rate)
        self.variate = variate

    def initial_state(self, weights: Arrays) -> Arrays:
        shape = (len(weights["bias"]), self.grid.steps * self.grid.control_dim, self.variate.size)
        return super().initial_state(weights) | {"variate": np.zeros(shape, np.float32)}

    def _less_variate(
        self, gradient: Tensor, state: Tensors, scales: Tensors, noise: Tensor, rates: Tensor
    ) -> Tensor:
        rows = tf.reshape(gradient, [gradient.shape[0], -1, noise.shape[0]])
        rows -= self.variate.value(state["variate"], scales, noise)
        state["variate"] += self.variate.move(rows, scales, noise, rates[1])
        return tf.reshape(rows, gradient.shape)

    def _moves(
        self, weights: Tensors, gradients: Tensors, state: Tensors, scales: Tensors, rates: Tensor
    ) -> Tensors:
        moves = super()._moves(weights, gradients, state, scales, rates)
        moves = {name: move * self._reach(name, move, scales) for name, move in moves.items()}
        if not self.networks.linear_path:
            return moves
        if self.networks.has_hidden(weights):
            moves["out"] -= self.decay * (rates[0] * self.learning_rate) * weights["out"]
        return moves | self._newton(gradients, scales, rates[1])

    def _newton(self, gradients: Tensors, scales: Tensors, rate: Tensor) -> Tensors:
        """A damped Newton step of the linear path, among controls that do not look ahead."""
        inverse = scales["inverse_root"]
        assert isinstance(self.networks, FeedForward)
        both = tf.concat([gradients["linear"], gradients["bias"][..., None]], axis=3)
        count, steps, k, size = both.shape
        white = tf.matmul(inverse, tf.reshape(both, [count, steps * k, size]), transpose_a=True)
        mask = np.pad(self.networks.mask(range(steps), size - 1), [(0, 0), (0, 0), (0, 1)])
        mask[..., -1] = 1
        speed = min(1.0, self.learning_rate / Training.learning_rate)
        move = tf.reshape(inverse @ (white * mask[:, 0].repeat(k, axis=0)), both.shape)
        move *= -0.5 * self.variate.lms_rate
        relative = move / scales["unit"][:, None, :, None]
        length = tf.sqrt(tf.reduce_mean(tf.reduce_sum(tf.square(relative), 3), [1, 2]))
        move *= _each(speed * rate * self.trust / tf.maximum(length, self.trust), move)
        return {"linear": move[..., :-1], "bias": move[..., -1]}

    def _reach(self, name: str, weight: Tensor, scales: Tensors) -> Any:
        """How far a weight should move, relative to the learning rate."""
        if name == "bias":
            return scales["size"][:, None]
        if name == "out":
            return scales["size"][:, None, :, None] * self.networks.output_reach
        if name.startswith("first."):
            return min(2.0, 6 / math.sqrt(weight.shape[-1]))
        return 1.0


def _each(values: Tensor, like: Tensor) -> Tensor:
    """One value per player, shaped to broadcast against ``like``."""
    return tf.reshape(values, [-1] + [1] * (len(like.shape) - 1))
