"""One optimiser step for a group of players. Every operation acts player by player.

The state holds the Adam moments ``m/<weight>`` and ``v/<weight>``, their step ``count`` and the
control ``variate``. ``scales`` comes from `dfp.training.calibration`. docs/method.md explains
the steps.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.networks import FeedForward, Network
from dfp.options import Training
from dfp.plan import Plan
from dfp.training.engines import Pass

TRUST = 0.25
"""The most that one Newton step may move a control, as a share of its unit."""
DECAY = 0.02
"""Weight decay on the hidden layers' output, which keeps them from fitting noise."""


def adam_weights(plan: Plan, weights: Arrays) -> list[str]:
    """The weights that Adam trains. The rest take Newton steps or are moving statistics."""
    newton = ("linear", "bias") if "linear" in weights else ()
    return [n for n in weights if n not in newton and not n.startswith(("mean.", "variance."))]


def initial_state(plan: Plan, weights: Arrays) -> Arrays:
    """The optimiser's state before its first step."""
    count = len(weights["bias"])
    state = {"count": np.zeros(count, np.float32)}
    for name in adam_weights(plan, weights):
        state |= {f"{moment}/{name}": np.zeros_like(weights[name]) for moment in "mv"}
    if not plan.paper:
        rows = plan.grid.steps * plan.game.control_dim
        state["variate"] = np.zeros((count, rows, plan.regressors), np.float32)
    return state


def regressors(plan: Plan, noise: Tensor) -> Tensor:
    """The control variate's inputs ``[P, R]``: sums of increments, of variance at most one."""
    paths, steps = noise.shape[:2]
    flat = tf.pad(
        tf.reshape(noise, [paths, steps, -1]), [[0, 0], [0, -steps % plan.stride], [0, 0]]
    )
    blocks = tf.reduce_sum(tf.reshape(flat, [paths, -1, plan.stride, flat.shape[2]]), axis=2)
    return tf.reshape(blocks, [paths, -1]) / math.sqrt(plan.stride * plan.grid.dt)


def future(plan: Plan) -> Array:
    """``[steps k, R]``: one where a regressor lies wholly in a control's future."""
    step = np.arange(plan.grid.steps).repeat(plan.game.control_dim)
    begins = np.arange(plan.regressors) // plan.grid.step_noises * plan.stride
    return (begins >= step[:, None]).astype(np.float32)


def variate(plan: Plan, state: Tensors, scales: Tensors, noise: Tensor) -> Tensor:
    """The part of the gradient ``[n, steps k, P]`` explained by future noise.

    Its mean given the past is zero whatever the coefficients, since ``root`` is lower triangular.
    """
    count, rows, size = state["variate"].shape
    flat = tf.reshape(state["variate"], [-1, size])
    white = tf.matmul(flat, regressors(plan, noise), transpose_b=True)
    return tf.matmul(scales["root"], tf.reshape(white, [count, rows, -1]), transpose_a=True)


