"""A control variate for the gradient, from a guess of each player's costate at any state.

A guess is a set of `Feedback` weights with D outputs: a linear fit, unless a subclass says
otherwise. It has not seen the paths that it is used on, so the gradient stays unbiased.
"""

from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.model import Model
from dfp.devices.compiled import Compiled
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.information.rollout import Costate
from dfp.policies.feedback import Feedback, regress
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.deviations.evaluator import DeviationEvaluator
from dfp.verify.deviations.quadrature import Rule


class CostateVariate:
    """Deviations with a control variate on their gradients, compiled once for each shard size."""

    # The most increments for one step's mean, which is a complete rule for 12 noises. With more
    # noises, one opposite pair is cheaper for the variance that it removes.
    most_nodes = 25
    # Paths for each coefficient of a fit, whose noise then adds 3% to the variance that it leaves.
    paths_per_input = 32
    # Each pass fits adjoints from which the last one's fit has removed most of the noise.
    passes = 3

    def __init__(self, evaluator: DeviationEvaluator, rule: Rule) -> None:
        self.evaluator = evaluator
        self.grid = evaluator.grid
        self.rule = rule
        self._respond = Compiled(self._trace, evaluator.jit)

    @classmethod
    def of(cls, evaluator: DeviationEvaluator, model: Model) -> "CostateVariate":
        """With a rule for the noises that act in the ``model``."""
        return cls(evaluator, Rule.within(model, cls.most_nodes))

    def _rule_of(self, shard: Shard) -> Rule:
        return self.rule

    def _form(self, guess: Tensors, players: Tensor) -> Costate:
        return partial(Feedback(self.grid, self.evaluator.networks.widths).at, guess)

    def _regress(self, shard: Shard, states: Array, adjoints: Array) -> Arrays:
        """The guess that fits ``adjoints`` at ``states``, both ``[n, steps, P, D]``."""
        return regress(states, adjoints)

    @property
    def paths(self) -> int:
        """How many paths `fit` needs."""
        return max(SAMPLE_PATHS, self.paths_per_input * self.grid.state_size)

    def fit(self, shard: Shard, sample: PathSample, rng: np.random.Generator) -> Arrays:
        """Linear costates for the shard, along its deviations on the sample's paths."""
        zeros = np.zeros((len(shard.players), self.grid.steps, 1, self.grid.state_size), "f")
        guess = self._regress(shard, zeros, zeros)
        for _ in range(self.passes):
            result = self.respond(shard, guess, sample, rng, ("states", "adjoints"))
            guess = self._regress(shard, result["states"], result["adjoints"])
        return guess

    def respond(
        self,
        shard: Shard,
        guess: Arrays,
        sample: PathSample,
        rng: np.random.Generator,
        names: tuple[str, ...] = ("cost", "controls", "gradient"),
    ) -> Arrays:
        """`DeviationEvaluator.respond`, with the control variate."""
        guess, players, rivals = tf.nest.map_structure(
            tf.convert_to_tensor, (guess, shard.players, sample.rivals)
        )
        shape = -1, self.grid.steps, self.rule.size
        rule = self._rule_of(shard)

        def call(weights: Tensors, batch: Arrays) -> Tensors:
            nodes, node_weights = rule.draw(rng, len(batch["noise"]) * self.grid.steps)
            batch["nodes"] = nodes.swapaxes(0, 1).reshape(*shape, self.grid.step_noises)
            batch["node_weights"] = node_weights.T.reshape(shape)
            result = self._respond(shard.device, weights, batch, guess, players, rivals)
            return {name: result[name] for name in names}

        result = self.evaluator.in_batches(shard, call, sample.paths)
        if not all(np.isfinite(value).all() for value in result.values()):
            self.evaluator.respond(shard, sample)  # which names the function that failed
        return result

    def _trace(
        self, weights: Tensors, batch: Tensors, guess: Tensors, players: Tensors, rivals: Tensors
    ) -> Tensors:
        return self.evaluator.deviate(weights, players, batch, rivals, self._form(guess, players))
