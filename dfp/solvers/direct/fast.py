"""The direct method's ``"fast"`` preset. docs/method.md gives the recipe."""

import numpy as np

from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.solvers.direct.learner import Learner
from dfp.solvers.direct.optimizer import NewtonAdam
from dfp.solvers.direct.schedule import Budget, Rounds
from dfp.solvers.direct.sizes import Sizes
from dfp.task import Task


class FastLearner(Learner):
    """The linear path first, and hidden layers if it is not enough."""

    def __init__(self, task: Task, sizes: Sizes) -> None:
        super().__init__(task, sizes, NewtonAdam(sizes.variate, task.training.learning_rate))
        budget = Budget(
            linear=sizes.iterations(hidden=False),
            hidden=sizes.iterations(hidden=True),
            lms_rate=sizes.variate.lms_rate,
            accuracy=task.rules.accuracy,
        )
        self.schedule = Rounds(budget, round=-1 if sizes.networks.linear_path else 0)

    def _train(self, shard: Shard, sample: PathSample, rng: np.random.Generator) -> None:
        paths = len(sample.paths["noise"])
        needed = self.settings.iterations * self.sizes.batch
        order = np.concatenate([rng.permutation(paths) for _ in range(0, needed, paths)])
        self.fit(shard, sample, order[:needed], self.settings.rates)
