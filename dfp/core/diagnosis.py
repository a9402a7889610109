"""Finds which of the user's functions produced a NaN, and for which player."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array
from dfp.core.paths import Paths
from dfp.core.rollout import Reaction, simulate, user_controls, user_states
from dfp.errors import DivergenceError
from dfp.problem.base import BaseGame, describe_entry, describe_player
from dfp.problem.functions import descendants, functions, is_terminal
from dfp.problem.grid import Grid

# Operations that are finite only on part of the line, with the operand that must keep to it.
PARTIAL_OPERATIONS = {
    "logarithm": (("Log", "Log1p"), 0),
    "square root": (("Sqrt", "Rsqrt"), 0),
    "power": (("Pow",), 0),
    "division": (("RealDiv", "Div", "Reciprocal"), -1),
    "exponential": (("Exp", "Expm1", "Cosh", "Sinh"), 0),
}


def diagnose(
    grid: Grid, when: str, player: int, noise: Array, react: Reaction, start: Array | None = None
) -> DivergenceError:
    """The error for a non-finite cost or gradient of ``player``, found by replaying her paths."""
    paths = simulate(grid, noise, react, start)
    if fault := _first_fault(grid, paths.states, paths.controls, player):
        return DivergenceError(f"{when}: {fault}")
    return DivergenceError(
        f"{when}: the cost of {describe_player(grid.game, player)} overflowed, though the game's "
        "functions were finite at each step."
    )


def _first_fault(grid: Grid, states: Array, controls: Array, player: int) -> str | None:
    """Values are tried before gradients, and ``player`` is named if she is among those hit."""
    for differentiate in (False, True):
        for name, step, bad in _faults(grid, states, controls, differentiate):
            culprit = _culprit(grid.game, name, bad, player, differentiate)
            what = f"the gradient of `{name}`" if differentiate else f"`{name}`"
            return (
                f"{what} gave a NaN or an infinity{culprit} at t = {grid.clock[step]:g}, on a path "
                f"that was played. {_cure(grid, name, states[: step + 1])}"
            )
    return None


def _cure(grid: Grid, name: str, states: Array) -> str:
    """It names only what the function does to its arguments, and what the ``states`` have done."""
    cure = "`bounds` or Play(initial=...), or clip the state inside the function."
    graph = grid.graphs[name]
    varying = {op for argument in graph.inputs[1:3] for op in descendants(argument.op)}
    risks = dict.fromkeys(
        words
        for words, (kinds, operand) in PARTIAL_OPERATIONS.items()
        for op in varying
        if op.type in kinds and op.inputs[operand].op in varying and not _is_whole_power(op)
    )
    largest = np.abs(states[np.isfinite(states)]).max(initial=0)
    if largest > Paths.runaway**2 * (np.abs(states[:2]).max() or np.inf):
        return f"Play had run away, to {largest:.2g}. Hold it with more steps, {cure}"
    if risks:
        return f"Keep the argument of its {' or '.join(risks)} in range with {cure}"
    return f"Keep play where it is finite with {cure}"


def _is_whole_power(op: Any) -> bool:
    exponent = tf.get_static_value(op.inputs[1]) if op.type == "Pow" else None
    return exponent is not None and bool(np.all((exponent >= 0) & (exponent % 1 == 0)))


def _culprit(game: BaseGame, name: str, bad: Array, player: int, differentiate: bool) -> str:
    if differentiate and not game.owned:
        return ""
    index = player if player < len(bad) and bad[player] else int(np.argmax(bad))
    return f" for {describe_entry(game, name, index)}"


def _faults(grid: Grid, states: Array, controls: Array, differentiate: bool) -> Iterator[Any]:
    """Yields the function, the step and the affected entries of each fault."""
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
                    yield name, index, bad
