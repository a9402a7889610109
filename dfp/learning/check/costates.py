"""A control variate for the gradient, from a guess of each player's costate at any state.

A guess is a set of `Feedback` weights with D outputs: a linear fit, unless a subclass says
otherwise. It has not seen the paths that it is used on, so the gradient stays unbiased.
"""

from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.information.beliefs import Arena
from dfp.information.rollout import Costate
from dfp.learning.examiner import Examiner
from dfp.learning.quadrature import Rule, inspect_noise
from dfp.policies.feedback import Feedback, regress
from dfp.policies.policy import Profile

NODES = 25
"""The most increments for one step's mean. With more noises, it takes one opposite pair."""
PATHS, PATHS_PER_INPUT = 1024, 32
"""The least behind a linear fit."""
PASSES = 3
"""Each fits the adjoints that the last one quietened, and so has a fraction of its noise."""
RIDGE = 1e-7
"""Directions in which play varies less than this, beside the others, get no slope."""


class Costates:
    """Deviations whose gradients are quietened. Groups of one size share its compiled function."""

    def __init__(self, examiner: Examiner, rule: Rule) -> None:
        self.examiner, self.grid, self.rule = examiner, examiner.grid, rule
        self._respond = Compiled(self._trace, examiner.jit)

    @staticmethod
    def along(examiner: Examiner, profile: Profile) -> "Costates":
        """With a rule for the noises that matter under the ``profile``."""
        grid = examiner.grid
        played = profile.simulate(grid.monitor(examiner.seed))
        return Costates(examiner, Rule.within(grid, inspect_noise(grid, played), NODES))

    def _rule_of(self, group: Group) -> Rule:
        return self.rule

    def _form(self, guess: Tensors, players: Tensor) -> Costate:
        return partial(Feedback(self.grid, self.examiner.policy.widths).at, guess)

    def _regress(self, group: Group, states: Array, adjoints: Array) -> Arrays:
        """The guess that fits ``adjoints`` at ``states``, both ``[n, steps, P, D]``."""
        return regress(states, adjoints, RIDGE)

    @property
    def paths(self) -> int:
        """How many paths `fit` needs."""
        return max(PATHS, PATHS_PER_INPUT * self.grid.state_size)

    def fit(self, group: Group, arena: Arena, rng: np.random.Generator) -> Arrays:
        """Linear costates for the group, along its deviations on the arena's paths."""
        zeros = np.zeros((len(group.players), self.grid.steps, 1, self.grid.state_size), "f")
        guess = self._regress(group, zeros, zeros)
        for _ in range(PASSES):
            result = self.respond(group, guess, arena, rng, ("states", "adjoints"))
            guess = self._regress(group, result["states"], result["adjoints"])
        return guess

    def respond(
        self,
        group: Group,
        guess: Arrays,
        arena: Arena,
        rng: np.random.Generator,
        names: tuple[str, ...] = ("cost", "controls", "gradient"),
    ) -> Arrays:
        """`Examiner.respond`, with the control variate."""
        given = tf.nest.map_structure(tf.convert_to_tensor, (guess, group.players, arena.rivals))
        shape, rule = (-1, self.grid.steps, self.rule.size), self._rule_of(group)

        def call(weights: Tensors, batch: Arrays) -> Tensors:
            nodes, masses = rule.draw(rng, len(batch["noise"]) * self.grid.steps)
            batch["nodes"] = nodes.swapaxes(0, 1).reshape(*shape, self.grid.step_noises)
            batch["masses"] = masses.T.reshape(shape)
            result = self._respond(group.device, weights, batch, *given)
            return {name: result[name] for name in names}

        result = self.examiner.in_batches(group, call, arena.paths)
        if not all(np.isfinite(value).all() for value in result.values()):
            self.examiner.respond(group, arena)  # which names the function that failed
        return result

    def _trace(
        self, weights: Tensors, batch: Tensors, guess: Tensors, players: Tensors, rivals: Tensors
    ) -> Tensors:
        return self.examiner.deviate(weights, players, batch, rivals, self._form(guess, players))
