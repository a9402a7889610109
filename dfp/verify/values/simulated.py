"""The costs-to-go of a deep policy, by simulation with its critics as control variate."""

from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature
from dfp.adjoints.futures import FutureSlopes, random_keys
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Tensors, section
from dfp.devices.compiled import present_device
from dfp.policies.deep import DeepNetworks
from dfp.problem.grid import Stream, generator
from dfp.verify.values.valuation import Valuation


class SimulatedValuation(Valuation):
    """Every state gets the same futures, so that values are smooth in it."""

    # The policy's own error moves its costs by more than the noise of this share of the paths does.
    path_share = 1 / 32
    # The fewest futures from one state.
    least_futures = 256

    @cached_property
    def futures(self) -> FutureSlopes:
        networks = self.policy.architecture
        assert isinstance(networks, DeepNetworks)
        return FutureSlopes(Curvature(AdjointStep.of(self.task, networks), self.task.training.jit))

    @cached_property
    def critics(self) -> Tensors:
        return tf.nest.map_structure(tf.constant, section("critic", self._solver_state))

    def value(self, step: int, x: Array) -> Array:
        if (
            step == self.model.steps or self.task.cost_weights
        ):  # a planner's critics are of her cost
            return super().value(step, x)
        return self._means("costs", step, x)

    def costate(self, step: int, x: Array) -> Array:
        if step == self.model.steps or self.task.cost_weights:
            return super().costate(step, x)
        return self._means("costates", step, x)

    def _means(self, name: str, step: int, x: Array) -> Array:
        """``[P, N, ...]``: of that result of the futures, discounted to the ``step``."""
        curvature = self.futures.curvature
        count = self.model.players
        size = len(curvature.players)
        teams = np.resize(np.arange(count, dtype=np.int32), (-(-count // size), size))
        rng = generator(self.task.seed, Stream.EVALUATION, 5)
        keys = random_keys(rng, max(1, self.least_futures // curvature.rows))
        answers = tf.nest.map_structure(tf.constant, self.futures.unanswered())

        def mean(state: Array, players: Array) -> Array:
            rows = np.tile(state.astype(np.float32), (curvature.rows, 1))
            given = self.policy.weights, self.critics, players, answers, np.int32(step), rows
            found = [self.futures.compiled(present_device(), *given, key)[name] for key in keys]
            return np.array(found, np.float64).mean((0, 1))

        found = [np.concatenate([mean(state, players) for players in teams])[:count] for state in x]
        return np.array(found) / self.model.beta**step
