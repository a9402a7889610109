"""A profile of all players' networks, and its simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, join
from dfp.grid import Grid
from dfp.layers import Rcost, Tcost
from dfp.model import Reaction
from dfp.networks import FeedForward, Network, network_for
from dfp.plan import Plan

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Paths:
    """Simulated play.

    Attributes:
        states: ``[P, steps + 1, N, d]``.
        controls: ``[P, steps, N, k]``.
        costs: ``[P, N]``.
    """

    states: Array
    controls: Array
    costs: Array
    _grid: Grid = field(repr=False)

    def to_frame(self) -> "pd.DataFrame":
        """A tidy table with a row per path, step and player. The last step has no control."""
        import pandas as pd

        game = self._grid.game
        path, step, player = np.indices(self.states.shape[:3]).reshape(3, -1)
        columns = {"path": path, "step": step, "time": self._grid.times[step], "player": player}
        if game.names:
            columns["name"] = np.array(game.names)[player]
        controls = np.pad(self.controls, [(0, 0), (0, 1), (0, 0), (0, 0)], constant_values=np.nan)
        for label, values in (("state", self.states), ("control", controls)):
            size = values.shape[-1]
            for j in range(size):
                columns[label if size == 1 else f"{label}_{j}"] = values[..., j].ravel()
        return pd.DataFrame(columns)


def roll_out(grid: Grid, noise: Array, react: Reaction, start: Array | None = None) -> Paths:
    """Run the Euler scheme with everyone playing ``react``, from ``start`` or else from x0."""
    game = grid.game
    euler = Rcost(game, grid.dt)
    start = game.x0 if start is None else start
    state = tf.broadcast_to(tf.constant(start, tf.float32), [len(noise), *game.x0.shape])
    states, controls, cost = [state], [], 0.0
    for step in range(grid.steps):
        controls.append(react(step, state))
        state, running = euler(state, controls[-1], noise[:, step], time=step * grid.dt)
        states.append(state)
        cost += running
    cost += Tcost(game)(state)
    return Paths(np.stack(states, 1), np.stack(controls, 1), np.array(cost), grid)


def open_loop_play(
    plan: Plan, raw: Callable[[Array], Tensor], players: Array, noise: Array, chunk: int
) -> Array:
    """The controls ``[P, steps, n, k]`` of ``players``, from their stacked network ``raw``."""
    play = np.empty((len(noise), plan.grid.steps, len(players), plan.game.control_dim), np.float32)
    for start in range(0, len(noise), chunk):
        play[start : start + chunk] = np.transpose(raw(noise[start : start + chunk]), (3, 1, 0, 2))
    if plan.game.bounds is not None:
        np.clip(play, *(side[players] for side in plan.grid.limits), out=play)
    return play


def feedback_play(network: Network, weights: Tensors, step: Tensor, states: Tensor) -> Tensor:
    """The controls ``[P, C, N, k]`` of C stacked closed-loop profiles at states ``[P, N, d]``."""
    assert isinstance(network, FeedForward)
    grid = network.plan.grid
    raw = network.at(weights, step, tf.reshape(states, [1, -1, grid.game.x0.size]))
    shape = [-1, raw.shape[0] // grid.game.players, *grid.play_shape[1:]]
    return clip(grid, tf.reshape(tf.transpose(raw, [1, 0, 2]), shape))


def clip(grid: Grid, controls: Tensor) -> Tensor:
    """Controls ``[..., N, k]``, within the game's bounds."""
    if grid.game.bounds is None:
        return controls
    return tf.minimum(tf.maximum(controls, grid.limits[0]), grid.limits[1])


class Profile:
    """Every player's policy, in inference mode."""

    def __init__(self, plan: Plan, weights: Arrays) -> None:
        self.plan, self.network = plan, network_for(plan)
        self.weights = tf.nest.map_structure(tf.convert_to_tensor, weights)

    def react(self, step: Tensor, states: Tensor) -> Tensor:
        """Closed-loop controls ``[P, N, k]`` at a step."""
        return feedback_play(self.network, self.weights, step, states)[:, 0]

    def controls(self, noise: Array) -> Array:
        """The controls ``[P, steps, N, k]`` along each path."""
        if self.plan.closed:
            return self.simulate(noise).controls

        def raw(part: Array) -> Tensor:
            return self.network.stacked(self.weights, tf.constant(part))[0]

        plan = self.plan
        chunk = max(128, plan.grid.chunk // (max(plan.widths) if "out" in self.weights else 1))
        return open_loop_play(plan, raw, np.arange(plan.game.players), noise, chunk)

    def simulate(self, noise: Array) -> Paths:
        """Play the profile on the given increments."""
        grid = self.plan.grid
        if len(noise) > grid.chunk:
            starts = range(0, len(noise), grid.chunk)
            parts = [vars(self.simulate(noise[s : s + grid.chunk])) for s in starts]
            fields = [{n: part[n] for n in ("states", "controls", "costs")} for part in parts]
            return Paths(**join(fields), _grid=grid)
        if self.plan.closed:
            return roll_out(grid, noise, self.react)
        controls = self.controls(noise)
        return roll_out(grid, noise, lambda step, _: controls[:, step])
