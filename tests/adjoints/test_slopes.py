"""The compiled adjoints, against differences of plainly simulated costs."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import stats

import dfp
from dfp.adjoints.curvature import Curvature, delegates_of
from dfp.adjoints.draws import StepNoise, scores
from dfp.adjoints.futures import FutureSlopes
from dfp.adjoints.seeded import pull_back_each
from dfp.adjoints.step import AdjointStep
from dfp.plan import Plan
from dfp.policies.deep import DeepNetworks
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid
from tests.cases.many import CLOSED, OPEN, Banks, random_networks

KEY = np.int32([3, 5])


@pytest.mark.parametrize("information", [OPEN, CLOSED])
def test_slopes_are_those_of_a_deviation_however_wrong_the_critic(information):
    """Two like banks and a third, whose controls scale their noise, with bounds and a discount."""
    game = Banks(3, steps=3, sizes=(2, 1)).game(
        diffusion=lambda t, x, a: 0.4 + 0.2 * a, bounds=(-0.6, 0.9), discount=0.3
    )
    task = Plan.checked(game, 3, dfp.Play(information=information), dfp.Training(), 0)
    networks = DeepNetworks(task.grid)
    adjoint = AdjointStep.of(task, networks)
    policy = Policy(networks, random_networks(networks, 1, seed=0))
    critics = random_networks(networks, adjoint.critic.outputs, seed=1)
    futures = FutureSlopes(Curvature(adjoint, jit=False))
    paths, model = 20_000, task.model
    starts = np.tile(task.grid.start, (paths, 1))
    given = policy.arrays, critics, np.int32([0, 1, 2]), futures.unanswered(), np.int32(0)
    found = futures.compiled("/CPU:0", *given, starts, KEY)

    noise = task.grid.noise(np.random.default_rng(0), paths)
    played = policy.in_double(noise)

    def costs(player, nudge):
        """She nudges her first control, and then follows her policy."""
        x, total = starts.astype(float), 0.0
        for step in range(3):
            a = policy.act(step, x)
            if information == OPEN:
                a = np.where(np.arange(3) == player, a, played.controls[step])
            x, cost = model.advance(
                step, x, a + nudge * np.eye(3)[player] * (step == 0), noise[:, step]
            )
            total = total + model.beta**step * cost
        return (total + model.beta**3 * model.terminal.value(0.0, x))[:, player]

    plain = np.transpose([(costs(i, 1e-2) - costs(i, -1e-2)) / 2e-2 for i in range(3)])
    for ours, theirs in ((found["slopes"][..., 0], plain), (found["costs"], played.costs)):
        error = np.hypot(np.std(ours, 0), theirs.std(0)) / paths**0.5
        assert (np.abs(np.mean(ours, 0) - theirs.mean(0)) < 4 * error).all()
        assert error.max() < 0.02 * np.abs(theirs.mean(0)).max()


@pytest.mark.parametrize("controlled", [False, True])
def test_nodes_average_a_cubic_in_each_noise_exactly(controlled):
    noise = StepNoise(Grid(Banks(2).game(), 4), controlled)
    nodes = np.array(noise.nodes(scores(KEY, 0, [50, 3])), float)
    means = np.tensordot(noise.weights, 1 + nodes + 3 * nodes**2 + nodes**3, 1)
    np.testing.assert_allclose(means, 1 + 3 / 4, atol=1e-4)
    with_common = np.tensordot(noise.weights, nodes[..., 0] * nodes[..., 1], 1)
    assert (np.abs(with_common).max() < 1e-4) == controlled


def test_shocks_are_drawn_by_their_own_laws():
    laws = [stats.gamma(2, loc=1), stats.poisson(1.5, loc=2)]
    game = dfp.DiscreteGame(
        x0=[0.0],
        periods=2,
        control_dims=[1],
        transition=lambda t, x, a, w: x + a + w[:, :1] + w[:, 1:],
        running_cost=lambda t, x, a: a**2,
        shocks=laws,
    )
    for draws in np.array(StepNoise(Grid(game, 2), False).nodes(scores(KEY, 0, [40_000, 2]))):
        assert stats.kstest(draws[:, 0], laws[0].cdf).statistic < 0.01
        shares = np.bincount(draws[:, 1].astype(int))[:7] / len(draws)
        np.testing.assert_allclose(shares, laws[1].pmf(np.arange(7)), atol=0.008)


def test_many_seeds_give_each_ones_gradient_even_through_an_infinity():
    def function(x, shift):
        return [tf.sin(x - tf.reduce_mean(x, 1, keepdims=True)) * x, tf.exp(-tf.abs(shift)) * x]

    x, seeds = (
        tf.random.stateless_normal([4, 3], KEY),
        tf.random.stateless_normal([2, 5, 4, 3], KEY),
    )
    shift = tf.fill([4, 3], np.inf)
    (found,) = tf.function(
        lambda: pull_back_each(function, [x], [shift], tf.unstack(seeds)), autograph=False
    )()
    for row in range(5):
        with tf.GradientTape() as tape:
            tape.watch(x)
            values = function(x, shift)
        expected = tape.gradient(values, x, tf.unstack(seeds[:, row]))
        np.testing.assert_allclose(found[row], expected, atol=1e-5)


def test_a_large_group_has_eight_delegates_and_a_major_player_her_own():
    delegates = delegates_of(Grid(Banks(81, sizes=(1, 80)).game(), 2))
    assert np.unique(delegates).tolist() == [0, *range(1, 81, 10)] and delegates[1:].min() == 1
