"""A shard of players who live on one device and learn together."""

import threading

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensors, section


class Shard:
    """Keeps its players' variables, filed under sections such as ``weights/``.

    Work on a shard runs on the device's own thread, outside any distribution strategy's scope.
    Inside one, TensorFlow would mirror the variables, and so mix different players.
    """

    def __init__(self, players: Array, device: str, halt: threading.Event) -> None:
        self.players = players.astype(np.int32)
        self.device = device
        self.variables: dict[str, tf.Variable] = {}
        self._halt = halt

    def store(self, arrays: Arrays) -> None:
        """Set variables, making those that are new."""
        with tf.device(self.device):
            for name, value in arrays.items():
                if name in self.variables:
                    self.variables[name].assign(value)
                else:
                    self.variables[name] = tf.Variable(value, trainable=False, name=name)

    def arrays(self, *sections: str) -> Arrays:
        """Copies of the variables in the given sections, under their full names."""
        return {n: v.numpy() for n, v in self.variables.items() if n.split("/")[0] in sections}

    def section(self, name: str) -> Arrays:
        """Copies of one section's variables, under their own names."""
        return section(name, self.arrays(name))

    def tensors(self, name: str) -> Tensors:
        """One section's values on the device."""
        return {n: variable.value() for n, variable in section(name, self.variables).items()}

    def check_halt(self) -> None:
        """Raise if another shard has failed, or the user has interrupted."""
        if self._halt.is_set():
            raise InterruptedError("Training was stopped.")
