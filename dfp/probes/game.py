"""Tries the user's functions before any training, and names the one that is wrong."""

import contextlib
from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array
from dfp.core.paths import Paths
from dfp.core.rollout import replay
from dfp.devices.compiled import call_flat
from dfp.information.beliefs import stage_shares
from dfp.information.information import Information
from dfp.probes.symmetry import REACHES, require_symmetry
from dfp.problem.base import BaseGame, Coefficient, Shapes, describe_entry
from dfp.problem.functions import ancestors, as_given, functions, is_terminal, probe_paths
from dfp.problem.grid import Grid
from dfp.problem.guesses import constant_guesses, first_limits
from dfp.problem.options import Play
from dfp.problem.promotion import call

_PATHS = (
    "Axis 0 runs over paths: write x[:, 0] for the first player or coordinate, not x[0], and "
    "reduce with axis=1 and keepdims=True."
)
_TABLES = "For data that vary in time, use dfp.piecewise(values, dt)."


def probe(information: Information, rules: Play, guessing: bool = False) -> None:
    """Raise a ValueError or TypeError if the game or the beliefs cannot be trained on.

    A solver that is ``guessing`` finds a start of its own if the initial belief will not do.
    """
    game = information.grid.game
    grid = information.grid
    initial = information.initial
    still = grid.noise(np.random.default_rng(0), probe_paths(game, grid.steps))
    still[..., : grid.step_noises] = 0
    x = grid.starts(still).reshape(len(still), *game.x0.shape)
    if game.moving_bounds:
        _try_bounds(grid, x)
    for stage in (1, 2, 3):
        stage_shares(rules, stage)
    if callable(initial):
        checks.signature("initial", initial, information.arguments)
    if information.initial_feedback:
        shapes = {f"[P, {game.axes['play']}]": game.control_shape}
        zeros = np.zeros((len(x), *game.control_shape), np.float32)
        with naming(game, "initial", x, zeros):
            graph = grid.trace(lambda t, x, a: call(initial, t, x))
        _require_shape(game, "initial", graph, shapes)
        a = _require_finite(game, "initial", graph, x, zeros).reshape(len(x), -1)
        _require_separate_paths("initial", graph, [0.0], x, zeros)
    else:
        a = information.initial_play(still)[0]
    a = grid.clip(a).reshape(len(x), *game.control_shape)
    _try_functions(grid, x, _finite_controls(game, x, a) if guessing else a)
    if game.symmetric or game.groups:
        require_symmetry(grid, opening(information))


def opening(information: Information) -> Paths:
    """A few paths under the initial belief."""
    noise = information.grid.noise(np.random.default_rng(0), len(REACHES))
    return replay(information.grid, noise, information.initial_play(noise))


def _try_bounds(grid: Grid, x: Array) -> None:
    bounds = as_given(grid.game)["bounds"]
    zeros = np.zeros((len(x), *grid.game.control_shape), np.float32)
    with naming(grid.game, "bounds", x, zeros):
        low, high = np.split(grid.trace(bounds)(*_tensors(0.0, x, zeros)).numpy(), 2, -1)
    if not ((low <= high) & (low < np.inf) & (high > -np.inf)).all():
        raise ValueError(
            "`bounds` must return (low, high) with low <= high. Received at x0: "
            f"{low[0].tolist()} and {high[0].tolist()}"
        )


def _try_functions(grid: Grid, x: Array, a: Array) -> None:
    game = grid.game
    graphs = {}
    reads = {"running_cost": "", "terminal_cost": ""}
    for name, function in as_given(game).items():
        if name != "bounds":
            arguments = ("t", "x", "a", "shock")[: 3 + (name == "transition")]
            checks.signature(name, getattr(game, name), ("x",) if is_terminal(name) else arguments)
        _refuse_randomness(name, function, x, a)
        with naming(game, name, x, a):
            graphs[name] = grid.trace(function)
        _require_shape(game, name, graphs[name], _shapes(game, name, graphs[name]))
        if game.stationary and graphs[name].inputs[0].op in ancestors(graphs[name].outputs[0]):
            raise ValueError(
                f"`{name}` must not read t, since the horizon is infinite and the policy "
                "stationary. Give `discount` in place of exp(-r t), or make time part of the state."
            )
        if name == "bounds":
            continue
        _require_finite(game, name, functions(game)[name], x, a)
        with naming(game, name, x, a):
            reads[name] = _differentiable_in(function, x, a)
    for name in graphs.keys() & {"constraints", "terminal_constraints"}:
        _require_amounts(name, graphs[name], reads[name])
    vars(grid).setdefault("graphs", graphs)  # to spare the grid from tracing them again
    for name, graph in graphs.items():
        times = grid.clock[:-1] if graph.inputs[0].consumers() else [0.0]
        _require_separate_paths(name, graph, times, x, a)
    steered = any("a" in read for name, read in reads.items() if not name.endswith("cost"))
    watched = "x" in reads["running_cost"] + reads["terminal_cost"]
    if "a" not in reads["running_cost"] and not (steered and watched):
        raise ValueError(
            "No cost has a gradient with respect to the controls: `running_cost` must depend on "
            "`a`, or else `drift` or `diffusion` on `a` and `running_cost` or `terminal_cost` on "
            "`x`. Look for stop_gradient, rounding, comparisons or casts to integers."
        )


