"""What `solve` returns."""

import keras
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import dfp
from dfp.arrays import Mean
from tests.cases.oracles import brownian, error_of, nonlinear_game, own_game
from tests.helpers import DIRECT, solve


def test_it_finds_the_discrete_equilibrium(solved):
    assert solved.status == "converged"
    assert error_of(solved) < 0.002
    exact = solved.game.theory.costs(6)
    assert (np.abs(solved.costs - exact) < 4 * solved.cost_errors).all()
    assert (solved.cost_errors < 5e-5 * exact).all()
    assert "converged" in str(solved)


def test_history(solved):
    history = solved.history
    assert list(history) == ["stage", "player", "cost", "change", "seconds"]
    costs = history.pivot(index="stage", columns="player", values="cost")
    changes = history.pivot(index="stage", columns="player", values="change")
    assert list(costs.index) == list(range(1, len(costs) + 1))
    np.testing.assert_allclose(changes, costs.pct_change().abs(), rtol=1e-6, atol=1e-12)
    assert changes.iloc[-1].max() < 1e-3


SLOW_KINDS = [pytest.param(name, marks=pytest.mark.slow) for name in ("hidden", "gru", "paper")]


@pytest.fixture(scope="module", params=["linear", "closed", "backward", *SLOW_KINDS])
def kind(request):
    if request.param in ("linear", "closed"):
        return request.getfixturevalue("solved" if request.param == "linear" else "feedback")
    training, stages = {
        "hidden": (dfp.Training(method="direct", iterations=20, evaluation_paths=100), 7),
        "backward": (dfp.Training(method="backward", iterations=20, evaluation_paths=100), 4),
        "gru": (dfp.Training(network="gru", iterations=20, evaluation_paths=100), 1),
        "paper": (dfp.Training.paper(paths=4096, epochs=3, evaluation_paths=100), 1),
    }[request.param]
    solution = solve(
        nonlinear_game("quartic", (-0.6, 0.3)), 3, training=training, max_stages=stages
    )
    assert "out" in solution._saved.weights
    return solution


def test_a_players_model_agrees_with_simulate(kind):
    noise = brownian(kind.game, kind.steps, 50).astype("float32")
    paths, model = kind.simulate(noise), kind.model(1)
    belief = paths.controls.copy()
    belief[:, :, 1] = 9  # her own column must not matter
    outputs = model({"x0": paths.states[:, 0], "noise": noise, "belief": belief})
    np.testing.assert_allclose(outputs["cost"], paths.costs[:, 1], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(outputs["controls"], paths.controls[:, :, 1], atol=1e-5)


def test_future_noise_never_changes_a_present_control(kind):
    noise, other = (brownian(kind.game, kind.steps, 20, seed) for seed in (1, 2))
    controls = kind.simulate(noise).controls
    for step in range(kind.steps):
        mixed = kind.simulate(np.concatenate([noise[:, :step], other[:, step:]], 1)).controls
        np.testing.assert_array_equal(mixed[:, : step + 1], controls[:, : step + 1])
        assert step == kind.steps - 1 or (mixed[:, step + 1] != controls[:, step + 1]).any()


def test_every_kind_of_policy_survives_saving(kind, tmp_path):
    kind.save(tmp_path / "run")
    loaded = dfp.load(tmp_path / "run", kind.game)
    np.testing.assert_array_equal(
        loaded.simulate(paths=9).controls, kind.simulate(paths=9).controls
    )
    assert (loaded.status, loaded.reason) == (kind.status, kind.reason)
    pd.testing.assert_frame_equal(loaded.history, kind.history)


def test_the_model_has_the_papers_layers(solved):
    kinds = [type(layer) for layer in solved.model(0).layers]
    layers = (keras.Sequential, dfp.layers.Rcost, dfp.layers.ConcatenateState, dfp.layers.Tcost)
    assert [kinds.count(layer) for layer in layers] == [6, 6, 6, 1]


@pytest.mark.slow
def test_one_seed_gives_one_result(solved):
    same, other = (
        dfp.solve(solved.game, 6, training=DIRECT, seed=seed, progress=False) for seed in (0, 1)
    )
    np.testing.assert_array_equal(same.simulate().controls, solved.simulate().controls)
    np.testing.assert_array_equal(same.costs, solved.costs)
    assert (other.costs != solved.costs).all()


def test_names_reach_the_frame_the_text_and_the_plot():
    solution = solve(own_game(x0=pd.Series([1.0, 2.0], ["north", "south"])), 2)
    paths = solution.simulate(paths=4)
    frame = paths.to_frame()
    assert len(frame) == 4 * 3 * 2
    row = frame.query("path == 3 and step == 1 and name == 'south'").iloc[0]
    assert (row.time, row.state, row.control) == (
        0.5,
        paths.states[3, 1, 1, 0],
        paths.controls[3, 1, 1, 0],
    )
    assert "south" in str(solution)
    figure = solution.plot(["south"])
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["south"]
    assert all(axes.get_xlabel() and axes.get_ylabel() for axes in figure.axes)
    plt.close(figure)


def test_bad_calls_are_named(solved):
    with pytest.raises(
        ValueError, match=r"`noise` must have shape .* = \[P, 6, 5, 1\]. .*\(3, 6, 4, 1\)"
    ):
        solved.simulate(np.zeros((3, 6, 4, 1)))
    with pytest.raises(ValueError, match="`i` must be below 4"):
        solved.model(4)
    with pytest.raises(ValueError, match="closed-loop"):
        solved.control(0.0, solved.game.x0)
    with pytest.raises(ValueError, match="`players`"):
        solved.plot([7])


def test_a_running_mean_keeps_its_precision():
    samples, mean = 1e9 + np.random.default_rng(0).normal(size=(1000, 2)), Mean()
    for part in np.array_split(samples, 7):
        mean.add(part)
    np.testing.assert_allclose(mean.error, samples.std(0, ddof=1) / 1000**0.5, rtol=1e-6)


def test_refinement_removes_the_grids_error():
    game = dfp.games.InterBank([0, 8], sigma=0.5)
    refined, exact = dfp.refine(game, 8, progress=False), game.theory.costs(8, "continuous")
    assert (refined.status, refined.fine.steps) == ("converged", 16)
    np.testing.assert_allclose(refined.costs, exact, rtol=0.004)
    np.testing.assert_allclose(
        refined.grid_errors, game.theory.costs(16) - exact, rtol=0.15
    )  # O(h^2) remains
    assert (refined.grid_errors > 0.02 * exact).all()
