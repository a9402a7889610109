"""NumPy constants inside the user's functions."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops

from dfp.problem.promotion import call

X = np.arange(1.0, 19).reshape(2, 3, 3)
CALLS = {
    "matmul": lambda m, c, x: m.matmul(c, x),
    "einsum": lambda m, c, x: m.einsum("ij,pjk->pik", c, x),
    "tensordot": lambda m, c, x: m.tensordot(x, c, 1),
    "dot": lambda m, c, x: m.dot(x, c),
    "maximum": lambda m, c, x: m.maximum(x, c),
    "multiply": lambda m, c, x: m.multiply(c, x),
    "divide": lambda m, c, x: m.divide(x, c + 1),
    "power": lambda m, c, x: m.power(x, c),
    "where": lambda m, c, x: m.where(x > 4, c, x),
    "where of constants": lambda m, c, x: m.where(x > 4, c, c.T),
    "take": lambda m, c, x: m.take(c, [2, 0, 1], axis=0),
    "clip": lambda m, c, x: m.clip(x, c, c + 5),
    "exp": lambda m, c, x: m.exp(c) / x,
    "sum": lambda m, c, x: 0.5 * m.sum(c, axis=0) - x,
    "compare": lambda m, c, x: m.where(m.transpose(c) < x / 9, x, 0.0),
    "concatenate": lambda m, c, x: m.concatenate([x[:1], c[None]], axis=0),
    "stack": lambda m, c, x: m.stack([x[0], c]),
    "operators": lambda m, c, x: c @ x + x @ c + c * x - x / (c + 1) + x**c,
}


@pytest.mark.parametrize(
    "dtype", ["float64", "float32", "float16", "int64", "int32", "uint8", "bool"]
)
def test_any_dtype_works_with_any_call(dtype):
    constant, x = (
        np.array([[1, 0, 2], [2, 1, 1], [0, 1, 2]]).astype(dtype),
        tf.constant(X, "float32"),
    )
    for name, use in CALLS.items():

        def function(x, use=use):
            return use(ops, constant, x) + x

        def traced(x, function=function):
            with tf.GradientTape() as tape:
                tape.watch(x)
                value = call(function, x)
            return value, tape.gradient(value, x)

        exact = use(np, constant.astype(float), X) + X
        value, slope = tf.function(traced, autograph=False)(x)
        assert value.dtype == tf.float32 and slope is not None, name
        for found in (value, call(function, x)):
            np.testing.assert_allclose(found, exact, rtol=1e-3, err_msg=name)


def test_the_rest_of_the_process_is_left_alone():
    x, before = tf.ones(2), dict(vars(tf.Tensor))
    call(lambda x: ops.multiply(np.ones(2), x) + x, x)
    with pytest.raises(tf.errors.InvalidArgumentError):
        call(lambda x: x + tf.ones(3), x)
    assert dict(vars(tf.Tensor)) == before
    with pytest.raises(tf.errors.InvalidArgumentError):
        x + tf.ones(2, tf.float64)
