"""Reads what older formats stored. docs/run-folder.md lists what each of them lacks.

An old run that is saved again keeps its settings, so a gap is told by its missing key, and not by
the folder's version.
"""

from typing import Any

import numpy as np

from dfp.arrays import Arrays, prefixed, section
from dfp.core.transition import model_of
from dfp.devices.cluster import Cluster
from dfp.errors import DivergenceError
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Policy
from dfp.policies.shared import Shared
from dfp.problem.grid import Grid
from dfp.problem.options import Training
from dfp.runs.checkpoint import Checkpoint
from dfp.tolerances import RESOLUTION
from dfp.verify.costs.evaluation import evaluate

# Format 5 leaves the first out of the direct method's state, and has the second, which is not read.
_IMPLIED = {"version": np.array(1), "idle": np.array(0)}
_UNREAD = {"referee/cost_floor": np.array(0.0), "referee/change": np.array(np.nan)}


def upgraded_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """With the value that each missing key implies."""
    implied = {"symmetric": False, "groups": None, "dt": None, "weights": None, "mean_field": False}
    settings = implied | manifest["settings"]
    result = manifest["result"]
    settings["game"] = {"discount": 0.0, "domain": None, "on_grid": False} | settings["game"]
    if result is not None:
        unknown: dict[str, Any] = {"error_limit": None, "seconds": {}, "hardware": None}
        result = unknown | {"cost_floors": [0.0] * len(result["costs"])} | result
    return {"method": "direct"} | manifest | {"settings": settings, "result": result}


def upgraded_state(state: Arrays, saved: Checkpoint) -> Arrays:
    """With the direct method's under ``solver/``, as every other's is, and with ``game/times``.

    The fingerprint of format 3 was taken at multiples of the step, which it did not store.
    """
    if saved.method == "direct":
        own = {key: value for key, value in state.items() if not key.startswith("game/")}
        state = prefixed("game", section("game", state)) | prefixed("solver", own | _IMPLIED)
    if "game/states" not in state or "game/times" in state:
        return state
    steps = len(state["game/states"]) - 1
    return {"game/times": saved.settings["game"]["horizon"] / steps * np.arange(steps + 1)} | state


def written_state(saved: Checkpoint) -> Arrays:
    """The inverse, as format 5 has it."""
    if saved.method != "direct":
        return saved.state
    own = {key: value for key, value in saved.solver_state.items() if key not in _IMPLIED}
    return prefixed("game", section("game", saved.state)) | _UNREAD | own


def implied_training(given: dict[str, Any]) -> dict[str, Any]:
    """Format 1 names no method. It holds the direct one's arrays, from which ``auto`` goes on."""
    return {"method": "auto" if given["method"] == "auto" else "direct"}


def kept_settings(saved: Checkpoint) -> dict[str, Any]:
    """Those that a resumed run keeps: what an old policy is read by, and where play began."""
    names = ("backward_widths", "start") if saved.stage else ()
    return {name: value for name, value in saved.settings.items() if name in names}


def older_policy(grid: Grid, saved: Checkpoint, jit: bool) -> Policy | None:
    """The backward method's in formats 2 and 3, which has two hidden layers."""
    if saved.method != "backward" or "centre" in saved.weights:
        return None
    kind = Shared if grid.shared else Feedback
    return Policy(kind(grid, saved.settings["backward_widths"], jit), saved.weights)


def cost_differences(
    saved: Checkpoint,
    policy: Policy,
    cluster: Cluster,
    # Standard errors by which an old run's costs may differ when they are found again. So wide a
    # margin practically never refuses the right game.
    sigmas: float = 6,
) -> list[str]:
    """Formats 1 and 2 have no fingerprint, but a finished run must still give its costs."""
    if saved.result is None:
        return []
    paths = min(saved.settings["training"]["evaluation_paths"], Training.evaluation_paths)
    try:
        model = model_of(policy.grid)
        seed = saved.settings["seed"]
        found = evaluate(model, policy, saved.stage, paths, seed, cluster)
    except DivergenceError:
        return ["costs, which are no longer finite"]
    old = np.array(saved.result.costs)
    new = np.array(found.costs)
    error = np.hypot(saved.result.cost_errors, found.cost_errors)
    wrong = np.flatnonzero(np.abs(new - old) > sigmas * error + 10 * RESOLUTION * np.abs(old))
    return [f"cost for player {i}: stored {old[i]:.6g}, now {new[i]:.6g}" for i in wrong[:1]]
