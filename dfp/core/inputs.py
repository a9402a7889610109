"""The base of our layers, and the layer that gathers what a player has seen."""

import math
from typing import Any

import keras
from keras import ops

from dfp.arrays import Tensor


class SingleLayer(keras.layers.Layer):
    """A layer that computes in float32, whatever Keras's global settings are.

    ``saved`` names the attributes that are its arguments, and so its configuration.
    """

    saved: tuple[str, ...] = ()

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {name: getattr(self, name) for name in self.saved}


def single_input(shape: tuple[int | None, ...], **options: Any) -> Tensor:
    """A `keras.Input` of float32."""
    return keras.Input(shape, dtype="float32", **options)


@keras.saving.register_keras_serializable("dfp")
class ConcatenateState(SingleLayer):
    """What a player has seen: ``layer([seen, noise])`` flattens each input and joins them."""

    def call(self, inputs: list[Tensor]) -> Tensor:
        return ops.concatenate(
            [ops.reshape(x, (-1, math.prod(x.shape[1:]))) for x in inputs], axis=1
        )

    def compute_output_shape(self, shapes: list[tuple[int, ...]]) -> tuple[int | None, int]:
        return shapes[0][0], sum(math.prod(shape[1:]) for shape in shapes)
