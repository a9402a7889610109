"""The Nash gap of a closed-loop policy, from best responses that sweeps have fitted."""

from functools import partial

import numpy as np
import pandas as pd

from dfp.arrays import Arrays, Tensor, Tensors, prefixed
from dfp.devices.cluster import Cluster
from dfp.devices.placement import Placement
from dfp.information.rollout import Costate
from dfp.policies.fitted import Fitted
from dfp.policies.policy import Policy
from dfp.task import Task
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.evaluator import DeviationEvaluator, probing_paths
from dfp.verify.gap.bounds import gap_table
from dfp.verify.gap.relaxation import ReactingRivals


class FittedVariate(CostateVariate):
    """The control variate, with a sweep's costates as its guess."""

    def _form(self, guess: Tensors, players: Tensor) -> Costate:
        return partial(Fitted(self.grid, (1,)).at, guess)


def feedback_gap(
    task: Task, policy: Policy, responses: tuple[Arrays, Arrays], cluster: Cluster
) -> pd.DataFrame:
    """Both bounds. ``responses`` has the weights of each player's own fits, and of her costates."""
    weights, costates = ({n: v.astype(np.float32) for n, v in part.items()} for part in responses)
    placement = Placement(cluster, task.grid.players, lambda _: 1)
    placement.place(prefixed("weights", weights))
    networks = Fitted(task.grid, Fitted.widths_of(weights))
    evaluator = DeviationEvaluator(
        task.information, networks, probing_paths(task.grid), task.seed, task.training.jit
    )
    variate = FittedVariate.of(evaluator, task.model)
    relaxation = ReactingRivals(
        variate, placement, task.information.initial_rivals, costates, policy
    )
    costs = policy.simulate(task.grid.fixed_noise(task.seed)).costs
    return gap_table(relaxation, costs.mean(0, np.float64), costs.std(0, np.float64))
