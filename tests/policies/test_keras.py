"""Players' models behave as Keras users expect."""

import keras
import numpy as np
import pytest

import dfp
from dfp.devices.cluster import Cluster
from dfp.plan import Plan
from dfp.policies.feedback import Feedback
from dfp.policies.fitted import Fitted, SharedFitted
from dfp.policies.shared import Shared
from dfp.problem.functions import digests
from dfp.problem.grid import Stream, generator
from dfp.runs.checkpoint import Checkpoint, Result
from dfp.solvers.direct.engines import KerasEngine
from dfp.solvers.direct.sizes import Sizes
from tests.cases.endless import Saver
from tests.cases.oracles import brownian, gap, own_game
from tests.helpers import DATA, python, solve

CLOSED = dfp.Play(information="closed-loop")
KINDS = {
    "feedforward": (dfp.Play(), dfp.Training(), "direct"),
    "gru": (dfp.Play(), dfp.Training(network="gru"), "direct"),
    "lstm": (dfp.Play(), dfp.Training(network="lstm"), "direct"),
    "paper": (dfp.Play(), dfp.Training.paper(), "direct"),
    "closed-loop": (CLOSED, dfp.Training(), "direct"),
    "backward": (dfp.Play(), dfp.Training(), "backward"),
    "backward-closed-loop": (CLOSED, dfp.Training(), "backward"),
    "shared": (dfp.Play(), dfp.Training(), "backward"),
    "shared-closed-loop": (CLOSED, dfp.Training(), "backward"),
    "shared-format-3": (CLOSED, dfp.Training(), "backward"),
}
LOAD = """
import sys, keras, numpy as np, dfp.layers
keras.config.set_dtype_policy(sys.argv[2])
for name in sys.argv[3:]:
    data = dict(np.load(f"{sys.argv[1]}/{name}.npz"))
    expected, model = data.pop("cost"), keras.models.load_model(f"{sys.argv[1]}/{name}.keras")
    np.testing.assert_allclose(model(data)["cost"], expected, rtol=1e-4, err_msg=name)
"""


def untrained(game, kind):
    """A solution with random weights in every layer, and its second player's inputs and costs."""
    play, training, method = KINDS[kind]
    plan, rng = Plan.checked(game, 2, play, training, 0), generator(0, Stream.WEIGHTS)
    policy, dtype = Sizes.of(plan).networks, "float32"
    if method != "direct":
        kinds = (Feedback, Shared) if kind.endswith("format-3") else (Fitted, SharedFitted)
        policy = kinds[plan.grid.shared](plan.grid, (4,))
        dtype = "float32" if kind.endswith("format-3") else "float64"
    weights = {
        name: rng.uniform(0.01, 0.1, (policy.rows, *v.shape)).astype(dtype) * ("log" not in name)
        for name, v in policy.initial(rng, hidden=True).items()
    }
    result = Result("max_stages", "", [], None, [], [], [])
    saved = Checkpoint({"backward_widths": [4]}, weights=weights, result=result, method=method)
    solution = dfp.Solution(plan, saved, Cluster(), digests(game, plan.grid.graphs))
    noise = brownian(game, 2, 8).astype("float32")
    paths = solution.simulate(noise)
    inputs = {"x0": paths.states[:, 0], "noise": noise}
    return (
        solution,
        inputs | ({} if play is CLOSED else {"belief": paths.controls}),
        paths.costs[:, 1],
    )


@pytest.fixture
def settings():
    yield keras.config
    keras.config.set_floatx("float32")
    keras.config.set_dtype_policy("float32")


