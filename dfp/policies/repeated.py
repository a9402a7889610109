"""The layer that plays a stationary policy for as many steps as its noise has."""

from typing import Any

import keras
import tensorflow as tf

from dfp.arrays import Tensor
from dfp.core.inputs import SingleLayer


@keras.saving.register_keras_serializable("dfp")
class Repeated(SingleLayer):
    """``layer(x0, noise, belief)`` gives the discounted cost ``[P]``, and the controls.

    ``step`` is the model of one step, from ``x0``, ``noise`` and ``belief`` to the next ``state``,
    the ``cost`` and the ``controls``. ``beta`` is its discount factor.
    """

    def __init__(self, step: keras.Model, beta: float, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.step = step
        self.beta = beta
        self.built = True

    def call(self, x0: Tensor, noise: Tensor, belief: Tensor = None) -> tuple[Tensor, Tensor]:
        def advance(last: tuple[Tensor, ...], index: Tensor) -> tuple[Tensor, ...]:
            given = {"noise": noise, "belief": belief}
            now = {n: tf.gather(v, [index], axis=1) for n, v in given.items() if v is not None}
            found = self.step({"x0": last[0], **now})
            cost = last[1] + self.beta ** tf.cast(index, tf.float32) * found["cost"]
            new = found["state"], cost, found["controls"][:, 0]
            return tuple(tf.ensure_shape(v, like.shape) for v, like in zip(new, last, strict=True))

        zeros = tf.zeros_like(tf.reduce_sum(noise, range(1, len(noise.shape))))
        first = x0, zeros, tf.stack([zeros] * self._size, 1)
        _, costs, controls = tf.scan(advance, tf.range(tf.shape(noise)[1]), first)
        return costs[-1], tf.transpose(controls, [1, 0, 2])

    @property
    def _size(self) -> int:
        return self.step.output["controls"].shape[-1]

    def compute_output_spec(self, x0: Tensor, noise: Tensor, belief: Tensor = None) -> Any:
        return keras.KerasTensor(x0.shape[:1]), keras.KerasTensor((*noise.shape[:2], self._size))

    def get_config(self) -> dict[str, Any]:
        step = keras.saving.serialize_keras_object(self.step)
        return {**super().get_config(), "step": step, "beta": self.beta}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> "Repeated":
        return cls(**config | {"step": keras.saving.deserialize_keras_object(config["step"])})
