"""The recipe of docs/method.md for a new method: one class, and one entry in the registry."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dfp
from tests.cases.oracles import own_game
from tests.helpers import ROOT, known_limit, solve

GAME = dfp.games.Cournot(2)


@pytest.fixture
def gradient_play():
    """The manual's own example, which registers it."""
    page = (ROOT / "docs" / "method.md").read_text("utf-8")
    namespace = {}
    exec(page.partition("## Adding a method")[2].split("```")[1].removeprefix("python"), namespace)
    return namespace["GradientPlay"]


def play(**options):
    return solve(GAME, 4, training=dfp.Training(method="gradient"), **options)


def error(solution):
    return np.abs(solution.simulate(paths=1).controls * 3 - 1).max()


def test_it_gets_stages_a_status_a_limit_a_folder_and_a_resume(gradient_play, tmp_path):
    early = play(out=tmp_path, max_stages=8)
    assert (early.status, early.method) == ("max_stages", "gradient")
    assert early.history.stage.tolist() == np.repeat(np.arange(1, 9), 2).tolist()
    assert 0.005 < error(early) < known_limit(early) < 5 * error(early)

    resumed = play(out=tmp_path)
    whole = play()
    assert resumed.status == "converged" and error(resumed) < known_limit(resumed) < 0.002
    pd.testing.assert_frame_equal(resumed.history[:16], early.history)
    np.testing.assert_array_equal(resumed.history.cost, whole.history.cost)

    loaded = dfp.load(tmp_path)
    assert (loaded.method, loaded.error_limit) == ("gradient", whole.error_limit)
    np.testing.assert_allclose(loaded.costs, -1 / 9, rtol=1e-3)
    assert (loaded.nash_gap().upper < 1e-5).all()


def test_a_solver_that_settles_on_a_wrong_answer_is_not_believed(gradient_play, monkeypatch):
    def stand_still(self, state, stage):
        return replace(state, residual=0.0, settled=True)

    monkeypatch.setattr(gradient_play, "step", stand_still)
    solution = play(initial=0.35)
    assert solution.status == "stalled" and "poor" in solution.reason


def test_it_is_refused_what_it_does_not_support_and_auto_passes_it_over(gradient_play):
    with pytest.raises(ValueError, match="method='gradient' cannot be combined with noise"):
        solve(own_game(), 2, training=dfp.Training(method="gradient"))
    assert solve(GAME, 2).method == "newton"


def test_an_unknown_name_is_refused_with_the_registered_ones():
    with pytest.raises(ValueError, match="'auto', 'direct', .*, 'deep'. Received"):
        dfp.Training(method="gradient")
