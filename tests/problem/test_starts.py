"""Random initial states."""

import numpy as np
import pytest

import dfp
from tests.cases import finite
from tests.cases.oracles import brownian, own_game, worst_error
from tests.helpers import solve

slow = pytest.mark.slow
OPEN, CLOSED = "open-loop", "closed-loop"


def uniform(size):
    return lambda rng, paths: rng.uniform(0.5, 3, (paths, size))


@pytest.fixture(scope="module")
def ranged(tmp_path_factory):
    made, folder = finite.banks(2, 3, False, uniform(2)), tmp_path_factory.mktemp("starts")
    return made, solve(made.game, 3, out=folder), folder


def test_one_solve_answers_for_every_start(ranged):
    made, solution, _ = ranged
    assert solution.status == "converged" and made.error(solution, OPEN) < 0.002
    starts = solution.simulate(paths=4000).states[:, 0]
    assert starts.std() == pytest.approx(2.5 / 12**0.5, rel=0.03)
    noise, x0 = brownian(made.game, 3, 2), np.array([[0.6, 2.9], [2.0, 1.0]])
    exact = made.exact(noise, OPEN, x0[..., None])
    assert worst_error(solution.simulate(noise, x0=x0).controls, exact) < 0.002
    np.testing.assert_array_equal(solution.simulate(x0=[2, 1]).states[:, 0, :, 0], [[2, 1]] * 1000)
    assert len(solution.simulate(x0=np.ones((5, 2, 1))).costs) == 5
    with pytest.raises(ValueError, match="`x0` must be one state, or one for each of the 7"):
        solution.simulate(paths=7, x0=x0)


def test_the_gap_and_the_folder_know_the_starts(ranged):
    made, solution, folder = ranged
    assert (solution.nash_gap().upper < 1e-4 * solution.costs).all()
    np.testing.assert_array_equal(
        dfp.load(folder, made.game).simulate().costs, solution.simulate().costs
    )
    wider = finite.banks(2, 3, False, lambda rng, paths: rng.uniform(0.4, 3.1, (paths, 2)))
    with pytest.raises(dfp.RunFolderError, match="differs in x0"):
        dfp.load(folder, wider.game)


@pytest.mark.parametrize(
    "training",
    [
        dfp.Training(network="gru", iterations=20, evaluation_paths=100),
        pytest.param(dfp.Training(engine="keras", evaluation_paths=100), marks=slow),
        pytest.param(dfp.Training.paper(paths=4096, epochs=3, evaluation_paths=100), marks=slow),
    ],
    ids=["gru", "keras", "paper"],
)
@pytest.mark.slow
def test_every_network_reads_the_start_in_both_its_forms(ranged, training):
    made, linear, _ = ranged
    for solution in (linear, solve(made.game, 3, training=training, max_stages=1)):
        noise = brownian(made.game, 3, 50).astype("float32")
        paths = solution.simulate(noise)
        inputs = {"x0": paths.states[:, 0], "noise": noise, "belief": paths.controls}
        np.testing.assert_allclose(solution.model(1)(inputs)["cost"], paths.costs[:, 1], rtol=1e-4)
        assert paths.controls[:, 0, 1].std() > 0.01


def test_a_start_is_refused_where_the_policy_cannot_see_it(solved, feedback):
    with pytest.raises(ValueError, match="`x0` must be the game's own"):
        solved.simulate(x0=[1, 2, 3, 4])
    np.testing.assert_array_equal(solved.simulate(x0=solved.game.x0).costs, solved.simulate().costs)
    first = feedback.simulate(paths=3, x0=[2.0, 0.5]).controls[0, 0]
    np.testing.assert_allclose(first, feedback.control(0, [2.0, 0.5]), rtol=1e-5)


@slow
@pytest.mark.parametrize("information", [OPEN, CLOSED])
def test_four_banks_from_any_start(information):
    made = finite.banks(4, x0=uniform(4))
    solution = solve(made.game, made.steps, information=information)
    print(f"error {made.error(solution, information):.3%}, {solution.method}")
    assert solution.status == "converged" and made.error(solution, information) < 0.01


@pytest.mark.parametrize(
    ("x0", "text"),
    [
        (lambda paths: np.ones((paths, 3)), r"`x0` must be a function of \(rng, paths\)"),
        (lambda rng, paths: np.ones(3), r"`x0\(rng, \d+\)` must have shape \[P, N\]"),
        (lambda rng, paths: np.ones((3, paths)), r"`x0\(rng, \d+\)` must have shape"),
        (lambda rng, paths: np.ones((paths, paths)), r"`x0\(rng, 7\)` must have shape"),
        (lambda rng, paths: np.full((paths, 3), np.nan), r"`x0\(rng, \d+\)` must be finite"),
        (lambda _, paths: np.random.default_rng().random((paths, 3)), "`x0` must draw from"),
    ],
)
def test_a_bad_function_is_named(x0, text):
    with pytest.raises((ValueError, TypeError), match=text):
        own_game(x0=x0)
