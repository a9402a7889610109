"""Holds the reported limit against the true error: ``python experiments/calibration.py``.

The games and their exact answers are those of tests/cases.py. It takes about a quarter of an hour
on two cores.
"""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import dfp
from dfp.analysis.plots import style

HERE = Path(__file__).resolve().parent
sys.path.append(str(HERE.parent / "tests"))

import cases  # noqa: E402
import oracles  # noqa: E402

OPEN, CLOSED = "open-loop", "closed-loop"
GAMES: dict[str, Any] = {
    "random LQ": lambda: cases.linear_quadratic(dfp.games.LinearQuadratic.random(), 20),
    "tug of war": lambda: cases.linear_quadratic(oracles.tug_of_war(), 20),
    "followers": lambda: cases.followers(0.9, 20),
    "traders": cases.traders,
    "duopoly": cases.duopoly,
    "pollution": cases.pollution,
    "zero-sum": cases.zero_sum,
    "unicycle": cases.unicycle,
    "advertising": cases.advertising,
    "banks": cases.banks,
    "pair": cases.pairs,
    "bounded pair": lambda: cases.pairs(bounds=(-0.5, 0.4)),
    "investors": cases.investors,
    "CARA": cases.portfolios,
}
TRAINING: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "default": ({}, {}),
    "narrow": ({"widths": (4,)}, {}),
    "less narrow": ({"widths": (8, 8)}, {}),
    "few iterations": ({"iterations": 3}, {"max_stages": 30}),
    "direct, few iterations": ({"method": "direct", "iterations": 5}, {"max_stages": 12}),
    "few stages": ({}, {"max_stages": 3}),
    "low rate": ({"learning_rate": 5e-5, "iterations": 10}, {"max_stages": 20}),
    "loose": ({}, {"accuracy": 0.02, "tolerance": 0.01}),
}


class Trial(NamedTuple):
    game: str
    information: str
    training: str = "default"
    seed: int = 0


BOTH = ("random LQ", "tug of war", "banks", "pair")
TRIALS = [
    *(Trial(game, loop) for game in BOTH for loop in (OPEN, CLOSED)),
    *(Trial(game, OPEN, seed=1) for game in (*BOTH, "followers", "traders", "investors", "CARA")),
    *(Trial(g, CLOSED, seed=1) for g in ("duopoly", "pollution", "zero-sum", "unicycle")),
    *(Trial(game, CLOSED, seed=2) for game in ("advertising", "bounded pair", "tug of war")),
    *(Trial("pair", OPEN, way, 2) for way in ("narrow", "less narrow", "few iterations", "loose")),
    *(Trial("pair", CLOSED, way, 3) for way in ("narrow", "loose", "direct, few iterations")),
    *(Trial("banks", loop, "direct, few iterations") for loop in (OPEN, CLOSED)),
    *(Trial("tug of war", loop, "few iterations", 3) for loop in (OPEN, CLOSED)),
    *(Trial("tug of war", loop, "few stages", 4) for loop in (OPEN, CLOSED)),
    *(Trial("followers", OPEN, way) for way in ("loose", "few stages", "low rate")),
    *(Trial("random LQ", loop, "loose", 2) for loop in (OPEN, CLOSED)),
    *(Trial("duopoly", CLOSED, way) for way in ("direct, few iterations", "low rate")),
    *(Trial("advertising", CLOSED, way) for way in ("narrow", "few iterations")),
    Trial("traders", OPEN, "loose"),
    Trial("investors", OPEN, "narrow"),
    Trial("CARA", OPEN, "direct, few iterations"),
]


@cache
def _exact(game: str, information: str) -> tuple[Any, np.ndarray, np.ndarray]:
    case = GAMES[game]()
    noise = oracles.brownian(case.game, case.steps)
    return case, noise, case.exact(noise, information)


def run(trial: Trial) -> dict[str, Any]:
    """Solve, and score the answer on fresh paths."""
    (case, noise, exact), start = _exact(trial.game, trial.information), time.perf_counter()
    training, play = TRAINING[trial.training]
    warnings.simplefilter("ignore", dfp.ConvergenceWarning)
    try:
        solution = dfp.solve(
            case.game,
            case.steps,
            seed=trial.seed,
            play=dfp.Play(information=trial.information, **play),
            training=dfp.Training(evaluation_paths=256, **training),
            progress=False,
        )
        error = oracles.worst_error(solution.simulate(noise).controls, exact)
        found = {"status": solution.status, "error": error, "limit": solution.error_limit}
    except dfp.DivergenceError:
        found = {"status": "diverged"}
    print(*trial, *found.values(), f"{time.perf_counter() - start:.0f} s", flush=True)
    return trial._asdict() | found


def draw(table: pd.DataFrame) -> Figure:
    """An infinite limit is drawn at the top, and an error of rounding's size at the left."""
    figure, ends = Figure(figsize=(6.4, 5.2), layout="constrained"), (1e-6, 10.0)
    axes, converged = figure.subplots(), table.status == "converged"
    kinds = {
        "default training, converged": converged & (table.training == "default"),
        "starved or loose, converged": converged & (table.training != "default"),
        "not converged": ~converged,
    }
    for index, (label, rows) in enumerate(kinds.items()):
        points = (table[name][rows].clip(*ends) for name in ("error", "limit"))
        look = style((0, 2, 1)[index]) | {"markersize": 6, "alpha": 0.8, "clip_on": False}
        axes.loglog(*points, linestyle="", label=label, **look)
    axes.plot(ends, ends, color="black", linewidth=0.8, label="limit = error")
    axes.axhline(0.02, color="grey", linestyle=":", label="the promise, 2%")
    axes.set(xlim=ends, ylim=ends, xlabel="true relative error", ylabel="reported error_limit")
    axes.legend(loc="lower right", frameon=False)
    return figure


def main() -> None:
    """Write results/calibration.csv and figures/calibration.png."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(run, TRIALS))
    table.to_csv(HERE / "results" / "calibration.csv", index=False, float_format="%.3g")
    table = table.dropna()
    draw(table).savefig(HERE.parent / "figures" / "calibration.png", dpi=100)
    good = table[(table.training == "default") & (table.error <= 0.005)]
    print(f"The limit covers the error in {(table.limit >= table.error).sum()} of {len(table)}.")
    print(
        f"The worst converged answer is {table.error[table.status == 'converged'].max():.2%} off."
    )
    print(f"Of {len(good)} good default solves, {(good.status == 'converged').sum()} converged.")


if __name__ == "__main__":
    main()
