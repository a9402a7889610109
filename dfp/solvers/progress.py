"""Progress on standard output: a bar on a terminal, and plain lines anywhere else."""

import math
import sys
from typing import Any

from dfp.solvers.loop import StageLoop


class Progress:
    """Reports each stage. The bar's total is a running guess, as the last stage is not known."""

    def __init__(self, run: StageLoop, enabled: bool) -> None:
        self._run = run
        self._enabled = enabled
        self._bar: Any = None

    def __enter__(self) -> "Progress":
        run = self._run
        if self._enabled:
            print("Placement: " + "; ".join(run.solver.devices), flush=True)
            if run.stage:
                print(f"Resuming after stage {run.stage}", flush=True)
            if sys.stdout.isatty():
                from tqdm import tqdm

                self._bar = tqdm(
                    total=self._expected(),
                    initial=run.stage,
                    file=sys.stdout,
                    mininterval=0,
                    bar_format="stage {n}/~{total} |{bar:20}| {elapsed}, {remaining} left{postfix}",
                )
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def update(self) -> None:
        """Report the stage that has just finished."""
        run = self._run
        if not self._enabled:
            return
        change = f"{run.change:.1e}" if run.stage > 1 else "-"
        text = f"change {change}, step {run.state.residual:.2%}"
        if run.verdict:  # only the check behind a verdict measures the residual
            worst = max(math.inf if each is None else each for each in run.verdict.residuals)
            text = f"change {change}, residual {worst:.2%}"
        if self._bar is None:
            print(f"stage {run.stage}: {text}, {run.history[-1]['seconds']:.1f} s", flush=True)
        else:
            self._bar.total = self._expected()
            self._bar.set_postfix_str(text, refresh=False)
            self._bar.update()

    def _expected(self) -> int:
        run = self._run
        if run.verdict:
            return run.stage
        left = run.solver.stages_left(run.state) if run.state else 3
        return min(run.task.stage_limit, run.stage + max(1, left))
