"""The parts of a sweep, on problems small enough to solve by hand."""

import numpy as np
import pytest
from keras import ops

import dfp
from dfp.core.cost_layers import Rcost, Tcost
from dfp.core.domain import Domain
from dfp.core.transition import model_of
from dfp.induction import projection
from dfp.induction.expectation import Nodes
from dfp.induction.sample import Sampler
from dfp.induction.separate import SeparateCostates
from dfp.induction.shared import Pool, SharedControls, SharedCostates
from dfp.induction.stage_game import StageGame
from dfp.policies.fit import OPTIONAL, Fit, shapes
from dfp.problem.grid import Grid
from dfp.verify.deviations import quadrature
from tests.cases.crowds import like_banks
from tests.cases.finite import advertising, banks
from tests.cases.oracles import nonlinear_game, own_game
from tests.cases.small import unequal

RNG = np.random.default_rng


def random_fit(inputs, units, outputs, seed=0):
    sizes = shapes(inputs, units, outputs, always=True)
    parts = {name: RNG([seed, i]).normal(size=s) for i, (name, s) in enumerate(sizes.items())}
    parts |= {name: np.full(sizes[name], value) for name, value in OPTIONAL.items()}
    return Fit(**parts | {"log_in": np.zeros(inputs), "log_out": np.zeros(outputs)})


def differences(function, x, step=1e-3):
    """``[P, D, ...]``."""
    moves = step * np.eye(x.shape[1])
    return np.stack([(function(x + e) - function(x - e)) / (2 * step) for e in moves], 1)


@pytest.mark.parametrize("game", [banks(2).game, unequal(), nonlinear_game("quartic")])
def test_the_model_takes_the_step_of_the_layers(game):
    model, shapes = model_of(Grid(game, 4)), (game.x0.shape, game.control_shape, game.noise_shape)
    x, a, w = (RNG(i).normal(size=(5, *shape)).astype("f") for i, shape in enumerate(shapes))
    following, cost = Rcost(game, model.grid.dt)(x, a, w, time=model.times[3])
    x, a, w = (v.reshape(5, -1).astype(float) for v in (x, a, w))
    mean, costs, varying = model.split(model.step.value(model.times[3], np.c_[x, a]))
    found = mean + model.shock(model.entries(varying), w)
    np.testing.assert_allclose(found, np.reshape(following, (5, -1)), atol=1e-5)
    np.testing.assert_allclose(model.beta**3 * costs, cost, rtol=1e-4, atol=1e-6)
    final = Tcost(game)(x.reshape(5, *game.x0.shape))
    np.testing.assert_allclose(model.beta**4 * model.terminal.value(0.0, x), final, rtol=1e-4)
    assert model.precision < 1e-15


@pytest.mark.parametrize(
    ("game", "noises", "controlled"),
    [
        (own_game(), (1, 2, 3), False),
        (own_game(diffusion=0.0), (), False),
        (banks(2).game, (0, 1, 2), False),
        (nonlinear_game("quartic"), (1, 2), True),
    ],
)
def test_the_noises_that_act_are_found(game, noises, controlled):
    model = model_of(Grid(game, 3))
    assert (tuple(model.noises), model.controlled) == (noises, controlled)
    assert quadrature.Rule.within(model, 2).complete == (controlled or not noises)


def test_the_complete_rule_is_exact_for_cubics_and_unbiased_beyond():
    noise, weights = quadrature.Rule(Grid(own_game(), 1), (1, 3), pairs=2).draw(RNG(0), 100_000)
    u, v = noise[..., 1], noise[..., 3]
    assert not noise[..., [0, 2]].any()
    cubic = (weights * (2 + u + 3 * u**2 - u * v + v**2 + u * v**2)).sum(0)
    assert np.quantile(np.abs(cubic - 6), 0.99) < 1e-5
    assert (weights * np.cos(u + v)).sum(0).mean() == pytest.approx(np.exp(-1), rel=0.03)


@pytest.mark.parametrize("logs", [False, True])
def test_the_closed_form_of_the_expectation_agrees_with_nodes(logs):
    model, fit = model_of(Grid(banks(2).game, 4)), random_fit(2, 0 if logs else 5, 2)
    fit = Fit(**vars(fit) | {"log_out": np.array([-1.0 * logs, 0])})
    costates, nodes = SeparateCostates(model, (fit,)), Nodes.of(model, model.noises, RNG(0), 8)
    mean, entries = RNG(1).normal(size=(6, 2)), RNG(2).uniform(0, 0.7, (6, 4))
    exact = nodes.average(model, costates(nodes.states(model, mean, entries)))
    for found, expected in zip(costates.expect(mean, entries, nodes, False), exact, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6)


def test_a_crowds_fits_have_the_slopes_of_their_values():
    model, pool = (
        model_of(Grid(like_banks(4).game, 2, True)),
        Pool(np.ones((6, 1)), RNG(0).normal(size=6)),
    )
    x, seeds = RNG(1).normal(size=(3, 4)), np.tile(np.eye(4), (3, 1, 1))
    controls = SharedControls(model, pool, random_fit(8, 3, 1))
    np.testing.assert_allclose(controls.pull_back(x, seeds), differences(controls, x).mT, atol=5e-3)
    costates = SharedCostates(model, pool, (random_fit(8, 3, 1, 1), random_fit(9, 3, 1, 2)))
    expected = differences(costates, x)[:, :, 0].mT
    np.testing.assert_allclose(costates.pull_back(x, 0, seeds), expected, atol=5e-3)


