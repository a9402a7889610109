"""The bounds on the Nash gap."""

import numpy as np
import pytest
from keras import ops
from scipy import optimize

import dfp
from dfp import deviation
from dfp.arrays import section
from dfp.induction.runner import SweepRunner
from dfp.verify.gap.foresight import Foresight
from tests.cases import finite
from tests.cases.oracles import own_game, tug_of_war
from tests.helpers import solve


def zero(noise):
    return 0 * noise[:, :, 1:]


def exact_gain(theory, steps):
    """What a bank gains by her best response when the others do nothing: a scalar regulator."""
    h, mu = 1 / steps, 1 - 1 / len(theory.x0)
    decay, shock = 1 - theory.a * h, h * mu * theory.sigma**2 * (1 - theory.rho**2)
    best = idle = theory.c
    constant = 0.0
    for _ in range(steps):
        constant += (idle - best) * shock / 2
        gain = (theory.q + mu * best * decay) / (1 + h * mu**2 * best)
        best = (
            h * (gain**2 - 2 * theory.q * gain + theory.eps) + best * (decay - h * mu * gain) ** 2
        )
        idle = h * theory.eps + idle * decay**2
    return (idle - best) * (theory.x0.mean() - theory.x0) ** 2 / 2 + constant


def test_both_bounds_find_the_gain_over_doing_nothing(banks):
    gap, exact = dfp.nash_gap(banks, zero, 6), exact_gain(banks.theory, 6)
    print((gap[["lower", "upper"]].div(exact, axis=0) - 1).abs().max().to_dict())
    assert list(gap) == ["lower", "upper", "lower_se", "upper_se"]
    for name in ("lower", "upper"):
        np.testing.assert_allclose(gap[name], exact, rtol=0.06)
        assert (np.abs(gap[name] - exact) < 4 * gap[f"{name}_se"]).all()
    assert "assumes" in str(gap) and "convex" in gap.attrs["assumes"]


def test_a_solved_game_has_a_tiny_gap(solved):
    gap = solved.nash_gap()
    print(f"upper {(gap.upper / solved.costs).max():.1e} of the cost")
    assert (gap.upper < 1e-4 * solved.costs).all()
    assert (gap.lower <= gap.upper).all()
    assert str(gap).count("below the resolution") == 8 and "below the" in gap._repr_html_()
    assert len(solved.plot(gap=True).axes) == 5


def test_the_bounds_respect_limits_on_the_controls():
    game = own_game(
        running_cost=lambda t, x, a: (a - 2) ** 2, terminal_cost=lambda x: 0 * x, bounds=(-1, 1)
    )
    gap = dfp.nash_gap(game, zero, 2)
    np.testing.assert_allclose(gap[["lower", "upper"]], 3, rtol=0.015)  # 4 without the bounds


@pytest.mark.parametrize("lead", [0, 1])
def test_a_policy_that_looks_ahead_is_refused(banks, lead):
    def policy(noise):
        controls = zero(noise)
        controls[:, 2, 0] = noise[:, 2 + lead, 0]
        return controls

    with pytest.raises(ValueError, match="`policy` looks at future noise"):
        dfp.nash_gap(banks, policy, 6)


@pytest.mark.slow
def test_an_unbounded_inner_problem_gives_infinity():
    game = dfp.games.CARAPortfolio([0, 1])
    gap = dfp.nash_gap(game, game.equilibrium, 3, training=dfp.Training(iterations=10))
    assert np.isinf(gap.upper).all()
    assert (gap.lower < 4 * gap.lower_se).all()


def test_a_saddle_is_not_taken_for_an_equilibrium():
    game = own_game(
        running_cost=lambda t, x, a: ops.square(a**2 - 1), terminal_cost=lambda x: 0 * x
    )
    assert (dfp.nash_gap(game, zero, 2).upper > 0.99).all()


