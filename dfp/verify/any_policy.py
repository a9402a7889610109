"""An error limit from the game and the policy alone, for a solver that has no check of its own."""

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.rollout import owned_play
from dfp.devices.cluster import Cluster
from dfp.devices.placement import Placement
from dfp.information.beliefs import PathSample
from dfp.policies.architecture import Controller
from dfp.policies.feedback import Feedback
from dfp.policies.history import History
from dfp.policies.policy import Policy
from dfp.task import Feature, Task
from dfp.tolerances import NEGLIGIBLE_CONTROL
from dfp.verify.assessment import Assessment
from dfp.verify.deviations.estimator import ErrorEstimator
from dfp.verify.deviations.evaluator import DeviationEvaluator, probing_paths

# What the rollout of a deviation has no gradient or no check for.
BEYOND_DEVIATIONS: tuple[Feature, ...] = ("no end", "periods", "moving bounds", "constraints")


class _Reacting(Feedback):
    """Networks in name only: a deviating player reacts to the state as the ``policy`` does."""

    whitens = False

    def __init__(self, policy: Policy) -> None:
        super().__init__(policy.grid, (1,))
        self._policy = policy

    def acting(self, weights: Tensors, players: Tensor, noise: Tensor) -> Controller:
        def control(step: Tensor, states: Tensor) -> Tensor:
            play = self._policy.react(step, tf.reshape(states, [-1, self.grid.state_size]))
            play = tf.reshape(
                owned_play(self.grid, play), [*states.shape[:2], self.grid.players, -1]
            )
            return tf.einsum("npik,ni->npk", play, tf.one_hot(players, self.grid.players))

        return control

    def input_scales(self, deviations: Arrays) -> Arrays:
        return {}


def assess_policy(task: Task, policy: Policy, cluster: Cluster, stage: int) -> Assessment:
    """By `ErrorEstimator`. A game that it cannot check gets no limit."""
    grid = task.grid
    if beyond := [task.features[each] for each in BEYOND_DEVIATIONS if each in task.features]:
        return Assessment.unknown(grid.players, f"This method has no check for {beyond[0]}.")
    information = task.information.believing(policy)
    networks = _Reacting(policy) if information.reactive else History(grid, (1,))
    evaluator = DeviationEvaluator(
        information, networks, probing_paths(grid), task.seed, task.training.jit
    )
    evaluator.stage = stage
    placement = Placement(cluster, grid.players, lambda _: 1)
    evaluator.place_blank(placement)

    def setting(noise: Array) -> PathSample:
        batch = information.initial_batch(noise)
        held = {"held": batch["belief"]} if "belief" in batch else {}
        return PathSample(batch | held, information.initial_rivals)

    size = policy.simulate(grid.fixed_noise(task.seed)).sizes(task.model.owner)
    size = np.maximum(size, NEGLIGIBLE_CONTROL * size.max())
    estimate = ErrorEstimator(evaluator, placement, task.model, task.deadline).estimate(
        setting, size, task.rules._promise
    )
    return estimate.assessment(grid.game, task.rules._promise)
