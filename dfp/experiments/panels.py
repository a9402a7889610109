"""The paper's nine figures of results, and the contraction of fictitious play."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dfp.arrays import Array
from dfp.experiments.examples import Example
from dfp.experiments.scores import Scores, errors_by_stage, stage_costs, theory_of
from dfp.games.interbank import InterBank
from dfp.plots.style import COLOURS, style
from dfp.problem.grid import Stream, generator
from dfp.solution import Solution

EXACT = {"color": "black", "label": "closed form"}
LEARNED = "deep fictitious play"


def _sheet(panels: int, title: str, columns: int = 3) -> tuple[Figure, list[Axes]]:
    rows = -(-panels // columns)
    figure = Figure(figsize=(11, (2.7 if columns == 3 else 3.9) * rows + 0.8), layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(panels)]


def _legend(figure: Figure, *extra: dict[str, Any]) -> Figure:
    """One legend below the panels, clear of the data."""
    entries = {line["label"]: Line2D([], [], **line) for line in extra}
    for axes in figure.axes:
        entries |= {
            text: handle for handle, text in zip(*axes.get_legend_handles_labels(), strict=True)
        }
    figure.legend(
        entries.values(),
        entries,
        loc="outside lower center",
        ncols=min(4, len(entries)),
        frameon=False,
    )
    return figure


def _by_stage(axes: Axes, ylabel: str, **options: Any) -> None:
    axes.set(xlabel="stage", ylabel=ylabel, **options)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))


class Results:
    """The figures of one example. The closed form is run on the same grid and noise."""

    def __init__(self, example: Example, solution: Solution, scores: Scores) -> None:
        theory = theory_of(solution)
        grid = solution._plan.grid
        self.example = example
        self.scores = scores
        self.times = grid.times
        self.title = f"N = {len(example.x0)}, {solution._plan.training.preset} preset: "
        self.costs = stage_costs(solution)
        self.stages = np.arange(1, len(self.costs) + 1)
        self.references = {
            name: theory.costs(grid.steps, name) for name in ("continuous", "discrete")
        }
        noise = grid.user_noise(grid.noise(generator(0, Stream.SIMULATION, 2), 2))
        self.learned = solution.simulate(noise)
        self.states, self.controls, _ = theory.simulate(theory.gains(grid.steps, "grid"), noise)

    def figures(self) -> dict[str, Figure]:
        """The three figures, by name."""
        first = (
            {"costs": self.cost_panels()}
            if len(self.example.x0) == 5
            else {"costs-trajectories": self.pair()}
        )
        return first | {
            "trajectory-errors": self.trajectory_errors(),
            "controls": self.control_panels(),
        }

    def _errors(self, reference: str) -> Array:
        return 100 * np.abs(self.costs / self.references[reference] - 1)

    def cost_panels(self) -> Figure:
        """Each player's cost by stage, and the relative errors."""
        figure, (*panels, last) = _sheet(6, self.title + "costs by stage")
        for player, axes in enumerate(panels):
            axes.plot(self.stages, self.costs[:, player], **style(player))
            axes.axhline(self.references["continuous"][player], color="black", linestyle="-.")
            axes.axhline(self.references["discrete"][player], color="grey", linestyle=":")
            _by_stage(axes, "cost", title=f"player {player + 1}")
            last.plot(
                self.stages,
                self._errors("continuous")[:, player],
                label=f"player {player + 1}",
                **style(player),
            )
        _by_stage(last, "relative error (%)", title="against the closed form", ylim=(0, None))
        discrete = {"color": "grey", "linestyle": ":", "label": "exact equilibrium on the grid"}
        return _legend(
            figure, EXACT | {"linestyle": "-.", "label": "closed form, continuous time"}, discrete
        )

    def pair(self) -> Figure:
        """The largest relative error in cost by stage, and one path of the states."""
        figure, (left, right) = _sheet(2, self.title + "costs and trajectories", columns=2)
        left.plot(
            self.stages, self._errors("continuous").max(1), "k-o", label="against the closed form"
        )
        left.plot(
            self.stages,
            self._errors("discrete").max(1),
            "--s",
            color="grey",
            label="against the grid's equilibrium",
        )
        _by_stage(left, "largest relative error in cost (%)", yscale="log")
        return _legend(figure, *self._path(right))

    def _path(self, axes: Axes) -> list[dict[str, Any]]:
        stars: dict[str, Any] = {"color": "black", "marker": "*", "linestyle": "", "markersize": 4}
        players = np.array(self.example.traced) - 1
        ends = self.states[0, -1, players]
        # Number the lines at their ends, moving labels apart where the lines meet.
        spacing = np.ptp(self.states[0][:, players]) / (14 if len(self.example.x0) == 5 else 22)
        heights = np.sort(ends)
        for i in range(1, len(heights)):
            heights[i] = max(heights[i], heights[i - 1] + spacing)
        for index, (player, height) in enumerate(
            zip(players, heights[ends.argsort().argsort()], strict=True)
        ):
            axes.plot(self.times, self.states[0, :, player], color=COLOURS[index])
            axes.plot(
                self.times,
                self.learned.states[0, :, player, 0],
                markevery=len(self.times) // 16,
                **stars,
            )
            tie = {"arrowstyle": "-", "color": COLOURS[index], "linewidth": 0.6}
            axes.annotate(
                str(player + 1), (1, ends[index]), (1.06, height), va="center", arrowprops=tie
            )
        axes.set(
            xlabel="time", ylabel="state", xlim=(-0.03, 1.13), title="one path, numbered by player"
        )
        return [EXACT | {"color": COLOURS[0]}, stars | {"label": LEARNED}]

    def trajectory_errors(self) -> Figure:
        """The mean and deviation of the state's error; for five players, after one path."""
        players = self.example.panelled
        errors = self.scores.state_errors
        extra = len(self.example.x0) == 5
        figure, panels = _sheet(
            len(players) + extra, self.title + f"state errors on {errors.count:,} paths"
        )
        lines = self._path(panels.pop(0)) if extra else []
        every = slice(None, None, 2 if extra else 1)
        for player, axes in zip(players, panels, strict=True):
            mean = errors.value[:, player - 1]
            deviation = errors.deviation[:, player - 1]
            bars: dict[str, Any] = {
                "fmt": "none",
                "color": "#CC3311",
                "capsize": 2,
                "elinewidth": 1,
            }
            axes.errorbar(
                self.times[every],
                mean[every],
                deviation[every],
                label="± standard deviation",
                **bars,
            )
            axes.plot(self.times, mean, "^", color=COLOURS[0], markersize=4, label="mean")
            axes.set(xlabel="time", ylabel="learned − closed form", title=f"player {player}")
        return _legend(figure, *lines)

    def control_panels(self) -> Figure:
        """Two paths of the controls."""
        figure, panels = _sheet(
            len(self.example.panelled), self.title + "two paths of the controls"
        )
        for player, axes in zip(self.example.panelled, panels, strict=True):
            for path, colour in enumerate((COLOURS[5], COLOURS[4])):
                exact = self.controls[path, :, player - 1]
                learned = self.learned.controls[path, :, player - 1, 0]
                axes.plot(
                    self.times[:-1],
                    exact,
                    color=colour,
                    linewidth=3,
                    label=f"closed form, path {path + 1}",
                )
                line: dict[str, Any] = {
                    "color": "black",
                    "marker": "o^"[path],
                    "markersize": 3.5,
                    "markevery": 4,
                    "linewidth": 1,
                }
                axes.plot(
                    self.times[:-1],
                    learned,
                    linestyle="-.",
                    label=f"{LEARNED}, path {path + 1}",
                    **line,
                )
            axes.set(xlabel="time", ylabel="control", title=f"player {player}")
        return _legend(figure)


def contraction(examples: Sequence[Example], stages: int = 6) -> Figure:
    """The control error by stage, with exact best responses and with learned ones."""
    figure, panels = _sheet(
        len(examples), "Contraction of fictitious play towards the grid's equilibrium"
    )
    for example, axes in zip(examples, panels, strict=True):
        game = InterBank(example.x0)
        numbers = np.arange(1, stages + 1)
        exact = game.theory.fictitious_play(example.steps, stages)
        learned = errors_by_stage(game, example.steps, game.equilibrium, stages)
        axes.plot(numbers, exact, "--", label="exact best responses", **style(1))
        axes.plot(numbers, learned, label="learned best responses (fast preset)", **style(0))
        title = f"N = {game.players}, factor {game.theory.convergence_factor():.4f}"
        _by_stage(axes, "worst relative L2 control error", yscale="log", title=title)
    return _legend(figure)
