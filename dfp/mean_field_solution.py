"""The result of solving a `MeanFieldGame`."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import keras
import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.core.paths import Simulation
from dfp.devices.cluster import Cluster
from dfp.devices.machine import computing
from dfp.mean_field.plan import MeanFieldPlan
from dfp.mean_field.valuation import MeanFieldValuation
from dfp.memory import require_memory
from dfp.policies.agent_model import agent_model
from dfp.problem.grid import Stream, generator
from dfp.problem.mean_field import MeanFieldGame
from dfp.runs.checkpoint import Checkpoint
from dfp.solution import Solution
from dfp.verify.values.valuation import Valuation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Particles:
    """A population at one time: ``x`` ``[particles, d]``, and before the end ``a``."""

    x: Array
    a: Array | None


class MeanFieldSolution(Solution):
    """A `Solution` with one row, for the typical agent. States are one agent's, ``[P, d]``."""

    game: Any
    _plan: MeanFieldPlan
    _valuation: MeanFieldValuation

    # The paths and the agents of a simulation, unless the caller says otherwise.
    _paths = 100
    _agents = 100

    def __init__(self, plan: MeanFieldPlan, *rest: Any) -> None:
        super().__init__(plan, *rest)
        self.game = plan.game

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.game, self._saved), {"_gap": self._gap}

    def _states(self, name: str, value: Any, ranks: tuple[int, ...], legend: str) -> Array:
        """With a last axis of size d, which the caller may leave out if d is 1."""
        states = checks.array(name, value)
        size = self.game.state_dim
        if size == 1 and (states.ndim < 2 or states.shape[-1] != 1):
            states = states[..., None]
        if states.ndim not in ranks or states.shape[-1] != size or not states.size:
            raise ValueError(
                f"`{name}` must have shape {legend}, with d = {size}. Received shape: "
                f"{np.shape(value)}"
            )
        return states

    def _rows(self, x: Any) -> tuple[Array, bool]:
        """A caller's states as ``[P, d]``, and whether she gave a single one."""
        single = np.ndim(x) < 2 and np.size(x) == self.game.state_dim
        return self._states("x", np.reshape(x, (1, -1)) if single else x, (2,), "[P, d]"), single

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
        """Play the policy for some agents, who are too few to move the population.

        ``x0`` is ``[agents, d]``, and ``noise`` is ``[P, steps, agents + 1, m]``, with the common
        noise in column 0. What is not given is drawn by ``seed``, for 100 agents on 100 paths.
        """
        self._require_same_game()
        grid = self._valuation.playing_for(steps, noise).grid
        game = self.game
        rng = generator(checks.integer("seed", seed, 0), Stream.SIMULATION)
        starts = None if x0 is None else self._states("x0", x0, (2, 3), "[agents, d]")
        columns = None if starts is None else starts.shape[-2] + 1
        if noise is not None:
            if paths is not None:
                raise ValueError(checks.complaint("paths", "left out when `noise` is given", paths))
            shape = None, grid.steps, columns, game.noise_dim
            noise = checks.shaped("noise", noise, "[P, steps, agents + 1, m]", shape)
            paths, _, columns, _ = noise.shape
        usual = self._paths if starts is None or starts.ndim == 2 else len(starts)
        paths = checks.integer("paths", usual if paths is None else paths)
        agents = checks.integer("the agents in `noise`", columns - 1 if columns else self._agents)
        numbers = game.state_dim + game.control_dim + game.noise_dim
        require_memory(
            what=f"`paths`={paths:,} of {agents:,} agents",
            size=32 * paths * agents * grid.steps * numbers,
            limit=self._plan.training.memory_limit,
            cure="Simulate fewer at a time, each with its own `seed`",
        )
        if noise is None:
            noise = rng.normal(0, grid.dt**0.5, (paths, grid.steps, agents + 1, game.noise_dim))
        if starts is None:
            starts = game.law.draw(rng, paths * agents).reshape(paths, agents, -1)
        starts = checks.array("x0", starts, (paths, agents, game.state_dim))
        found = self._valuation.simulate(starts, noise.astype(float))
        states, controls, costs = (each.astype(np.float32) for each in found)
        return Simulation(states, controls, costs, grid)

    def _common(self, common: Any, step: int, paths: int) -> Array:
        """``[1 or paths, step, m]``: the increments so far."""
        size = self.game.noise_dim
        if not self.game.has_common_noise or (common is None and not step):
            return np.zeros((1, step, size))
        expected = f"the common noise's increments so far: [{step} or more, {size}]"
        expected += f", or {paths} such paths" * (paths > 1)
        found = checks.array("common", common, expected=expected)
        found = found[:, None] if found.ndim == 1 else found
        found = found[None] if found.ndim == 2 else found
        if found.ndim != 3 or len(found) not in (1, paths) or found[0, :step].shape != (step, size):
            raise ValueError(f"`common` must be {expected}. Received shape: {np.shape(common)}")
        return found[:, :step]

    @computing()
    def control(self, t: float, x: Any, *, common: Any = None) -> Array:
        """The controls ``[P, k]`` at states ``[P, d]``, or ``[k]`` at one.

        Under a common noise it needs that noise's increments before ``t``, as ``common``
        ``[steps, m]``, or ``[P, steps, m]`` for a path with each state.
        """
        step = self._step("control", t)
        states, single = self._rows(x)
        history = self._common(common, step, len(states))
        states = states.reshape(len(history), -1, states.shape[1])
        act = self._valuation.act
        if self._plan.by_networks:
            self._require_same_game()
            parts = self._valuation.at_step(step, history)
            controls = np.concatenate([act(step, states[rows], now["x"]) for rows, now in parts])
        else:
            controls = act(step, states, states)
        controls = controls.reshape(-1, self.game.control_dim).astype(np.float32)
        return controls[0] if single else controls

    @computing()
    def population(self, t: float, *, common: Any = None) -> Particles:
        """Fresh particles who play the policy, at ``t``, on one path of any ``common`` noise."""
        self._require_same_game()
        step = self._step("population", t, final=True)
        ((_, now),) = self._valuation.at_step(step, self._common(common, step, 1))
        x, a = (now[name][0].astype(np.float32) for name in "xa")
        return Particles(x, a if step < self.steps else None)

    @cached_property
    def _values(self) -> Valuation:
        from dfp.mean_field.gap import lone_agent

        self._require_certain("value")
        self._require_same_game()
        return lone_agent(self._valuation, self._cluster)

    def _require_certain(self, what: str) -> None:
        if self._plan.by_networks:
            raise ValueError(
                f"`{what}` needs a policy of the agent's own state, but this one reads the "
                "population too. Use `simulate`, or `control` with `common`."
            )

    def _cost_to_go(self, method: str, t: float, x: Any) -> Array:
        states, single = self._rows(x)
        found = super()._cost_to_go(method, t, states[:, None])
        return found[0] if single else found

    @computing()
    def model(self, i: int = 0) -> keras.Model:
        """An agent's functional model, in which she plays beside 512 particles that it holds.

        Its inputs are ``x0`` ``[P, 1, d]`` and ``noise`` ``[P, steps, 2, m]``, with the common
        noise first. Its outputs are ``cost`` ``[P]`` and ``controls`` ``[P, steps, k]``.
        """
        if checks.integer("i", i, 0):
            raise ValueError(checks.complaint("i", "0, since all agents share one policy", i))
        self._require_same_game()
        draws = self._plan.draws(3, count=self._plan.played_particles, paths=True)
        return agent_model(self.game, self._policy, draws.starts, draws.noise)

    @computing()
    def nash_gap(self, players: int | None = None) -> "pd.DataFrame":
        """The exploitability: bounds on an agent's mean gain by a deviation.

        With ``players``, it is what one of them gains in ``game.finite(players)`` if the others
        play this policy.
        """
        from dfp.deviation import mean_field_gap

        self._require_same_game()
        if players is not None:
            count = checks.integer("players", players, 2)
            return mean_field_gap(self._valuation, self._saved, count, self._cluster)
        if self._gap is None:
            self._gap = mean_field_gap(self._valuation, self._saved, None, self._cluster)
        return self._gap.copy()

    @computing()
    def plot(self, players: Any = None, *, gap: bool = False) -> "Figure":
        """Convergence, and the population's density over time in each coordinate that moves.

        Under a common noise that is on one path of it. With ``gap``, also the exploitability.
        """
        from dfp.plots.density import densities

        if players is not None:
            raise ValueError(checks.complaint("players", "left out in a mean-field game", players))
        self._require_same_game()
        grid = self._plan.grid
        rng = generator(0, Stream.SIMULATION)
        common = rng.normal(0, grid.dt**0.5, (1, grid.steps, self.game.noise_dim))
        ((_, course),) = self._valuation.courses(common)
        figure = densities(self._convergence, grid, course, self.nash_gap() if gap else None)
        where = ", on one path of the common noise" * self.game.has_common_noise
        figure.suptitle(self._convergence.title + where)
        return figure

    def _drawn(self) -> Simulation:
        return self._one_each(1000)

    def _one_each(self, paths: int) -> Simulation:
        starts = self.game.law.draw(generator(0, Stream.SIMULATION), paths)
        return self.simulate(x0=starts[:, None])

    def plot_policy(self, t: float = 0.0, coordinate: int = 0, players: Any = None) -> "Figure":
        self._require_certain("plot_policy")
        return super().plot_policy(t, coordinate, players)

    def plot_paths(self, coordinates: Any = (0, 1), paths: int = 20) -> "Figure":
        from dfp.plots import states

        return states.plane(self._one_each(checks.integer("paths", paths)), coordinates)


def stored_plan(settings: dict[str, Any], game: MeanFieldGame) -> MeanFieldPlan:
    """That of a run with those ``settings``."""
    play, training = MeanFieldPlan.stored_options(settings)
    planner = bool(settings["weights"])
    return MeanFieldPlan.of(
        game, settings["steps"], None, play, training, settings["seed"], planner
    )


@computing()
def _restored(game: MeanFieldGame, saved: Checkpoint) -> MeanFieldSolution:
    return MeanFieldSolution(stored_plan(saved.settings, game), saved, Cluster(), None)