def _require_amounts(name: str, graph: Any, differentiable_in: str) -> None:
    """Refuse a constraint that reads the state or the controls only to compare them."""
    reads = {each.op for each in graph.inputs[1:3]} & ancestors(graph.outputs[0])
    compares = any(op.outputs[0].dtype.is_bool for op in ancestors(graph.outputs[0]))
    if reads and compares and not differentiable_in:
        raise ValueError(
            f"`{name}` must return amounts that are to be at most 0, such as a - limit. Received: "
            "true or false, as from a > limit, which has no slope to follow"
        )


def _tensors(*values: Any) -> list[tf.Tensor]:
    return [tf.constant(value, tf.float32) for value in values]


def _finite_controls(game: BaseGame, x: Array, a: Array) -> Array:
    """``a`` or, if a function is not finite there, the first constant guess at which all are."""
    low, high = first_limits(game).reshape(2, *a.shape[1:])
    a = np.clip(a, low, high).astype(np.float32) if game.moving_bounds else a
    guesses = np.vstack([a[:1], constant_guesses(game).reshape(-1, *a.shape[1:])], dtype=np.float32)
    point = _tensors(0.0, x[:1].repeat(len(guesses), 0), guesses)
    costs = [function for name, function in functions(game).items() if name != "bounds"]
    try:
        values = [np.reshape(f(*point), (len(guesses), -1)) for f in costs]
    except Exception:  # the fault is named later
        return a
    first = np.isfinite(np.hstack(values)).all(1).argmax()
    return np.tile(guesses[first], (len(a), *[1] * (a.ndim - 1))) if first else a


def _beside(values: Array) -> Array:
    """A nearby point with no zeros and no ties, where no term vanishes by chance."""
    shares = np.random.default_rng(0).uniform(0.01, 0.02, values.shape)
    return values + shares * np.where(values == 0, 1, np.abs(values))


def _differ(first: Array, second: Array) -> bool:
    return not np.allclose(first, second, rtol=1e-6, atol=0, equal_nan=True)


def _refuse_randomness(name: str, function: Coefficient, x: Array, a: Array) -> None:
    differs = False
    with contextlib.suppress(Exception):  # the fault is named when it is traced
        for point in (_tensors(0.0, x, a), _tensors(0.0, _beside(x), _beside(a))):
            differs |= _differ(function(*point), function(*point))
    if differs:
        raise ValueError(
            f"`{name}` must not draw random numbers, but it gave two values at one point. Noise "
            "goes in `diffusion`, which weighs Brownian increments that the solver draws, or in a "
            "DiscreteGame's `shocks`."
        )


def _shapes(game: BaseGame, name: str, graph: Any) -> Shapes:
    found = tuple(graph.outputs[0].shape)
    if name == "bounds":  # `as_given` has checked it
        return {"": found[1:]}
    if name.endswith("constraints"):
        return {"[P, C]": found[-1:] if len(found) > 1 else (1,), "[P]": ()}
    if name.endswith("cost"):
        return {"[P, N]": (game.players,), "[P, N, 1]": (game.players, 1), "[P]": ()}
    state = {f"[P, {game.axes['state']}]": game.x0.shape}
    return state if name in ("drift", "transition") else game.volatility_shapes


