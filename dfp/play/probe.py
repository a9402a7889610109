"""Tries the user's functions before any training, and names the one that is wrong."""

import keras
import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.information.beliefs import stage_shares
from dfp.information.information import Information
from dfp.model.domain import constant_guesses
from dfp.play.symmetry import REACHES, require_symmetry
from dfp.policies.diagnosis import functions
from dfp.policies.simulation import Trajectories, replay
from dfp.problem.base import BaseGame, Coefficient, Shapes, describe_entry
from dfp.problem.options import Play
from dfp.problem.promotion import call


def probe(information: Information, rules: Play, guessing: bool = False) -> None:
    """Raise a ValueError or TypeError if the game or the beliefs cannot be trained on.

    A solver that is ``guessing`` finds a start of its own if the initial belief will not do.
    """
    if keras.backend.backend() != "tensorflow":
        raise ValueError(checks.complaint("KERAS_BACKEND", "'tensorflow'", keras.backend.backend()))
    game, grid, initial = information.grid.game, information.grid, information.initial
    sizes = (*game.x0.shape, *game.control_shape, *game.noise_shape, game.players, grid.steps)
    # A number of paths unlike every other size, so that no wrong axis fits by chance.
    paths = next(count for count in (7, 11, 13, 17, 19, 23, 29, 31) if count not in sizes)
    still = grid.noise(np.random.default_rng(0), paths)
    still[..., : grid.step_noises] = 0
    x = grid.starts(still).reshape(paths, *game.x0.shape)
    for stage in (1, 2, 3):
        stage_shares(rules, stage)
    if callable(initial):
        checks.signature("initial", initial, information.arguments)
    if callable(initial) and information.reactive:
        shapes = {f"[P, {game.axes['play']}]": game.control_shape}
        _try(game, "initial", lambda t, x, a: call(initial, t, x), x, x, shapes)
        a = grid.by_owner(call(initial, tf.constant(0.0), tf.constant(x)).numpy())
    else:
        a = np.array(information.initial_play(still)[:, 0])
    a, reads = (
        grid.user_controls(np.clip(a, *grid.limits)),
        {"running_cost": "", "terminal_cost": ""},
    )
    if guessing:
        a = _finite_controls(game, x, a)
    for name, function in functions(game).items():
        arguments = ("x",) if name == "terminal_cost" else ("t", "x", "a")
        checks.signature(name, getattr(game, name), arguments)
        reads[name] = _try(game, name, function, x, a, _shapes(game, name))
    steered = any("a" in read for name, read in reads.items() if not name.endswith("cost"))
    watched = "x" in reads["running_cost"] + reads["terminal_cost"]
    if "a" not in reads["running_cost"] and not (steered and watched):
        raise ValueError(
            "No cost has a gradient with respect to the controls: `running_cost` must depend on "
            "`a`, or else `drift` or `diffusion` on `a` and `running_cost` or `terminal_cost` on "
            "`x`. Look for stop_gradient, rounding, comparisons or casts to integers."
        )
    if game.symmetric:
        require_symmetry(grid, opening(information))


def _finite_controls(game: BaseGame, x: Array, a: Array) -> Array:
    """``a`` or, if a function is not finite there, the first constant guess at which all are."""
    guesses = np.vstack([a[:1], constant_guesses(game).reshape(-1, *a.shape[1:])], dtype=np.float32)
    point = tf.zeros([]), tf.constant(x[:1].repeat(len(guesses), 0)), tf.constant(guesses)
    try:
        values = [np.reshape(f(*point), (len(guesses), -1)) for f in functions(game).values()]
    except Exception:  # `_try` will name the fault
        return a
    first = np.isfinite(np.hstack(values)).all(1).argmax()
    return np.tile(guesses[first], (len(a), *[1] * (a.ndim - 1))) if first else a


def opening(information: Information) -> Trajectories:
    """A few paths under the initial belief."""
    noise = information.grid.noise(np.random.default_rng(0), len(REACHES))
    return replay(information.grid, noise, information.initial_play(noise))


def _shapes(game: BaseGame, name: str) -> Shapes:
    if name.endswith("cost"):
        return {"[P, N]": (game.players,), "[P, N, 1]": (game.players, 1)}
    return (
        {f"[P, {game.axes['state']}]": game.x0.shape} if name == "drift" else game.volatility_shapes
    )


def _try(
    game: BaseGame, name: str, function: Coefficient, x: Array, a: Array, shapes: Shapes
) -> str:
    """Trace a function as training will, run it, and return which of "x" and "a" it reads."""
    reads: list[str] = []

    def traced(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        with tf.GradientTape() as tape:
            tape.watch([x, a])
            value = function(t, x, a)
        gradients = tape.gradient(value, [x, a])
        reads.extend(n for n, gradient in zip("xa", gradients, strict=True) if gradient is not None)
        return value

    try:
        point = [tf.constant(value, tf.float32) for value in (0.0, x, a)]
        graph = tf.function(traced, autograph=False).get_concrete_function(*point)
        value = graph(*point).numpy()
        others = (np.arange(len(x)) > 0).reshape(-1, *[1] * (x.ndim - 1)).astype(np.float32)
        moved = graph(point[0], *(v + (tf.abs(v) + 1) * others / 8 for v in point[1:])).numpy()
    except Exception as error:
        raise _failure(game, name, error, f"x {list(x.shape)} and a {list(a.shape)}") from error
    shapes = {legend: (len(x), *shape) for legend, shape in shapes.items()}
    if value.shape not in shapes.values():
        wanted = " or ".join(f"{legend} = {list(shape)}" for legend, shape in shapes.items())
        raise ValueError(
            f"`{name}` must return shape {wanted}, given x {list(x.shape)} and a {list(a.shape)}"
            f"{_hint(game)}. Received shape: {list(value.shape)}"
        )
    if not np.isfinite(value).all():
        path, index = np.argwhere(~np.isfinite(value))[0][:2]
        raise ValueError(
            f"`{name}` must be finite at x0 and the initial belief. Received: "
            f"{value[path, index].tolist()} for {describe_entry(game, name, index)}. If the "
            "controls must stay away from zero, give `bounds` or Play(initial=...)."
        )
    if not np.allclose(moved[0], value[0], rtol=1e-4, atol=1e-6 * np.abs(value[0]).max()):
        raise ValueError(
            f"`{name}` must treat each path on its own, but its value on one path changed with "
            "the others. Axis 0 runs over paths: reduce over players with axis=1."
        )
    return "".join(reads)


def _hint(game: BaseGame) -> str:
    return "" if game.owned else f" for `control_dims` = {list(game.control_dims)}"


def _failure(game: BaseGame, name: str, error: Exception, given: str) -> Exception:
    text = " ".join(str(error).split())[:400]
    if "numpy" in text.lower() or "symbolic" in text.lower():
        return TypeError(
            f"`{name}` must use keras.ops on its arguments, which are tensors: no NumPy or math "
            f"functions, and ops.where in place of `if`. It raised {type(error).__name__}: {text}"
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"`{name}` failed on {given}{_hint(game)} with {type(error).__name__}: {text}")
