"""Properties that hold for any numbers, tried on seeded random ones."""

import inspect
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from keras import ops

import dfp
from tests.cases.draws import relative_error
from tests.helpers import solve

START, PRICE, GOAL = np.array([[1.0, -0.5, 2.0], [1.0, 2.0, 0.5], [0.5, 1.0, -1.0]])[..., None]
NOISE = np.random.default_rng(0).normal(0, 0.5, (50, 4, 4, 1))


@cache
def equilibrium(sigma, information, units=(1, 1, 1), order=(0, 1, 2), constants=(0, 0, 0)):
    """The controls and costs of three unlike players, restated and then converted back.

    The game is nonlinear unless it has noise, under which a fit's own error would blur the test.
    """
    (state, control, cost), order = units, list(order)

    def running_cost(t, x, a):
        x, a = x / state, a / control
        apart = x - ops.mean(x, axis=1, keepdims=True)
        return cost * (PRICE[order] * a**2 + apart**2 + (not sigma) * a**4)

    game = dfp.Game(
        x0=state * START[order],
        horizon=1.0,
        drift=lambda t, x, a: state * a / control,
        diffusion=state * sigma,
        running_cost=running_cost,
        terminal_cost=lambda x: cost * ((x / state - GOAL[order]) ** 2 + np.c_[list(constants)]),
    )
    training = dfp.Training(evaluation_paths=2)
    solution = solve(game, 4, training=training, information=information)
    assert solution.status == "converged"
    paths, back = solution.simulate(NOISE[:, :, [0, *np.add(order, 1)]]), np.argsort(order)
    return paths.controls[:, :, back] / control, (paths.costs / cost - constants)[:, back]


@pytest.mark.parametrize(
    ("sigma", "information"),
    [
        (0, "open-loop"),
        pytest.param(0.3, "open-loop", marks=pytest.mark.slow),
        (0.3, "closed-loop"),
    ],
)
@settings(max_examples=3, phases=[Phase.generate])
@given(
    units=st.tuples(*[st.floats(-4, 4).map(lambda power: 10**power)] * 3),
    order=st.permutations(range(3)).map(tuple),
    constants=st.tuples(*[st.floats(-1e3, 1e3)] * 3),
)
def test_units_labels_and_constants_leave_the_equilibrium(
    sigma, information, units, order, constants
):
    controls, costs = equilibrium(sigma, information, units, order, constants)
    first_controls, first_costs = equilibrium(sigma, information)
    assert relative_error(controls, first_controls) < 1e-5
    np.testing.assert_allclose(costs, first_costs, atol=1e-3)


SCALARS = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-3, 40),
    st.sampled_from([10**12, 10**400, 1j, b"1", ..., object(), int, np.float16(2), lambda: 0]),
    st.floats(),
    st.text(max_size=3),
)
ANYTHING = st.one_of(
    SCALARS,
    st.lists(SCALARS, max_size=3),
    st.tuples(SCALARS, SCALARS),
    st.lists(st.lists(st.floats(), max_size=3), max_size=3),
    st.dictionaries(st.text(max_size=1), SCALARS, max_size=2),
    st.sets(st.integers(0, 3), max_size=2),
    arrays(st.sampled_from(["f4", "f8", "i8", "?"]), array_shapes(min_dims=0, min_side=0)),
    st.lists(st.floats(), max_size=3).map(lambda values: pd.Series(values, dtype=float)),
)
COSTLY = dict(horizon=1.0, drift=lambda t, x, a: a, running_cost=lambda t, x, a: a**2)
CONSTRUCTORS = {
    dfp.Game: dict(x0=[1.0, 2.0], diffusion=1.0, **COSTLY),
    dfp.JointGame: dict(x0=[1.0, 2.0], control_dims=[1, 1], **COSTLY),
    dfp.Play: {},
    dfp.Training: {},
    dfp.piecewise: dict(values=[1.0, 2.0], dt=0.5),
    dfp.layers.Rcost: dict(game=dfp.games.Cournot(2), dt=0.5),
    dfp.games.Cournot: {},
    dfp.games.Flocking: dict(x0=np.eye(2, 4)),
    dfp.games.LinearQuadratic: dfp.games.LinearQuadratic.random(2, 1, 1, 1).parameters,
    **{
        getattr(dfp.games, name): dict(x0=[1.0, 2.0])
        for name in ("InterBank", "InterBankTheory", "MajorBank", "Graph", "CARAPortfolio")
    },
}


@pytest.mark.parametrize("make", CONSTRUCTORS, ids=lambda make: make.__name__)
@settings(max_examples=60)
@given(value=ANYTHING)
def test_any_value_is_taken_or_refused_by_name(make, value):
    for name, parameter in inspect.signature(make).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD:
            try:
                with warnings.catch_warnings(action="ignore"):
                    make(**CONSTRUCTORS[make] | {name: value})
            except (ValueError, TypeError) as error:
                # A new size of x0 may instead show up in an argument that must match it.
                assert ("`" if name == "x0" else f"`{name}") in str(error)