def test_a_sample_keeps_ties_and_spreads_in_every_other_direction():
    def points(game):
        model = model_of(Grid(game, 3))
        a = np.full(model.controls, 0.3)
        sampler = Sampler(model, Domain.of(model, a), lambda k, x: a + 0 * x, a, 512, RNG(0))
        return sampler.draw(2, probed=False).points

    shares = points(advertising().game)
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-8)
    assert shares.std(0).min() > 0.01
    assert np.linalg.eigvalsh(np.corrcoef(points(own_game(diffusion=0.0)).T))[0] > 0.3


def test_edges_are_poles_and_the_ends_of_roots_but_not_removable_points():
    game = dfp.JointGame(
        x0=[1.0, -2.0, 3.0, 4.0],
        horizon=1.0,
        control_dims=[2],
        drift=lambda t, x, a: 0 * x,
        running_cost=[
            lambda t, x, a: ops.sqrt(-x[:, 1]) + ops.sin(x[:, 2]) / x[:, 2] - ops.log(a[:, 1])
        ],
        terminal_cost=[lambda x: 1 / x[:, 0]],
    )
    domain = Domain.of(model_of(Grid(game, 1)), np.ones(2))
    assert (domain.signs.tolist(), domain.controls.tolist()) == ([1, -1, 0, 0], [0, 1])


def one_step(cost, guess, count=1, bounds=None, edge=0):
    """The answers to a game without a future, at states from 0.5 to 50."""
    game = own_game(x0=np.ones(count), diffusion=0.0, running_cost=cost, bounds=bounds)
    model, x = model_of(Grid(game, 1)), np.linspace(0.5, 50, 32)[:, None].repeat(count, 1)
    later = SeparateCostates(model, (Fit.constant(count, np.zeros(count)),) * count)
    given = later, Nodes.of(model, model.noises, RNG(0)), np.full(count, edge), np.ones(count)
    with np.errstate(all="ignore"):
        a = np.full(x.shape, guess, float)
        return x, StageGame(model, 0, x, np.arange(count), *given).solve(a, a, a, 0.0, 1e-9)


@pytest.mark.parametrize("guess", [1e-6, 5.0])
def test_newton_climbs_a_logarithm_and_is_pulled_back_into_its_domain(guess):
    price, answer = one_step(lambda t, x, a: x * a - ops.log(a), guess, edge=1)
    assert answer.solved.all()
    np.testing.assert_allclose(answer.raw, 1 / price, rtol=1e-7)


def test_newton_finds_where_best_responses_that_overshoot_meet():
    answer = one_step(lambda t, x, a: a * (ops.sum(a, 1, keepdims=True) - 1), 0, count=6)[1]
    np.testing.assert_allclose(answer.raw, 1 / 7, rtol=1e-9)


def test_newton_leaves_a_maximum_and_carries_on_past_a_bound():
    np.testing.assert_allclose(one_step(lambda t, x, a: (a**2 - 1) ** 2, 0)[1].raw, 1, rtol=1e-7)
    answer = one_step(lambda t, x, a: (a - 1.2) ** 2, 0, bounds=(None, 1))[1]
    assert (answer.play == 1).all() and answer.raw == pytest.approx(1.2, rel=1e-3)


def test_newton_solves_neither_an_edge_nor_a_fall():
    for cost in (lambda t, x, a: (a - 3) ** 2 + 0 * ops.sqrt(1 - a), lambda t, x, a: -(a**2) - a):
        assert not one_step(cost, 0)[1].solved.any()


def fitted(function, x, goal, edges=0, probed=False):
    centres = x[:16, None] + 0.05 * np.stack([np.eye(x.shape[1]), -np.eye(x.shape[1])])[:, None]
    probes = (centres, function(centres)) if probed else None
    data = projection.Data(x, function(x), np.ones(len(x)), edges + 0 * x[0], np.ones(1), 0, probes)
    return projection.fit(data, goal, [], RNG(0))


def test_the_fits_grow_only_as_far_as_the_function_needs():
    x, goal = RNG(0).normal(size=(512, 2)), projection.Goal(1e-3, 40)
    line = fitted(lambda x: 1 + x[..., :1], x, goal)
    power = fitted(lambda x: -(x[..., :1] ** -1.5) * x[..., 1:], np.exp(x), goal, edges=1)
    assert line.fit.neurons == power.fit.neurons == 0 and max(line.misfit, power.misfit) < 1e-10
    assert power.fit(np.array([[1e4, 3.0]])) == pytest.approx(-3e-6)
    wave = fitted(lambda x: np.sin(x[..., :1] + x[..., 1:] / 2), x, goal)
    assert wave.misfit <= 1e-3 and wave.fit.neurons < 40 and wave.line > 0.3


def test_units_read_only_the_directions_in_which_the_target_bends():
    x, direction = RNG(0).normal(size=(2, 512, 10)), RNG(1).normal(size=(10, 1)) / 3

    def function(x):
        return np.tanh(x @ direction) + x[..., :1]

    fit = fitted(function, x[0], projection.Goal(1e-3, 40), probed=True).fit
    assert np.linalg.matrix_rank(fit.kernel, 1e-8) == 1
    assert np.std(fit(x[1]) - function(x[1])) < 3e-3


def test_the_fixed_units_span_the_quadratics():
    x, goal = RNG(0).normal(size=(512, 3)), projection.Goal(1e-6, 40, quadratic=True)
    found = fitted(lambda x: x[..., :1] * x[..., 1:2] + x[..., 2:] ** 2, x, goal)
    assert found.fit.neurons == 6 and found.misfit < 0.005 and found.line > 0.9