@pytest.mark.parametrize(
    ("method", "belief"),
    [("direct", "last"), ("backward", "average")],
)
@pytest.mark.slow
def test_the_closed_loop_lower_bound(method, belief):
    game, h = tug_of_war(), 1 / 4
    training = dfp.Training(method=method, evaluation_paths=100)
    early = solve(
        game, 4, training=training, information="closed-loop", belief=belief, max_stages=1
    )
    # Its policies are affine, so costs are quadratic forms in the state with a 1 appended.
    p = game.parameters
    Q, B = np.pad(p["Q"][0], (0, 1)), np.pad(p["B"], [(0, 1), (0, 0)])
    noise = np.diag([*p["sigma"].ravel() ** 2, 0]) * h

    def cost(deviating):
        value = Q
        for step in reversed(range(4)):
            at = early.control(step * h, np.eye(3, 2)[..., None])[..., 0].T
            gain = np.column_stack([at[:, :2] - at[:, 2:], at[:, 2]])
            motion, b = np.eye(3) + h * B[:, 1:] @ gain[1:], h * B[:, :1]
            own = -b.T @ value @ motion / (h + b.T @ value @ b) if deviating else gain[:1]
            constant = np.diag([0, 0, np.trace(value @ noise)])
            value = (
                h * (Q + own.T @ own) + (motion + b @ own).T @ value @ (motion + b @ own) + constant
            )
        return np.append(game.x0, 1) @ value @ np.append(game.x0, 1) / 2

    gap = early.nash_gap()
    for bound in (gap.lower[0], gap.upper[0]):
        assert bound == pytest.approx(cost(False) - cost(True), rel=0.05)


def test_a_solved_game_has_a_tiny_upper_bound_in_closed_loop(feedback):
    gap = feedback.nash_gap()
    print(f"upper {(gap.upper / feedback.costs).max():.1e} of the cost")
    assert ((gap.lower <= gap.upper) & (gap.upper < 1e-4 * feedback.costs)).all()


@pytest.mark.parametrize("information", ["open-loop", "closed-loop"])
def test_a_sweeps_costates_bound_the_gain_of_a_known_error(information):
    """The last player's last control is 0.3 too high. Her cost's curvature in it gives the gain."""
    steps, error = 4, 0.3
    game = dfp.JointGame(
        x0=[1.0, -1.0],
        horizon=1.0,
        control_dims=[2, 1],
        discount=0.4,
        drift=lambda t, x, a: a[:, :2] + a[:, 2:] - x,
        diffusion=lambda t, x, a: 0.3 * x[:, :, None],
        running_cost=[
            lambda t, x, a: ops.sum(a[:, :2] ** 2 + x**2, 1),
            lambda t, x, a: a[:, 2] ** 2 + (x[:, 0] - 1) ** 2,
        ],
    )
    solution = solve(game, steps, information=information)
    gap = solution.nash_gap()
    assert (gap.lower == 0).all() and (gap.upper < 1e-6 * solution.costs).all()

    saved = solution._saved
    bias = saved.weights["bias"].copy()
    bias[1, -1, 0] += error
    fits = SweepRunner.representation(solution._plan.model, solution._cluster)
    foresight = Foresight(
        solution._plan.model,
        fits.unpack_controls(saved.weights | {"bias": bias}),
        fits.unpack_costates(section("costate", saved.solver_state)),
        reacting=information == "closed-loop",
        rng=np.random.default_rng(0),
    )
    exact = np.exp(-0.4 * 0.75) * error**2 / steps
    gains = foresight.mean_gain(beyond=np.full(2, np.inf)).value
    np.testing.assert_allclose(gains, [0, exact], atol=0.005 * exact)
    assert foresight.mean_gain(beyond=np.full(2, exact / 2)) is None


def test_neither_bound_is_fooled_by_symmetry():
    """Two agents drive through each other, each at her best speed along that line."""
    crossing, ahead = finite.Crossing(), np.array([[1.0, 0], [-1, 0]])

    def slopes(speeds):
        a = np.tile(speeds[:, None, None] * ahead, (10, 1, 1, 1)).astype(complex)
        a[:, :, 0, 0] += 1e-20j * np.eye(10)
        return crossing.costs(a)[:, 0].imag * 1e20

    speeds = optimize.fsolve(slopes, np.array([0.7, 0.7, 0.7, 0.7, 1, 3, 1, 0.5, 0.5, 0.5]))
    line = speeds[:, None, None] * ahead
    gap = dfp.nash_gap(crossing.game, lambda noise: np.tile(line, (len(noise), 1, 1, 1)), 10)
    exact = crossing.gains(line)
    print(crossing.costs(line[None]), exact, gap.lower.values, gap.upper.values)
    assert np.abs(slopes(speeds)).max() < 1e-6 and (exact > 1).all()
    np.testing.assert_allclose(gap.lower, exact, rtol=0.01)
    assert (gap.upper > exact - gap.attrs["resolution"]).all()


def test_a_deviation_that_leaves_the_domain_gives_the_bounds_that_always_hold(solved, monkeypatch):
    def fail(*_):
        raise dfp.DivergenceError("`drift` gave a NaN, on a path that was played.")

    monkeypatch.setattr(deviation, "negligible_gap", fail)
    gap = dfp.Solution(solved._plan, solved._saved, solved._cluster, solved._digests).nash_gap()
    assert (gap.lower == 0).all() and np.isinf(gap.upper).all() and "`drift`" in str(gap)
