"""The two engines, the gradient, and the control variate."""

import keras
import numpy as np
import pytest
import tensorflow as tf

import dfp
from dfp.arrays import prefixed, select
from dfp.plan import Plan
from dfp.policies.model import player_model
from dfp.solvers.direct.engines import FusedEngine, KerasEngine
from dfp.solvers.direct.sizes import Sizes
from tests.cases.oracles import brownian, error_of, nonlinear_game
from tests.helpers import solve

CASES = {
    "fast": (dfp.Training(widths=(5, 4)), "open-loop"),
    "paper": (dfp.Training.paper(), "open-loop"),
    "gru": (dfp.Training(network="gru", widths=(4,)), "open-loop"),
    "lstm": (dfp.Training(network="lstm", widths=(4,)), "open-loop"),
    "closed": (dfp.Training(widths=(5, 4)), "closed-loop"),
}


def setup(case, game, steps, paths=16):
    """A plan with random weights, a batch and rivals, as tensors."""
    training, information = CASES[case]
    plan = Plan.checked(game, steps, dfp.Play(information=information), training, 0)
    rng, n = np.random.default_rng(1), game.players

    def draw():
        like = Sizes.of(plan).networks.initial(rng, hidden=True)
        return {k: v + rng.uniform(-0.1, 0.1, (n, *v.shape)) for k, v in like.items()}

    batch, rivals = {"noise": plan.grid.flat_noise(brownian(game, steps, paths))}, {}
    if information == "closed-loop":
        batch["start"] = game.x0.ravel() + rng.normal(size=(paths, game.x0.size)) / 4
        rivals = prefixed("weights", draw()) | {"shares": np.tile([[0.0], [1.0]], n)}
    else:
        batch["belief"] = rng.normal(size=(paths, *plan.grid.play_shape)) / 4
    return plan, *tf.nest.map_structure(
        lambda v: tf.constant(v, tf.float32), (draw(), batch, rivals)
    )


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("vector", [False, True])
def test_the_engines_give_the_same_cost_and_gradient(case, vector):
    game = dfp.games.LinearQuadratic.random(2) if vector else nonlinear_game("quartic", (-0.1, 0.2))
    plan, weights, batch, rivals = setup(case, game, 9 if vector else 3)
    fused = FusedEngine(plan.information, Sizes.of(plan).networks)(
        weights, tf.range(2), batch, rivals
    )
    single = KerasEngine(plan.information, Sizes.of(plan).networks, 1, hidden=True)(
        select(weights, slice(1, 2)), None, batch, rivals
    )
    ours, theirs = (
        {"cost": r.cost, "raw": r.raw, "gradient": r.gradient, **r.pull(r.gradient)}
        | prefixed("new", r.moving)
        for r in (fused, single)
    )
    assert ours.keys() == theirs.keys()
    for name, value in theirs.items():
        scale = np.abs(value).max()
        np.testing.assert_allclose(ours[name][1:], value, atol=1e-3 * scale + 1e-6, err_msg=name)


@pytest.mark.parametrize("case", ["fast", "closed", "lstm"])
def test_the_gradient_matches_finite_differences(case):
    plan, weights, batch, rivals = setup(case, nonlinear_game("quartic"), 3)
    engine, rng = FusedEngine(plan.information, Sizes.of(plan).networks), np.random.default_rng(2)
    result = engine(weights, tf.range(2), batch, rivals)
    gradients = result.pull(result.gradient)
    way = {name: rng.normal(size=w.shape).astype("float32") for name, w in weights.items()}
    slope = sum((gradients[name].numpy() * way[name]).reshape(2, -1).sum(1) for name in way)
    up, down = (
        engine({n: w + e * way[n] for n, w in weights.items()}, tf.range(2), batch, rivals).cost
        for e in (1e-3, -1e-3)
    )
    np.testing.assert_allclose(np.sum(up - down, 1) / 2e-3, slope, rtol=5e-3)


@pytest.mark.parametrize("case", ["fast", "closed"])
def test_the_control_variate_leaves_the_gradient_unbiased(case):
    """Whatever its coefficients, its effect on each weight's gradient averages to zero."""
    plan, weights, batch, rivals = setup(case, nonlinear_game("quartic"), 3, paths=200_000)
    rng = np.random.default_rng(3)
    scales = {"root": np.tril(rng.normal(size=(2, 3, 3))).astype("float32")}
    variate = Sizes.of(plan).variate
    coefficients = rng.normal(size=(2, 3, variate.size)).astype("float32")

    def bias(mask):
        result = FusedEngine(plan.information, Sizes.of(plan).networks)(
            weights, tf.range(2), batch, rivals
        )
        term = variate.value(coefficients * mask, scales, batch["noise"])
        gradients = result.pull(tf.reshape(term, result.raw.shape) / 200_000)
        return max(np.abs(gradient).max() for gradient in gradients.values())

    assert bias(variate.future()) < 0.04
    assert bias(np.float32(1)) > 0.3  # the test can tell: coefficients on the past do bias it


@pytest.mark.slow
def test_the_keras_engine_solves_a_small_game():
    solution = solve(dfp.games.InterBank([1, 5, 7]), 4, training=dfp.Training(engine="keras"))
    assert solution.status == "converged"
    assert error_of(solution) < 0.002


@pytest.mark.slow
def test_the_paper_preset_learns_alike_on_both_engines():
    game, controls = dfp.games.InterBank([0, 4]), []
    noise = brownian(game, 2)
    for engine in ("fused", "keras"):
        small = dict(
            paths=4096, batch_size=128, epochs=10, learning_rate=0.01, evaluation_paths=1000
        )
        solution = solve(game, 2, training=dfp.Training.paper(engine=engine, **small), max_stages=2)
        controls.append(solution.simulate(noise).controls)
        assert error_of(solution) < 0.2
    assert np.abs(controls[0] - controls[1]).mean() < 0.02
    layers = [type(layer).__name__ for layer in solution.model(0).get_layer("subnet_1").layers]
    assert layers == ["Dense", "BatchNormalization", "ReLU"] * 2 + ["Dense"]


@pytest.mark.parametrize("case", ["fast", "gru"])
def test_the_model_of_a_built_in_game_survives_json(case):
    plan, _, batch, _ = setup(case, dfp.games.InterBank([0, 1], q=0.5), 2)
    model = player_model(Sizes.of(plan).networks, 1, Sizes.of(plan).networks.subnets(hidden=True))
    model.set_weights([np.random.default_rng(0).normal(size=w.shape) for w in model.weights])
    twin = keras.models.model_from_json(model.to_json())
    twin.set_weights(model.get_weights())
    inputs = batch | {"x0": tf.ones([16, 2, 1]), "noise": tf.reshape(batch["noise"], [16, 2, 3, 1])}
    np.testing.assert_array_equal(twin(inputs)["cost"], model(inputs)["cost"])
