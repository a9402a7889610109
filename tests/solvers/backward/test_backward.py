"""The backward method with the rest of the package."""

import numpy as np
import pytest
import tensorflow as tf
from keras import ops

import dfp
from dfp.plan import Plan
from tests.cases import feedback_games, finite
from tests.cases.many import Epidemic
from tests.cases.oracles import (
    brownian,
    error_of,
    harmonic,
    nonlinear_game,
    own_game,
    plays_on_paper,
    tug_of_war,
    worst_error,
)
from tests.helpers import known_limit, solve

slow = pytest.mark.slow
BACKWARD = dfp.Training(method="backward", evaluation_paths=100)
CLOSED = dict(information="closed-loop")


@pytest.fixture(scope="module")
def tug():
    return solve(tug_of_war(), 4, training=BACKWARD, **CLOSED)


def test_the_two_loops_differ_and_both_are_found(tug):
    other = solve(tug.game, 4, training=BACKWARD)
    assert (tug.status, tug.method, other.status) == ("converged", "backward", "converged")
    assert error_of(tug, **CLOSED) < 1e-6 and error_of(other) < 1e-6 < 0.2 < error_of(tug)
    far = np.array([9.0, -7.0])
    gain = tug.game.gains(4, "closed-loop")[2]
    np.testing.assert_allclose(tug.control(0.5, far)[:, 0], gain @ far, rtol=1e-5)
    with pytest.raises(ValueError, match="closed-loop"):
        other.control(0.5, far)


@pytest.mark.parametrize(
    ("game", "play", "training", "method"),
    [
        (own_game(), {}, {}, "backward"),
        (own_game(diffusion=0.0), {}, {}, "newton"),
        (own_game(diffusion=lambda t, x, a: 0 * x), {}, {}, "newton"),
        (own_game(diffusion=lambda t, x, a: a), {}, {}, "backward"),
        (own_game(diffusion=0.0), CLOSED, {}, "backward"),
        (own_game(diffusion=0.0), dict(belief="average"), {}, "backward"),
        (own_game(diffusion=0.0, x0=np.arange(9), symmetric=True), {}, {}, "backward"),
        (own_game(diffusion=0.0), {}, dict(engine="keras"), "direct"),
        (own_game(), {}, dict(network="gru"), "direct"),
    ],
)
def test_auto_follows_the_manuals_table(game, play, training, method):
    assert Plan.checked(game, 2, dfp.Play(**play), dfp.Training(**training), 0).method == method


def test_a_best_response_that_is_unbounded_is_never_sought(tmp_path):
    made = finite.zero_sum(4)
    solution = solve(made.game, 4, out=tmp_path, **CLOSED)
    assert (solution.status, solution.method) == ("converged", "backward")
    assert made.error(solution, "closed-loop") < 1e-5
    assert dfp.load(tmp_path, made.game).method == "backward"


KINDS = ("CartPendulum", "Patent", "Capacity", "Sharing", "Commons", "Lake", "FishWar")
HARD_COMMONS = feedback_games.Commons(excess=2.0, sigma=0.2, bequests=(200.0, 500.0, 900.0))


@pytest.mark.parametrize(
    "case",
    [
        *(
            pytest.param(
                getattr(feedback_games, kind)(),
                id=kind,
                marks=[slow] * (kind != "Commons"),
            )
            for kind in KINDS
        ),
        pytest.param(HARD_COMMONS, id="very risk-averse commons", marks=slow),
    ],
)
def test_games_from_the_field_need_no_first_guess(case):
    solution = solve(case.game(), case.steps, **CLOSED)
    print(f"error {case.error(solution):.4%}, limit {solution.error_limit:.4%}")
    assert solution.status == "converged" and case.error(solution) < case.limit


def test_a_policy_in_logarithms_is_a_keras_model_too(tmp_path):
    import keras

    game, noise = feedback_games.Sharing(steps=2).game(), np.full((3, 2, 2), 0.5, "float32")
    solution = solve(game, 2, **CLOSED)
    assert all(solution._saved.weights[name].any() for name in ("log_in", "log_out", "out"))
    solution.model(1).save(tmp_path / "player.keras")
    model = keras.models.load_model(tmp_path / "player.keras", custom_objects={"game": game})
    paths = solution.simulate(noise)
    outputs = model({"x0": paths.states[:, 0], "noise": noise})
    np.testing.assert_allclose(outputs["controls"][..., 0], paths.controls[..., 1], rtol=1e-5)
    np.testing.assert_allclose(outputs["cost"], paths.costs[:, 1], rtol=1e-5)


def test_a_solved_game_has_no_closed_loop_gap(tug):
    assert (tug.nash_gap().upper < 1e-5 * tug.costs).all()


@slow
def test_a_solved_nonlinear_game_has_a_small_closed_loop_gap():
    solution = solve(nonlinear_game("waves"), 5, **CLOSED)
    assert (solution.nash_gap().upper < 2e-3 * np.abs(solution.costs)).all()


@pytest.mark.parametrize(
    ("order", "information"), [("alternating", "open-loop"), ("simultaneous", "closed-loop")]
)
def test_sweeps_follow_the_stated_rule_across_a_resume(order, information, tmp_path):
    options = dict(belief=harmonic, order=order, information=information, initial=0.1)
    for stages in (2, 4):
        solution = solve(
            dfp.games.Cournot(3), 1, out=tmp_path, training=BACKWARD, max_stages=stages, **options
        )
    controls = solution.simulate(paths=1).controls.ravel()
    np.testing.assert_allclose(controls, plays_on_paper(harmonic, order, 4), atol=1e-6)
    assert error_of(solution) < known_limit(solution)


