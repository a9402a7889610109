"""A GRU or an LSTM in place of one subnet per step. Its size does not depend on the grid.

At each step the cell reads the previous increment, the time and any random X0. The control is a
linear readout of its state, with coefficients that are polynomials in time.

Weights, for n players, H neurons, G = 3 H or 4 H gates in Keras's order and J polynomials:
``kernel`` ``[n, G, M + 1]``, ``recurrent`` ``[n, G, H]``, ``shift`` ``[n, G]``,
``out`` ``[n, J, k, H]`` and ``bias`` ``[n, J, k]``.
"""

import math
from abc import abstractmethod
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.inputs import SingleLayer, single_input
from dfp.policies.architecture import NoiseNetworks, Reader
from dfp.policies.feedforward import dense

# Legendre polynomials in time, up to degree five. They follow a Riccati gain closely. Stored
# weights depend on this number.
POLYNOMIALS = 6


def _clock(steps: int) -> Array:
    return np.linspace(-1, 1, steps, dtype=np.float32)


def _basis(steps: int) -> Array:
    return np.polynomial.legendre.legvander(_clock(steps), POLYNOMIALS - 1).astype(np.float32)


def _sequence(noise: Tensor, scale: float, known: int) -> Tensor:
    """The cell's inputs ``[P, steps, M + 1]``. The last ``known`` columns pass as they are."""
    steps = noise.shape[1]
    flat = tf.reshape(noise, [-1, steps, math.prod(noise.shape[2:])])
    past, start = tf.split(flat, [flat.shape[2] - known, known], axis=2)
    lagged = tf.pad(past[:, :-1] * scale, [[0, 0], [1, 0], [0, 0]])
    return tf.concat([lagged, start, tf.zeros_like(flat[..., :1]) + _clock(steps)[:, None]], axis=2)


@keras.saving.register_keras_serializable("dfp")
class PastAndTime(SingleLayer):
    """Turns increments ``[P, steps, N + 1, m]`` into the cell's inputs."""

    saved = ("scale", "known")

    def __init__(self, scale: float, known: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.scale = scale
        self.known = known

    def call(self, noise: Tensor) -> Tensor:
        return _sequence(noise, self.scale, self.known)

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:2], math.prod(shape[2:]) + 1)


