"""What a player gains on each path, net of a penalty for foresight (information relaxation).

Let m be a part of her cost's gradient whose mean given the past is zero, and on one path let
``L(b) = J(b) - sum(b * m)``. The penalty has mean zero for any controls b that do not look ahead.
So with a her played controls, the mean of ``L(a) - L(b)`` is the gain of such a b, and the mean of
``L(a) - min L``, with b chosen path by path, is at least the gain of the best one.
"""

from abc import ABC, abstractmethod
from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, select
from dfp.devices.group import Group
from dfp.devices.team import Team
from dfp.information.beliefs import Arena
from dfp.learning import lbfgs
from dfp.learning.check.costates import Costates
from dfp.learning.direct.learner import DirectLearner
from dfp.learning.examiner import Examiner, probing_paths
from dfp.learning.learner import Learner
from dfp.policies.policy import Profile
from dfp.problem.grid import Stream, generator

ITERATIONS = 120
JITTER = 0.2
"""The second start is this many units off, so that a saddle is not taken for a minimum."""


class Relaxation(ABC):
    """For a team whose weights are best responses to the initial belief, which is ``rivals``."""

    def __init__(self, examiner: Examiner, team: Team, rivals: Arrays) -> None:
        self.examiner, self.team, self.grid, self._rivals = examiner, team, examiner.grid, rivals

    @abstractmethod
    def _played(self, arena: Arena) -> Array:
        """The controls ``[P, steps, N, k]`` of the profile that is scored."""

    @abstractmethod
    def _penalty(self, group: Group, arena: Arena, learned: Arrays) -> Array:
        """m ``[n, steps k, P]``, along the group's ``learned`` deviations."""

    @abstractmethod
    def _scales(self, group: Group) -> Arrays:
        """Those of a calibration in which her later controls do not react to her earlier ones."""

    def arena(self, noise: Array) -> Arena:
        return Arena(self.examiner.information.initial_batch(noise), self._rivals)

    def _learned(self, group: Group, arena: Arena) -> Arrays:
        """The ``cost`` and ``controls`` of the group's deviations."""
        return self.examiner.respond(group, arena)

    def gains(self, noise: Array, foresight: bool) -> Array:
        """``[P, N]``: that of the learned response or, with ``foresight``, of the best controls.

        The second is infinite where no minimum was found.
        """
        arena = self.arena(noise)
        held = arena.rows(slice(None), held=self._played(arena))
        work = partial(self._gains, arena=arena, held=held, foresight=foresight)
        return self.team.map(work)["gain"][:, 0].T

    def _gains(self, group: Group, arena: Arena, held: Arena, foresight: bool) -> Arrays:
        grid, learned = self.grid, self._learned(group, arena)
        penalty = self._penalty(group, arena, learned)
        played = held.paths["held"][:, :, group.players].transpose(2, 1, 3, 0)

        def objective(change: Array) -> tuple[Array, Array]:
            result = self.examiner.respond(group, held, change.reshape(played.shape))
            value = result["cost"][:, None] - lbfgs.dot(change, penalty)
            return value, result["gradient"].reshape(penalty.shape) - penalty

        def rows(values: Array) -> Array:
            return np.broadcast_to(values, played.shape).reshape(penalty.shape).astype(np.float64)

        best = rows(learned["controls"] - played)
        level = objective(0 * best)[0]
        if not foresight:
            return {"gain": level - learned["cost"][:, None] + lbfgs.dot(best, penalty)}
        scales, rng = self._scales(group), generator(self.examiner.seed, Stream.GAP, 2)
        low, high = (rows(side[group.players, None, :, None] - played) for side in grid.limits)
        jitter = JITTER * scales["unit"][:, None, :, None] * rng.standard_normal(played.shape[1:])
        inverse = scales["inverse_root"].astype(np.float64)
        given = (low, high, inverse @ inverse.mT, level, ITERATIONS)
        with np.errstate(all="ignore"):
            starts = best, np.clip(rows(jitter), low, high)
            found = [lbfgs.minimise(objective, start, *given)[1] for start in starts]
        return {"gain": level - np.min([level, *found], 0)}


class FixedRivals(Relaxation):
    """Open loop. The penalty is the direct method's own control variate."""

    def __init__(self, learner: DirectLearner, rivals: Arrays) -> None:
        super().__init__(learner.examiner, learner.team, rivals)
        self._variate = learner.sizes.variate

    def _played(self, arena: Arena) -> Array:
        return arena.paths["belief"]

    def _penalty(self, group: Group, arena: Arena, learned: Arrays) -> Array:
        coefficients, noise = group.tensors("optimizer")["variate"], arena.paths["noise"]
        scales = group.tensors("scales")
        return self._variate.value(coefficients, scales, tf.constant(noise)).numpy()

    def _scales(self, group: Group) -> Arrays:
        return group.section("scales")


class CostateRelaxation(Relaxation):
    """The penalty is the noise that her costate explains. Unless ``known``, that is fitted."""

    def __init__(self, costates: Costates, team: Team, rivals: Arrays, known: Arrays) -> None:
        super().__init__(costates.examiner, team, rivals)
        self._costates, self._known = costates, known
        self._guesses: dict[Group, Arrays] = {}
        self._found: dict[Group, Arrays] = {}
        self._rngs: dict[Group, np.random.Generator] = {}
        team.map(self._prepare)

    def _prepare(self, group: Group) -> None:
        rng = self._rngs[group] = generator(self.examiner.seed, Stream.GAP, 3)
        arena = self.arena(self.grid.noise(rng, self._costates.paths))
        held = self._holding(group, arena, self._learned(group, arena))
        self._guesses[group] = self._guess(group, held, rng)
        first = held.rows(slice(probing_paths(self.grid)))
        self._found[group] = self.examiner.scales(group, first, rng)[0]

    def _guess(self, group: Group, held: Arena, rng: np.random.Generator) -> Arrays:
        return select(self._known, group.players) or self._costates.fit(group, held, rng)

    def _holding(self, group: Group, arena: Arena, learned: Arrays) -> Arena:
        held = np.zeros((len(arena.paths["noise"]), *self.grid.play_shape), np.float32)
        held[:, :, group.players] = learned["controls"].transpose(3, 1, 0, 2)
        return arena.rows(slice(None), held=held)

    def _penalty(self, group: Group, arena: Arena, learned: Arrays) -> Array:
        held = self._holding(group, arena, learned)
        quiet = self._costates.respond(group, self._guesses[group], held, self._rngs[group])
        noise = self.examiner.respond(group, held)["gradient"] - quiet["gradient"]
        return noise.reshape(len(noise), -1, noise.shape[3])

    def _scales(self, group: Group) -> Arrays:
        return self._found[group]


class ReactingRivals(CostateRelaxation):
    """Closed loop, for a team that has answered the ``profile``."""

    def __init__(
        self, costates: Costates, team: Team, rivals: Arrays, known: Arrays, profile: Profile
    ) -> None:
        self._profile = profile
        super().__init__(costates, team, rivals, known)

    @classmethod
    def of(cls, learner: Learner, rivals: Arrays, profile: Profile) -> "ReactingRivals":
        return cls(Costates.along(learner.examiner, profile), learner.team, rivals, {}, profile)

    def _played(self, arena: Arena) -> Array:
        return self._profile.controls(arena.paths["noise"])
