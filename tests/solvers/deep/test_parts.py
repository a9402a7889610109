"""The deep method's optimiser, its place in "auto", and groups of like players."""

import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from keras import ops
from scipy import stats

import dfp
from dfp.plan import Plan
from dfp.problem.grid import Grid
from dfp.solvers.deep.soap import Soap
from dfp.task import Task
from dfp.verify.critic_limit import beyond_critics
from tests.cases.many import Banks, Managers
from tests.helpers import solve


def test_soap_is_adam_in_the_eigenvectors_of_the_gradients():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(n, n)))[0] for n in (4, 3))
    # Gradients whose sizes differ a thousandfold, along directions that are no axes.
    sizes = np.outer(np.geomspace(1, 1e-2, 4), np.geomspace(1, 0.1, 3))

    def spread(optimizer):
        moments, moves = optimizer.initial({"w": np.zeros((1, 4, 3), "f")}), []
        step = tf.function(optimizer.step, autograph=False)
        for count in range(1, 1001):
            gradient = np.float32(left @ (sizes * rng.normal(size=(1, 4, 3))) @ right.T)
            move, moments = step({"w": gradient}, moments, tf.constant(count, tf.float32))
            moments = optimizer.realigned(moments) if count % 100 == 0 else moments
            moves.append(left.T @ move["w"][0].numpy() @ right)
        deviations = np.std(moves[700:], 0)
        return deviations.max() / deviations.min()

    assert 3 * spread(Soap(widest=4)) < spread(Soap(widest=0))


@pytest.mark.parametrize(
    ("make", "play", "method"),
    [
        (Banks(11).game, {}, "deep"),
        (Banks(10).game, {}, "backward"),
        (Banks(9).game, {"information": "closed-loop"}, "deep"),
        (Banks(8).game, {"information": "closed-loop"}, "backward"),
        (Banks(11).game, {"order": "alternating"}, "backward"),
        (lambda: dfp.games.InterBank(np.arange(12.0), q=0.5), {}, "backward"),
        (Managers(typed=False, players=11).game, {}, "backward"),
        (Managers(typed=True, players=3).game, {}, "deep"),
    ],
)
def test_auto_follows_the_manuals_table(make, play, method):
    assert Plan.checked(make(), 2, dfp.Play(**play), dfp.Training(), 0).method == method


def test_labels_are_numbered_and_aligned():
    make = Banks(3).game
    assert make(symmetric=["small", "major", "small"]).groups == (0, 1, 0)
    labels = pd.Series({"c": 7, "a": 1, "b": 7})
    assert make(symmetric=labels, names=list("abc")).groups == (0, 1, 1)
    for labels, symmetric in (([5, 5, 5], True), (range(3), False)):
        assert (make(symmetric=labels).symmetric, make(symmetric=labels).groups) == (
            symmetric,
            None,
        )


@pytest.mark.parametrize("labels", [[0, 1], "abc", {0, 1, 2}, [0, np.nan, 0], [[0], [1], [0]], 1])
def test_bad_labels_are_refused(labels):
    with pytest.raises((TypeError, ValueError), match="`symmetric` must be a bool.*Received"):
        Banks(3).game(symmetric=labels)


def test_a_false_label_is_refused():
    game = Banks(4, sizes=(2, 2)).game(symmetric=[0, 0, 0, 1])
    with pytest.raises(ValueError, match="players with one label.*`drift` treats player"):
        solve(game, 2)


@pytest.mark.parametrize(
    ("shock", "effect", "refused"),
    [
        (stats.poisson(2), lambda w: w, False),
        (stats.poisson(0.04), lambda w: w, False),
        (stats.poisson(2), lambda w: w + ops.where(w > 8, 500.0, 0.0), True),
        (stats.bernoulli(5e-4), lambda w: w, True),
    ],
    ids=["count", "seldom", "disaster in the tail", "rare"],
)
def test_only_a_rare_jump_is_beyond_the_critics(shock, effect, refused):
    game = dfp.DiscreteGame(
        x0=[1.0],
        periods=3,
        control_dims=[1],
        shocks=[shock],
        transition=lambda t, x, a, w: x + a * effect(w),
        running_cost=lambda t, x, a: a**2 + x**2,
    )
    task = Task(Grid.checked(game, None, None), dfp.Play(), dfp.Training(), 0)
    assert bool(beyond_critics(task)) == refused
