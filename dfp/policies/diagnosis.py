"""Finds which of the user's functions produced a NaN, and for which player."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.errors import DivergenceError
from dfp.policies.simulation import Reaction, roll_out, user_states
from dfp.problem.game import Game, describe_player
from dfp.problem.grid import Grid


def functions(game: Game) -> dict[str, Callable[[Tensor, Tensor, Tensor], Tensor]]:
    """The game's functions by name, each taking ``(t, x, a)``, without constant volatilities."""
    names = ("drift", "diffusion", "common_diffusion", "running_cost")
    found = {name: getattr(game, name) for name in names if callable(getattr(game, name))}
    return found | {"terminal_cost": lambda t, x, a: game.terminal_cost(x)}


def diagnose(
    grid: Grid, when: str, player: int, noise: Array, react: Reaction, start: Array | None = None
) -> DivergenceError:
    """The error for a non-finite cost or gradient of ``player``, found by replaying her paths."""
    paths = roll_out(grid, noise, react, start)
    for differentiate in (False, True):
        for name, time, bad in _faults(grid, paths.states, paths.controls, differentiate):
            culprit = player if bad[player] else int(np.argmax(bad))
            what = f"the gradient of `{name}`" if differentiate else f"`{name}`"
            return DivergenceError(
                f"{when}: {what} gave a NaN or an infinity for "
                f"{describe_player(grid.game, culprit)} at t = {time:g}. Check its domain (log, "
                "sqrt, division) and that the cost is bounded below; `bounds` or more steps "
                "may help."
            )
    return DivergenceError(
        f"{when}: the cost of {describe_player(grid.game, player)} blew up, though `drift`, "
        "`diffusion`, `running_cost` and `terminal_cost` were finite at each step. Check that it "
        "is bounded below; `bounds` or more steps may help."
    )


def _faults(grid: Grid, states: Array, controls: Array, differentiate: bool) -> Iterator[Any]:
    """Yields the function, the time and the affected players of each fault, earliest first."""
    for step, time in enumerate(grid.times):
        x = user_states(grid, states[:, step])
        a = tf.constant(controls[:, min(step, grid.steps - 1)])
        for name, function in functions(grid.game).items():
            if (name == "terminal_cost") != (step == grid.steps):
                continue
            with tf.GradientTape() as tape:
                tape.watch([x, a])
                values = [tf.cast(function(tf.constant(time, tf.float32), x, a), tf.float32)]
            if differentiate:
                values = tape.gradient(values[0], [x, a], unconnected_gradients="zero")
            for value in values:
                flat = np.reshape(tf.convert_to_tensor(value), (len(x), grid.game.players, -1))
                if (bad := ~np.isfinite(flat).all((0, 2))).any():
                    yield name, time, bad
