"""Names, tables, HTML and plots."""

import pickle

import matplotlib
import numpy as np
import pytest
from keras import ops
from matplotlib import pyplot as plt
from scipy import stats

import dfp
from dfp.problem.base import describe_entry
from tests.helpers import solve

HOSTILE = "<script>$a_$"


def savers(**changes):
    """Each has a target, which does not move, and a stock."""
    parts = dict(
        x0=[[1.0, 0.0], [2.0, 0.5]],
        horizon=1.0,
        drift=lambda t, x, a: ops.concatenate([0 * a, a], axis=2),
        diffusion=[[0, 0.3]],
        running_cost=lambda t, x, a: a**2 + (x[..., 1:] - x[..., :1]) ** 2,
        names=["north", HOSTILE],
        state_names=["target", "stock"],
        control_names=["saving"],
    )
    return dfp.Game(**parts | changes)


def shared(**changes):
    parts = dict(
        x0=[1.0],
        horizon=1.0,
        control_dims=[2, 1],
        drift=lambda t, x, a: ops.sum(a, axis=1, keepdims=True),
        running_cost=lambda t, x, a: ops.sum(a**2, axis=1) + x[:, 0] ** 2,
        state_names=["level"],
        control_names=["tax", "debt", "rate"],
    )
    return dfp.JointGame(**parts | changes)


@pytest.fixture(scope="module")
def saved():
    return solve(savers(), 3, information="closed-loop")


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def texts(legend):
    return [text.get_text() for text in legend.get_texts()]


def test_the_tables_have_the_names(saved):
    table = saved.to_frame()
    assert list(table.index) == ["north", HOSTILE] and table.index.name == "player"
    assert list(table) == ["cost", "cost_error", "residual"]
    np.testing.assert_array_equal(table.T, [saved.costs, saved.cost_errors, saved.residuals])
    paths = saved.simulate(paths=2)
    frame = paths.to_frame()
    assert list(frame)[-3:] == ["target", "stock", "saving"]
    np.testing.assert_array_equal(frame["stock"], paths.states[..., 1].ravel())


def test_the_gap_prints_the_names_and_keeps_the_numbers(saved):
    gap = saved.nash_gap()
    assert list(gap.index) == [0, 1] and "0 (north)" in repr(gap)
    assert "north" not in repr(gap.loc[[1]]) and "<script>" not in gap._repr_html_()


def test_names_are_no_part_of_a_runs_identity(saved, tmp_path):
    saved.save(tmp_path / "run")
    renamed = dfp.load(tmp_path / "run", savers(state_names=None, control_names=["thrift"]))
    assert list(renamed.simulate(paths=1).to_frame())[-3:] == ["state_0", "state_1", "thrift"]
    assert pickle.loads(pickle.dumps(saved.game)).state_names == ("target", "stock")


@pytest.mark.parametrize(
    ("argument", "value", "expected"),
    [
        ("state_names", ["stock"], "2 different names"),
        ("state_names", ["a", "a"], "2 different names"),
        ("state_names", "ab", "in a list"),
        ("state_names", {"a", "b"}, "in a list"),
        ("state_names", ["time", "stock"], "without 'time'"),
        ("control_names", ["stock"], "without 'stock'"),
        ("control_names", 3, "in a list"),
    ],
)
def test_bad_names_are_refused(argument, value, expected):
    with pytest.raises(ValueError, match=f"`{argument}` must be .*{expected}.*Received"):
        savers(**{argument: value})


def test_every_kind_of_game_has_names_and_shows_them_escaped(saved):
    names = dict(state_names=[HOSTILE], control_names=["push"])
    periods = dfp.DiscreteGame(
        x0=[1.0],
        periods=2,
        control_dims=[1],
        transition=lambda t, x, a, shock: x + a,
        running_cost=lambda t, x, a: a**2,
        **names,
    )
    continuum = dfp.MeanFieldGame(
        x0=stats.norm(),
        horizon=1.0,
        drift=lambda t, x, a, population: a,
        diffusion=1.0,
        running_cost=lambda t, x, a, population: a**2,
        **names,
    )
    joint = shared(state_names=[HOSTILE])
    for each in (saved, saved.game, joint, periods, continuum, continuum.finite(3)):
        assert "&lt;script&gt;" in each._repr_html_() and "<script>" not in each._repr_html_()
    assert "converged" in saved._repr_html_() and "2 periods" in periods._repr_html_()


def test_messages_name_a_coordinate():
    with pytest.raises((ValueError, dfp.DivergenceError), match=r"coordinate 0 \(level\)"):
        solve(shared(drift=lambda t, x, a: ops.log(-(x**2) - 1) + a[:, :1]), 2)
    assert describe_entry(shared(), "bounds", 4) == "control 1 (debt)"


def test_a_constant_gets_no_panel(saved):
    assert [axes.get_ylabel() for axes in saved.plot().axes[2:]] == ["stock", "saving"]


def test_each_named_control_of_a_shared_state_has_its_panel():
    figure = solve(shared(), 3).plot()
    assert [axes.get_ylabel() for axes in figure.axes[2:]] == ["level", "tax", "rate", "debt"]
    assert texts(figure.legends[0]) == ["player 0", "player 1"]


def test_a_failed_solve_is_drawn_above_its_promise():
    """Its costs have stopped changing, since a step in them is all that it misses."""
    game = dfp.JointGame(
        x0=[0.0],
        horizon=1.0,
        control_dims=[1],
        drift=lambda t, x, a: a,
        diffusion=0.2,
        running_cost=lambda t, x, a: (a - 0.1) ** 2,
        terminal_cost=lambda x: ops.where(x > 0.3, -1.0, 0.0),
    )
    solution = solve(game, 2)
    assert solution.status == "stalled"
    lines = {line.get_label(): line.get_ydata()[-1] for line in solution.plot().axes[1].lines}
    assert lines["change in cost"] < lines["its tolerance"]
    assert lines["no error limit known"] > lines["promise 2%"] == 0.02


def test_a_converged_solve_is_drawn_with_its_residual_and_limit(saved):
    drawn = [line.get_ydata()[-1] for line in saved.plot().axes[1].lines[2:]]
    assert drawn == pytest.approx([saved.residuals.max(), saved.error_limit, 0.02])


def test_no_legend_covers_a_panel(saved):
    policy = saved.plot_policy(coordinate=3)
    assert policy.axes[0].get_xlabel() == f"stock of {HOSTILE}"
    for figure in (policy, saved.plot(gap=True), saved.plot_paths()):
        figure.draw_without_rendering()
        legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
        assert legends
        for legend in legends:
            assert not legend.get_window_extent().count_overlaps([a.bbox for a in figure.axes])


@pytest.mark.parametrize(("backend", "left_open"), [("inline", False), ("QtAgg", True)])
def test_a_figure_that_is_a_cells_value_leaves_pyplot(saved, monkeypatch, backend, left_open):
    figure = saved.plot_paths()
    number = figure.number
    monkeypatch.setattr(matplotlib, "get_backend", lambda: backend)
    assert figure._repr_mimebundle_(include=None, exclude=None) is None
    assert plt.fignum_exists(number) == left_open
