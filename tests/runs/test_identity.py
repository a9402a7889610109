"""A run folder knows its game."""

import shutil

import numpy as np
import pytest
from keras import ops

import dfp
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid
from dfp.runs.fingerprint import Fingerprint
from tests.cases.oracles import gap, in_units, nonlinear_game, own_game
from tests.helpers import DATA, snapshot, solve

STEPS = 20
TERMS = ["pull", "push", "shake", "common", "effort", "miss", "cross", "level", "final", "wave"]


def game(scale=1.0, switch=0.4, who=slice(None), rounding=0.0, **changes):
    """Each term has a factor, which a change multiplies for the players ``who``."""
    c = {name: np.ones((3, 1), np.float32) for name in TERMS}
    for name, factor in changes.items():
        c[name][who] = factor
    worth = np.array([[1e4], [1.0], [1e-4]], np.float32)

    def running_cost(t, x, a):
        x, a = x * (1 + rounding), a * (1 - rounding)
        effort = c["effort"] * ops.where(t < switch - 1e-3, 1.0, 1.5) * a**2
        return worth * (
            effort + 1e4 * c["miss"] * gap(x) ** 2 + c["cross"] * a * x + 500 * c["level"]
        )

    plain = own_game(
        x0=[1.0, 1.02, 1.05],
        drift=lambda t, x, a: c["pull"] * gap(x * (1 + rounding)) + c["push"] * a,
        diffusion=lambda t, x, a: 0.05 * c["shake"] * x,
        common_diffusion=lambda t, x, a: 0.05 * c["common"] * ops.sqrt(x),
        running_cost=running_cost,
        terminal_cost=lambda x: worth * (c["final"] * x**2 + c["wave"] * ops.sin(x) / 10 + 1e4),
    )
    return in_units(plain, scale)


def fingerprint(made):
    return Fingerprint(Grid(made, STEPS))


@pytest.mark.parametrize("scale", [1e-4, 1e6])
@pytest.mark.slow
def test_any_term_of_any_player_is_noticed_and_rounding_is_not(scale):
    policy = Feedback(Grid(game(scale), STEPS), (32, 32))
    weights = {"bias": np.full((3, STEPS, 1), 0.1 * scale), "linear": np.zeros((3, STEPS, 1, 3))}
    profile = Policy(policy, {name: value.astype(np.float32) for name, value in weights.items()})
    record = fingerprint(game(scale)).record(profile.simulate, 0)
    assert fingerprint(game(scale, rounding=2e-6)).differences(record) == []
    for index, term in enumerate(TERMS):
        (found,) = fingerprint(game(scale, who=index % 3, **{term: 1.05})).differences(record)
        assert f"player {index % 3}" in found, term
    (found,) = fingerprint(game(scale, switch=0.45)).differences(record)
    assert found == "running_cost, for player 0 at t = 0.4"


def test_a_changed_game_does_not_get_the_old_answer(tmp_path):
    def large(price):
        return own_game(
            x0=[1e3, 5e3, 7e3, 3e3, 8e3],
            running_cost=lambda t, x, a: (price * a**2 + gap(x) ** 2) / 2,
        )

    first, before = solve(large(1), 3, out=tmp_path), snapshot(tmp_path)
    assert first.simulate(paths=1).controls[0, 0, 0, 0] == pytest.approx(1033.9, rel=2e-3)
    for use in (lambda g: solve(g, 3, out=tmp_path), lambda g: dfp.load(tmp_path, g)):
        with pytest.raises(dfp.RunFolderError, match="running_cost, for player 0 at t = 0"):
            use(large(10))
        np.testing.assert_array_equal(use(large(1 + 1e-6)).costs, first.costs)
    assert snapshot(tmp_path) == before


def test_a_built_in_games_parameters_are_compared(tmp_path):
    solve(dfp.games.InterBank([1e3, 5e3]), 2, out=tmp_path, max_stages=1)
    with pytest.raises(dfp.RunFolderError, match="parameter q|running_cost"):
        solve(dfp.games.InterBank([1e3, 5e3], q=0.1), 2, out=tmp_path)


def test_an_older_folder_is_checked_by_its_costs(tmp_path):
    """The change lies between the fixed points, which are all that such a folder has."""
    folder, changed = (
        shutil.copytree(DATA / "format-2" / "open-loop", tmp_path / "run"),
        nonlinear_game("quartic"),
    )
    cost = changed.running_cost
    changed.running_cost = lambda t, x, a: (
        cost(t, x, a) + ops.where(ops.abs(t - 0.66) < 0.1, 30.0, 0)
    )
    with pytest.raises(dfp.RunFolderError, match="cost for player 0: stored"):
        dfp.load(folder, changed)
    assert dfp.load(folder, nonlinear_game("quartic")).error_limit == np.inf
