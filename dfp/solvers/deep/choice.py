"""Which games ``"auto"`` gives to the deep method. docs/choosing.md has the rule as a table."""

import numpy as np

from dfp.core.cpu import on_cpu
from dfp.core.domain import Domain
from dfp.probes.linearity import has_types, is_linear_quadratic, prices_controls
from dfp.problem.guesses import constant_guesses
from dfp.task import Task
from dfp.verify.critic_limit import beyond_critics

# With more coordinates of the state than this, a sweep takes longer than the networks do. Up to it,
# a sweep is also the more accurate.
MOST_SWEPT = 10
# The same where rivals react, so that the slopes of their fits must be right as well.
# docs/choosing.md has the crossing.
MOST_SWEPT_REACTING = 8


def suits_networks(task: Task) -> bool:
    """Whether a sweep would be slow or would fail, and simulated paths can serve."""
    model = task.model
    with on_cpu():
        if task.grid.shared and has_types(model):
            return True
        most = MOST_SWEPT_REACTING if _rivals_react(task) else MOST_SWEPT
        if task.grid.state_size <= most or not model.random:
            return False
        return not (is_linear_quadratic(model) or _is_portfolio(task) or beyond_critics(task))


def _rivals_react(task: Task) -> bool:
    return task.information.reactive and task.grid.players > 1 and not task.cost_weights


def _is_portfolio(task: Task) -> bool:
    """Whether controls scale the noise, and are either free of cost or act on a positive stock.

    Slopes along paths are then mostly noise, while a sweep's lines in logarithms fit well.
    """
    model = task.model
    if not model.controlled:
        return False
    guesses = constant_guesses(task.grid.game)
    domain = Domain.of(model, guesses[model.admissible(guesses).argmax()])
    return not prices_controls(model) or bool(np.any(domain.signs * (domain.origin == 0)))
