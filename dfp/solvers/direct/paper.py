"""The paper's protocol: epochs of Adam on one fixed set of paths, with early stopping."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from dfp.arrays import select
from dfp.devices.compiled import Compiled
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.solvers.direct.learner import Learner
from dfp.solvers.direct.optimizer import Adam
from dfp.solvers.direct.schedule import Schedule, StageSettings, is_unsettled, preconditioner_due
from dfp.solvers.direct.sizes import PaperSizes, Sizes
from dfp.stored import PAPER_SCHEDULE
from dfp.task import Task
from dfp.verify.deviations.residual import Distance


@dataclass
class PaperSchedule(Schedule):
    """The same training in each of ``stages`` stages."""

    keys = PAPER_SCHEDULE

    stages: int
    errors: list[float] = field(default_factory=list)
    unsettled: bool = True

    def settings(self, stage: int) -> StageSettings:
        return StageSettings(stage, 0, (1.0, 1.0), True, preconditioner_due(stage, self.unsettled))

    def update(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        self.errors = [*self.errors, error.high]
        self.unsettled = is_unsettled(error, move)

    @property
    def exhausted(self) -> bool:
        return len(self.errors) >= min(self.round_stages, self.stages)

    def stages_left(self, error: Distance) -> int:
        return self.stages - len(self.errors)


class PaperLearner(Learner):
    """Given a patience, each player stops early, and returns to her best epoch."""

    dampable = False

    def __init__(self, task: Task, sizes: Sizes) -> None:
        super().__init__(task, sizes, Adam(sizes.networks, task.training.learning_rate))
        self.schedule = PaperSchedule(task.stage_limit)
        self._cost = Compiled(
            lambda *batch: self.evaluator.deviate(*batch)["cost"], task.training.jit
        )

    @property
    def seconds(self) -> float:
        return super().seconds + self._cost.seconds

    def _train(self, shard: Shard, sample: PathSample, rng: np.random.Generator) -> None:
        size = self.sizes.batch
        training = self.sizes.training
        paths = len(sample.paths["noise"])
        used = paths - int(paths * PaperSizes.validation_share) // size * size
        best = shard.arrays("weights", "optimizer")
        lowest = np.full(len(shard.players), np.inf)
        waited = np.zeros(len(shard.players), int)
        for _ in range(training.epochs):
            self.fit(shard, sample, rng.permutation(used), self.settings.rates)
            if self.task.deadline.passed:
                return
            if training.patience is None:
                continue
            cost_on = partial(self._cost, shard.device, shard.tensors("weights"), shard.players)
            held = (select(sample.paths, slice(s, s + size)) for s in range(used, paths, size))
            costs = np.concatenate([cost_on(batch, {}) for batch in held], 1)
            cost = costs.mean(1, dtype=np.float64)
            better = (waited < training.patience) & (cost < lowest)
            for name, value in shard.arrays("weights", "optimizer").items():
                best[name][better] = value[better]
            lowest = np.where(better, cost, lowest)
            waited = np.where(better, 0, waited + 1)
            if (waited >= training.patience).all():
                break
        if training.patience is not None:
            shard.store(best)
