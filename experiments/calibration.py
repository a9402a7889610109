"""Holds the reported limit against the true error: ``python -m experiments.calibration``.

Games with known answers are solved with the defaults, stopped early, starved, and forced through
methods that do not suit them. It takes about ten minutes on two cores.
"""

import os
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

import dfp
from dfp.experiments.markdown import markdown, write_section
from dfp.plots.style import style
from tests.cases import endless, feedback_games, finite, oracles, periods, plans

HERE = Path(__file__).resolve().parent


OPEN, CLOSED = "open-loop", "closed-loop"
PLANS = ("Drones", "SharedCeiling", "RobotArm", "SwingUp")
FEEDBACK = ("CartPendulum", "Patent", "Capacity", "Sharing", "Commons", "Lake")
CASES: dict[str, Any] = {
    "random LQ": lambda: finite.linear_quadratic(dfp.games.LinearQuadratic.random(), 20),
    "tug of war": lambda: finite.linear_quadratic(oracles.tug_of_war(), 20),
    "followers": lambda: finite.followers(0.9, 20),
    "traders": finite.traders,
    "duopoly": finite.duopoly,
    "pollution": finite.pollution,
    "zero-sum": finite.zero_sum,
    "unicycle": finite.unicycle,
    "advertising": finite.advertising,
    "banks": finite.banks,
    "pair": finite.pairs,
    "bounded pair": lambda: finite.pairs(bounds=(-0.5, 0.4)),
    "investors": finite.investors,
    "CARA": finite.portfolios,
}
STATED: dict[str, Any] = {
    "endless duopoly": lambda loop: endless.Duopoly(),
    "sticky prices": lambda loop: endless.StickyPrices(loop, sigma=0.5),
    "saver": lambda loop: endless.Saver(),
    "regulators": lambda loop: endless.Regulators(),
    "capital": lambda loop: endless.Capital(),
    "rationed": endless.Rationed,
    "growth": lambda loop: periods.Growth(),
    "regimes": lambda loop: periods.Regimes(),
    "resting lake": lambda loop: endless.RestingLake(),
}
"""Games that state their own step, by their information."""
REFERENCE_ERRORS = {
    "rationed": 5e-4,
    "capital": 1e-4,
    "growth": 1e-4,
    "Sharing": 2e-4,
    "Dice": 5e-4,
    "pair": 1e-3,
    "bounded pair": 1e-3,
}
"""Those of the answers from a mesh, a collocation or an optimiser. The rest are good to 1e-5."""
WAYS: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "defaults": ({}, {}),
    "one stage": ({}, {"max_stages": 1}),
    "two stages": ({}, {"max_stages": 2}),
    "three stages": ({}, {"max_stages": 3}),
    "direct": ({"method": "direct"}, {"max_stages": 8}),
    "direct, two stages": ({"method": "direct"}, {"max_stages": 2}),
    "direct, thirty stages": ({"method": "direct"}, {"max_stages": 30}),
    "direct, few iterations": ({"method": "direct", "iterations": 5}, {"max_stages": 8}),
    "backward": ({"method": "backward"}, {"max_stages": 8}),
    "four neurons": ({"widths": (4,)}, {}),
    "few points": ({"paths": 48}, {}),
    "loose": ({}, {"accuracy": 0.02, "tolerance": 0.01}),
    "averaged belief": ({}, {"belief": "average", "max_stages": 4}),
}
"""Options of `Training` and of `Play`. Newton's method refuses the games that do not suit it."""
STARVED = ("four neurons", "few points", "loose")
EARLY = ("one stage", "two stages", "three stages")


class Trial(NamedTuple):
    game: str
    information: str
    way: str = "defaults"


BOTH = ("random LQ", "tug of war", "banks", "pair")
TRIALS = [
    Trial("SharedCeiling", OPEN, "direct, thirty stages"),
    *(Trial(g, OPEN, way) for g in PLANS for way in ("defaults", *EARLY, "direct", "backward")),
    *(Trial(g, CLOSED, way) for g in FEEDBACK for way in ("defaults", *EARLY, "direct")),
    *(Trial(g, loop, way) for g in BOTH for loop in (OPEN, CLOSED) for way in ("defaults", *EARLY)),
    *(Trial(game, OPEN) for game in ("followers", "traders", "investors", "CARA")),
    *(Trial(game, CLOSED) for game in ("duopoly", "pollution", "zero-sum", "unicycle")),
    *(Trial(game, CLOSED) for game in ("advertising", "bounded pair")),
    *(Trial("pair", OPEN, way) for way in STARVED),
    *(Trial("Lake", CLOSED, way) for way in STARVED),
    *(Trial("advertising", CLOSED, way) for way in ("four neurons", "few points", "direct")),
    *(Trial("tug of war", loop, "averaged belief") for loop in (OPEN, CLOSED)),
    *(Trial("tug of war", loop, "direct, two stages") for loop in (OPEN, CLOSED)),
    *(Trial("followers", OPEN, way) for way in ("direct", "averaged belief")),
    *(Trial("traders", OPEN, way) for way in ("direct", "backward")),
    *(Trial(game, CLOSED, "direct") for game in ("duopoly", "zero-sum")),
    *(Trial(game, OPEN, "direct, few iterations") for game in ("banks", "CARA", "random LQ")),
    *(Trial(g, CLOSED, way) for g in list(STATED)[:-1] for way in ("defaults", "one stage")),
    *(Trial(g, CLOSED, way) for g in ("capital", "rationed") for way in (*EARLY[1:], *STARVED)),
    *(Trial(g, OPEN) for g in ("sticky prices", "rationed", "resting lake")),
    *(Trial("resting lake", OPEN, way) for way in STARVED),
]


