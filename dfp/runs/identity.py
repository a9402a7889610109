"""What identifies a run, as plain JSON, and how two identities differ.

Code is never stored. A function is recognised by its values at a few fixed points.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import games
from dfp.arrays import Array
from dfp.problem.game import Game
from dfp.information.information import Information
from dfp.problem.options import Play, Training
from dfp.information.beliefs import stage_shares
from dfp.policies.diagnosis import functions

FREE = ("max_stages", "memory_limit", "jit")
"""Options that may change when a run resumes."""


def _waves(shape: tuple[int, ...], phase: float) -> Array:
    """Irregular numbers in [-1, 1] that no library's random stream can change."""
    return np.sin(phase + np.arange(math.prod(shape)) ** 2 * 0.7).reshape(shape).astype(np.float32)


def _listed(values: Any) -> list[float | str]:
    return [v if math.isfinite(v) else str(v) for v in np.ravel(values).astype(float).tolist()]


def describe_game(game: Game) -> dict[str, Any]:
    """The game's sizes and data, and its functions' values."""
    reach = np.array([0.1, 0.5, 3.0])[:, None, None]
    x = game.x0 + reach * (np.abs(game.x0) + 1) * _waves((3, *game.x0.shape), 1)
    a = reach * _waves((3, game.players, game.control_dim), 2)
    a[0] = np.abs(a[0])
    a = a if game.bounds is None else np.clip(a, *game.bounds)
    point = tf.constant(x, tf.float32), tf.constant(a, tf.float32)
    times = [tf.constant(share * game.horizon, tf.float32) for share in (0.0, 0.37, 0.93)]
    samples: dict[str, Any] = {}
    for name in ("diffusion", "common_diffusion"):
        if not callable(getattr(game, name)):
            samples[name] = [getattr(game, name)]
    for name, function in functions(game).items():
        samples[name] = [
            _listed(values) for values in zip(*(function(t, *point) for t in times), strict=True)
        ]
    return {
        "sizes": [game.players, game.state_dim, game.control_dim, game.noise_dim],
        "x0": game.x0.tolist(),
        "horizon": game.horizon,
        "bounds": game.bounds and _listed(game.bounds),
        "samples": samples,
        "builtin": games.recipe(game),
    }


def describe_run(information: Information, rules: Play, training: Training, seed: int) -> dict[str, Any]:
    """The game and every setting. ``training`` has its sizes filled in."""
    grid = information.grid
    play = {field.name: getattr(rules, field.name) for field in dataclasses.fields(rules)}
    noise = _waves((2, grid.steps, grid.step_noises), 3) * math.sqrt(grid.dt)
    samples = {"initial": [_listed(information.initial_play(noise).mean(1, dtype=np.float64))]}
    if callable(play["belief"]):
        samples["belief"] = [_listed(stage_shares(rules, stage)) for stage in (1, 2, 3)]
        play["belief"] = "function"
    play["initial"] = (
        "function" if callable(play["initial"]) else np.asarray(play["initial"], float).tolist()
    )
    return {
        "game": describe_game(grid.game),
        "steps": grid.steps,
        "seed": seed,
        "play": play | {"samples": samples},
        "training": dataclasses.asdict(training) | {"widths": list(training.widths or ())},
    }


def game_differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """Where two descriptions of a game disagree."""
    if stored["sizes"] != given["sizes"]:
        return [f"sizes (N, d, k, m): stored {stored['sizes']}, given {given['sizes']}"]
    plain = [name for name in ("x0", "horizon", "bounds") if stored[name] != given[name]]
    return plain + _sample_differences(stored["samples"], given["samples"])


def run_differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    """Where two descriptions of a run disagree, apart from the options in `FREE`."""
    found = [f"the game's {name}" for name in game_differences(stored["game"], given["game"])]
    old, new = (
        {"steps": run["steps"], "seed": run["seed"], **run["play"], **run["training"]}
        | {name: run[name] for name in run.keys() & {"backward_widths"}}
        for run in (stored, given)
    )
    if new["method"] == "backward":  # format 1 names no method, and its runs began as direct ones
        old.setdefault("method", "direct")
    for name in old:
        if name not in (*FREE, "samples") and old[name] != new.get(name):
            found.append(f"{name}: stored {str(old[name])[:60]}, given {str(new.get(name))[:60]}")
    return found or _sample_differences(old["samples"], new["samples"])


def _sample_differences(stored: dict[str, Any], given: dict[str, Any]) -> list[str]:
    def same(old: Any, new: Any) -> bool:
        old, new = np.array(old, float), np.array(new, float)
        size = np.abs(old[np.isfinite(old)]).max(initial=0)
        return old.shape == new.shape and np.allclose(old, new, 1e-4, 1e-5 * size, equal_nan=True)

    return [
        name
        for name, rows in stored.items()
        if len(rows) != len(given.get(name, [])) or not all(map(same, rows, given[name]))
    ]
