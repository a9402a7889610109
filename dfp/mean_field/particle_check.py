"""The deep method's check, among more particles than it trained with. So their error counts.

The examined agents are alike, and are pooled. The part of their corrections that they have in
common would move the population, whose answer amplifies it. That factor is measured: everyone's
controls are shifted, and the shift is compared with the correction that it calls for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature
from dfp.adjoints.futures import FutureSlopes
from dfp.arrays import Array, Arrays, rms
from dfp.mean_field.particle_game import particle_adjoint, particle_task
from dfp.mean_field.task import MeanFieldTask
from dfp.policies.among import ParticleNetworks
from dfp.policies.policy import Policy
from dfp.problem.grouping import Grouping
from dfp.verify.critic_limit import CriticCheck


@dataclass(frozen=True)
class ParticleCheck(CriticCheck):
    """Its policy is that of a game of particles."""

    branches = 10
    # The size of the shift, in the controls' units. It is far above the policy's own error.
    shift = 0.1

    def _by_agent(self, values: Array) -> Array:
        """``[..., n, k]``, from ``[..., K]``."""
        return self.task.grid.by_owner(values)[..., self._players, :].astype(float)

    @cached_property
    def _sizes(self) -> Array:
        sizes = self._played.sizes(self.task.model.owner)
        return np.full(len(self._players), max(rms(sizes), np.finfo(np.float32).tiny))

    def _products(self, first: Array, second: Array) -> Array:
        first = self._by_agent(first)
        second = self._by_agent(second)
        count = len(self._players)
        own = (first * second).mean((0, 2, 3))
        every = (first.sum(2) * second.sum(2)).mean((0, 2))
        common = (every - count * own) / (count * (count - 1))
        return np.tile((own + (self.amplification**2 - 1) * common)[:, None], count)

    @cached_property
    def amplification(self) -> float:
        """At least 1."""
        level = self.policy.arrays["level"].copy()
        level[..., :-1] += self.shift
        policy = Policy(self.policy.architecture, self.policy.arrays | {"level": level})
        shifted = _Rough(self.task, self.futures, policy, self.critics, self.rng, budget=0)
        slopes = shifted.slopes(shifted._answers).mean(0)
        corrections = np.nan_to_num(shifted.corrections(slopes, shifted.matrices))
        states = shifted._played.states
        before = np.array([self.policy.act(step, states[step]) for step in shifted._steps])
        shifts = self._by_agent(shifted._controls - before)
        moved, undone = (rms(v.mean((1, 2))) for v in (shifts, corrections.reshape(shifts.shape)))
        return float(max(1, moved / undone)) if moved else 1.0


@dataclass(frozen=True)
class _Rough(CriticCheck):
    """It is enough for a mean correction."""

    branches = 3


class ParticleChecks:
    """Makes the checks of a ``task``'s policies, for its agents or for their ``planner``."""

    # They have this many times the particles of the training.
    more = 4

    def __init__(self, task: MeanFieldTask, planner: bool) -> None:
        particles = self.more * task.particles
        self._task = particle_task(task, particles, Grouping.most_delegates, planner)
        self._futures = FutureSlopes(Curvature(particle_adjoint(self._task), task.training.jit))

    def of(
        self, actors: Arrays, critics: Arrays, rng: np.random.Generator, budget: float
    ) -> ParticleCheck:
        """From the weights of `AmongParticles`. A planner's critics may serve for an agent's."""
        adjoint = self._futures.curvature.adjoint
        assert isinstance(adjoint.actors, ParticleNetworks)
        kept = np.arange(adjoint.critic.outputs)
        by_output = critics.keys() & {"line", "unit", "sign"}
        critics = critics | {name: critics[name][..., kept] for name in by_output}
        critics |= {name: critics[name][..., np.r_[kept, -1]] for name in ("head", "level")}
        return ParticleCheck(
            self._task,
            self._futures,
            Policy(adjoint.actors, adjoint.actors.from_agent(actors)),
            tf.nest.map_structure(tf.constant, critics),
            rng,
            budget,
        )