def _require_shape(game: BaseGame, name: str, graph: Any, shapes: Shapes) -> None:
    _, x, a = graph.inputs[:3]
    value = graph.outputs[0]
    reads = {x.op, a.op} & ancestors(value)
    diagonal = not game.owned or game.x0.shape in shapes.values() or name.endswith("cost")
    if (
        value.shape.rank == 0
        and not reads
        and diagonal
        and name.endswith(("cost", "drift", "diffusion"))
    ):
        return  # a number serves every path and player
    wanted = {legend: [x.shape[0], *shape] for legend, shape in shapes.items()}
    found = value.shape
    if not found.is_fully_defined():
        found = graph(*(tf.ones(each.shape) for each in graph.inputs[:3])).shape
    if list(found) not in wanted.values():
        listed = " or ".join(f"{legend} = {shape}" for legend, shape in wanted.items())
        lost = reads and list(found[:1]) != [x.shape[0]]
        raise ValueError(
            f"`{name}` must return shape {listed}, given x {list(x.shape)} and a {list(a.shape)}"
            f"{_hint(game)}. Received shape: {list(found)}" + (f". {_PATHS}" if lost else "")
        )


def _require_finite(game: BaseGame, name: str, function: Coefficient, x: Array, a: Array) -> Array:
    with naming(game, name, x, a):
        value = function(*_tensors(0.0, x, a)).numpy()
    if not np.isfinite(value).all():
        path, index = np.argwhere(~np.isfinite(value))[0][:2]
        advice = "Play(initial=...)" if game.bounds else "`bounds` or Play(initial=...)"
        raise ValueError(
            f"`{name}` must be finite at x0 and the initial belief. Received: "
            f"{value[path, index].tolist()} for {describe_entry(game, name, index)}. If the "
            f"controls must stay away from zero, give {advice}."
        )
    return value


def _require_separate_paths(
    name: str,
    graph: Any,
    times: Any,
    x: Array,
    a: Array,
    # How far the other paths are moved, beside their size, to see whether one path's value notices.
    moves: tuple[float, ...] = (0.125, -0.125, 8.0, -8.0),
) -> None:
    """One path is held while the rest move: at the first, the middle and the last of ``times``."""
    times = {times[0], times[len(times) // 2], times[-1]}
    points = [(x, a), (_beside(x), _beside(a))]
    for t, point in product(times, points):
        try:
            value = graph(*_tensors(t, *point)).numpy()
        except tf.errors.OpError as error:
            cause = " ".join(error.message.split())[-300:]
            raise ValueError(
                f"`{name}` failed at t = {t:g}. {_TABLES} It raised: {cause}"
            ) from error
        for held, move in product((0, len(x) - 1) if value.ndim else (), moves):
            moved = [v + move * (np.abs(v) + 1) for v in point]
            for new, old in zip(moved, point, strict=True):
                new[held] = old[held]
            with contextlib.suppress(tf.errors.OpError):  # an index may now be out of range
                if _differ(call_flat(graph, _tensors(t, *moved)).numpy()[held], value[held]):
                    raise ValueError(
                        f"`{name}` must treat each path on its own, but its value on one path "
                        f"changed with the others. {_PATHS}"
                    )


def _differentiable_in(function: Coefficient, x: Array, a: Array) -> str:
    """Which of "x" and "a" it has a gradient in."""
    t, *point = _tensors(0.0, x, a)
    with tf.GradientTape() as tape:
        tape.watch(point)
        value = function(t, *point)
    slopes = zip("xa", tape.gradient(value, point), strict=True)
    return "".join(letter for letter, slope in slopes if slope is not None)


def _hint(game: BaseGame) -> str:
    return "" if game.owned else f" for `control_dims` = {list(game.control_dims)}"


@contextlib.contextmanager
def naming(game: BaseGame, name: str, x: Array, a: Array) -> Iterator[None]:
    """Restates any error as one about the function ``name``."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:400]}"
        if "numpy" in cause.lower() or "symbolic" in cause.lower():
            raise TypeError(
                f"`{name}` must use keras.ops on its arguments, which are tensors: no NumPy or "
                f"math functions, no int(), and ops.where in place of `if`. {_TABLES} It raised "
                f"{cause}"
            ) from error
        kind = TypeError if isinstance(error, TypeError) else ValueError
        given = f"x {list(x.shape)} and a {list(a.shape)}{_hint(game)}"
        raise kind(f"`{name}` failed on {given} with {cause}") from error
