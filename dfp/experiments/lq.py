"""Solve the paper's inter-bank game: ``python -m dfp.experiments.lq --n 24``."""

import argparse
import hashlib
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dfp
from dfp import checks
from dfp.experiments import command, examples
from dfp.problem.options import information_named

MARKET = {
    "a": (1.0, "rate of mean reversion"),
    "q": (0.0, "incentive to borrow or lend; q^2 <= eps"),
    "eps": (1.0, "running penalty on the distance from the mean"),
    "c": (1.0, "terminal penalty on that distance"),
    "sigma": (1.0, "volatility"),
    "rho": (0.0, "weight of the common noise, in [-1, 1]"),
    "horizon": (1.0, "final time"),
}
PLAY = ("information", "belief", "order", "initial", "tolerance", "max_stages", "max_seconds")
TRAINING = ("method", "engine", "network", "memory_limit", "jit")
# A larger `--n` is refused before its initial states are allocated.
MOST_PLAYERS = 10**7


def decimal(text: str) -> float:
    """A number, for argparse."""
    try:
        return float(text)
    except ValueError:
        cure = f" Write {text.strip().replace(',', '.')}, with a decimal point." * ("," in text)
        raise argparse.ArgumentTypeError(f"must be a number. Received: {text!r}.{cure}") from None


def initial_states(words: Sequence[str], n: int | None) -> list[float]:
    """The numbers of ``--x0``, separated by commas or spaces. ``n`` is that of ``--n``."""
    words = " ".join(words).split()
    try:
        values = [float(part) for word in words for part in word.split(",") if part]
    except ValueError:
        raise ValueError(checks.complaint("--x0", "numbers", " ".join(words))) from None
    decimals = all(re.fullmatch(r"[-+]?\d+(,\d+)?", word) for word in words)
    if decimals and 1 < len(words) < len(values) != n:
        raise ValueError(
            f"`--x0` is ambiguous: {' '.join(words)} may be {len(words)} numbers or {len(values)}. "
            f"Write {' '.join(words).replace(',', '.')} or {','.join(words)}."
        )
    return values


def _information(name: str) -> str:
    """In any of its spellings. An unknown one is left for argparse, which lists the choices."""
    try:
        return information_named(name)
    except ValueError:
        return name


def make_parser() -> argparse.ArgumentParser:
    """The command's flags."""
    parser = argparse.ArgumentParser(
        prog="python -m dfp.experiments.lq",
        description="Solve the inter-bank lending game by deep fictitious play.",
        epilog="Exit status: 0 converged, 1 not converged or failed, 2 bad input, 130 interrupted.",
        allow_abbrev=False,
    )
    add = parser.add_argument_group("game").add_argument
    add("--n", type=int, help="number of banks (default 5); 5, 10 and 24 are the paper's examples")
    add("--steps", type=int, help="time steps (default 50 for N = 5, else 20)")
    add("--x0", nargs="+", help="N initial states (default the paper's, or 0.5 i)")
    for name, (default, meaning) in MARKET.items():
        add(f"--{name}", type=decimal, default=default, help=f"{meaning} (default {default:g})")

    add("--symmetric", action="store_true", help="let the banks share one policy, for a large N")

    group = parser.add_argument_group("method (the first choice is the default)")
    meaning = (
        "the paper's descent, networks on the state, backward sweeps (auto with --symmetric), or "
        "Newton (--sigma 0)"
    )
    methods = "direct", "auto", "deep", "backward", "newton"
    group.add_argument("--method", choices=methods, help=meaning)
    for name, choices, meaning in (
        ("preset", ("fast", "paper"), "our recipe, or the published protocol"),
        ("engine", ("fused", "keras"), "train players stacked, or one Keras model at a time"),
        ("network", ("feedforward", "gru", "lstm"), "a subnet per step, or a recurrent cell"),
        ("information", ("open-loop", "closed-loop"), "controls see the noise, or the state"),
        ("belief", ("last", "average"), "answer the last stage's play, or the average"),
        ("order", ("simultaneous", "alternating"), "answer all at once, or in turn"),
    ):
        kind = _information if name == "information" else str
        group.add_argument(
            f"--{name}", type=kind, choices=choices, default=choices[0], help=meaning
        )
    add = group.add_argument
    add("--initial", type=decimal, default=0.0, help="constant initial belief (default 0)")
    add(
        "--tolerance",
        type=decimal,
        default=dfp.Play.tolerance,
        help="on the change in cost (default %(default)g)",
    )
    add("--max-stages", type=int, help="stage limit (default 100, or 10 for --preset paper)")
    add("--max-seconds", type=decimal, help="stop after this time, also inside a stage")
    add("--seed", type=int, default=0, help="seed of the paths and weights (default 0)")
    add("--refine", action="store_true", help="also solve on twice the steps, and extrapolate")

    add = parser.add_argument_group("run").add_argument
    add("--devices", type=int, metavar="K", help="use K GPUs, or K logical CPUs if there are none")
    limit = dfp.Training.memory_limit
    add(
        "--memory-limit",
        type=decimal,
        default=limit,
        metavar="GIB",
        help="refuse larger problems (default %(default)g)",
    )
    add("--no-jit", "--no-xla", dest="jit", action="store_false", help="do not compile with XLA")
    add("--out", type=Path, help="run folder, resumed if it exists (default runs/lq-n<N>...)")
    add("--quiet", action="store_true", help="print the result, but no progress")
    return parser