def test_strongly_coupled_players_need_no_damping():
    solution = solve(dfp.games.Cournot(6), 1, training=BACKWARD, damping=False)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.simulate(paths=1).controls, 1 / 7, rtol=1e-6)


@pytest.mark.slow
def test_a_run_resumed_on_two_devices_is_an_unbroken_one(tmp_path):
    game, strategy = nonlinear_game("quartic"), tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    whole = solve(game, 2, training=BACKWARD, **CLOSED)
    stages = whole.history.stage.max()
    early = solve(game, 2, training=BACKWARD, out=tmp_path, max_stages=stages - 1, **CLOSED)
    assert "out" in early._saved.weights
    resumed = solve(game, 2, training=BACKWARD, out=tmp_path, strategy=strategy, **CLOSED)
    np.testing.assert_allclose(resumed.history.cost, whole.history.cost, rtol=1e-7)
    noise = brownian(game, 2)
    assert worst_error(resumed.simulate(noise).controls, whole.simulate(noise).controls) < 1e-5


@pytest.mark.parametrize(
    ("option", "text"),
    [
        (dict(method="fast"), "one of 'auto'"),
        (dict(method="backward", engine="keras"), "engine='keras'"),
        (dict(method="backward", network="gru"), "network='gru'"),
        (dict(method="backward", preset="paper"), "preset='paper'"),
        (dict(method="newton", preset="paper"), "preset='paper'"),
    ],
)
def test_options_of_the_direct_method_are_refused(option, text):
    with pytest.raises(ValueError, match=f"`method` must be .*{text}"):
        dfp.Training(**option)


@slow
def test_play_that_overflows_on_every_sampled_path_is_named():
    class Loud(Epidemic):
        """Its noise takes shares below zero, from where they run away."""

        def diffusion(self, x):
            return 100 * super().diffusion(x)

    with pytest.raises(dfp.DivergenceError, match="Play had run away"):
        solve(Loud(regions=2).game(), 40, information="closed-loop", max_stages=1)


@slow
def test_an_unbounded_cost_is_named_and_bounds_cure_it():
    falling = dict(running_cost=lambda t, x, a: -(a**2) - a, terminal_cost=lambda x: 0 * x)
    with pytest.raises(dfp.DivergenceError, match="player . falls without limit.*`bounds`"):
        solve(own_game(**falling), 1, training=BACKWARD)
    solution = solve(own_game(bounds=(-1, 2), **falling), 2, training=BACKWARD)
    assert solution.status == "converged"
    np.testing.assert_allclose(solution.simulate(paths=9).controls, 2, atol=1e-4)


def test_only_the_direct_method_needs_a_whole_batch_of_paths():
    game, few = tug_of_war(), dict(paths=48, evaluation_paths=100)
    assert error_of(solve(game, 2, training=dfp.Training(**few))) < 1e-6
    with pytest.raises(ValueError, match="`paths` must be at least 512"):
        solve(game, 2, training=dfp.Training(method="direct", **few))
    with pytest.raises(ValueError, match="`paths` must be at least 512"):
        dfp.nash_gap(game, lambda noise: 0 * noise[:, :, 1:], 2, training=dfp.Training(**few))


def test_the_limit_covers_what_too_few_units_miss():
    made = finite.followers(0.8, 2)
    game = own_game(
        x0=[1.0, 2.0],
        drift=made.game.drift,
        running_cost=lambda t, x, a: (a - 0.8 * finite.other(a) - ops.sin(x) / 5) ** 2 + 1,
        terminal_cost=None,
    )
    solution = solve(game, 2, training=dfp.Training(widths=(2,), evaluation_paths=100))
    paths = solution.simulate()
    wanted = np.sin(paths.states[:, :-1])
    error = worst_error(paths.controls, (wanted + 0.8 * wanted[:, :, ::-1]) / 1.8)
    assert 0.005 < error < known_limit(solution)
    assert solution.residuals.max() == pytest.approx(error, rel=0.3)


def saver(**changes):
    """With no use for a bequest, nothing in her functions shows that wealth must stay positive."""
    arguments = dict(
        x0=[1.0],
        horizon=2.0,
        control_dims=[1],
        drift=lambda t, k, c: -c,
        diffusion=lambda t, k, c: 0.1 * k[:, :, None],
        running_cost=lambda t, k, c: (c - k / 2) ** 2,
        domain=(0, None),
    )
    return dfp.JointGame(**arguments | changes)


@slow
def test_a_domain_holds_the_samples_but_is_no_constraint():
    solution = solve(saver(), 4, **CLOSED)
    assert solution.status == "converged"
    assert solution.control(0, [0.3]) == pytest.approx(0.15, rel=1e-4)
    for changes, play in ((dict(diffusion=0.0), {}), ({}, CLOSED)):
        greedy = solve(saver(running_cost=lambda t, k, c: (c - 1) ** 2, **changes), 2, **play)
        assert greedy.status != "converged" and "edge of the game's domain" in greedy.reason


@pytest.mark.parametrize(
    ("domain", "text"),
    [
        (0, "a pair"),
        ((2, None), "contains `x0`"),
        ((1, 1), "low < high"),
        (([0, 0], 9), "broadcast"),
    ],
)
def test_a_bad_domain_is_named(domain, text):
    with pytest.raises(ValueError, match=f"`domain` must .*{text}"):
        saver(domain=domain)


@slow
def test_noisy_agents_who_meet_head_on_swerve():
    crossing = finite.Crossing(sigma=0.02)
    solution = solve(crossing.game, crossing.steps)
    assert solution.status == "converged" and solution.costs == pytest.approx(2.721, rel=0.01)
