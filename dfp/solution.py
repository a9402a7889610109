"""The result of `solve`."""

import math
import os
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import keras
import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array, section
from dfp.core.paths import Simulation
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.memory import require_memory
from dfp.plan import Plan
from dfp.policies.fixed_path import MULTIPLIERS
from dfp.problem import display
from dfp.problem.base import BaseGame
from dfp.problem.functions import digests
from dfp.problem.grid import Grid, Stream, generator
from dfp.problem.options import Solved
from dfp.runs.checkpoint import Checkpoint
from dfp.runs.identity import game_differences, play_differences
from dfp.runs.storage import RunFolder
from dfp.verify.values.valuation import Valuation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from dfp.plots.convergence import Convergence


class Solution(Solved):
    """The last stage's policies, and how play ended. Get one from `solve` or `load`.

    Attributes:
        game: The game.
        steps: The number of Euler steps, or None under an infinite horizon.
        dt: Their length.
        status: ``"converged"``, ``"stalled"`` (costs stopped changing, yet the answer is not
            shown to be near an equilibrium) or ``"max_stages"``.
        method: ``"direct"``, ``"deep"``, ``"backward"`` or ``"newton"``, whichever gave the answer.
        reason: The status in a sentence, with what to try.
        costs: ``[N]``, on fresh paths.
        cost_errors: Their standard errors.
        residuals: ``[N]``, each player's estimated relative L2 distance from a best response,
            or under any method but the direct one from the equilibrium.
        error_limit: An upper confidence limit on every player's relative L2 distance from an
            equilibrium. It is infinite if none is known.
        multipliers: The prices of the game's ``"constraints"`` ``[steps, C]`` and of its
            ``"terminal_constraints"`` ``[C]``, under those keys. None if it has neither.
        history: A row per stage and player: ``stage``, ``player``, ``cost`` (of her best response
            to the belief, on the validation paths), its relative ``change``, and the stage's
            ``seconds``.
    """

    def __init__(
        self,
        plan: Plan,
        saved: Checkpoint,
        cluster: Cluster,
        digests: dict[str, bytes] | None,
        valuation: Valuation | None = None,
    ) -> None:
        """``digests`` are those of the game as it was solved, if that was in this process.

        ``valuation`` is that of the saved policy, if one has been made.
        """
        assert saved.result is not None
        self._result = saved.result
        self._cluster = cluster.here()
        self._plan = plan
        self._saved = saved
        self._valuation = valuation or plan.valuation(saved, cluster)
        self._policy = self._valuation.policy
        self.method: str = saved.method
        self._gap: pd.DataFrame | None = None
        self.game = plan.grid.game
        self.dt = plan.grid.dt
        self.steps: Any = plan.grid.horizon.stated_steps
        self.status: str = saved.result.status
        self.reason: str = saved.result.reason
        self.costs = np.array(saved.result.costs)
        self.cost_errors = np.array(saved.result.cost_errors)
        self.residuals = np.array(saved.result.residuals, float)
        self.error_limit: float = saved.result.error_limit or math.inf
        prices = section(MULTIPLIERS, saved.weights) if plan.grid.game.constrained else None
        self.multipliers = prices and {name: np.array(value) for name, value in prices.items()}
        self._digests = digests

    @cached_property
    def history(self) -> "pd.DataFrame":
        return self._saved.frame()

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.game, self._saved), {"_gap": self._gap}

    def _require_same_game(self) -> None:
        """Refuse a game that has changed since it was solved, as a closure does in a loop."""
        grid = replace(self._plan.grid)  # which traces the functions anew
        now = digests(grid.game, grid.graphs)
        if self._digests is None:
            changed = game_differences(self._saved.settings["game"], grid)
            changed = changed or play_differences(self._saved, self._policy, self._cluster)
        else:
            changed = [f"`{n}`" for n in now | self._digests if now.get(n) != self._digests.get(n)]
        if changed:
            raise ValueError(
                f"The game has changed since it was solved, in {'; '.join(changed)}. A function "
                "may close over a loop's variable, or over an array that was changed in place. "
                "Make each game inside a function of its own, or bind the value: lambda t, x, a, "
                "c=c: ... The solution's `costs` still hold, and `save` still works."
            )
        self._digests = now

    def __repr__(self) -> str:
        return f"{self._heading}\n{self.reason}\n{self._table('to_string')}"

    def _repr_html_(self) -> str:
        return display.card(self._heading, display.paragraph(self.reason) + self._table("to_html"))

    @property
    def _heading(self) -> str:
        grid = str(self._plan.grid.horizon) + ", cooperative" * bool(self._plan.cost_weights)
        return f"Solution: {self.status} ({self._plan.rules.information}, {grid})"

    def _table(self, writer: str) -> str:
        """The rows of `to_frame` for a reader, by that method of a DataFrame."""
        from dfp.plots.summary import shown

        columns = {"cost": self.costs, "std. error": self.cost_errors, "residual": self.residuals}
        formats = ["{:.6g}".format, "{:.2g}".format, "{:.2%}".format]
        table = shown(self._plan.grid.game, columns)
        return getattr(table, writer)(formatters=formats, max_rows=30)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each player, by name or number: ``cost``, ``cost_error`` and ``residual``."""
        import pandas as pd

        columns = {"cost": self.costs, "cost_error": self.cost_errors, "residual": self.residuals}
        return pd.DataFrame(columns, index=self._plan.grid.game.names).rename_axis("player")

    @computing()
    def simulate(
        self,
        noise: Any = None,
        *,
        paths: int | None = None,
        seed: int = 0,
        x0: Any = None,
        steps: int | None = None,
    ) -> Simulation:
        """Play the policies on the given noise, or on ``paths`` new paths (1,000 by default).

        ``noise`` is ``[P, steps, N + 1, m]`` Brownian increments of variance dt, with the
        common noise in column 0; for a `JointGame` it is ``[P, steps, M]``, and for a
        `DiscreteGame` the draws of its shocks. ``x0`` is one initial
        state, or one for each path. Without it, random ones are drawn by ``seed``.

        Under an infinite horizon play goes on for ``steps``, or for as long as the noise does, or
        else until what follows hardly matters to the first control. Its costs are of those steps.
        """
        self._require_same_game()
        steps = steps if steps is None else checks.integer("steps", steps)
        policy = self._valuation.playing_for(steps, noise)
        draw = self.game.random_start
        grid = policy.grid
        rng = generator(checks.integer("seed", seed, 0), Stream.SIMULATION)
        starts, single = (None, True) if x0 is None else grid.check_states("x0", x0)
        if noise is None:
            default = 1000 if starts is None or single else len(starts)
            paths = checks.integer("paths", default if paths is None else paths)
            self._require_memory(grid, paths)
            noise = grid.noise(rng, paths)
        elif paths is not None:
            raise ValueError(checks.complaint("paths", "left out when `noise` is given", paths))
        else:
            noise = grid.flat_noise(noise)
            self._require_memory(grid, len(noise))
            noise = grid.starting(noise, draw(rng, len(noise))) if draw else noise
        if starts is not None:
            self._plan.information.require_seen(starts, x0)
            if not single and len(starts) != len(noise):
                expected = f"one state, or one for each of the {len(noise)} paths"
                raise ValueError(f"`x0` must be {expected}. Received: {len(starts)} states")
            noise = grid.starting(noise, starts)
        with tf.device(self._cluster.local[0]):
            return Simulation._of(grid, policy.simulate(noise))

    def _require_memory(self, grid: Grid, paths: int) -> None:
        """A simulation holds its noise, and its play twice: in chunks, and as it is returned."""
        numbers = grid.step_noises + grid.drawn_size + 2 * (grid.state_size + len(grid.slots))
        require_memory(
            what=f"`paths`={paths:,} of `steps`={grid.steps:,}",
            size=4 * paths * grid.steps * numbers,
            limit=self._plan.training.memory_limit,
            cure="Simulate fewer at a time, each with its own `seed`",
        )

    @cached_property
    def _values(self) -> Valuation:
        """The valuation, which traces the game when it is first used."""
        self._require_same_game()
        return self._valuation

    @computing()
    def control(self, t: float, x: Any) -> Array:
        """Closed-loop controls at time ``t``, held constant over each step.

        States ``[P, N, d]`` give ``[P, N, k]``. One state, shaped like ``x0``, gives ``[N, k]``.
        For a `JointGame`, ``[P, D]`` gives ``[P, K]`` and ``[D]`` gives ``[K]``.
        """
        step = self._step("control", t)
        states, single = self._plan.grid.check_states("x", x, np.float64)
        controls = self._policy.act(step, states).astype(np.float32)
        controls = controls.reshape(-1, *self.game.control_shape)
        return controls[0] if single else controls

    @computing()
    def value(self, t: float, x: Any) -> Array:
        """Everyone's cost-to-go under the closed-loop policy, discounted to ``t``.

        States give ``[P, N]``, and one state ``[N]``. Like the policy, it holds where play goes.
        """
        return self._cost_to_go("value", t, x)

    @computing()
    def costate(self, t: float, x: Any) -> Array:
        """The gradient of `value` in the flattened state: ``[P, N, D]``, or ``[N, D]``."""
        return self._cost_to_go("costate", t, x)

    def _cost_to_go(self, method: str, t: float, x: Any) -> Array:
        step = self._step(method, t, final=True)
        states, single = self._plan.grid.check_states("x", x, np.float64)
        found = getattr(self._values, method)(step, states)
        return found[0] if single else found

    def _step(self, method: str, t: float, final: bool = False) -> int:
        """The step whose feedback holds at ``t``. The horizon may count as a ``final`` one."""
        self._plan.information.require_feedback(method)
        time = checks.number("t", t, 0, self.game.horizon) / self._plan.grid.dt
        return min(math.floor(time + 1e-4), self._plan.grid.policy_steps - (not final))

    @computing()
    def model(self, i: int) -> keras.Model:
        """Player i's functional model, built anew with her trained weights.

        Its inputs are ``x0`` ``[P, N, d]``, ``noise`` and ``belief`` ``[P, steps, N, k]``; its
        outputs are ``cost`` ``[P]`` and ``controls`` ``[P, steps, k]``, with a `JointGame`'s
        own shapes for one of those. Under an infinite horizon it takes any number of steps.
        """
        if checks.integer("i", i, 0) >= self.game.players:
            raise ValueError(checks.complaint("i", f"below {self.game.players}", i))
        self._require_same_game()
        return self._policy.model(int(i), reacting=self._plan.information.reactive)

    @computing()
    def nash_gap(self) -> "pd.DataFrame":
        """`dfp.nash_gap` of this solution. In closed loop the rivals react to a deviation."""
        from dfp.deviation import solution_gap

        if self._gap is None:
            self._require_same_game()
            self._gap = solution_gap(self._plan, self._saved, self._valuation, self._cluster)
            if self.game.names:
                self._gap.attrs["names"] = list(self.game.names)
        return self._gap.copy()

    def plot(self, players: Any = None, *, gap: bool = False) -> "Figure":
        """Convergence, and fan charts of the states and controls of ``players`` (up to five,
        evenly spread, or all of a crowd together). With ``gap``, also the Nash gap by player."""
        from dfp.plots import overview

        chosen = overview.choose_players(self.game, players, or_crowd=True)
        gaps = self.nash_gap() if gap else None
        return overview.overview(self._convergence, self._drawn(), chosen, gaps)

    @property
    def _convergence(self) -> "Convergence":
        from dfp.plots.convergence import Convergence

        return Convergence(
            status=self.status,
            history=self.history,
            tolerance=self._plan.rules.tolerance,
            residual=float(self.residuals.max()),
            limit=self.error_limit,
            promise=self._plan.rules._promise,
        )

    def _drawn(self) -> Simulation:
        """The paths behind a plot."""
        grid = self._valuation.playing_for(None, None).grid
        return self.simulate(paths=min(grid.thinned(1000), grid.chunk * (self.steps or 1)))

    @computing()
    def plot_policy(self, t: float = 0.0, coordinate: int = 0, players: Any = None) -> "Figure":
        """The closed-loop controls of ``players`` at ``t``, against one ``coordinate`` of the flat
        state. The others keep their means at that time."""
        from dfp.plots import overview, states

        step = self._step("plot_policy", t)
        chosen = overview.choose_players(self._plan.grid.game, players)
        line = states.Section.of(self._drawn(), step, coordinate)
        return states.policy(line, self._policy, chosen)

    @computing()
    def plot_value(self, t: float = 0.0, coordinate: int = 0, players: Any = None) -> "Figure":
        """The `value` of ``players`` and its slope, in the manner of `plot_policy`."""
        from dfp.plots import overview, states

        step = self._step("plot_value", t, final=True)
        chosen = overview.choose_players(self._plan.grid.game, players)
        line = states.Section.of(self._drawn(), step, coordinate)
        return states.value(line, self._values, chosen)

    def plot_paths(self, coordinates: Any = (0, 1), paths: int = 20) -> "Figure":
        """Some paths in the plane of two ``coordinates``: of each player's state if it has two or
        more, and otherwise of the flat state."""
        from dfp.plots import states

        return states.plane(self.simulate(paths=paths), coordinates)

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a run folder. ``folder`` must be new or empty."""
        RunFolder(folder).create(self._saved)


@computing()
def _restored(game: BaseGame, saved: Checkpoint) -> Solution:
    """A solution that was pickled or copied. Its game is checked when it is first played."""
    return Solution(Plan.stored(saved.settings, game), saved, Cluster(), None)
