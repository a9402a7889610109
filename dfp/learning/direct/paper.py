"""The paper's protocol: epochs of Adam on one fixed set of paths, with early stopping."""

from dataclasses import dataclass, field

import numpy as np

from dfp.arrays import select
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.information.beliefs import Arena
from dfp.information.information import Information
from dfp.learning.check.residual import Distance
from dfp.learning.direct.learner import DirectLearner
from dfp.learning.direct.optimizer import Adam
from dfp.learning.direct.schedule import Lesson, calibration_due, is_unsettled
from dfp.learning.direct.sizes import Sizes
from dfp.policies.policy import Policy
from dfp.problem.options import Play, Training

PATHS, STAGES, VALIDATION_SHARE = 2**16, 10, 0.25
"""The published training paths and stages, and the share of paths held out for early stopping."""


class PaperSizes(Sizes):
    """The published paths."""

    def pool(self, iterations: int) -> int:
        return (self.training.paths or PATHS) // self.batch * self.batch


@dataclass
class Record:
    """Each stage's error, and whether the last one moved far, as in `Schedule`."""

    errors: list[float] = field(default_factory=list)
    unsettled: bool = True


class PaperLearner(DirectLearner):
    """Given a patience, each player stops early, and returns to her best epoch."""

    stage_limit = STAGES
    dampable = False
    least_batches = round(1 / VALIDATION_SHARE)
    schedule: Record

    def __init__(
        self, information: Information, policy: Policy, rules: Play, training: Training, seed: int
    ) -> None:
        sizes = PaperSizes(policy, training, fixed_paths=True)
        super().__init__(information, sizes, Adam(policy, training.learning_rate), rules, seed)
        self.schedule = Record()
        self._cost = Compiled(lambda *given: self.examiner.deviate(*given)["cost"], training.jit)

    @property
    def seconds(self) -> float:
        return super().seconds + self._cost.seconds

    def _lesson(self, stage: int) -> Lesson:
        return Lesson(stage, 0, (1.0, 1.0), True, calibration_due(stage, self.schedule.unsettled))

    def _train(self, group: Group, arena: Arena, rng: np.random.Generator) -> None:
        size, training = self.sizes.batch, self.sizes.training
        paths = len(arena.paths["noise"])
        used = paths - int(paths * VALIDATION_SHARE) // size * size
        best, lowest = group.arrays("weights", "optimizer"), np.full(len(group.players), np.inf)
        waited = np.zeros(len(group.players), int)
        for _ in range(training.epochs):
            self.fit(group, arena, rng.permutation(used), self.lesson.rates)
            if training.patience is None:
                continue
            given = (group.device, group.tensors("weights"), group.players)
            held = (select(arena.paths, slice(s, s + size)) for s in range(used, paths, size))
            costs = np.concatenate([self._cost(*given, batch, {}) for batch in held], 1)
            cost = costs.mean(1, dtype=np.float64)
            better = (waited < training.patience) & (cost < lowest)
            for name, value in group.arrays("weights", "optimizer").items():
                best[name][better] = value[better]
            lowest, waited = np.where(better, cost, lowest), np.where(better, 0, waited + 1)
            if (waited >= training.patience).all():
                break
        if training.patience is not None:
            group.store(best)

    def review(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        self.schedule = Record([*self.schedule.errors, error.high], is_unsettled(error, move))

    @property
    def exhausted(self) -> bool:
        return len(self.schedule.errors) >= min(STAGES, self.rules.max_stages or STAGES)

    def stages_left(self, error: Distance) -> int:
        return (self.rules.max_stages or STAGES) - len(self.schedule.errors)
