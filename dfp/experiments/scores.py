"""How far a solution of the inter-bank game is from the references."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Mean, rms
from dfp.devices.cluster import Cluster
from dfp.games.interbank import InterBank
from dfp.games.theory import InterBankTheory
from dfp.plan import Plan
from dfp.problem.game import Game
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play, Training
from dfp.solution import Solution
from dfp.solvers.direct.method import Direct
from dfp.solvers.loop import StageLoop
from dfp.verify.deviations.residual import validation_noise


@dataclass(frozen=True)
class Scores:
    """A comparison on fresh, shared paths. In closed loop the only reference is the discrete one.

    Attributes:
        control_error: The worst bank's relative L2 error, against the discrete equilibrium.
        state_error: The mean over paths of the largest error over banks and steps, against the
            closed-form gain on the grid. It is one reading of the paper's L1 error.
        mean_state_error: The other reading: the largest, over banks and steps, of the mean error.
        state_errors: The mean and deviation of that difference, ``[steps + 1, N]``.
        costs: ``[N]``, with the discrete equilibrium's costs as a control variate.
    """

    control_error: float
    state_error: float
    mean_state_error: float
    state_errors: Mean
    costs: Array


def theory_of(solution: Solution) -> InterBankTheory:
    """The closed forms of a solution's game."""
    assert isinstance(solution.game, InterBank)
    return solution.game.theory


def score(solution: Solution, paths: int) -> Scores:
    """Compare a solution with the references."""
    theory = theory_of(solution)
    plan = solution._plan
    steps = solution.steps
    gains = theory.gains(steps, "discrete", plan.rules.information)
    closed_form = gains if plan.information.reactive else theory.gains(steps, "grid")
    squares, sizes, largest, distances, states, excess = (Mean() for _ in range(6))
    chunks = plan.grid.chunks(generator(plan.seed, Stream.SIMULATION, 1), paths)
    for noise in map(plan.grid.user_noise, chunks):
        ours = solution.simulate(noise)
        _, controls, costs = theory.simulate(gains, noise)
        squares.add(np.square(ours.controls[..., 0] - controls).mean(1))
        sizes.add(np.square(controls).mean(1))
        excess.add(ours.costs - costs)
        difference = ours.states[..., 0] - theory.simulate(closed_form, noise)[0]
        states.add(difference)
        distances.add(distance := np.abs(difference))
        largest.add(distance.max((1, 2)))
    error = np.sqrt(squares.value / np.where(sizes.value > 1e-20, sizes.value, 1)).max()
    costs = theory.costs(steps, "discrete", plan.rules.information) + excess.value
    return Scores(float(error), float(largest.value), float(distances.value.max()), states, costs)


def stage_costs(solution: Solution) -> Array:
    """The history's costs ``[stages, N]``, less the sampling error of the validation paths.

    That error is measured on the discrete equilibrium, whose true costs are known.
    """
    theory = theory_of(solution)
    noise = solution._plan.grid.user_noise(
        validation_noise(solution._plan.grid, solution._plan.seed)
    )
    sampled = theory.simulate(theory.gains(solution.steps), noise)[2].mean(0)
    table = solution.history.pivot(index="stage", columns="player", values="cost").to_numpy()
    return table - sampled + theory.costs(solution.steps)


def errors_by_stage(
    game: Game, steps: int, exact: Callable[[Array], Array], stages: int, play: Play = Play()
) -> Array:
    """The worst player's relative L2 control error after each of ``stages`` default stages."""
    plan = Plan.checked(game, steps, play, Training(method="direct"), 0)
    noise = plan.grid.noise(generator(0, Stream.SIMULATION, 1), 2048)
    run = StageLoop(Direct(plan, Cluster().here()))
    target = exact(plan.grid.user_noise(noise))
    errors = []
    for _ in range(stages):
        run.play()
        miss = plan.grid.batched(run.policy.controls(noise)) - target
        errors.append((rms(miss, (0, 1, 3)) / rms(target, (0, 1, 3))).max())
    return np.array(errors)
