"""The layers, against values worked out on paper."""

import keras
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from keras import ops

import dfp
from dfp.core.cost_layers import Rcost, Tcost
from dfp.core.inputs import ConcatenateState
from tests.cases.oracles import own_game

X = np.array([[[1.0], [5.0], [6.0]]], "float32")  # the gaps are 3, -1 and -2
A = np.array([[[2.0], [0.0], [-1.0]]], "float32")
DW = np.array([[[0.5], [0.1], [-0.2], [0.3]]], "float32")


def test_rcost_takes_an_euler_step():
    state, cost = Rcost(own_game(diffusion=2.0, common_diffusion=0.4), dt=0.5)(X, A, DW)
    # x + (gap + a) / 2 + 2 dW + 0.4 * 0.5, and (a^2 + gap^2) / 4
    np.testing.assert_allclose(state[0, :, 0], [3.9, 4.3, 5.3], rtol=1e-6)
    np.testing.assert_allclose(cost, [[3.25, 0.25, 1.25]], rtol=1e-6)


def test_rcost_swaps_in_the_players_control():
    state, cost = Rcost(own_game(), dt=0.5, player=1)(X, A, DW, np.array([[3.0]], "float32"))
    np.testing.assert_allclose(state[0, :, 0], [3.6, 5.8, 4.8], rtol=1e-6)
    np.testing.assert_allclose(cost, [2.5], rtol=1e-6)


def test_rcost_passes_the_time_and_multiplies_matrix_volatility():
    game = dfp.Game(
        x0=[[1.0, 2.0]],
        horizon=3.0,
        noise_dim=3,
        drift=lambda t, x, a: t * x,
        diffusion=lambda t, x, a: a[..., None] * np.array([[1.0, 2, 3], [0, -1, 0]]),
        common_diffusion=lambda t, x, a: x[..., None] * np.array([1.0, 0, 0]),
        running_cost=lambda t, x, a: t + a,
        terminal_cost=lambda x: x[..., 0],
    )
    noise = np.array([[[0.5, 9, 9], [0.1, 0.2, 0.3]]], "float32")
    state, cost = Rcost(game, 0.1)(game.x0[None], np.full((1, 1, 1), 2.0), noise, time=2.0)
    np.testing.assert_allclose(state, [[[1 + 0.2 + 2.8 + 0.5, 2 + 0.4 - 0.4 + 1.0]]], rtol=1e-6)
    np.testing.assert_allclose(cost, [[0.4]], rtol=1e-6)


def test_tcost():
    np.testing.assert_allclose(Tcost(own_game())(X), [[4.5, 0.5, 2.0]])
    np.testing.assert_allclose(Tcost(own_game(), player=2)(X), [2.0])


def test_concatenate_state_flattens_and_keeps_order():
    np.testing.assert_allclose(ConcatenateState()([X, DW]), [[1, 5, 6, 0.5, 0.1, -0.2, 0.3]])


@pytest.mark.parametrize(
    ("layer", "arguments"),
    [
        (Rcost(own_game(), 0.25, 2, name="step"), (X, A, DW)),
        (Tcost(own_game(), 1, name="end"), (X,)),
        (ConcatenateState(name="seen"), ([X, DW],)),
    ],
)
def test_config_round_trip_and_symbolic_shapes(layer, arguments):
    twin = type(layer).from_config(layer.get_config())
    assert twin.name == layer.name
    assert not twin.weights
    symbols = keras.tree.map_structure(lambda v: keras.Input(v.shape[1:]), arguments)
    outputs = (keras.tree.flatten(o) for o in (layer(*arguments), twin(*arguments), twin(*symbols)))
    for first, second, symbol in zip(*outputs, strict=True):
        np.testing.assert_array_equal(first, second)
        assert symbol.shape == (None, *first.shape[1:])


def test_bad_player_is_named():
    with pytest.raises(ValueError, match="`player` must be below 3. Received: 3"):
        Tcost(own_game(), player=3)


@given(*[st.integers(1, 3)] * 4, st.sampled_from(["number", "short", "full"]))
def test_any_shape_agrees_with_a_plain_loop(n, d, k, m, form):
    m = m if form == "full" or m == 1 else d
    rng = np.random.default_rng(0)
    x, a, dw = (rng.normal(size=(2, *s)).astype("float32") for s in ((n, d), (n, k), (n + 1, m)))
    full = (
        rng.normal(size=(d, m))
        if form == "full"
        else 0.7 * (np.eye(d) if m == d else np.ones((d, 1)))
    )
    diffusion = {
        "number": 0.7,
        "short": lambda t, x, a: 0.7 + 0 * x,
        "full": lambda t, x, a: 0 * x[..., None] + full,
    }[form]
    game = dfp.Game(
        x0=x[0],
        horizon=1,
        control_dim=k,
        noise_dim=m,
        drift=lambda t, x, a: x * ops.sum(a, axis=2, keepdims=True),
        diffusion=diffusion,
        running_cost=lambda t, x, a: ops.sum(a, axis=2),
        terminal_cost=lambda x: x[..., :1],
    )
    state, cost = Rcost(game, 0.5)(x, a, dw)
    assert cost.shape == (2, n)
    for p, i in np.ndindex(2, n):
        expected = x[p, i] * (1 + a[p, i].sum() / 2) + full @ dw[p, i + 1]
        np.testing.assert_allclose(state[p, i], expected, atol=1e-5)
