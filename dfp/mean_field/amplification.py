"""How far the population's answer amplifies an agent's error.

Let M be the derivative of the map from a population to the one that answers it. A policy that is r
from a best response to its own population is then (I - M)^-1 r from the equilibrium. Arnoldi's
method finds the least singular value of I - M, among the smooth changes that M favours.
"""

from dataclasses import dataclass, replace

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.induction.runner import SweepRunner
from dfp.induction.state import SweepState
from dfp.induction.sweep import Unsolved
from dfp.mean_field.held import HeldPopulation
from dfp.mean_field.response import Responses, acting, control_size, difference


@dataclass(frozen=True)
class Amplification:
    """Around the policy of the ``agent``, whose game the ``runner`` sweeps."""

    runner: SweepRunner
    held: HeldPopulation
    responses: Responses
    agent: SweepState

    # The directions that are tried, each of which takes a sweep.
    directions = 3
    # Their size, beside the controls. It is far above the fits' error, and still nearly linear.
    nudge = 0.02
    # No more are tried once M takes one out of their span by less than this.
    spanned = 0.1

    def __call__(self, course: Arrays) -> float:
        """At least 1, for the policy's own ``course``."""
        size = control_size(course) or float(self.agent.record.sizes[0])
        policy = acting(self.agent.policy)

        def nudged(step: int, x: Array, crowd: Array) -> Array:
            a = (1 + self.nudge) * policy(step, x, crowd) + self.nudge * size
            return self.runner.model.clip(step, x[0], a[0])[None]

        hessenberg = np.zeros((self.directions + 1, self.directions))
        vector = difference(self.responses.course(nudged, self.agent.costates), course)
        length = control_size(vector)
        basis = list[Arrays]()
        try:
            base = self._answer(course)
            while len(basis) < self.directions and length > self.spanned * bool(basis):
                basis.append({name: value / length for name, value in vector.items()})
                moved = self.responses.moved(course, basis[-1], self.nudge * size)
                vector = difference(self._answer(moved), base)
                vector = {name: value / (self.nudge * size) for name, value in vector.items()}
                for row, each in enumerate(basis):
                    part = hessenberg[row, len(basis) - 1] = np.mean((each["a"] * vector["a"])[:-1])
                    vector = {name: value - part * each[name] for name, value in vector.items()}
                length = hessenberg[len(basis), len(basis) - 1] = control_size(vector)
        except Unsolved:
            return np.inf
        matrix = (np.eye(*hessenberg.shape) - hessenberg)[: len(basis) + 1, : len(basis)]
        if not np.isfinite(matrix).all():
            return np.inf
        return float(1 / np.linalg.svd(matrix, compute_uv=False).min(initial=1))

    def _answer(self, course: Arrays) -> Arrays:
        """By one sweep that only corrects the fits' last layers, always on the same sample."""
        runner = self.runner
        agent = self.agent
        sweep = runner.sweep(replace(agent.record, move=0.0), runner.fits.movers, None, 0, 5)
        self.held.hold(course)
        sampler = runner.sampler(agent.policy, agent.record, sweep)
        sweep = replace(sweep, goal=replace(sweep.goal, frozen=True))
        found = sweep.run(sampler, agent.policy, agent.costates)
        return self.responses.course(acting(found.policy), found.costates)