@cache
def _problem(
    name: str, information: str
) -> tuple[Any, dict[str, Any], Callable[[dfp.Solution], float]]:
    """The game, its grid, and what gives a solution's true error on fresh paths."""
    if name in STATED:
        stated = STATED[name](information)
        return stated.game(), {"dt": stated.dt}, stated.error
    if name not in CASES:
        drawable = getattr(plans if name in PLANS else feedback_games, name)()
        return (
            drawable.game(),
            {"steps": drawable.steps},
            getattr(drawable, "distance", drawable.error),
        )
    case = CASES[name]()
    noise = oracles.brownian(case.game, case.steps)
    exact = case.exact(noise, information)
    return (
        case.game,
        {"steps": case.steps},
        lambda s: oracles.worst_error(s.simulate(noise).controls, exact),
    )


def run(trial: Trial) -> dict[str, Any]:
    """Solve, and score the answer."""
    (game, grid, error), start = _problem(trial.game, trial.information), time.perf_counter()
    training, play = WAYS[trial.way]
    warnings.simplefilter("ignore", dfp.ConvergenceWarning)
    try:
        solution = dfp.solve(
            game,
            **grid,
            play=dfp.Play(information=trial.information, **play),
            training=dfp.Training(evaluation_paths=256, **training),
            progress=False,
        )
        found = {"status": solution.status, "error": error(solution), "limit": solution.error_limit}
    except ValueError:  # the direct method finds no first guess of its own
        found = {"status": "refused"}
    except dfp.DivergenceError:
        found = {"status": "diverged"}
    print(*trial, *found.values(), f"{time.perf_counter() - start:.0f} s", flush=True)
    return trial._asdict() | found


def draw(table: pd.DataFrame) -> Figure:
    """An infinite limit is drawn at the top, and an error of rounding's size at the left."""
    figure, ends = Figure(figsize=(6.4, 5.2), layout="constrained"), (1e-6, 10.0)
    axes, converged = figure.subplots(), table.status == "converged"
    kinds = {
        "defaults, converged": converged & (table.way == "defaults"),
        "other options, converged": converged & (table.way != "defaults"),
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


def summary(table: pd.DataFrame) -> str:
    """The table of docs/trust.md."""
    allowed = table.game.map(REFERENCE_ERRORS).fillna(1e-5)
    kinds = {way: "stopped after one to three stages" for way in EARLY} | {"defaults": "defaults"}
    kinds |= {way: "a method is forced" for way, (given, _) in WAYS.items() if "method" in given}
    table = table.assign(
        kind=table.way.map(kinds).fillna("starved, loose or averaged"),
        answered=table.limit.notna(),
        finite=table.limit < float("inf"),
        converged=table.status == "converged",
        false=table.limit < table.error - allowed,
    )
    counted = ["answered", "finite", "converged", "false"]
    rows = table.groupby("kind", as_index=False).agg(
        solves=("way", "size"), **{name: (name, "sum") for name in counted}
    )
    titles = ["options", "solves", "answers", "finite limits", "converged", "limits too low"]
    headings = {name: (title, "{}") for name, title in zip(rows, titles, strict=True)}
    good = table[(table.way == "defaults") & (table.error <= 0.005)]
    off = table[table.finite & (table.error > 1e-3)]
    ratio = (off.limit / off.error).median()
    return (
        f"{markdown(rows, headings).strip()}\n\nThe worst answer called converged is "
        f"{table.error[table.converged].max():.2%} off. Of the {len(good)} default solves within "
        f"0.5%, {good.converged.sum()} are called converged. Of the answers with a finite limit, "
        f"{len(off)} are over 0.1% off, and their median limit is {ratio:.2g} times the error."
    )


def accuracy(table: pd.DataFrame) -> str:
    """The control errors of the default solves, in each loop that was tried."""
    defaults = table[table.way == "defaults"]
    rows = defaults.pivot(index="game", columns="information", values="error")
    rows = rows.loc[defaults.game.unique()].reset_index()
    headings = {
        "game": ("game", "{}"),
        OPEN: ("control error, open loop", "{:.3%}"),
        CLOSED: ("closed loop", "{:.3%}"),
    }
    return markdown(rows, headings).strip()


def main() -> None:
    """Write results/calibration.csv, figures/calibration.png and the tables in docs/trust.md."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        table = pd.DataFrame(pool.map(run, TRIALS))
    table.to_csv(HERE / "results" / "calibration.csv", index=False, float_format="%.3g")
    draw(table.dropna()).savefig(HERE.parent / "figures" / "calibration.png", dpi=100)
    write_section(HERE.parent / "docs", "calibration", summary(table))
    write_section(HERE.parent / "docs", "accuracy", accuracy(table))
    print(summary(table))


if __name__ == "__main__":
    main()
