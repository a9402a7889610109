"""Progress on standard output: a bar in a terminal or a notebook, and plain lines anywhere else."""

import math
import sys
import time
from typing import Any

from dfp.solvers.loop import StageLoop


class Progress:
    """Reports each stage, and the work inside a long one.

    The bar's total is a running guess, as the last stage is not known.
    """

    # The least seconds between two reports from inside a stage: on a bar, and in a log.
    redrawn = 0.2
    logged = 15.0

    def __init__(self, run: StageLoop, enabled: bool) -> None:
        self._run = run
        self._enabled = enabled
        self._bar: Any = None
        self._began = time.perf_counter()
        self._reported = self._began

    def __enter__(self) -> "Progress":
        run = self._run
        if self._enabled:
            print("Placement: " + "; ".join(run.solver.devices), flush=True)
            if run.stage:
                print(f"Resuming after stage {run.stage}", flush=True)
            run.task.deadline.watcher = self._inside
            # A notebook's output is no terminal, but it does redraw a line.
            if sys.stdout.isatty() or type(sys.stdout).__module__.startswith("ipykernel"):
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
        self._run.task.deadline.watcher = None
        if self._bar is not None:
            self._bar.close()

    def _inside(self, done: float | None) -> None:
        now = time.perf_counter()
        if now - self._reported < (self.logged if self._bar is None else self.redrawn):
            return
        self._reported = now
        text = (
            f"{'at work' if done is None else f'{done:.0%} done'} after {now - self._began:.0f} s"
        )
        if self._bar is None:
            print(f"  {text}", flush=True)
        else:
            self._bar.set_postfix_str(text)

    def update(self) -> None:
        """Report the stage that has just finished."""
        run = self._run
        if not self._enabled:
            return
        self._began = time.perf_counter()
        self._reported = self._began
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
