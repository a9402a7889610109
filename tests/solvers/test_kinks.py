"""The field's standard models, as they are written: with kinks, edges and long horizons."""

import keras
import numpy as np
import pytest
from keras import ops

import dfp
from tests.cases import kinks
from tests.helpers import known_limit, solve

QUICK = [kinks.PatientSaver(), kinks.Turnpike(periods=30)]
SLOW = [
    kinks.Turnpike(),
    kinks.Goddard(),
    kinks.Dice(),
    kinks.TwoIncomes(),
    kinks.TwoIncomes(periods=40),
    kinks.ChainedIncomes(),
    kinks.SevenIncomes(),
    kinks.BufferStock(),
    kinks.Storage(),
    kinks.Storage().drawn(4),
    kinks.Hedging(),
]
# The draws of the robustness study that it does not solve.
MISSED = {
    "its limit is above 2%, though it is 0.4% off": kinks.BufferStock().drawn(5),
    "it stalls 1.5% off": kinks.ChainedIncomes().drawn(4),
}


def solved(case, **options):
    dt = getattr(case, "dt", None)
    return solve(case.game(), case.steps, dt=dt, information=case.information, **options)


@pytest.mark.parametrize(
    "case",
    [
        *QUICK,
        *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW),
        *(
            pytest.param(case, marks=[pytest.mark.slow, pytest.mark.xfail(strict=True, reason=why)])
            for why, case in MISSED.items()
        ),
    ],
    ids=lambda case: f"{type(case).__name__}-{getattr(case, 'periods', '')}",
)
def test_it_is_solved_with_no_first_guess(case):
    solution = solved(case)
    assert solution.status == "converged", solution.reason
    assert case.error(solution) < min(case.limit, known_limit(solution) + 5e-5)


def test_a_policy_with_an_edge_below_zero_and_neurons_is_a_keras_model_too(tmp_path):
    """Far from its sample as well, where the fit goes on as a line."""
    game = dfp.JointGame(
        x0=[0.0],
        horizon=3,
        control_dims=[1],
        bounds=(0, None),
        domain=(-2, None),
        drift=lambda t, x, c: -c,
        diffusion=lambda t, x, c: 0.2 * (x + 2)[:, :, None],
        running_cost=lambda t, x, c: 1 / c - 3 * ops.sqrt(c),
        terminal_cost=lambda x: 1 / (x + 2) - x,
    )
    solution = solve(game, 3, information="closed-loop")
    assert {"origin", "above"} <= solution._policy.arrays.keys()
    starts, noise = np.float32([[-1.99], [0.0], [500.0]]), np.zeros((3, 3, 1), np.float32)
    solution.model(0).save(tmp_path / "saver.keras")
    model = keras.models.load_model(tmp_path / "saver.keras", custom_objects={"game": game})
    expected = solution.simulate(noise, x0=starts).controls
    np.testing.assert_allclose(model({"x0": starts, "noise": noise})["controls"], expected, 1e-3)


@pytest.mark.parametrize(
    "cost, named, unnamed",
    [
        (lambda x: ops.log(x - 5), "its logarithm in range", "square root|power|division"),
        (lambda x: ops.exp(1e3 * x**2 / 2), "its exponential in range", "logarithm|power|division"),
    ],
)
def test_a_failure_names_only_what_the_function_does(cost, named, unnamed):
    game = dfp.JointGame(
        x0=[0.0],
        horizon=1,
        control_dims=[1],
        drift=lambda t, x, a: 0 * a + 2,
        running_cost=lambda t, x, a: a**2,
        terminal_cost=lambda x: ops.where(x > 1, cost(x), x),
    )
    with pytest.raises(dfp.DivergenceError, match=f"^(?!.*({unnamed})).*{named}"):
        solve(game, 2)
