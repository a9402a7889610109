"""The ``lq`` command's report: printed, and kept in the run folder."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt

from dfp.experiments.scores import score, theory_of
from dfp.games.theory import REFERENCES
from dfp.plots import overview
from dfp.plots.summary import shown
from dfp.refinement import Refinement
from dfp.runs import files
from dfp.runs.storage import RunFolder
from dfp.solution import Solution
from dfp.stored import RESULT, stored
from dfp.verify.gap.bounds import worded

# Paths behind the reported control error, which is then good to about 1% of itself.
PATHS = 2**12


def report(solution: Solution, refined: Refinement | None, out: Path) -> None:
    """Score the solution, write ``summary.json`` and the figure, and print the result."""
    folder = RunFolder(out)
    with folder.locked():
        summary = _summarise(solution, refined, folder.path)
    print(_text(solution, refined, summary) + f"\nFiles: {folder.path}")


def _summarise(solution: Solution, refined: Refinement | None, folder: Path) -> dict[str, Any]:
    theory = theory_of(solution)
    plan = solution._plan
    path = folder / "summary.json"
    result = stored(solution._result, RESULT)
    try:
        summary = json.loads(path.read_text())
    except (OSError, ValueError):
        summary = {}
    summary |= result | {
        "stages": solution._saved.stage,
        "seconds": summary.get("seconds", result["seconds"]),
    }
    if "nash_gap_resolution" not in summary or not (folder / "solution.png").exists():
        start = time.perf_counter()
        gap = solution.nash_gap()
        scores = score(solution, plan.grid.thinned(PATHS, most=32))
        scored = time.perf_counter()
        players = overview.choose_players(solution.game, None, or_crowd=True)
        figure = overview.overview(solution._convergence, solution._drawn(), players, gap)
        with files.dispensable(picture := folder / "solution.png"):
            files.write_atomically(picture, lambda file: figure.savefig(file, dpi=110))
        plt.close(figure)
        summary["seconds"] |= {"nash_gap": scored - start, "plotting": time.perf_counter() - scored}
        summary |= {
            "control_error": scores.control_error,
            "l1_state_error": scores.state_error,
            "nash_gap": {n: [v if np.isfinite(v) else None for v in gap[n]] for n in gap},
            "nash_gap_assumes": gap.attrs["assumes"],
            "nash_gap_resolution": gap.attrs["resolution"],
        }
    names = REFERENCES[2:] if plan.information.reactive else REFERENCES
    summary["convergence_factor"] = theory.convergence_factor()
    summary["references"] = {
        n: theory.costs(solution.steps, n, plan.rules.information).tolist() for n in names
    }
    if refined:
        summary |= {
            "status": refined.status,
            "extrapolated_costs": refined.costs.tolist(),
            "extrapolated_cost_errors": refined.cost_errors.tolist(),
            "grid_errors": refined.grid_errors.tolist(),
        }
    with files.dispensable(path):
        files.write_json(path, summary)
    return summary


def _text(solution: Solution, refined: Refinement | None, summary: dict[str, Any]) -> str:
    columns = {"cost": solution.costs, "s.e.": solution.cost_errors, **summary["references"]}
    if refined:
        columns |= {
            "extrapolated": refined.costs,
            "its s.e.": refined.cost_errors,
            "grid error": refined.grid_errors,
        }
    gap = pd.DataFrame(summary["nash_gap"], dtype=float).fillna({"upper": np.inf})
    columns |= {"gap >=": gap["lower"].to_numpy(), "gap <=": gap["upper"].to_numpy()}
    table = shown(solution.game, columns | {"resolution": summary["nash_gap_resolution"]})
    resolution = table.pop("resolution")
    for title in ("gap >=", "gap <="):
        table[title] = worded(table[title], resolution, "{:.1e}")
    small = {name: "{:.1e}".format for name in ("s.e.", "its s.e.")}
    factor = summary["convergence_factor"]
    closed = solution._plan.information.reactive
    theorem = "applies" if factor < 1 else "does not apply (it is sufficient, not necessary)"
    play = solution._plan.rules
    if closed or play.belief != "last" or play.order != "simultaneous":
        theorem = "covers only simultaneous open-loop answers to the last stage"
    control = summary["control_error"]
    state = summary["l1_state_error"]
    lines = [
        "",
        table.to_string(formatters=small, float_format="{:.5g}".format),
        "",
        "References: discrete = the exact equilibrium on this grid"
        + (", in closed loop." if closed else ";"),
        *(
            []
            if closed
            else ["  continuous = the closed form; grid = its gain run through the Euler scheme."]
        ),
        f"Control error: {control:.3%} (worst player, relative L2, against discrete)",
        f"L1 state error: {state:.2e} (against {'discrete' if closed else 'grid'})",
        f"Nash gap: standard errors are in summary.json. {summary['nash_gap_assumes']}",
        f"Convergence factor: {factor:.4f}; the paper's theorem {theorem}.",
        f"Status: {solution.status}. {solution.reason}",
    ]
    if refined:
        coarse = refined.coarse
        lines.append(f"Status on {coarse.steps} steps: {coarse.status}. {coarse.reason}")
    return "\n".join(lines)
