"""Tries the user's functions before any training, and names the one that is wrong."""

import inspect
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.information.beliefs import stage_shares
from dfp.information.information import Information
from dfp.policies.diagnosis import functions
from dfp.problem.game import Game
from dfp.problem.options import Play


def probe(information: Information, rules: Play) -> None:
    """Raise a ValueError or TypeError if the game or the beliefs cannot be trained on."""
    if keras.backend.backend() != "tensorflow":
        raise ValueError(checks.complaint("KERAS_BACKEND", "'tensorflow'", keras.backend.backend()))
    game, grid, initial = information.grid.game, information.grid, information.initial
    sizes = (game.players, game.state_dim, game.control_dim, game.noise_dim, grid.steps)
    # A number of paths unlike every other size, so that no wrong axis fits by chance.
    paths = next(count for count in (7, 11, 13, 17, 19, 23) if count not in sizes)
    x = np.broadcast_to(game.x0, (paths, *game.x0.shape)).astype(np.float32)
    for stage in (1, 2, 3):
        stage_shares(rules, stage)
    if callable(initial):
        check_signature("initial", initial, information.arguments)
    if callable(initial) and information.reactive:
        shapes = {"[P, N, k]": (paths, *grid.play_shape[1:])}
        _try("initial", lambda t, x, a: initial(t, x), x, x, shapes)
        a = np.clip(initial(tf.constant(0.0), tf.constant(x)), *grid.limits).astype(np.float32)
    else:
        still = np.zeros((paths, grid.steps, grid.step_noises), np.float32)
        a = np.array(information.initial_play(still)[:, 0])
    reads = {}
    for name, function in functions(game).items():
        arguments = ("x",) if name == "terminal_cost" else ("t", "x", "a")
        check_signature(name, getattr(game, name), arguments)
        reads[name] = _try(name, function, x, a, _shapes(game, name, paths))
    steered = any("a" in read for name, read in reads.items() if not name.endswith("cost"))
    watched = "x" in reads["running_cost"] + reads["terminal_cost"]
    if "a" not in reads["running_cost"] and not (steered and watched):
        raise ValueError(
            "No cost has a gradient with respect to the controls: `running_cost` must depend on "
            "`a`, or else `drift` or `diffusion` on `a` and `running_cost` or `terminal_cost` on "
            "`x`. Look for stop_gradient, rounding, comparisons or casts to integers."
        )


def check_signature(name: str, function: Any, arguments: tuple[str, ...]) -> None:
    """Require that ``function`` can be called with the named positional arguments."""
    expected = f"a function of ({', '.join(arguments)})"
    if not callable(function):
        raise TypeError(checks.complaint(name, expected, function))
    try:
        signature = inspect.signature(function)
        signature.bind(*arguments)
    except ValueError:  # a builtin, with no signature to inspect
        return
    except TypeError:
        raise TypeError(f"`{name}` must be {expected}. Received one of {signature}") from None


def _shapes(game: Game, name: str, paths: int) -> dict[str, tuple[int, ...]]:
    players, d, m = game.players, game.state_dim, game.noise_dim
    if name.endswith("cost"):
        return {"[P, N]": (paths, players), "[P, N, 1]": (paths, players, 1)}
    state: dict[str, tuple[int, ...]] = {"[P, N, d]": (paths, players, d)}
    if name == "drift":
        return state
    return {"[P, N, d, m]": (paths, players, d, m), **(state if m in (1, d) else {})}


def _try(name: str, function: Callable[..., Tensor], x: Array, a: Array, shapes: dict) -> str:
    """Trace a function as training will, run it, and return which of "x" and "a" it reads."""
    reads: list[str] = []

    def traced(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch([x, a])
            value = tf.cast(function(t, x, a), tf.float32)
        gradients = tape.gradient(value, [x, a])
        reads.extend(n for n, gradient in zip("xa", gradients, strict=True) if gradient is not None)
        return value

    try:
        point = [tf.constant(value, tf.float32) for value in (0.0, x, a)]
        graph = tf.function(traced, autograph=False).get_concrete_function(*point)
        value = graph(*point).numpy()
        others = (np.arange(len(x)) > 0)[:, None, None].astype(np.float32)
        moved = graph(point[0], *(v + (tf.abs(v) + 1) * others / 8 for v in point[1:])).numpy()
    except Exception as error:
        raise _failure(name, error) from error
    if value.shape not in shapes.values():
        wanted = " or ".join(f"{legend} = {list(shape)}" for legend, shape in shapes.items())
        raise ValueError(
            f"`{name}` must return shape {wanted}, given x {list(x.shape)} and a {list(a.shape)}. "
            f"Received shape: {list(value.shape)}"
        )
    if not np.isfinite(value).all():
        player = int(np.argwhere(~np.isfinite(value))[0][1])
        raise ValueError(
            f"`{name}` must be finite at x0 and the initial belief. Received: "
            f"{value[0, player].tolist()} for player {player}. If the controls must stay away "
            "from zero, give `bounds` or Play(initial=...)."
        )
    if not np.allclose(moved[0], value[0], rtol=1e-4, atol=1e-6 * np.abs(value[0]).max()):
        raise ValueError(
            f"`{name}` must treat each path on its own, but its value on one path changed with "
            "the others. Axis 0 runs over paths: reduce over players with axis=1."
        )
    return "".join(reads)


def _failure(name: str, error: Exception) -> Exception:
    text = " ".join(str(error).split())[:400]
    if "numpy" in text.lower() or "symbolic" in text.lower():
        return TypeError(
            f"`{name}` must use keras.ops on its arguments, which are tensors: no NumPy or math "
            f"functions, and ops.where in place of `if`. It raised {type(error).__name__}: {text}"
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(
        f"`{name}` failed on x [P, N, d] and a [P, N, k] with {type(error).__name__}: {text}"
    )
