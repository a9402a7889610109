"""Players spread over logical devices."""

import threading

import numpy as np
import pytest
import tensorflow as tf

import dfp
from dfp.devices.cluster import Cluster
from dfp.plan import Plan
from dfp.solvers.direct import sizes
from dfp.solvers.direct.method import Direct
from dfp.solvers.loop import StageLoop
from tests.cases.oracles import own_game, worst_error
from tests.helpers import DIRECT, solve


def mirrored(count):
    return tf.distribute.MirroredStrategy([f"CPU:{i}" for i in range(count)])


def unplayed(game, strategy, **training):
    plan = Plan.checked(game, 2, dfp.Play(), dfp.Training(**training), 0)
    return Direct(plan, Cluster(strategy))


def first_stage(game, strategy, **training):
    direct = unplayed(game, strategy, **training)
    StageLoop(direct).play()
    return direct.learner


def difference(solution, reference):
    return worst_error(solution.simulate().controls, reference.simulate().controls)


@pytest.mark.parametrize("engine", ["fused", pytest.param("keras", marks=pytest.mark.slow)])
def test_each_players_variables_live_on_her_own_device(banks, engine):
    strategy = mirrored(3)
    with strategy.scope():
        placement = first_stage(banks, None, engine=engine).placement
    homes = {}
    for shard in placement.shards:
        assert {name.split("/")[0] for name in shard.variables} == {
            "weights",
            "optimizer",
            "scales",
        }
        for variable in shard.variables.values():
            assert not isinstance(variable, tf.distribute.DistributedValues)
            assert variable.shape[0] == len(shard.players)
            for player in shard.players:
                homes.setdefault(player, set()).add(variable.device[-5:])
    assert homes == {0: {"CPU:0"}, 1: {"CPU:0"}, 2: {"CPU:1"}, 3: {"CPU:2"}}


def test_no_gradient_is_shared_between_players():
    def weights(target):
        game = own_game(running_cost=lambda t, x, a: (a - np.array([[1.0], [2.0], [target]])) ** 2)
        return first_stage(game, mirrored(2)).weights

    before, after = weights(3.0), weights(-8.0)
    for name in before:
        np.testing.assert_array_equal(before[name][:2], after[name][:2])
    assert np.abs(before["bias"][2] - after["bias"][2]).min() > 1


def test_devices_run_at_the_same_time(banks):
    placement = unplayed(banks, mirrored(3)).learner.placement
    meeting = threading.Barrier(3, timeout=60)
    assert sorted(placement.map(lambda shard: {"place": np.array([meeting.wait()])})["place"]) == [
        0,
        1,
        2,
    ]


def test_three_devices_agree_with_one_and_print_the_placement(solved, capsys):
    strategy = mirrored(3)
    with strategy.scope():
        spread = dfp.solve(solved.game, 6, training=DIRECT, strategy=strategy)
    printed = capsys.readouterr().out
    assert "CPU:0: players 0-1" in printed and "CPU:2: player 3" in printed
    assert difference(spread, solved) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("play", "training"),
    [
        (dict(information="closed-loop", belief="average", order="alternating"), {}),
        ({}, dict(network="gru", iterations=10)),
    ],
)
def test_a_run_resumes_on_more_devices_than_players(play, training, tmp_path):
    game, options = (
        dfp.games.InterBank([0, 2]),
        dict(training=dfp.Training(evaluation_paths=100, **training), **play),
    )
    solve(game, 3, out=tmp_path, max_stages=1, **options)
    spread = solve(game, 3, out=tmp_path, max_stages=2, strategy=mirrored(3), **options)
    assert difference(spread, solve(game, 3, max_stages=2, **options)) < 1e-3


def test_players_who_do_not_fit_at_once_train_in_shards(solved, monkeypatch):
    monkeypatch.setattr(sizes.Sizes, "cache_bytes", 1)
    assert sizes.Sizes.of(solved._plan).shards(4) == 4
    assert difference(dfp.solve(solved.game, 6, training=DIRECT, progress=False), solved) < 1e-4
