"""Try dfp on this machine's devices: ``python -m dfp.experiments.selfcheck``."""

import argparse
import logging
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

import dfp
from dfp import checks
from dfp.arrays import rms
from dfp.experiments import command

# Enough for every compiled loop to be used.
STEPS = 10
# The largest relative control error that passes. A sound device is far below it.
PASS = 0.005
TRIALS: dict[str, tuple[str, dict[str, Any]]] = {
    "open loop": ("open-loop", {"method": "direct"}),
    "closed loop": ("closed-loop", {"method": "direct"}),
    "backward sweeps": ("closed-loop", {"method": "backward"}),
    "deep networks": ("closed-loop", {"method": "deep"}),
    "keras engine": ("open-loop", {"engine": "keras"}),
}


def make_parser() -> argparse.ArgumentParser:
    """The command's flags."""
    parser = argparse.ArgumentParser(
        prog="python -m dfp.experiments.selfcheck",
        description="Solve small games with known answers, and print a report for a bug tracker.",
        epilog="Exit status: 0 all passed, 1 some failed, 2 bad input.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--devices", type=int, metavar="K", help="use K GPUs, or K logical CPUs if there are none")
    add("--no-jit", "--no-xla", dest="jit", action="store_false", help="do not compile with XLA")
    return parser


class Complaints(logging.Handler):
    """Keeps dfp's warnings, such as that XLA has failed."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


def trial(information: str, training: dfp.Training, strategy: Any, players: int) -> str:
    """Solve, save and load a game, and say how it went. The line starts with "ok" or "FAILED"."""
    # States far from zero show any loss of precision, such as TF32's.
    game = dfp.games.InterBank(np.resize([101, 105, 102, 104], players), q=0.5, rho=0.5)
    steps = STEPS if training.engine == "fused" else 2
    noise = np.random.default_rng(0).normal(0, steps**-0.5, (1000, steps, *game.noise_shape))
    play = dfp.Play(information=information)
    start = time.perf_counter()
    logging.getLogger("dfp").addHandler(complaints := Complaints())
    try:
        with tempfile.TemporaryDirectory() as out:
            options = dict(play=play, training=training, strategy=strategy, progress=False)
            dfp.solve(game, steps, out=out, **options)
            solution = dfp.load(out)
        found = solution.simulate(noise).controls
        exact = game.equilibrium(noise, information)
    except Exception as error:  # whatever it is belongs in the report
        return f"FAILED  {type(error).__name__}: {' '.join(str(error).split())[:300]}"
    finally:
        logging.getLogger("dfp").removeHandler(complaints)
    if failures := [line for line in complaints.lines if "XLA" in line]:
        return f"FAILED  {failures[0]}"
    miss = (rms(found - exact, (0, 1, 3)) / rms(exact, (0, 1, 3))).max()
    word = "ok" if solution.status == "converged" and miss <= PASS else "FAILED"
    return (
        f"{word:7} {solution.status}, error {miss:.4%}, limit {solution.error_limit:.4%}, "
        f"{time.perf_counter() - start:.0f} s"
    )


def job(args: argparse.Namespace) -> int:
    """Print the versions, the placement and a line for each trial."""
    if args.devices is not None:
        checks.number("--devices", args.devices, 1, 1024)
    command.load_tensorflow()
    import keras
    import tensorflow as tf

    from dfp.devices.cluster import Cluster
    from dfp.devices.placement import Placement

    strategy = command.strategy(args.devices)
    cluster = Cluster(strategy)
    build = tf.sysconfig.get_build_info()
    libraries = [f"{module.__name__} {module.__version__}" for module in (dfp, tf, keras, np)]
    libraries += [f"scipy {version('scipy')}"]
    libraries += [
        f"{n} {build[f'{n}_version']}" for n in ("cuda", "cudnn") if f"{n}_version" in build
    ]
    print(f"Versions: {', '.join(libraries)}")
    print(f"Python {platform.python_version()} on {platform.platform()}")
    print(f"Hardware: {cluster.hardware()}; XLA {'asked for' if args.jit else 'off'}")
    if not tf.config.get_visible_devices("GPU"):
        print(f"No GPU is visible: {command.why_no_gpu()}")
    players = max(4, cluster.size)  # so that no device is idle
    print(
        "Placement: " + "; ".join(Placement(cluster, players, lambda _: 1).describe()), flush=True
    )
    failed = 0
    for name, (information, options) in TRIALS.items():
        training = dfp.Training(evaluation_paths=4096, jit=args.jit, **options)
        line = trial(information, training, strategy, players)
        failed += not line.startswith("ok")
        print(f"{name:16} {line}", flush=True)
    print(f"{failed} of {len(TRIALS)} trials failed." if failed else "All trials passed.")
    return int(failed > 0)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    args = make_parser().parse_args(argv)
    return command.run("dfp.experiments.selfcheck", lambda: job(args))


if __name__ == "__main__":
    sys.exit(main())
