"""Grid refinement: Richardson extrapolation of the costs, and an estimate of the grid's error."""

import os
from dataclasses import dataclass
from itertools import chain
from typing import Any, Never

import numpy as np

from dfp import checks
from dfp.arrays import Array, Mean
from dfp.devices.machine import computing
from dfp.problem.base import BaseGame
from dfp.problem.grid import Stream, generator
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.options import Play, Training, refuse_misplaced
from dfp.runs.storage import COARSE, RunFolder
from dfp.solution import Solution
from dfp.solving import planned, solve_plan
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.costs.evaluation import Costs, affordable, spread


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
        paths: The number of shared paths behind these. Stationary and mean-field costs share none.
    """

    coarse: Solution
    fine: Solution
    costs: Array
    cost_errors: Array
    grid_errors: Array
    paths: int

    # The least number of shared paths.
    _first_paths = 2 * SAMPLE_PATHS
    # So many take about as long as a solve.
    _cheap_paths = 2**16
    # The most, for a cost whose mean is nearly zero, and whose relative error never falls.
    _most_paths = 2**21
    # The relative standard errors to aim for: up to `_cheap_paths`, and after that. Both are below
    # the error of second order in the step on usual grids.
    _precision = (1e-4, 1e-3)

    @property
    def status(self) -> str:
        """``"converged"`` if both solutions are, else the status of one that is not."""
        return self.coarse.status if self.fine.status == "converged" else self.fine.status

    def __repr__(self) -> str:
        from dfp.plots.summary import shown

        columns = {
            "cost": self.costs,
            "std. error": self.cost_errors,
            "grid error": self.grid_errors,
        }
        table = shown(self.fine._plan.grid.game, columns)
        grids = self.coarse._plan.grid.horizon.beside(self.fine._plan.grid.horizon)
        return f"Refinement: {self.status} ({grids})\n{table}"


@computing()
def refine(
    game: BaseGame | MeanFieldGame,
    steps: int | None = None,
    *,
    dt: float | None = None,
    seed: int = 0,
    play: Play = Play(),
    training: Training = Training(),
    strategy: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **misplaced: Never,
) -> Refinement:
    """`solve` on a grid and on one twice as fine, and compare the two on shared Brownian paths.

    The Euler scheme's error in a cost is first order in the step, so the extrapolation removes
    it. Paths are added until each standard error is 0.01% of its cost, or 0.1% beyond 2^16 paths.
    ``out`` holds the finer run, with the coarser one in ``out/coarse``. The finer one starts
    from the coarser, except under the direct method.
    """
    refuse_misplaced("refine", misplaced)
    plan = planned(game, steps, dt, seed, play, training)
    if plan.grid.game.transition:
        expected = "in continuous time, since a DiscreteGame has no grid to refine"
        raise ValueError(checks.complaint("game", expected, game))
    finer = planned(game, *plan.grid.horizon.halved, seed, play, training)
    folder = None if out is None else RunFolder(out, "out")
    coarser = folder.path / COARSE if folder else None
    # A finer run with a stage goes first, so that a folder that is refused stays untouched.
    if not plan.probed.own_start or (folder and not folder.awaits_first_stage()):
        fine = solve_plan(finer, strategy, out, progress)
        coarse = solve_plan(plan, strategy, coarser, progress)
    else:
        coarse = solve_plan(plan, strategy, coarser, progress)
        finer = finer.started_from(coarse._policy, coarse._saved.solver_state)
        fine = solve_plan(finer, strategy, out, progress)
    if isinstance(game, BaseGame) and not game.stationary:
        return Refinement(coarse, fine, *_extrapolate(coarse, fine, seed))
    excess = coarse.costs - fine.costs
    errors = np.hypot(2 * fine.cost_errors, coarse.cost_errors)
    return Refinement(coarse, fine, fine.costs - excess, errors, excess, 0)


def _extrapolate(coarse: Solution, fine: Solution, seed: int) -> tuple[Array, Array, Array, int]:
    grid = fine._plan.grid
    costs = Mean()
    excess = Mean()
    on_fine, on_coarse = (
        Costs(s._plan.model, s._policy, s._saved.stage, seed) for s in (fine, coarse)
    )
    rng = generator(seed, Stream.EVALUATION, 1)
    least = grid.thinned(Refinement._first_paths)
    chunks = (
        grid.chunks(rng, least),
        grid.chunks(rng, affordable(grid, Refinement._most_paths) - least),
    )

    def both(chunk: tuple[int, Array]) -> tuple[Array, Array]:
        number, noise = chunk
        return on_fine(chunk)[0], on_coarse((number, noise[:, ::2] + noise[:, 1::2]))[0]

    for near, far in spread(fine._cluster, both, enumerate(chain(*chunks))):
        costs.add(2 * near - far)
        excess.add(far - near)
        aim = Refinement._precision[costs.count >= affordable(grid, Refinement._cheap_paths)]
        if costs.count >= least and (costs.error <= aim * np.abs(costs.value)).all():
            break
    floors = (np.array(s._result.cost_floors) for s in (fine, coarse))
    errors = np.hypot(costs.error, np.hypot(2 * next(floors), next(floors)))
    return costs.value, errors, excess.value, costs.count
