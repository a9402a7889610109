"""Grid refinement: Richardson extrapolation of the costs, and an estimate of the grid's error."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dfp import checks
from dfp.analysis.evaluation import path_costs, spread
from dfp.arrays import Array, Mean
from dfp.devices.machine import computing
from dfp.plan import Plan
from dfp.play.probe import probe
from dfp.problem.base import BaseGame
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play, Training
from dfp.runs.storage import RunFolder
from dfp.solution import Solution
from dfp.solver import solve

PRECISION, MOST_PATHS = 1e-3, 2**21


@dataclass(frozen=True, repr=False)
class Refinement:
    """Solutions on two grids, and the costs extrapolated to a step of zero.

    Attributes:
        coarse: The solution on ``steps``.
        fine: The solution on twice as many.
        costs: ``[N]``, twice the fine cost less the coarse one.
        cost_errors: Their standard errors.
        grid_errors: ``[N]``, the estimated excess of the fine grid's costs over continuous
            time's. The coarse grid's is twice that.
        paths: The number of shared paths behind these.
    """

    coarse: Solution
    fine: Solution
    costs: Array
    cost_errors: Array
    grid_errors: Array
    paths: int

    @property
    def status(self) -> str:
        """``"converged"`` if both solutions are, else the status of one that is not."""
        return self.coarse.status if self.fine.status == "converged" else self.fine.status

    def __repr__(self) -> str:
        columns = {
            "cost": self.costs,
            "std. error": self.cost_errors,
            "grid error": self.grid_errors,
        }
        table = pd.DataFrame(columns, index=self.fine.game.names).rename_axis(columns="player")
        return (
            f"Refinement: {self.status} ({self.coarse.steps} and {self.fine.steps} steps)\n{table}"
        )


@computing()
def refine(
    game: BaseGame,
    steps: int,
    *,
    seed: int = 0,
    play: Play = Play(),
    training: Training = Training(),
    strategy: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Refinement:
    """`solve` on ``steps`` and on twice that, and compare the two on shared Brownian paths.

    The Euler scheme's error in a cost is first order in the step, so the extrapolation removes
    it. Paths are added until each standard error is 0.1% of its cost, up to 2^21 paths.
    ``out`` holds the finer run, with the coarser one in ``out/coarse``.
    """
    steps = checks.integer("steps", steps)
    probe(Plan.checked(game, steps, play, training, seed).information, play)
    options: dict[str, Any] = dict(
        seed=seed, play=play, training=training, strategy=strategy, progress=progress
    )
    fine = solve(game, 2 * steps, out=out, **options)
    coarse = solve(game, steps, out=out and RunFolder(out).path / "coarse", **options)
    costs, excess = Mean(), Mean()
    chunks = fine._plan.grid.chunks(generator(seed, Stream.EVALUATION, 1), MOST_PATHS)

    def both(noise: Array) -> list[Array]:
        pairs = ((fine, noise), (coarse, noise[:, ::2] + noise[:, 1::2]))
        return [
            path_costs(s._profile, each, s._saved.stage).astype(np.float64) for s, each in pairs
        ]

    for near, far in spread(fine._cluster, both, chunks):
        costs.add(2 * near - far)
        excess.add(far - near)
        if costs.count >= 2**14 and (costs.error <= PRECISION * np.abs(costs.value)).all():
            break
    return Refinement(coarse, fine, costs.value, costs.error, excess.value, costs.count)
