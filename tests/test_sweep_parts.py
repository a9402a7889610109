"""The parts of a sweep, on problems small enough to solve by hand."""

import numpy as np
import pytest
from cases import advertising, banks
from oracles import nonlinear_game, own_game

from dfp.learning.backward import fits
from dfp.learning.backward.approach import Approach
from dfp.learning.backward.cloud import Cloud
from dfp.learning.backward.newton import OneStepGame
from dfp.learning.backward.schedule import LINEAR, QUADRATIC, TOP, TRAINED, Schedule
from dfp.learning.backward.trunks import first_trunks
from dfp.learning.quadrature import Noises, Rule, inspect_noise
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile
from dfp.problem.grid import Grid


def constant_profile(game, steps=3, level=0.3):
    policy = Feedback(Grid(game, steps), (32, 32))
    shape = (game.players, steps, 1)
    weights = {"bias": np.full(shape, level), "linear": np.zeros((*shape, game.x0.size))}
    return Profile(policy, {name: value.astype("float32") for name, value in weights.items()})


def one_step(gradient, count=1, low=-np.inf, high=np.inf):
    """``gradient(own, seen)`` is each player's, on arrays ``[P, n, 1]``."""

    def gradients(own):
        return gradient(own, own), gradient(own, own).swapaxes(0, 1)

    return OneStepGame(
        gradients, gradient, np.full((count, 1), low), np.full((count, 1), high), count > 1
    )


def test_the_complete_rule_is_exact_for_cubics_and_unbiased_beyond():
    rule = Rule.within(Grid(own_game(), 1), Noises((1, 3), controlled=False), 5)
    noise, weights = rule.draw(np.random.default_rng(0), 100_000)
    u, v = noise[..., 1], noise[..., 3]
    assert not noise[..., [0, 2]].any()
    cubic = (weights * (2 + u + 3 * u**2 - u * v + v**2 + u * v**2)).sum(0)
    assert np.quantile(np.abs(cubic - 6), 0.99) < 1e-5
    assert (weights * np.cos(u + v)).sum(0).mean() == pytest.approx(np.exp(-1), rel=0.03)


@pytest.mark.parametrize(
    ("game", "noises"),
    [
        (own_game(), Noises((1, 2, 3), False)),
        (own_game(diffusion=0.0), Noises((), False)),
        (banks(2).game, Noises((0, 1, 2), False)),
        (nonlinear_game("quartic"), Noises((1, 2), True)),
    ],
)
def test_the_noises_that_act_are_found(game, noises):
    profile = constant_profile(game)
    played = profile.simulate(profile.grid.noise(np.random.default_rng(0), 8))
    assert inspect_noise(profile.grid, played) == noises
    assert Rule.within(profile.grid, noises, 2).complete == (noises.controlled or not noises.active)


def test_a_cloud_keeps_ties_and_spreads_in_every_other_direction():
    rng, unit = np.random.default_rng(0), np.ones((3, 1), "float32")

    def points(game):
        profile = constant_profile(game)
        cloud = Cloud(profile, profile.grid.noise(rng, 256), unit[: game.players], 1, rng)
        return cloud.points(2, rng, 512)

    shares = points(advertising().game)
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-4)
    assert shares.std(0).min() > 0.01
    assert np.linalg.eigvalsh(np.corrcoef(points(own_game(diffusion=0.0)).T))[0] > 0.5


def test_newton_climbs_a_logarithm_and_is_pulled_back_into_its_domain():
    price = np.linspace(0.5, 50, 64, dtype="float32")[:, None, None]
    game = one_step(lambda a, _: np.where(a > 0, price[: len(a)] - 1 / a, np.nan))
    for guess in (1e-3, 5.0):
        answer = game.solve(np.full((64, 1, 1), guess, "float32"), 1e-5)
        assert answer.rested.mean() > 0.9
        np.testing.assert_allclose(answer.raw[answer.rested], 1 / price[answer.rested], rtol=1e-3)


def test_newton_finds_where_best_responses_that_overshoot_meet():
    game = one_step(lambda a, seen: 2 * a + seen.sum(1, keepdims=True) - seen - 1, count=6)
    np.testing.assert_allclose(
        game.solve(np.zeros((96, 6, 1), "float32"), 1e-5).raw, 1 / 7, rtol=1e-4
    )


def test_newton_leaves_a_maximum_and_carries_on_past_a_bound():
    start = np.zeros((8, 1, 1), "float32")
    np.testing.assert_allclose(
        np.abs(one_step(lambda a, _: a**3 - a).solve(start, 1e-5).raw), 1, rtol=1e-3
    )
    np.testing.assert_allclose(
        one_step(lambda a, _: a - 1.2, high=1).solve(start, 1e-5).raw, 1.2, rtol=1e-3
    )


def test_newton_tells_an_edge_from_a_fall():
    start = np.zeros((8, 1, 1), "float32")
    edge = one_step(lambda a, _: np.where(a < 1, a - 3, np.nan)).solve(start, 1e-5)
    fall = one_step(lambda a, _: -a - 1).solve(start, 1e-5)
    assert edge.blocked.all() and not edge.falling.any() and not edge.rested.any()
    assert fall.falling.all() and not fall.blocked.any()


def test_the_fixed_trunk_spans_the_quadratics():
    policy = constant_profile(own_game()).policy
    x = np.random.default_rng(0).normal(size=(1024, 3)).astype("float32")
    units = fits.hidden_units(policy, first_trunks(policy, 0, quadratic=True), x)
    targets, weights = (
        np.tile((x[:, 0] * x[:, 1] + x[:, 2] ** 2)[:, None], (3, 1, 1)),
        np.ones((3, 1024)),
    )
    assert fits.least_squares(x, units, targets, weights)[1].max() < 1e-4
    assert fits.least_squares(x, None, targets, weights)[1].min() > 2


def levels(misfits, move):
    schedule, seen = Schedule(), []
    while not schedule.exhausted:
        seen.append(schedule.level)
        schedule.note_fit(misfits[min(schedule.level, len(misfits) - 1)])
        schedule.update(1e-3, move(len(seen)), arrived=True, drifting=False)
    return seen


def test_the_fits_grow_only_as_far_as_the_game_needs():
    assert levels([1e-7], lambda n: 1e4 ** (1 - n)) == [LINEAR, LINEAR]
    assert levels([1e-4, 1e-6], lambda n: 0.01 ** (n - 1)) == [LINEAR, LINEAR, QUADRATIC]
    assert levels([0.2, 0.01], lambda n: 0.2 / n) == [LINEAR, TRAINED, TRAINED + 1, TOP]


def test_reactions_come_in_by_degrees_after_a_detour():
    approach, weights = Approach(), []
    assert approach.fail(reactive=True) and approach.cautious
    while not approach.direct:
        approach.succeed(0.01, 1.0, reactive=True)
        weights.append(approach.reaction)
    assert weights == [0.25, 0.5, 0.75, 1.0]
    assert approach.fail(reactive=True) and approach.reaction == 0.875
