"""Bad input gets a quick error that names it."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from keras import ops

import dfp
from dfp.plan import Plan
from dfp.probes.game import probe
from tests.cases.oracles import gap, own_game


def check(game, **play):
    plan = Plan.checked(game, 4, dfp.Play(**play), dfp.Training(), 0)
    probe(plan.information, plan.rules)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("x0", [1, math.nan]),
        ("x0", []),
        ("x0", [[1, 2], [3]]),
        ("x0", "123"),
        ("horizon", 0),
        ("horizon", -math.inf),
        ("drift", None),
        ("diffusion", "1"),
        ("common_diffusion", math.nan),
        ("control_dim", 0),
        ("noise_dim", 1.5),
        ("bounds", (1, 0)),
        ("bounds", (0, [1, 2])),
        ("bounds", 1.0),
        ("names", ["a", "a", "b"]),
    ],
)
def test_bad_game_arguments(name, value):
    with pytest.raises((ValueError, TypeError), match=f"`{name}` must .*Received"):
        own_game(**{name: value})


@pytest.mark.parametrize(
    ("name", "function", "hint"),
    [
        ("drift", lambda x, a: a, r"function of \(t, x, a\)"),
        ("terminal_cost", lambda t, x: x, r"function of \(x\)"),
        ("drift", lambda t, x, a: a[..., 0], "must return shape"),
        ("drift", lambda t, x, a: ops.mean(a, axis=1, keepdims=True), "must return shape"),
        ("running_cost", lambda t, x, a: ops.sum(a), "must return shape"),
        ("diffusion", lambda t, x, a: np.ones(3), "must return shape"),
        ("drift", lambda t, x, a: np.sin(x) + a, "keras.ops"),
        ("running_cost", lambda t, x, a: math.exp(-t) * a**2, "keras.ops"),
        ("running_cost", lambda t, x, a: a**2 if t < 0.5 else x, "keras.ops"),
        ("terminal_cost", lambda x: ops.log(x - 2), "must be finite"),
        ("common_diffusion", lambda t, x, a: 1 / (0 * a), "must be finite"),
        ("drift", lambda t, x, a: ops.mean(x) - x + a, "each path on its own"),
        ("running_cost", lambda t, x, a: None, "failed"),
    ],
)
def test_bad_functions_are_named_before_training(name, function, hint):
    with pytest.raises((ValueError, TypeError), match=f"`{name}` .*{hint}"):
        dfp.solve(own_game(**{name: function}), 4)


def test_costs_cut_off_from_the_controls_are_refused_but_a_zero_gradient_is_not():
    with pytest.raises(ValueError, match="No cost has a gradient.*`running_cost`"):
        check(own_game(drift=lambda t, x, a: gap(x), running_cost=lambda t, x, a: x**2))
    check(own_game(drift=lambda t, x, a: 0 * x, running_cost=lambda t, x, a: a**2))


@given(array_shapes(min_dims=0, max_dims=3, max_side=3))
def test_a_drift_passes_only_with_the_states_shape(shape):
    def drift(t, x, a):
        return ops.reshape(a[:, 0, 0], (-1, *[1] * len(shape))) * np.ones(shape)

    if shape == (3, 1):
        check(own_game(drift=drift))
    else:
        with pytest.raises(ValueError, match="`drift` must return shape"):
            check(own_game(drift=drift))


@given(st.floats(), st.floats())
def test_bounds_pass_only_in_order(low, high):
    if low <= high and low < math.inf and high > -math.inf:
        assert own_game(bounds=(low, high)).bounds[0].tolist() == [[low]] * 3
    else:
        with pytest.raises(ValueError, match="`bounds`"):
            own_game(bounds=(low, high))


@given(st.floats(0, 2), st.floats(0, 2), st.floats(-2, 2))
def test_the_market_passes_only_if_convex(q, eps, rho):
    if abs(rho) > 1 or q * q > eps * (1 + 1e-12):
        with pytest.raises(ValueError, match="`rho`" if abs(rho) > 1 else "`q`.*eps"):
            dfp.games.InterBank([0, 1], q=q, eps=eps, rho=rho)
    else:
        assert (dfp.games.InterBank([0, 1], q=q, eps=eps, rho=rho).theory.costs(4) > -1e-9).all()


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (dfp.Play, "information", "open"),
        (dfp.Play, "belief", [1, 2]),
        (dfp.Play, "tolerance", -1),
        (dfp.Play, "max_stages", 0),
        (dfp.Training, "engine", "torch"),
        (dfp.Training, "widths", (8, 0)),
        (dfp.Training, "learning_rate", 0),
    ],
)
def test_bad_options(kind, name, value):
    with pytest.raises(ValueError, match=f"`{name}` must .*Received"):
        kind(**{name: value})


@pytest.mark.parametrize(
    ("options", "text"),
    [
        (dict(steps=2.5), "`steps`"),
        (dict(seed=-1), "`seed`"),
        (dict(play={}), "`play` must be a Play"),
        (dict(strategy="gpu"), "`strategy`"),
        (dict(out=3), "`out`"),
        (dict(play=dfp.Play(initial=[1, 2])), "`initial` must broadcast"),
        (dict(play=dfp.Play(initial=lambda noise: noise)), r"`initial\(noise\)` must have shape"),
        (dict(play=dfp.Play(belief=lambda n: [-1] * n)), r"`belief\(1\)`"),
        (dict(steps=10**7), r"estimated [\d,.]+ GiB .* limit of 8 GiB.*memory_limit"),
        (dict(training=dfp.Training(memory_limit=0.1)), "limit of 0.1 GiB"),
        (
            dict(play=dfp.Play(information="closed-loop"), training=dfp.Training(network="gru")),
            "network='gru' cannot be combined with information='closed-loop'",
        ),
        (
            dict(play=dfp.Play(information="closed-loop"), training=dfp.Training.paper()),
            "preset='paper' cannot be combined with information='closed-loop'",
        ),
    ],
)
def test_bad_calls_of_solve(options, text):
    with pytest.raises((ValueError, TypeError), match=text):
        dfp.solve(own_game(), **({"steps": 4} | options))
