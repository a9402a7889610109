"""A folder gives only the answer of the game and the start that it holds."""

import errno

import filelock
import numpy as np
import pytest
from scipy import stats

import dfp
from dfp.solvers.loop import StageLoop
from tests.cases.small import joint, plain
from tests.cases.traps import hedge, one_state, where
from tests.helpers import snapshot, solve


def below(chance, loss=50.0):
    return hedge(stats.uniform(), lambda u: where(u < chance, loss, 0, u))


def listed(chance):
    return hedge(stats.rv_discrete(values=([0, 1e6], [1 - chance, chance]))())


@pytest.mark.parametrize(
    ("first", "second", "text"),
    [
        (below(0.01), below(0.02), "where it jumps"),
        (below(0.01), below(0.01, loss=60.0), "the next state as"),
        (listed(0.01), listed(0.2), "shocks"),
    ],
)
def test_other_odds_are_another_game(first, second, text, tmp_path):
    solve(first, out=tmp_path)
    before = snapshot(tmp_path)
    for use in (lambda: solve(second, out=tmp_path), lambda: dfp.load(tmp_path, second)):
        with pytest.raises(dfp.RunFolderError, match=text):
            use()
    assert snapshot(tmp_path) == before and dfp.load(tmp_path, first).status == "converged"


def test_a_warm_start_from_another_equilibrium_is_refused(tmp_path):
    game = one_state(0.0, lambda t, x, a: 0.1 * a**2, lambda x: (x**2 - 1) ** 2)
    up, down = (solve(game, 2, initial=side) for side in (1.0, -1.0))
    stored = solve(game, 2, initial=up, out=tmp_path)
    with pytest.raises(dfp.RunFolderError, match="initial: it began from another solution"):
        solve(game, 2, initial=down, out=tmp_path)
    for initial in (up, stored, 0.0):
        assert solve(game, 2, initial=initial, out=tmp_path).costs == stored.costs


@pytest.mark.slow
def test_a_refinement_that_was_killed_in_the_first_fine_stage_resumes_warm(tmp_path, monkeypatch):
    game = plain(running_cost=lambda t, x, a: a**2 / 2 + a**4 / 4)
    options = dict(training=dfp.Training(evaluation_paths=16), progress=False)
    unbroken, play = dfp.refine(game, 1, **options), StageLoop.play

    def killed(loop):
        if loop.task.grid.steps == 2:
            raise KeyboardInterrupt
        play(loop)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(StageLoop, "play", killed)
        dfp.refine(game, 1, out=tmp_path, **options)
    resumed = dfp.refine(game, 1, out=tmp_path, **options)
    np.testing.assert_array_equal(resumed.fine.history.cost, unbroken.fine.history.cost)


def test_a_finished_run_is_read_from_a_folder_that_cannot_be_written(tmp_path, monkeypatch):
    stored = solve(joint(), 2, out=tmp_path)

    def denied(*_, **__):
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(filelock.FileLock, "acquire", denied)
    np.testing.assert_array_equal(solve(joint(), 2, out=tmp_path).costs, stored.costs)
    with pytest.raises(PermissionError):
        solve(joint(), 2, out=tmp_path / "new")


def test_litter_does_not_make_a_folder_foreign(tmp_path):
    for name in ("solved", "saved"):
        (tmp_path / name).mkdir()
        (tmp_path / name / ".DS_Store").write_text("kept")
    solve(joint(names=["=1+1", "b"]), 2, out=tmp_path / "solved").save(tmp_path / "saved")
    assert dfp.load(tmp_path / "saved", joint()).status == "converged"
    assert (tmp_path / "saved" / ".DS_Store").read_text() == "kept"
    assert "=" not in (tmp_path / "saved" / "history.csv").read_text()
