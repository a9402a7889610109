"""Default solves of nonlinear and closed-loop games of real size, against exact answers."""

from functools import partial

import numpy as np
import pytest

from tests.cases import finite
from tests.cases.oracles import brownian, in_units, linear_miss, pursuit, scenario_tree, worst_error
from tests.helpers import known_limit, solve

OPEN, CLOSED = "open-loop", "closed-loop"
BOUNDS = (-0.5, 0.4)


def case(name, make, information, limit, slow=True, **play):
    marks = [pytest.mark.slow] * slow
    return pytest.param(make, information, limit, play, id=f"{name}-{information}", marks=marks)


def still_pursuit(sigma):
    return lambda: finite.linear_quadratic(pursuit(sigma=sigma), 20)


@pytest.mark.parametrize(
    ("make", "information", "limit", "play"),
    [
        case("duopoly", finite.duopoly, CLOSED, 0.005, slow=False),
        case("zero-sum", finite.zero_sum, CLOSED, 0.005),
        case("pollution", finite.pollution, CLOSED, 0.005),
        case("unicycle", finite.unicycle, CLOSED, 0.005),
        case("advertising", finite.advertising, CLOSED, 0.005),
        case("two-controls", finite.two_controls, CLOSED, 0.005),
        case("pursuit-0", still_pursuit(0), CLOSED, 0.005),
        case("pursuit-0.003", still_pursuit(0.003), CLOSED, 0.005),
        case("fish-war", finite.fish_war, CLOSED, 0.001),
        case("cake", finite.cake, CLOSED, 0.001),
        case("noisy-cake", lambda: finite.cake(sigma=0.2), CLOSED, 0.001, slow=False),
        *(case("banks", finite.banks, loop, 0.002) for loop in (OPEN, CLOSED)),
        *(case("pair", finite.pairs, loop, 0.001) for loop in (OPEN, CLOSED)),
        *(
            case("bounded-pair", lambda: finite.pairs(bounds=BOUNDS), loop, 0.004)
            for loop in (OPEN, CLOSED)
        ),
        case("waves", finite.waves, OPEN, 0.01),
        *(
            case(f"ten-players-{draw}", partial(finite.pairs, 10, draw=draw), OPEN, 0.005)
            for draw in range(5)
        ),
        case("fifty-banks", lambda: finite.banks(50, 20, proportional=False), CLOSED, 0.005),
    ],
)
def test_the_defaults_find_the_equilibrium(make, information, limit, play):
    made = make()
    solution = solve(made.game, made.steps, information=information, **play)
    # Under bounds, much of the mean square is on a few paths that leave the fits' sample.
    error = made.error(solution, information, paths=40_000 if made.game.bounds else 2000)
    seconds = solution.history.groupby("stage").seconds.max()
    print(
        f"error {error:.3%}, limit {solution.error_limit:.3%}, {solution.method},",
        f"{len(seconds)} stages, {seconds.sum():.0f} s",
    )
    assert solution.status == "converged"
    assert error < min(limit, known_limit(solution))


@pytest.mark.slow
def test_ten_players_in_a_rotated_frame():
    made = finite.pairs(10)
    noise, solution = brownian(made.game, made.steps), solve(finite.rotated(made.game), made.steps)
    controls = solution.simulate(noise[:, :, 1:, 0]).controls[..., None]
    error = worst_error(controls, made.exact(noise, OPEN))
    print(f"error {error:.3%}, limit {solution.error_limit:.3%}")
    assert solution.status == "converged" and error < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_sweeps_in_any_units(scale):
    made = finite.advertising()
    game = in_units(made.game, scale)
    game.bounds = made.game.bounds
    noise, solution = brownian(game, made.steps), solve(game, made.steps, information=CLOSED)
    assert (solution.status, solution.method) == ("converged", "backward")
    assert worst_error(solution.simulate(noise).controls / scale, made.exact(noise, CLOSED)) < 0.005


@pytest.mark.parametrize(
    ("make", "first"),
    [
        (finite.duopoly, [0.29806, 0.29806]),
        (finite.pollution, [0.61592, 0.61592]),
        (finite.unicycle, [-3.45214, 0.94823]),
        (finite.zero_sum, [10 / 7, 5 / 7]),
        (finite.advertising, [0.66464, 0.39494]),
    ],
)
def test_the_exact_answers_have_the_known_first_controls(make, first):
    made = make()
    np.testing.assert_allclose(made.rule(CLOSED)(0, made.game.x0[None]).ravel(), first, atol=1e-5)


@pytest.mark.slow
def test_the_mesh_agrees_with_the_scenario_tree():
    noise, weights, tree = scenario_tree("waves")
    assert worst_error(finite.waves(3).exact(noise, OPEN), tree, weights) < 1e-3


@pytest.mark.slow
def test_the_pairs_are_nonlinear_and_their_bounds_bind():
    made = finite.pairs(bounds=BOUNDS)
    noise = brownian(made.game, made.steps)
    exact = made.exact(noise, OPEN)
    assert np.isin(exact, BOUNDS).mean() > 0.2
    assert linear_miss(noise, np.ones(len(noise)), exact) > 0.15