@pytest.mark.slow
def test_every_model_saves_and_loads_in_a_fresh_process(tmp_path, capsys):
    """Its costs are over 65,504, and it loads under a policy in which that would be infinite."""
    for kind in KINDS:
        shared = kind.startswith("shared")
        game = dfp.games.InterBank([0.0, 4e3] + [9.0] * shared, symmetric=shared)
        solution, inputs, costs = untrained(game, kind)
        model = solution.model(1)
        model.summary()
        assert "rcost_1" in capsys.readouterr().out and costs.min() > 1e5
        np.testing.assert_allclose(model.predict(inputs, verbose=0)["cost"], costs, rtol=1e-4)
        model.save(tmp_path / f"{kind}.keras")
        np.savez(tmp_path / f"{kind}.npz", cost=costs, **inputs)
    result = python("-c", LOAD, tmp_path, "mixed_float16", *KINDS)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("path", sorted(DATA.glob("models-*/*.keras")), ids=lambda path: path.stem)
def test_released_models_still_load(path):
    """Never regenerate these files: they stand for models that users have saved."""
    inputs = dict(np.load(path.with_suffix(".npz")))
    expected = inputs.pop("cost")
    model = keras.models.load_model(path, custom_objects={"game": Saver().game()})
    np.testing.assert_allclose(model(inputs)["cost"], expected, rtol=1e-4)


def test_a_users_game_is_handed_back(tmp_path):
    game = own_game(x0=lambda rng, paths: rng.normal(size=(paths, 3)), bounds=(-1, 0.3))
    for kind in ("gru", "closed-loop"):
        (solution, inputs, costs), path = untrained(game, kind), tmp_path / f"{kind}.keras"
        solution.model(1).save(path)
        loaded = keras.models.load_model(path, custom_objects={"game": game})
        np.testing.assert_allclose(loaded(inputs)["cost"], costs, rtol=1e-4)
    with pytest.raises((TypeError, ValueError), match="Pass it in: .*custom_objects"):
        keras.models.load_model(path)
    with pytest.raises((TypeError, ValueError), match="`game` must be the saved one, N = 3"):
        keras.models.load_model(path, custom_objects={"game": own_game(x0=[1, 2])})


def test_an_open_loop_model_needs_its_belief():
    solution, inputs, _ = untrained(own_game(), "feedforward")
    with pytest.raises(ValueError, match="belief"):
        solution.model(0)({name: inputs[name] for name in ("x0", "noise")})


@pytest.mark.parametrize("policy", ["mixed_float16", "float64"])
def test_models_compute_in_single_precision_under_any_setting(settings, policy):
    settings.set_floatx("float64" if policy == "float64" else "float32")
    settings.set_dtype_policy(policy)
    for kind in ("feedforward", "lstm", "paper", "closed-loop"):
        solution, inputs, costs = untrained(own_game(x0=[0.0, 4e3]), kind)
        outputs = solution.model(1)(inputs)
        assert {value.dtype.name for value in outputs.values()} == {"float32"}
        np.testing.assert_allclose(outputs["cost"], costs, rtol=1e-4)


def test_the_keras_engine_trains_under_double_precision(settings):
    settings.set_floatx("float64")
    settings.set_dtype_policy("float64")
    game, training = (
        own_game(x0=[0.0, 3.0], drift=lambda t, x, a: gap(x) / 2 + a),
        dfp.Training(engine="keras", evaluation_paths=100),
    )
    noise, solution = brownian(game, 1, 5), solve(game, 1, training=training)
    exact = dfp.games.InterBank([0, 3], a=0.5).equilibrium(noise)
    np.testing.assert_allclose(solution.simulate(noise).controls, exact, rtol=0.003)


def test_the_users_layers_never_train():
    dropout = keras.layers.Dropout(0.5)
    game = own_game(drift=lambda t, x, a: gap(x) + dropout(a) + dropout(x))
    solution, inputs, costs = untrained(game, "feedforward")
    np.testing.assert_allclose(solution.model(1)(inputs, training=True)["cost"], costs, rtol=1e-4)

    plan = solution._plan
    rows = {n: w[1:2] for n, w in solution._policy.weights.items()}
    batch = {"noise": inputs["noise"].reshape(8, 2, -1), "belief": inputs["belief"]}
    passed = KerasEngine(plan.information, Sizes.of(plan).networks, 1, hidden=True)(
        rows, [1], batch, {}
    )
    np.testing.assert_allclose(passed.cost[0], costs, rtol=1e-4)
