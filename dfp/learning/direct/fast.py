"""The direct method's ``"fast"`` preset. docs/method.md gives the recipe."""

import math
from dataclasses import replace

import numpy as np

from dfp.arrays import Array
from dfp.devices.group import Group
from dfp.information.beliefs import Arena
from dfp.information.information import Information
from dfp.learning.check.residual import Distance
from dfp.learning.direct.learner import DirectLearner
from dfp.learning.direct.optimizer import NewtonAdam
from dfp.learning.direct.schedule import ROUND, Budget, Lesson, Schedule
from dfp.learning.direct.sizes import Sizes
from dfp.policies.policy import Policy
from dfp.problem.options import Play, Training


class FastLearner(DirectLearner):
    """The linear path first, and hidden layers if it is not enough."""

    schedule: Schedule

    def __init__(
        self, information: Information, policy: Policy, rules: Play, training: Training, seed: int
    ) -> None:
        # A weighted open-loop belief is a running sum of play, which needs the paths to stay.
        summed = rules.belief != "last" and not information.reactive
        sizes = Sizes(policy, training, fixed_paths=summed or training.paths is not None)
        optimizer = NewtonAdam(sizes.variate, training.learning_rate)
        super().__init__(information, sizes, optimizer, rules, seed)
        self.schedule = Schedule(round=-1 if policy.linear_path else 0)
        steps = sizes.iterations(hidden=False), sizes.iterations(hidden=True)
        self._budget = Budget(*steps, sizes.variate.lms_rate, rules.accuracy)

    def _lesson(self, stage: int) -> Lesson:
        return self.schedule.lesson(self._budget, stage)

    def _train(self, group: Group, arena: Arena, rng: np.random.Generator) -> None:
        paths, needed = len(arena.paths["noise"]), self.lesson.iterations * self.sizes.batch
        order = np.concatenate([rng.permutation(paths) for _ in range(0, needed, paths)])
        self.fit(group, arena, order[:needed], self.lesson.rates)

    def review(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        self.schedule.update(replace(self._budget, accuracy=aim), error, move, drifting)

    def insist(self) -> bool:
        return self.schedule.next_round()

    def leave_lines(self) -> bool:
        return not self.schedule.hidden and self.schedule.next_round()

    def step_off(self, push: Array) -> None:
        super().step_off(push)
        self.schedule = Schedule(round=self.schedule.round)

    @property
    def exhausted(self) -> bool:
        return self.schedule.exhausted

    @property
    def polishing(self) -> bool:
        return self.schedule.round > 0

    def stages_left(self, error: Distance) -> int:
        if self.schedule.hidden:
            return ROUND - self.schedule.position
        # Errors fall about threefold in a stage.
        return math.ceil(math.log(min(1, error.high + 1e-9) / self.rules.accuracy, 3))
