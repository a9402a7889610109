"""What identifies a run, as plain JSON, and how two identities differ.

Code is never stored. A function is recognised by its values: at a few fixed points from the start,
and where play goes once there is some.
"""

import math
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import games
from dfp.arrays import Array, section
from dfp.devices.cluster import Cluster
from dfp.information.beliefs import stage_shares
from dfp.policies.policy import Policy
from dfp.policies.warm import WarmStart
from dfp.problem.base import DATA
from dfp.problem.functions import functions
from dfp.problem.grid import Grid
from dfp.runs.checkpoint import Checkpoint
from dfp.runs.fingerprint import Fingerprint
from dfp.runs.formats import cost_differences, implied_training
from dfp.stored import PLAY, TRAINING, stored
from dfp.task import Task
from dfp.tolerances import LOCAL

# Options that may change when a run resumes.
FREE = ("max_stages", "max_seconds", "memory_limit", "jit")
# The settings that are single values.
PLAIN = ("steps", "dt", "seed", "symmetric", "groups", "weights", "mean_field")
# The functions are sampled at the steps that hold these shares of the horizon. Descriptions that
# are not marked `on_grid` were sampled at the shares themselves.
SHARES = (0.0, 0.37, 0.93)


def _waves(shape: tuple[int, ...], phase: float) -> Array:
    """Irregular numbers in [-1, 1] that no library's random stream can change."""
    return np.sin(phase + np.arange(math.prod(shape)) ** 2 * 0.7).reshape(shape).astype(np.float32)


def _listed(values: Any) -> list[float | str]:
    return [v if math.isfinite(v) else str(v) for v in np.ravel(values).astype(float).tolist()]


def describe_game(grid: Grid, on_grid: bool = True) -> dict[str, Any]:
    """The game's sizes and data, and its functions' values."""
    game = grid.game
    shares = np.array(SHARES)
    moments = grid.clock[(shares * grid.steps).astype(int)] if on_grid else shares * game.horizon
    reach = np.array([0.1, 0.5, 3.0]).reshape(3, *[1] * game.x0.ndim)
    x = game.x0 + reach * (np.abs(game.x0) + 1) * _waves((3, *game.x0.shape), 1)
    a = reach * _waves((3, *game.control_shape), 2)
    a[0] = np.abs(a[0])
    a = a if game.bounds is None else np.clip(a, *game.bounds)
    point = tf.constant(x, tf.float32), tf.constant(a, tf.float32)
    times = [tf.constant(t, tf.float32) for t in moments]
    samples: dict[str, Any] = {}
    for name, weight, _ in game.volatilities():
        if not callable(weight):
            samples[name] = np.atleast_1d(weight).tolist()
    if game.shocks:
        samples["shocks"] = [shock.describe() for shock in game.shocks]
    if start := game.random_start:  # a row for each coordinate, so that each has its own scale
        summary = np.concatenate([start.pilot[:4], np.percentile(start.pilot, [0, 25, 75, 100], 0)])
        samples["x0"] = summary.reshape(len(summary), -1).T.tolist()
    for name, function in functions(game).items():
        samples[name] = [
            _listed(values) for values in zip(*(function(t, *point) for t in times), strict=True)
        ]
    return {
        "sizes": list(game.sizes.values()),
        "x0": game.x0.tolist(),
        "horizon": _listed(game.horizon)[0],
        "discount": game.discount,
        "bounds": game.bounds and _listed(game.bounds),
        "domain": game.domain and _listed(game.domain),
        "samples": samples,
        "on_grid": on_grid,
        "builtin": games.recipe(game),
    }