def default_method(args: argparse.Namespace) -> str:
    """The paper's, unless the banks are to share a policy."""
    return "auto" if args.symmetric else "direct"


def default_folder(args: argparse.Namespace, n: int) -> Path:
    """A name of its own for each set of flags that changes the run."""
    ignored = ("n", "max_stages", "max_seconds", "devices", "memory_limit", "jit", "out", "quiet")
    defaults = vars(make_parser().parse_args([]))
    parts = [f"lq-n{n}"]
    defaults["method"] = default_method(args)
    for name, value in vars(args).items():
        if name not in ignored and value not in (None, defaults[name]):
            value = hashlib.sha256(str(value).encode()).hexdigest()[:8] if name == "x0" else value
            parts.append(
                name if value is True else value if name == "preset" else f"{name}_{value}"
            )
    return Path("runs", "-".join(parts))


def job(args: argparse.Namespace) -> int:
    """Check the flags, and only then load TensorFlow and solve."""
    given = args.x0 and initial_states(args.x0, args.n)
    if args.x0:  # the folder's name depends on how the numbers are grouped
        args.x0 = [[float(part) for part in word.replace(",", " ").split()] for word in args.x0]
    n = checks.integer("--n", args.n if args.n is not None else len(given) if args.x0 else 5, 2)
    checks.number("--n", n, 2, MOST_PLAYERS)
    x0, steps = examples.start(n)
    if args.x0 and len(given) != n:
        raise ValueError(f"`--x0` must have --n = {n} values. Received {len(given)}.")
    steps = steps if args.steps is None else checks.integer("--steps", args.steps)
    market = {name: getattr(args, name) for name in MARKET}
    theory = dfp.games.InterBankTheory(given or x0, **market)
    args.method = args.method or default_method(args)
    options: dict[str, Any] = {
        "seed": checks.integer("--seed", args.seed, 0),
        "play": dfp.Play(**{name: getattr(args, name) for name in PLAY}),
        "training": examples.preset(
            args.preset, **{name: getattr(args, name) for name in TRAINING}
        ),
        "out": args.out or default_folder(args, n),
        "progress": not args.quiet,
    }
    if args.devices is not None:
        checks.number("--devices", args.devices, 1, 1024)
    command.workers()

    command.load_tensorflow()
    from dfp.devices.cluster import Cluster
    from dfp.experiments.report import report

    options["strategy"] = command.strategy(args.devices)
    game = dfp.games.InterBank(theory.x0, symmetric=args.symmetric, **market)
    refined = dfp.refine(game, steps, **options) if args.refine else None
    solution = refined.fine if refined else dfp.solve(game, steps, **options)
    Cluster(options["strategy"]).on_chief(lambda: report(solution, refined, options["out"]))
    return int((refined or solution).status != "converged")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    # After a space, argparse does not take a value such as -1,2 or -5e-1 for a flag.
    words = [re.sub(r"^-(?=\.?\d)", " -", w) for w in (sys.argv[1:] if argv is None else argv)]
    args = make_parser().parse_args(words)
    return command.run("dfp.experiments.lq", lambda: job(args))


if __name__ == "__main__":
    sys.exit(main())
