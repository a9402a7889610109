"""Benchmarks: ``python -m experiments.benchmark [part ...]``, on an otherwise idle machine.

Each measurement runs in a process of its own, so that start-up and peak memory are its own.
Tables go to experiments/results and to their markers in docs/, and the plot to figures/.
It needs Linux or macOS.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
REPEATS = 3
"""How often the main command is timed."""
WARM_TURNS = 3
"""The same for a warm start, and the cold one beside it."""
PEERS = {"duopoly": "quantecon", "unicycle": "pydgens", "static": "nashopt", "growth": "compecon"}
"""Whose example each game of peers.py is."""
PEER_TURNS = 9
"""How often each of them is timed."""


def timed(*command: Any, python: str = sys.executable) -> tuple[str, dict[str, float]]:
    """A Python process's output, and its wall time, CPU time and peak memory."""
    start, env = time.perf_counter(), os.environ | {"TF_CPP_MIN_LOG_LEVEL": "3"}
    arguments = [python, *map(str, command)]
    with subprocess.Popen(arguments, stdout=subprocess.PIPE, text=True, env=env) as process:
        output = process.stdout.read() if process.stdout else ""
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"{arguments} failed:\n{output}")
    peak = usage.ru_maxrss / 2 ** (30 if sys.platform == "darwin" else 20)
    cpu = usage.ru_utime + usage.ru_stime
    return output, {"total": time.perf_counter() - start, "cpu": cpu, "peak": peak}


def measure(*arguments: Any) -> dict[str, Any]:
    """Run one function of experiments/measurements.py."""
    output, usage = timed("-m", "experiments.measurements", json.dumps(arguments))
    return usage | json.loads(output.splitlines()[-1])


def command(n: int, steps: int = 20, *more: str) -> dict[str, Any]:
    """The ``lq`` command as a whole process."""
    with tempfile.TemporaryDirectory() as out:
        flags = ["--n", n, "--steps", steps, "--out", out, *more]
        _, usage = timed("-m", "dfp.experiments.lq", *flags)
        summary = json.loads(Path(out, "summary.json").read_text())
    seconds = summary["seconds"]
    return (
        usage
        | seconds
        | {
            "n": n,
            "steps": steps,
            "stages": summary["stages"],
            "error": summary["control_error"],
            "training": seconds["stages"] - seconds["tracing"],
            "start": usage["total"] - sum(v for name, v in seconds.items() if name != "tracing"),
        }
    )


def write(
    name: str, rows: list[dict[str, Any]], headings: dict[str, tuple[str, str]], note: str = ""
) -> None:
    """Print a table, keep it as CSV, and put it between its markers in the docs."""
    import pandas as pd

    from dfp.experiments.markdown import markdown, write_section

    table = pd.DataFrame(rows, columns=list(headings))
    table.to_csv(HERE / "results" / f"{name}.csv", index=False, float_format="%.5g")
    text = (markdown(table, headings) + "\n" + note).strip()
    write_section(HERE.parent / "docs", name, text)
    print(text, flush=True)


def speed() -> None:
    """N = 24: the time of an optimiser step."""
    floor, literal = measure("sgemm"), measure("literal")
    rows = [
        {"what": "`Model.fit`, one model per player"} | literal,
        {"what": "`keras` engine"} | measure("step", 24, 20, {"engine": "keras"}, True),
        {"what": "`fused` engine"} | measure("step", 24, 20, {}, True),
        {
            "what": f"first layer alone, at the SGEMM rate of {floor['gflops']:.0f} GFLOP/s",
            "ms": floor["ms"],
        },
    ]
    rows = [
        row | {"gain": literal["ms"] / row["ms"], "floor": row["ms"] / floor["ms"]} for row in rows
    ]
    headings = {
        "what": ("N = 24, the paper's network, batch 1024", "{}"),
        "ms": ("one step of all players (ms)", "{:.1f}"),
        "gain": ("times faster", "{:.1f}"),
        "floor": ("times the floor", "{:.1f}"),
        "tracing": ("tracing (s)", "{:.0f}"),
    }
    write("speed", rows, headings)


