"""The deep method's networks: stacked, and inside each player's functional model."""

import keras
import numpy as np
import pytest

import dfp
from dfp.policies.deep import DeepNetworks
from dfp.policies.deep_network import in_units
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid
from tests.cases.many import Banks, random_networks


def unequal():
    """A shared state, and controls of two sizes."""
    return dfp.JointGame(
        x0=[0.5, -1.0, 0.2],
        horizon=1,
        control_dims=[1, 2],
        drift=lambda t, x, a: a - x,
        diffusion=0.4,
        running_cost=lambda t, x, a: a[:, :2] ** 2 + x[:, 1:] ** 4,
        bounds=(-0.5, 0.4),
    )


def random_policy(game, shared=False):
    networks = DeepNetworks(Grid(game, 3, shared))
    return Policy(networks, random_networks(networks, networks.grid.control_dim, seed=0))


@pytest.mark.parametrize(
    ("make", "reacting"),
    [(unequal, False), (Banks(4, sizes=(1, 3)).game, True)],
    ids=["joint", "groups"],
)
def test_a_saved_functional_model_plays_as_the_stacked_networks_do(make, reacting, tmp_path):
    game = make()
    policy = random_policy(game)
    grid = policy.grid
    noise = grid.noise(np.random.default_rng(0), 20)
    played = policy.simulate(noise)
    policy.model(1, reacting).save(tmp_path / "player.keras")
    model = keras.models.load_model(tmp_path / "player.keras", custom_objects={"game": game})
    inputs = {"x0": np.float32([game.x0] * 20), "noise": grid.user_noise(noise)}
    found = model(inputs | ({} if reacting else {"belief": grid.user_play(played.controls)}))
    hers = played.controls[..., game.own_controls(1)].swapaxes(0, 1)
    np.testing.assert_allclose(found["controls"], hers, atol=1e-5)
    np.testing.assert_allclose(found["cost"], played.costs[:, 1], atol=1e-4)
    kinds = [type(layer) for layer in model.layers]
    assert kinds.count(dfp.layers.Rcost) == 3 and dfp.layers.Tcost in kinds
    assert isinstance(model.get_layer("subnet"), keras.Sequential) and model.trainable_weights


@pytest.mark.parametrize("shared", [False, True])
def test_relabelling_like_players_only_relabels_their_controls(shared):
    policy = random_policy(Banks(5, sizes=(5,) if shared else (1, 4)).game(), shared)
    for name in ("origin", "precision"):
        policy.arrays[name][:] = policy.arrays[name][0]
    policy = Policy(policy.architecture, policy.arrays)
    x = np.random.default_rng(0).normal(size=(10, 5))
    within, across = [0, 3, 1, 4, 2], [1, 0, 2, 3, 4]
    np.testing.assert_allclose(policy.act(1, x[:, within]), policy.act(1, x)[:, within], atol=1e-5)
    assert (
        np.allclose(policy.act(1, x[:, across]), policy.act(1, x)[:, across], atol=1e-5) == shared
    )


def test_new_units_leave_the_controls_as_they_are():
    policy = random_policy(unequal())
    restated = Policy(
        policy.architecture, in_units(policy.arrays, np.array([[3.0, 1.0], [0.1, 7.0]]))
    )
    x = np.random.default_rng(0).normal(size=(10, 3))
    np.testing.assert_allclose(restated.act(2, x), policy.act(2, x), atol=1e-5)
