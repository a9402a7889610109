"""Solves games from the field on fresh numbers: ``python -m experiments.robustness [game ...]``.

Each game of `plans` and `feedback_games` in tests/cases is solved with the defaults and no first
guess: as stated, in other units, and on five draws in which its numbers change by up to a half.
So is each of `kinks`, in its own units only.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import pandas as pd

import dfp
from dfp.experiments.markdown import markdown, write_section
from experiments.calibration import REFERENCE_ERRORS
from tests.cases import draws, feedback_games, kinks, plans

HERE = Path(__file__).resolve().parent


GAMES = {
    **dict.fromkeys(("Drones", "SharedCeiling", "RobotArm", "SwingUp"), plans),
    **dict.fromkeys(("Junction", "Producers"), plans),
    **dict.fromkeys(("CartPendulum", "Patent", "Capacity", "Sharing", "Commons"), feedback_games),
    **dict.fromkeys(("Lake", "Duopoly", "Pollution", "Advertising", "Unicycle"), feedback_games),
    "FishWar": feedback_games,
    **dict.fromkeys(("PatientSaver", "Turnpike", "Goddard", "Dice", "Storage", "Hedging"), kinks),
    **dict.fromkeys(("TwoIncomes", "ChainedIncomes", "SevenIncomes", "BufferStock"), kinks),
}
VARIANTS = ("stated", "units", 1, 2, 3, 4, 5)


def run(trial: tuple[str, Any]) -> dict[str, Any]:
    """Solve, and score the answer against the game's own exact one."""
    name, variant = trial
    case = getattr(GAMES[name], name)().drawn(variant if isinstance(variant, int) else 0)
    game = draws.in_other_units(case.game()) if variant == "units" else case.game()
    row, start = {"game": name, "variant": variant, "target": case.limit}, time.process_time()
    warnings.simplefilter("ignore", dfp.ConvergenceWarning)
    try:
        play, training = dfp.Play(information=case.information), dfp.Training(evaluation_paths=256)
        dt = 1.0 if game.stationary else None
        solution = dfp.solve(game, case.steps, dt=dt, play=play, training=training, progress=False)
        row |= {"status": solution.status, "seconds": time.process_time() - start}
        error = case.error(draws.InFirstUnits(solution) if variant == "units" else solution)
        row |= {"error": error, "limit": solution.error_limit}
    except dfp.DivergenceError:
        row["status"] = "diverged"
    print(*(f"{v:.2g}" if isinstance(v, float) else v for v in row.values()), flush=True)
    return row


def summary(table: pd.DataFrame) -> str:
    """The table of docs/trust.md."""
    table = table.assign(solved=(table.status == "converged") & (table.error <= table.target))
    rows = table.groupby("game", sort=False, as_index=False).agg(
        target=("target", "max"),
        solved=("solved", "sum"),
        tried=("solved", "size"),
        error=("error", "max"),
        seconds=("seconds", "median"),
    )
    headings = {
        "game": ("game", "{}"),
        "target": ("target", "{:.2%}"),
        "solved": ("solved", "{}"),
        "tried": ("of", "{}"),
        "error": ("worst error", "{:.3%}"),
        "seconds": ("median CPU seconds", "{:.0f}"),
    }
    worst = table.error[table.status == "converged"].max()
    # The error of `SwingUp` is a share of a cost, and so no match for a limit on the controls.
    distances = table[table.game != "SwingUp"]
    low = distances.limit < distances.error - distances.game.map(REFERENCE_ERRORS).fillna(1e-5)
    return (
        f"{markdown(rows, headings).strip()}\n\n{table.solved.sum()} of {len(table)} are solved. "
        f"The worst answer called converged is {worst:.2%} off, and {low.sum()} limits are too low."
    )


def main() -> None:
    """Write results/robustness.csv, and its summary between the markers in docs/trust.md."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    names, path = sys.argv[1:] or list(GAMES), HERE / "results" / "robustness.csv"
    trials = [(n, v) for n in names for v in VARIANTS if not (GAMES[n] is kinks and v == "units")]
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(run, trials))
    if path.exists():
        table = pd.concat([pd.read_csv(path).query("game not in @names"), table])
    table = table.sort_values("game", key=lambda games: games.map(list(GAMES).index), kind="stable")
    table.to_csv(path, index=False, float_format="%.3g")
    write_section(HERE.parent / "docs", "robustness", summary(table))
    print(summary(table))


if __name__ == "__main__":
    main()