def answer() -> None:
    """The main command, beside the import of TensorFlow."""
    import pandas as pd

    turns = [(timed("-c", "import tensorflow")[1], command(24)) for _ in range(REPEATS)]
    bare, now = (dict(pd.DataFrame(runs).median()) for runs in zip(*turns, strict=True))
    processes = {"`import tensorflow`": bare, "`lq --n 24`": now}
    rows = [
        usage | {"what": what, "ratio": usage["total"] / bare["total"]}
        for what, usage in processes.items()
    ]
    parts = {
        "start": "start-up and checkpoints",
        "tracing": "tracing and compiling",
        "training": "training and its checks",
        "evaluation": "evaluation",
        "nash_gap": "Nash gap and scores",
        "plotting": "plotting",
    }
    rows += [{"what": f"of which {text}", "total": now[name]} for name, text in parts.items()]
    headings = {
        "what": ("whole process", "{}"),
        "total": ("seconds", "{:.1f}"),
        "ratio": ("times the import", "{:.1f}"),
        "cpu": ("CPU seconds", "{:.1f}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("answer", rows, headings)


def crowds() -> None:
    """The command on like banks, with q and the common noise above zero."""
    flags = "--symmetric", "--q", "0.5", "--rho", "0.5"
    rows = [command(n, 20, *flags) for n in (100, 1000, 3000)]
    headings = {
        "n": ("N", "{:,}"),
        "stages": ("stages", "{}"),
        "error": ("control error", "{:.4%}"),
        "total": ("whole command (s)", "{:.0f}"),
        "evaluation": ("of which evaluation", "{:.0f}"),
        "nash_gap": ("Nash gap and scores", "{:.0f}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("crowds", rows, headings)


def newton() -> None:
    """Games without noise, and one of them on finer grids."""
    games = {
        "two drones with drag": "Drones",
        "MPC with a shared ceiling": "SharedCeiling",
        "robot arm": "RobotArm",
        "three cars at a junction": "Junction",
        "three producers": "Producers",
    }
    runs: list[tuple[str, int | None]] = [(label, None) for label in games]
    runs += [("two drones with drag", steps) for steps in (100, 1000)]
    rows = [{"game": label} | measure("one_path", games[label], steps) for label, steps in runs]
    headings = {
        "game": ("game", "{}"),
        "steps": ("steps", "{:,}"),
        "status": ("status", "{}"),
        "stages": ("stages", "{}"),
        "error": ("control error", "{:.0e}"),
        "cpu": ("CPU seconds", "{:.1f}"),
        "mb": ("added memory (MB)", "{:.0f}"),
    }
    write("newton", rows, headings)


def nonlinear() -> None:
    """Games that the backward method solves."""
    games = {
        "five banks, proportional noise": ("finite.banks", "open-loop"),
        "the unicycle, closed loop": ("finite.unicycle", "closed-loop"),
        "two nonlinear players": ("finite.pairs", "open-loop", 2),
        "ten nonlinear players": ("finite.pairs", "open-loop", 10),
        "a hundred like banks with bounds": ("crowds.bounded_banks", "open-loop", 100),
    }
    rows = [{"game": game} | measure("nonlinear", *case) for game, case in games.items()]
    headings = {
        "game": ("game", "{}"),
        "status": ("status", "{}"),
        "stages": ("stages", "{}"),
        "wall": ("seconds", "{:.0f}"),
        "cpu": ("CPU seconds", "{:.0f}"),
        "verdict": ("the verdict's share", "{:.0%}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("nonlinear", rows, headings)


def many() -> None:
    """Unlike nonlinear banks against their number, by the deep method and by the sweep."""
    rate = measure("sgemm")["gflops"]
    runs = [(n, method) for n in (5, 10) for method in ("backward", "deep")]
    runs += [(n, "deep") for n in (24, 50)]
    rows = []
    for n, method in runs:
        found = measure("many", "Banks", n, method)
        floor = found["ms"] / (2e-6 * found["products"] / rate)
        rows.append({"n": n, "method": method, **found, "floor": floor})
    headings = {
        "n": ("N", "{}"),
        "method": ("method", "{}"),
        "status": ("status", "{}"),
        "error": ("control error", "{:.2%}"),
        "limit": ("error limit", "{:.2%}"),
        "wall": ("seconds", "{:.0f}"),
        "cpu": ("CPU seconds", "{:.0f}"),
        "verdict": ("the verdict's share", "{:.0%}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
        "ms": ("iteration (ms)", "{:.1f}"),
        "floor": ("times its products", "{:.1f}"),
    }
    write("many", rows, headings)


def hjb() -> None:
    """One player in 100 coordinates, beside deep-fbsde-nn. PEERS_PYTHON may name its Python."""
    rows = [{"package": "dfp"} | measure("many", "Radial", 100, "auto")]
    peer = measure("radial_peer", os.environ.get("PEERS_PYTHON") or sys.executable)
    if "missing" not in peer:
        rows.append({"package": f"deep-fbsde-nn {peer['version']}"} | peer)
    headings = {
        "package": ("package", "{}"),
        "value": ("value at the start", "{:.4f}"),
        "error": ("control error", "{:.2%}"),
        "wall": ("seconds", "{:.0f}"),
        "cpu": ("CPU seconds", "{:.0f}"),
    }
    write(
        "hjb",
        rows,
        headings,
        f"\nThe peer did not run: {peer['missing']}." if "missing" in peer else "",
    )


def mean_field() -> None:
    """A game with a mean over pairs, against the particles and the steps."""
    sizes = [(2**11, 30), (2**13, 30), (2**15, 30), (2**13, 60)]
    rows = [{"particles": n, "steps": steps} | measure("walkers", n, steps) for n, steps in sizes]
    headings = {
        "particles": ("particles", "{:,}"),
        "steps": ("steps", "{}"),
        "status": ("status", "{}"),
        "error": ("control error", "{:.2%}"),
        "limit": ("error limit", "{:.2%}"),
        "cpu": ("CPU seconds", "{:.0f}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("mean_field", rows, headings)


def kinds() -> None:
    """Games with no end, in periods, or with constraints."""
    sticky, lake, open_loop = "endless.StickyPrices", "endless.RestingLake", "open-loop"
    games: dict[str, tuple[str, dict[str, Any]]] = {
        "QuantEcon's duopoly": ("endless.Duopoly", {}),
        "sticky prices, dt = 0.05": (sticky, {}),
        "the same, with noise": (sticky, {"sigma": 0.5}),
        "the same, with dt = 0.025": (sticky, {"sigma": 0.5, "dt": 0.025}),
        "sticky prices, open loop": (sticky, {"information": open_loop}),
        "the same, open loop with noise": (sticky, {"information": open_loop, "sigma": 0.5}),
        "a saver": ("endless.Saver", {}),
        "the lake, open loop, dt = 0.1": (lake, {}),
        "the same, with dt = 0.05": (lake, {"dt": 0.05}),
        "ten regulators, no discount": ("endless.Regulators", {}),
        "stochastic growth": ("periods.Growth", {}),
        "the capital game": ("periods.CapitalInPeriods", {}),
        "shared income": ("periods.SharedIncome", {}),
        "two regimes, 20 periods": ("periods.Regimes", {}),
        "three fund managers, 50 periods": ("periods.FundManagers", {}),
        "twenty fund managers": ("periods.FundManagers", {"count": 20}),
        "MPC with its ceiling as a constraint": ("periods.Ceiling", {}),
        "producers with reserves": ("periods.Reserves", {}),
    }
    rows = [{"game": game} | measure("stated", *case) for game, case in games.items()]
    headings = {
        "game": ("game", "{}"),
        "status": ("status", "{}"),
        "error": ("control error", "{:.0e}"),
        "limit": ("error limit", "{:.0e}"),
        "wall": ("seconds", "{:.1f}"),
        "cpu": ("CPU seconds", "{:.1f}"),
        "verdict": ("the verdict's share", "{:.0%}"),
    }
    write("kinds", rows, headings)


def peers() -> None:
    """Each peer's own example, by it and by dfp in turns. PEERS_PYTHON may name their Python."""
    import numpy as np
    import pandas as pd

    from experiments.peer_answers import answer

    def turn(game: str, package: str) -> dict[str, Any]:
        python = os.environ.get("PEERS_PYTHON") if package != "dfp" else None
        output, usage = timed(
            "-m", "experiments.peers", f"{game}_{package}", python=python or sys.executable
        )
        found = json.loads(output.splitlines()[-1]) | {"game": game, "package": package}
        if "missing" in found:
            return found
        exact = answer(game, package)
        error = np.linalg.norm(found.pop("controls") - exact) / np.linalg.norm(exact)
        return found | {"error": error, "whole": usage["total"] - found["repeated"]}

    runs = pd.DataFrame(
        turn(game, package)
        for game, peer in PEERS.items()
        for _ in range(PEER_TURNS)
        for package in (peer, "dfp")
    )
    groups = runs.groupby(["game", "package", "version"], sort=False)
    table = groups.median(numeric_only=True).reset_index()
    table["package"] = (table.package + " " + table.version).str.strip()
    missing = runs.dropna(subset="missing") if "missing" in runs else runs[:0]
    notes = {f"{row.package} did not run: {row.missing}." for row in missing.itertuples()}
    headings = {
        "game": ("game", "{}"),
        "package": ("package", "{}"),
        "error": ("control error", "{:.0e}"),
        "whole": ("whole process (s)", "{:.1f}"),
        "first": ("first solve (s)", "{:.2f}"),
        "repeated": ("repeated solve (s)", "{:.2f}"),
    }
    write("peers", table.to_dict("records"), headings, "\n" + " ".join(sorted(notes)))


def warm() -> None:
    """Games with noise after a change in one parameter, solved cold and from the old solution."""
    games: dict[str, tuple[str, str, dict[str, Any]]] = {
        "the lake": ("Lake", "damage", {}),
        "the lake, nearer to tipping": ("Lake", "damage", {"outflow": 0.52, "damage": 0.5}),
        "advertising": ("Advertising", "churn", {}),
        "the commons": ("Commons", "growth", {}),
        "two nonlinear players, open loop": ("Pairs", "stake", {}),
        "six of them": ("Pairs", "stake", {"players": 6}),
    }
    rows = [
        {"game": game, "changed": case[1]} | measure("warm", *case, WARM_TURNS)
        for game, case in games.items()
    ]
    headings = {
        "game": ("game", "{}"),
        "changed": ("10% more of", "{}"),
        "cold_error": ("control error, cold", "{:.0e}"),
        "warm_error": ("warm", "{:.0e}"),
        "cold": ("CPU seconds, cold", "{:.1f}"),
        "warm": ("warm", "{:.1f}"),
        "share": ("share", "{:.0%}"),
        "cold_again": ("solved again: cold", "{:.1f}"),
        "warm_again": ("warm", "{:.1f}"),
        "share_again": ("share", "{:.0%}"),
    }
    write("warm", rows, headings)


def gap() -> None:
    """`nash_gap()` beside the solve that it follows."""
    games = {"ten linear-quadratic banks": "banks", "two nonlinear players": "pair"}
    rows = [
        {"game": game, "loop": loop} | measure("gap", name, loop)
        for game, name in games.items()
        for loop in ("open-loop", "closed-loop")
    ]
    headings = {
        "game": ("game", "{}"),
        "loop": ("information", "{}"),
        "solve": ("CPU seconds, `solve`", "{:.1f}"),
        "gap": ("`nash_gap()`", "{:.1f}"),
        "upper": ("largest upper bound, over the cost", "{:.0e}"),
    }
    write("gap", rows, headings)


def scaling() -> None:
    """The command and one default step, against the number of players and of time steps."""
    sizes = [(5, 20), (10, 20), (24, 20), (50, 20), (100, 20), (10, 50), (10, 100), (10, 200)]
    rows = [
        command(n, steps) | {"ms": measure("step", n, steps, {"batch_size": 128})["ms"]}
        for n, steps in sizes
    ]
    report_scaling(rows)


def report_scaling(rows: list[dict[str, Any]]) -> None:
    """The scaling table and its plot."""
    headings = {
        "n": ("N", "{}"),
        "steps": ("steps", "{}"),
        "ms": ("optimiser step at batch 128 (ms)", "{:.1f}"),
        "stages": ("stages", "{}"),
        "error": ("control error", "{:.3%}"),
        "total": ("whole command (s)", "{:.0f}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("scaling", rows, headings)
    _plot_scaling(rows)


def _plot_scaling(rows: list[dict[str, Any]]) -> None:
    import pandas as pd
    from matplotlib.figure import Figure

    table, figure = pd.DataFrame(rows), Figure(figsize=(9, 3.8), layout="constrained")
    cuts = (
        ("n", "players (20 steps)", table.steps == 20),
        ("steps", "time steps (10 players)", table.n == 10),
    )
    for axes, (column, label, chosen) in zip(figure.subplots(1, 2), cuts, strict=True):
        x, part = table[column][chosen], table[chosen]
        axes.loglog(x, part.total, "o-", color="#0072B2", label="whole command (s)")
        axes.loglog(x, part.ms, "s--", color="#D55E00", label="optimiser step (ms)")
        axes.loglog(
            x, part.ms.iloc[0] * (x / x.iloc[0]) ** 2, ":", color="grey", label="quadratic growth"
        )
        axes.set(xlabel=label, ylabel="time (s or ms)", xticks=x, xticklabels=x)
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(HERE.parent / "figures" / "scaling.png", dpi=100)


def recurrent() -> None:
    """GRU and LSTM on a coarse and a fine grid, N = 10."""
    rows = [
        {"network": network, "steps": steps} | measure("step", 10, steps, {"network": network})
        for network in ("gru", "lstm")
        for steps in (20, 200)
    ]
    headings = {
        "network": ("network, N = 10", "{}"),
        "steps": ("steps", "{}"),
        "ms": ("optimiser step (ms)", "{:.1f}"),
        "peak": ("peak memory (GiB)", "{:.2f}"),
    }
    write("recurrent", rows, headings)


def memory() -> None:
    """Growth over repeated solves, and the evaluation's peak against the number of paths."""
    rows = [
        {"what": "growth from the first to the last of twenty different games, N = 5"}
        | measure("repeat", 20)
    ]
    for paths in (10**4, 10**6):
        peak = measure("evaluation", paths)["peak"] * 2**30 / 1e6
        rows.append(
            {"what": f"peak of a solve with {paths:,} evaluation paths, N = 10", "mb": peak}
        )
    write("memory", rows, {"what": ("memory", "{}"), "mb": ("MB", "{:,.0f}")})


PARTS: dict[str, Callable[[], None]] = {
    f.__name__: f
    for f in (speed, answer, crowds, newton, nonlinear, many, hjb, mean_field, kinds, warm)
    + (gap, peers, scaling, recurrent, memory)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)} (default all)")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    (HERE / "results").mkdir(exist_ok=True)
    for part in chosen:
        PARTS[part]()
