"""Ways to run the solver in tests."""

import math
import subprocess
import sys
import warnings
from pathlib import Path

import dfp

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
DIRECT = dfp.Training(method="direct")


def solve(game, steps=None, seed=0, out=None, strategy=None, training=None, dt=None, **play):
    """`dfp.solve` with flat options, no progress and no convergence warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dfp.ConvergenceWarning)
        return dfp.solve(
            game,
            steps,
            dt=dt,
            seed=seed,
            play=dfp.Play(**play),
            training=training or dfp.Training(evaluation_paths=4096),
            strategy=strategy,
            out=out,
            progress=False,
        )


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=900, **options)


def snapshot(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def known_limit(solution):
    """Its error limit, which must be finite: an infinite one is above any error."""
    assert solution.error_limit < math.inf, solution.reason
    return solution.error_limit
