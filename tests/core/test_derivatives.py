"""The derivatives' graphs, which leave out constants and broadcasts, against differences."""

import numpy as np
import pytest
import tensorflow as tf

from dfp.core.function import Differentiable

ROW = np.array([0.5, -2.0, 3.0])
FUNCTIONS = {
    "same shapes": lambda t, z: z * tf.sin(z) - z / (2 + z * z) + (z - tf.exp(z)) * z,
    "constants": lambda t, z: (ROW - z) * z**3 / ROW + ROW / (3 + z) + t * z,
    "a column": lambda t, z: z[:, :1] * z - z / (2 + z[:, 1:2] ** 2) + (z[:, 2:] - z) ** 2,
    "all pairs": lambda t, z: tf.reduce_sum((z[:, None] - z[..., None]) * z[:, None] ** 2, 2),
    "rows last": lambda t, z: tf.transpose(z[:, 0] * tf.transpose(z) + z[:, 1] ** 2),
    "gathered": lambda t, z: tf.gather(z * z * z, [2, 0, 0], axis=1),
    "complex": lambda t, z: tf.abs(tf.complex(z, z * z) + 1),
    "a loop": lambda t, z: tf.foldl(lambda v, c: v * tf.cos(c * z), tf.constant(ROW), z),
    "constant": lambda t, z: tf.ones([tf.shape(z)[0], 3], tf.float64),
}


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("rows", [1, 3])
def test_against_differences(name, rows):
    function, h = Differentiable(FUNCTIONS[name], 3), 1e-5
    z, seed, direction = np.random.default_rng(0).uniform(-1, 1, (3, rows, 3))

    def slope(of, along):
        return (of(z + h * along) - of(z - h * along)) / (2 * h)

    def value(at):
        return function.value(0.7, at)

    gradient = np.transpose([(seed * slope(value, axis)).sum(1) for axis in np.eye(3)])
    np.testing.assert_allclose(function.gradient(0.7, z, seed), gradient, atol=1e-7)
    expected = (
        slope(lambda at: function.gradient(0.7, at, seed), direction),
        slope(value, direction),
    )
    np.testing.assert_allclose(function.curvature(0.7, z, seed, direction), expected, atol=1e-7)