def describe_run(task: Task) -> dict[str, Any]:
    """The game and every setting."""
    grid = task.grid
    play = stored(task.rules, PLAY)
    noise = _waves((2, grid.steps, grid.step_noises), 3) * math.sqrt(grid.dt)
    initial = grid.batched(task.information.initial_play(noise))
    samples = {"initial": [_listed(initial.mean(1, dtype=np.float64))]}
    if callable(play["belief"]):
        samples["belief"] = [_listed(stage_shares(task.rules, stage)) for stage in (1, 2, 3)]
        play["belief"] = "function"
    play["initial"] = (
        "function" if callable(play["initial"]) else np.asarray(play["initial"], float).tolist()
    )
    return {
        "game": describe_game(grid),
        "steps": grid.horizon.stated_steps,
        "dt": grid.length,
        "seed": task.seed,
        "symmetric": grid.shared,
        "mean_field": False,
        "groups": grid.game.groups and list(grid.game.groups),
        "play": play | {"samples": samples},
        "training": stored(task.training, TRAINING) | {"widths": list(task.training.widths or ())},
        "weights": task.cost_weights and list(task.cost_weights),
        "start": task.warm and task.warm.outline(),
    }


def game_differences(saved: dict[str, Any], grid: Grid) -> list[str]:
    """Where the grid's game disagrees with a description."""
    if saved["sizes"] != (sizes := list(grid.game.sizes.values())):
        return [f"sizes: stored {saved['sizes']}, given {sizes}"]
    given = describe_game(grid, saved["on_grid"])
    plain = [name for name in DATA if not _same(saved[name], given[name], 1e-7, 1e-14)]
    found = list(dict.fromkeys(plain + _sample_differences(saved["samples"], given["samples"])))
    old = saved["builtin"]
    new = given["builtin"]
    if found or not old or not new or old["name"] != new["name"]:
        return found
    return [
        f"parameter {name}"
        for name, value in old["parameters"].items()
        if name not in ("names", "symmetric")
        and not _same(value, new["parameters"].get(name, value))
    ]


def play_differences(saved: Checkpoint, policy: Policy, cluster: Cluster) -> list[str]:
    """Where the policy's game differs from the one that the checkpoint was made with."""
    if record := section("game", saved.state):
        return Fingerprint(policy.grid).differences(record)
    return cost_differences(saved, policy, cluster)


def run_differences(saved: dict[str, Any], given: dict[str, Any], grid: Grid) -> list[str]:
    """Where two descriptions of a run disagree, apart from `FREE`. ``given`` is the grid's."""
    comparable = saved["steps"] == given["steps"]
    found = [f"the game's {n}" for n in game_differences(saved["game"], grid)] if comparable else []
    old, new = (
        {name: run[name] for name in PLAIN} | run["play"] | run["training"]
        for run in (saved, given)
    )
    old = implied_training(new) | old
    for name in old:
        if name not in (*FREE, "samples") and old[name] != new.get(name):
            found.append(f"{name}: stored {str(old[name])[:60]}, given {str(new.get(name))[:60]}")
    return found or _sample_differences(old["samples"], new["samples"])


def _same(old: Any, new: Any, relative: float = 1e-4, of_largest: float = 1e-5) -> bool:
    """But for how another machine rounds them. The defaults are for single precision."""
    old = np.array(old, float)
    new = np.array(new, float)
    size = np.abs(old[np.isfinite(old)]).max(initial=0)
    return old.shape == new.shape and np.allclose(old, new, relative, of_largest * size, True)


def _same_odds(old: list[float], new: list[float]) -> bool:
    """A shock's description has values beside log odds, so no number may hide behind another."""
    return _same(old, new, of_largest=1e-13)


def start_differences(saved: Checkpoint, policy: Policy, task: Task) -> list[str]:
    """Whether a warm start is neither the one that the run began with, nor its present ``policy``.

    From another start, play may reach another equilibrium.
    """
    if task.warm is None or "start" not in saved.settings:
        return []
    starts = saved.settings["start"], WarmStart.of(policy, {}, task.grid, False).outline()
    if any(start and _same(start, task.warm.outline(), LOCAL, LOCAL / 10) for start in starts):
        return []
    return ["initial: it began from another solution than the one given"]


def _sample_differences(saved: dict[str, Any], given: dict[str, Any]) -> list[str]:
    return [
        name
        for name in saved | given
        if len(rows := saved.get(name, [])) != len(given.get(name, []))
        or not all(map(_same_odds if name == "shocks" else _same, rows, given[name]))
    ]
