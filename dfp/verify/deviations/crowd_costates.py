"""A like player's costate: the gradient of her cost-to-go in each player's state.

It is two subnets. ``own/`` reads her `surroundings`, and gives the gradient in her own state.
``other/`` reads a rival's state and then those, and gives the gradient in that rival's.
"""

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, section
from dfp.devices.shard import Shard
from dfp.information.rollout import Costate
from dfp.policies.feedback import regress
from dfp.policies.shared import Shared, one_step, subnet, surroundings
from dfp.problem.grid import Grid
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.deviations.costates import CostateVariate
from dfp.verify.deviations.evaluator import DeviationEvaluator
from dfp.verify.deviations.quadrature import CrowdRule, Rule


def costate(grid: Grid, now: Tensors, player: Tensor, states: Tensor) -> Tensor:
    """Under one step's weights, in the shape of the flat ``states``."""
    each = tf.reshape(states, [-1, *grid.game.x0.shape])
    hers = surroundings(now, each, player)
    own = subnet(section("own", now), hers)
    other = subnet(section("other", now), [each, *hers])
    mask = tf.equal(tf.range(grid.players), player)[:, None]
    return tf.reshape(tf.where(mask, own, other), states.shape)


class CrowdVariate(CostateVariate):
    """The Nash gap's control variate, for shards of one delegate."""

    def __init__(self, evaluator: DeviationEvaluator) -> None:
        super().__init__(evaluator, CrowdRule.of(evaluator.grid, 0))

    def _rule_of(self, shard: Shard) -> Rule:
        return CrowdRule.of(self.grid, int(shard.players[0]))

    @property
    def paths(self) -> int:
        return self.grid.thinned(SAMPLE_PATHS)

    def _form(self, guess: Tensors, players: Tensor) -> Costate:
        return lambda step, states: costate(self.grid, one_step(guess, step), players[0], states)

    def _regress(self, shard: Shard, states: Array, adjoints: Array) -> Arrays:
        steps, paths = states.shape[1:3]
        player = int(shard.players[0])
        shape = self.grid.game.x0.shape
        states, adjoints = (v.reshape(steps * paths, *shape) for v in (states, adjoints))
        hers = np.concatenate(surroundings({}, tf.constant(states), player), 2)
        rivals = (
            player + 1 + np.arange(len(states) * Shared.fitted_rivals) % (shape[0] - 1)
        ) % shape[0]
        rows = np.arange(len(states)).repeat(Shared.fitted_rivals)
        inputs = np.hstack([states[rows, rivals], hers[rows, 0]])

        def fit(inputs: Array, targets: Array) -> Arrays:
            inputs, targets = (v.reshape(1, steps, -1, v.shape[-1]) for v in (inputs, targets))
            return regress(inputs, targets)

        own = fit(hers, adjoints[:, player])
        other = fit(inputs, adjoints[rows, rivals])
        return prefixed("own", own) | prefixed("other", other)