@keras.saving.register_keras_serializable("dfp")
class PolynomialInTime(SingleLayer):
    """Evaluates coefficients ``[P, steps, J k]`` at each step's time, giving ``[P, steps, k]``."""

    def call(self, coefficients: Tensor) -> Tensor:
        _, steps, size = coefficients.shape
        terms = tf.reshape(coefficients, [-1, steps, POLYNOMIALS, size // POLYNOMIALS])
        return tf.reduce_sum(terms * _basis(steps)[..., None], axis=2)

    def compute_output_shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return (*shape[:2], shape[2] // POLYNOMIALS)


class Recurrent(NoiseNetworks):
    """One cell for all steps. A subclass is a kind of cell.

    Attributes:
        layer: The Keras layer that the cell equals.
        carried: How many tensors its state has. The first is its output.
    """

    stepwise = True
    output_reach = 1.0
    layer: Any
    carried: int

    @abstractmethod
    def _shifts(self, memory: Array) -> Array:
        """The gates' first biases ``[gates, H]``, so that neurons last ``exp(memory)`` steps."""

    @abstractmethod
    def _gate(self, new: Tensor, old: Tensor, state: list[Tensor]) -> list[Tensor]:
        """The next state, from the input's and the last output's share of each gate."""

    def _keras_shift(self, shift: Tensor) -> Tensor:
        return shift

    def _default_widths(self) -> tuple[int, ...]:
        return (16,)

    @property
    def neurons(self) -> int:
        return self.widths[0]

    @property
    def scale(self) -> float:
        return 1 / math.sqrt(self.grid.dt)

    @property
    def inputs(self) -> int:
        return self.grid.step_noises + self.grid.drawn_size

    @property
    def weight_count(self) -> int:
        return 4 * (self.neurons**2 + self.neurons * self.inputs * 3 // 4)

    @property
    def activations(self) -> int:
        return 8 * self.neurons

    def shifted(self, bias: Array, level: Array) -> Array:
        """It takes the polynomial that is nearest to ``level``."""
        degrees = min(POLYNOMIALS, self.steps)
        bias = bias.copy()
        bias[:, :degrees] += np.linalg.pinv(_basis(self.steps)[:, :degrees]) @ level
        return bias

    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        """One player's weights: a control of zero, and memories as long as the grid."""
        neurons = self.neurons
        size = self.inputs + 1
        shift = self._shifts(np.log(np.geomspace(2, 2 * max(self.steps, 2), neurons)))
        gates = len(shift)
        return {
            "kernel": rng.normal(0, 0.3 / math.sqrt(size), (gates * neurons, size)),
            "recurrent": rng.normal(0, 0.1 / math.sqrt(neurons), (gates * neurons, neurons)),
            "shift": shift.ravel(),
            "out": np.zeros((POLYNOMIALS, self.grid.control_dim, neurons)),
            "bias": np.zeros((POLYNOMIALS, self.grid.control_dim)),
        }

    def stacked(
        self, weights: Tensors, inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensors]:
        """Controls ``[n, steps, k, P]`` for the noise ``inputs``; there are no statistics."""
        seen = self._with_start(self.grid.starts(inputs), self.grid.increments(inputs))
        sequence = tf.transpose(_sequence(seen, self.scale, self.grid.drawn_size), [1, 2, 0])
        states = self._unroll(
            sequence, [weights[name] for name in ("kernel", "recurrent", "shift")]
        )
        out = tf.einsum("sj,njkh->snkh", _basis(self.steps), weights["out"])
        bias = tf.einsum("sj,njk->nsk", _basis(self.steps), weights["bias"])
        return tf.transpose(out @ states, [1, 0, 2, 3]) + bias[..., None], {}

    def _with_start(self, x0: Tensor, noise: Tensor) -> Tensor:
        """Each step's increments, followed by any random initial state."""
        if not self.grid.drawn_size:
            return noise
        start = keras.ops.tile(self.white_start(x0)[:, None], (1, self.steps, 1))
        flat = keras.ops.reshape(noise, (-1, self.steps, self.grid.step_noises))
        return keras.ops.concatenate([flat, start], axis=2)

    def _cell(self, cell: list[Tensor], inputs: Tensor, state: list[Tensor]) -> list[Tensor]:
        """The next state, whose tensors are ``[n, H, P]``."""
        kernel, recurrent, shift = cell
        new = tf.reshape(kernel, [-1, kernel.shape[2]]) @ inputs
        new = tf.reshape(new, [*shift.shape, -1]) + shift[..., None]
        return self._gate(new, recurrent @ state[0], state)

    def _unroll(self, sequence: Tensor, weights: list[Tensor]) -> Tensor:
        """Every step's output ``[steps, n, H, P]``.

        The gradient is written out, since XLA's version of TensorFlow's own copies the whole
        record at each step, which takes time quadratic in the steps.
        """
        steps = sequence.shape[0]
        shape = [weights[0].shape[0], self.neurons, sequence.shape[2]]
        zeros = [tf.zeros(shape)] * self.carried

        @tf.custom_gradient
        def unroll(*variables: Tensor) -> tuple[Tensor, Any]:
            cell = [tf.stop_gradient(weight) for weight in variables]

            def forward(step: Tensor, state: list[Tensor], records: list[Any]) -> Any:
                state = self._cell(cell, sequence[step], state)
                return (
                    step + 1,
                    state,
                    [r.write(step, s) for r, s in zip(records, state, strict=True)],
                )

            empty = [tf.TensorArray(tf.float32, steps, element_shape=shape) for _ in zeros]
            records = tf.while_loop(lambda s, *_: s < steps, forward, (0, zeros, empty))[2]
            states = [tf.ensure_shape(record.stack(), [steps, *shape]) for record in records]

            def gradient(outer: Tensor) -> list[Tensor]:
                def backward(step: Tensor, later: list[Tensor], total: list[Tensor]) -> Any:
                    begun = tf.cast(step > 0, tf.float32)
                    state = [begun * record[tf.maximum(step - 1, 0)] for record in states]
                    own = [tf.identity(weight) for weight in cell]
                    with tf.GradientTape() as tape:
                        tape.watch([state, own])
                        new = self._cell(own, sequence[step], state)
                    seeds = [later[0] + outer[step], *later[1:]]
                    later, more = tape.gradient(new, [state, own], seeds)
                    return step - 1, later, [t + m for t, m in zip(total, more, strict=True)]

                start = (steps - 1, zeros, [tf.zeros_like(weight) for weight in cell])
                return tf.while_loop(lambda s, *_: s >= 0, backward, start)[2]

            return states[0], gradient

        return unroll(*weights)

    def subnets(self, hidden: bool) -> list[keras.Sequential]:
        """The one Keras subnet, which maps the noise to all steps' controls."""
        drawn = self.grid.drawn_size
        layers = [
            single_input((self.steps, *((self.inputs,) if drawn else self.grid.game.noise_shape))),
            PastAndTime(self.scale, drawn),
            self.layer(self.neurons, return_sequences=True, use_cudnn=False, dtype="float32"),
            dense(POLYNOMIALS * self.grid.control_dim),
            PolynomialInTime(),
        ]
        return [keras.Sequential(layers, name="subnet")]

    def values(self, weights: Tensors) -> list[list[Tensor]]:
        """One player's weights, in the order of the subnet's ``weights``."""
        own = {name: value[0] for name, value in weights.items()}
        shift = self._keras_shift(own["shift"])
        out = tf.transpose(tf.reshape(own["out"], [-1, self.neurons]))
        cell = [tf.transpose(own["kernel"]), tf.transpose(own["recurrent"]), shift]
        return [[*cell, out, tf.reshape(own["bias"], [-1])]]

    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        sequence = subnets[0](self._with_start(x0, noise))

        def read(step: int, state: Tensor) -> Any:
            raw = sequence[:, step]
            return raw, lambda: raw

        return read


class GRU(Recurrent):
    """Its state is ``[h]``."""

    layer = keras.layers.GRU
    carried = 1

    def _shifts(self, memory: Array) -> Array:
        return np.stack([memory, 0 * memory, 0 * memory])

    def _gate(self, new: Tensor, old: Tensor, state: list[Tensor]) -> list[Tensor]:
        z, r, x = tf.split(new, 3, 1)
        z_old, r_old, x_old = tf.split(old, 3, 1)
        keep = tf.sigmoid(z + z_old)
        return [keep * state[0] + (1 - keep) * tf.tanh(x + tf.sigmoid(r + r_old) * x_old)]

    def _keras_shift(self, shift: Tensor) -> Tensor:
        return tf.stack([shift, tf.zeros_like(shift)])


class LSTM(Recurrent):
    """Its state is ``[h, c]``."""

    layer = keras.layers.LSTM
    carried = 2

    def _shifts(self, memory: Array) -> Array:
        return np.stack([-memory, memory, 0 * memory, 0 * memory])

    def _gate(self, new: Tensor, old: Tensor, state: list[Tensor]) -> list[Tensor]:
        i, f, x, o = tf.split(new + old, 4, 1)
        c = tf.sigmoid(f) * state[1] + tf.sigmoid(i) * tf.tanh(x)
        return [tf.sigmoid(o) * tf.tanh(c), c]
