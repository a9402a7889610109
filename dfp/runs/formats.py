"""Reads what older formats stored. docs/run-folder.md lists what each of them lacks.

An old run that is saved again keeps its settings, so a gap is told by its missing key, and not by
the folder's version.
"""

from typing import Any

import numpy as np

from dfp.analysis.evaluation import evaluate
from dfp.arrays import Arrays
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.model.model import Model
from dfp.play.checkpoint import Checkpoint
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile
from dfp.policies.shared import Shared
from dfp.problem.grid import Grid
from dfp.problem.options import Training
from dfp.tolerances import RESOLUTION

SIGMAS = 6
"""Standard errors by which an old run's costs may differ when they are found again. So wide a
margin practically never refuses the right game."""


def upgraded_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """With the value that each missing key implies."""
    settings = {"symmetric": False, "dt": None, "weights": None} | manifest["settings"]
    result = manifest["result"]
    settings["game"] = {"discount": 0.0, "domain": None, "on_grid": False} | settings["game"]
    if result is not None:
        unknown: dict[str, Any] = {"error_limit": None, "seconds": {}, "hardware": None}
        result = unknown | {"cost_floors": [0.0] * len(result["costs"])} | result
    return {"method": "direct"} | manifest | {"settings": settings, "result": result}


def upgraded_state(state: Arrays, settings: dict[str, Any]) -> Arrays:
    """The fingerprint of format 3 was taken at multiples of the step, which it did not store."""
    if "game/states" not in state or "game/times" in state:
        return state
    steps = len(state["game/states"]) - 1
    return {"game/times": settings["game"]["horizon"] / steps * np.arange(steps + 1)} | state


def implied_training(given: dict[str, Any]) -> dict[str, Any]:
    """Format 1 names no method. It holds the direct one's arrays, from which ``auto`` goes on."""
    return {"method": "auto" if given["method"] == "auto" else "direct"}


def policy_settings(settings: dict[str, Any]) -> dict[str, Any]:
    """Those that an old policy cannot be read without, and that a resumed run must so keep."""
    return {name: value for name, value in settings.items() if name == "backward_widths"}


def older_policy(grid: Grid, saved: Checkpoint, jit: bool) -> Feedback | None:
    """The backward method's in formats 2 and 3, which has two hidden layers."""
    if saved.method != "backward" or "centre" in saved.weights:
        return None
    return (Shared if grid.shared else Feedback)(grid, saved.settings["backward_widths"], jit)


def cost_differences(saved: Checkpoint, profile: Profile, cluster: Cluster) -> list[str]:
    """Formats 1 and 2 have no fingerprint, but a finished run must still give its costs."""
    if saved.result is None:
        return []
    paths = min(saved.settings["training"]["evaluation_paths"], Training.evaluation_paths)
    try:
        model, seed = Model(profile.grid), saved.settings["seed"]
        found = evaluate(model, profile, saved.stage, paths, seed, cluster)
    except DivergenceError:
        return ["costs, which are no longer finite"]
    old, new = np.array(saved.result.costs), np.array(found.costs)
    error = np.hypot(saved.result.cost_errors, found.cost_errors)
    wrong = np.flatnonzero(np.abs(new - old) > SIGMAS * error + 10 * RESOLUTION * np.abs(old))
    return [f"cost for player {i}: stored {old[i]:.6g}, now {new[i]:.6g}" for i in wrong[:1]]
