"""Finds which of the user's functions produced a NaN, and for which player."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.core.rollout import Reaction, simulate, user_controls, user_states
from dfp.errors import DivergenceError
from dfp.problem.base import BaseGame, describe_entry, describe_player
from dfp.problem.functions import functions, is_terminal
from dfp.problem.grid import Grid


def diagnose(
    grid: Grid, when: str, player: int, noise: Array, react: Reaction, start: Array | None = None
) -> DivergenceError:
    """The error for a non-finite cost or gradient of ``player``, found by replaying her paths."""
    paths = simulate(grid, noise, react, start)
    if fault := _first_fault(grid, paths.states, paths.controls, player):
        return DivergenceError(
            f"{when}: {fault}, on a path that was played. Keep play inside its domain (log, sqrt, "
            "division) with `bounds` or Play(initial=...), or clip the state inside the function."
        )
    return DivergenceError(
        f"{when}: the cost of {describe_player(grid.game, player)} overflowed, though the game's "
        "functions were finite at each step."
    )


def _first_fault(grid: Grid, states: Array, controls: Array, player: int) -> str | None:
    """Values are tried before gradients, and ``player`` is named if she is among those hit."""
    for differentiate in (False, True):
        for name, time, bad in _faults(grid, states, controls, differentiate):
            culprit = _culprit(grid.game, name, bad, player, differentiate)
            what = f"the gradient of `{name}`" if differentiate else f"`{name}`"
            return f"{what} gave a NaN or an infinity{culprit} at t = {time:g}"
    return None


def _culprit(game: BaseGame, name: str, bad: Array, player: int, differentiate: bool) -> str:
    if differentiate and not game.owned:
        return ""
    index = player if player < len(bad) and bad[player] else int(np.argmax(bad))
    return f" for {describe_entry(game, name, index)}"


def _faults(grid: Grid, states: Array, controls: Array, differentiate: bool) -> Iterator[Any]:
    """Yields the function, the time and the affected entries of each fault."""
    for index, time in enumerate(grid.clock):
        x = user_states(grid, states[index])
        a = user_controls(grid, controls[min(index, len(controls) - 1)])
        for name, function in functions(grid.game).items():
            if name == "bounds" or is_terminal(name) != (index == grid.steps):
                continue
            with tf.GradientTape() as tape:
                tape.watch([x, a])
                values = [function(tf.constant(time, tf.float32), x, a)]
            if differentiate:
                values = tape.gradient(values[0], [x, a], unconnected_gradients="zero")
            for value in values:
                flat = np.reshape(tf.convert_to_tensor(value), (*value.shape[:2], -1))
                if (bad := ~np.isfinite(flat).all((0, 2))).any():
                    yield name, time, bad