class Optimizer:
    """Plain Adam under the ``"paper"`` preset; Newton steps beside Adam under ``"fast"``."""

    def __init__(self, network: Network) -> None:
        self.network, self.plan = network, network.plan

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
        plan, paths = self.plan, noise.shape[0]
        state, gradient = dict(state), result.gradient
        if not plan.paper:
            rows = tf.reshape(gradient, [players.shape[0], -1, paths])
            rows -= variate(plan, state, scales, noise)
            gradient = tf.reshape(rows, gradient.shape)
            state["variate"] += self._fit_variate(rows, scales, noise, rates[1])
        if plan.game.bounds is not None:
            low, high = (tf.gather(side, players)[:, None, :, None] for side in plan.grid.limits)
            excess = result.raw - tf.minimum(tf.maximum(result.raw, low), high)
            gradient += scales["curvature"][..., None] * excess
        gradients = result.pull(gradient / paths)
        if plan.closed:
            # The states' mean moves as the controls do, and a stale one would inflate the gains.
            # The linear path reads the state, so its gradient under a flat seed is that mean.
            centre = result.pull(tf.ones_like(gradient) / paths)["linear"][:, :, 0]
            scales = scales | {"centre": centre}
            gradients = _to_white(gradients, scales)
        moves = self._adam(weights, gradients, state, scales, rates[0])
        if "linear" in weights:
            moves |= self._newton(gradients, scales, rates[1])
        if plan.closed:
            moves = from_white(moves, scales)
        return {
            n: w + moves[n] if n in moves else result.moving[n] for n, w in weights.items()
        }, state

    def _fit_variate(
        self, residual: Tensor, scales: Tensors, noise: Tensor, rate: Tensor
    ) -> Tensor:
        white = tf.matmul(scales["inverse_root"], residual, transpose_a=True)
        count, rows, paths = white.shape
        slope = tf.reshape(white, [-1, paths]) @ regressors(self.plan, noise)
        step = 0.7 * self.plan.lms_rate * tf.sqrt(rate) / paths
        return tf.reshape(slope, [count, rows, -1]) * future(self.plan) * step

    def _newton(self, gradients: Tensors, scales: Tensors, rate: Tensor) -> Tensors:
        """A damped Newton step of the linear path, among controls that do not look ahead."""
        plan, network, inverse = self.plan, self.network, scales["inverse_root"]
        assert isinstance(network, FeedForward)
        both = tf.concat([gradients["linear"], gradients["bias"][..., None]], axis=3)
        count, steps, k, size = both.shape
        white = tf.matmul(inverse, tf.reshape(both, [count, steps * k, size]), transpose_a=True)
        mask = np.pad(network.mask(range(steps), size - 1), [(0, 0), (0, 0), (0, 1)])
        mask[..., -1] = 1
        speed = min(1.0, plan.training.learning_rate / Training.learning_rate)
        move = tf.reshape(inverse @ (white * mask[:, 0].repeat(k, axis=0)), both.shape)
        move *= -0.5 * plan.lms_rate
        relative = move / scales["unit"][:, None, :, None]
        length = tf.sqrt(tf.reduce_mean(tf.reduce_sum(tf.square(relative), 3), [1, 2]))
        move *= _each(speed * rate * TRUST / tf.maximum(length, TRUST), move)
        return {"linear": move[..., :-1], "bias": move[..., -1]}

    def _adam(
        self, weights: Tensors, gradients: Tensors, state: Tensors, scales: Tensors, rate: Tensor
    ) -> Tensors:
        """Adam's moves. The moments in ``state`` are replaced."""
        plan, names = self.plan, adam_weights(self.plan, weights)
        # The tiny epsilon of "fast" makes it indifferent to the units of the cost.
        beta1, beta2, epsilon = (0.9, 0.999, 1e-7) if plan.paper else (0.9, 0.99, 1e-18)
        rate *= plan.training.learning_rate
        state["count"] += float(bool(names))
        size = rate * tf.sqrt(1 - beta2 ** state["count"]) / (1 - beta1 ** state["count"])
        moves = {}
        for name in names:
            gradient = gradients[name]
            state[f"m/{name}"] += (1 - beta1) * (gradient - state[f"m/{name}"])
            state[f"v/{name}"] += (1 - beta2) * (tf.square(gradient) - state[f"v/{name}"])
            direction = state[f"m/{name}"] / (tf.sqrt(state[f"v/{name}"]) + epsilon)
            moves[name] = -_each(size, direction) * direction
            if not plan.paper:
                moves[name] *= self._reach(name, gradient, scales)
        if "out" in names and "linear" in weights:
            moves["out"] -= DECAY * rate * weights["out"]
        return moves

    def _reach(self, name: str, weight: Tensor, scales: Tensors) -> Any:
        """How far a weight should move, relative to the learning rate."""
        if name == "bias":
            return scales["size"][:, None]
        if name == "out":
            return scales["size"][:, None, :, None] * (1.0 if self.plan.recurrent else 0.3)
        if name.startswith("first."):
            return min(2.0, 6 / math.sqrt(weight.shape[-1]))
        return 1.0


def _each(values: Tensor, like: Tensor) -> Tensor:
    """One value per player, shaped to broadcast against ``like``."""
    return tf.reshape(values, [-1] + [1] * (len(like.shape) - 1))


_READERS = {"linear": "bias", "first.0": "shift.0"}
"""The closed-loop kernels that read the state, with their biases."""


def _to_white(gradients: Tensors, scales: Tensors) -> Tensors:
    """Gradients with respect to weights that read the whitened state."""
    gradients = dict(gradients)
    for kernel, bias in _READERS.items():
        if kernel in gradients:
            centred = gradients[kernel] - gradients[bias][..., None] * scales["centre"][:, :, None]
            gradients[kernel] = tf.matmul(centred, scales["whiten"], transpose_b=True)
    return gradients


def from_white(weights: Tensors, scales: Tensors) -> Tensors:
    """Weights (or moves) that read the whitened state, restated to read the state itself."""
    weights = dict(weights)
    for kernel, bias in _READERS.items():
        if kernel in weights:
            weights[kernel] = weights[kernel] @ scales["whiten"]
            offset = weights[kernel] @ scales["centre"][..., None]
            weights[bias] = weights[bias] - offset[..., 0]
    return weights
