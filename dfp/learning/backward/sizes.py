"""The backward method's clouds, batches and memory. They depend on the problem's dimensions."""

import math
from dataclasses import dataclass

from dfp.learning.backward.schedule import LINEAR, TOP, TRAINED, Schedule
from dfp.learning.check.residual import Branching
from dfp.learning.examiner import probing_paths
from dfp.learning.learner import GIB
from dfp.policies.policy import Policy
from dfp.problem.options import Training

WIDTHS = (32, 32)
BATCH = 512
"""Points for each step of Adam. Clouds hold a multiple of it."""
LEAST_RATE = 1e-4
"""With a lower learning rate, a sweep's few steps of Adam leave the hidden layers as they are."""
CLOUD_PATHS = 8192
"""The most paths behind a cloud. More points than twice this share them, with different jitter."""
POINTS, ITERATIONS = 2048, 60
"""For each step of the first trained sweep. Each level doubles both, and so halves the error."""
KINKED = 2
"""Bounds put kinks in the functions, which take this many times the steps to fit."""
INCREMENTS = 13
"""The most for each point of a rough fit. With more noises, more points are the better buy."""
LINEAR_WORK = 4096
"""Untrained fits need few points, so they can afford this many increments times N times D."""
BREADTH = 8
"""Rounding hides a bend unless the narrowest cloud is this much wider than a slope needs."""
TIGHT, LOOSE, LOOSEST = 1e-5, 1e-3, 0.05
"""Tolerances of the Newton steps: for an exact fit, on the way there, and for a rough fit, which
could not follow a finer solution anyway."""


@dataclass(frozen=True)
class Effort:
    """What a sweep does at each step of the grid.

    Attributes:
        points: The size of the cloud.
        breadth: A factor on its least width.
        increments: The most for each point.
        hidden: Whether the fits have hidden layers.
        iterations: Adam's steps on those. With none, they give quadratics.
        rate: Adam's highest rate.
        tolerance: On the Newton steps, relative to the controls. A rough fit raises it.
    """

    points: int
    breadth: float
    increments: int
    hidden: bool
    iterations: int
    rate: float
    tolerance: float


@dataclass(frozen=True)
class Sizes:
    """``training`` overrides them: ``paths`` the points, and ``iterations`` Adam's steps."""

    policy: Policy
    training: Training

    def points(self, level: int) -> int:
        size = self.policy.grid.state_size
        points = max(BATCH * (level + 1), 16 * size)
        if level >= TRAINED:
            points = max(points, int(POINTS * 2 ** (level - TRAINED) * min(4, max(1, size / 5))))
        return BATCH * math.ceil((self.training.paths or points) / BATCH)

    def effort(self, schedule: Schedule) -> Effort:
        grid, level = self.policy.grid, schedule.level
        increments, iterations = LINEAR_WORK // (grid.players * grid.state_size), 0
        if schedule.is_bent or level >= TRAINED:
            increments = INCREMENTS
        if level >= TRAINED:
            iterations = ITERATIONS * 2 ** (level - TRAINED) * (KINKED if grid.kinked else 1)
            iterations = self.training.iterations or iterations
        tolerance = TIGHT if schedule.arrived else LOOSE
        if schedule.is_bent:
            tolerance = min(LOOSEST, 3 * schedule.scatter)
        breadth, rate = BREADTH if level > LINEAR else 1, self.training.learning_rate
        return Effort(
            self.points(level), breadth, increments, level > LINEAR, iterations, rate, tolerance
        )

    @property
    def memory(self) -> int:
        """An estimate of the peak memory in bytes, with the hidden layers in use."""
        grid, points = self.policy.grid, self.points(TOP)
        controls, size = grid.players * grid.control_dim, grid.state_size
        cloud = (
            5 * min(points // 2, CLOUD_PATHS) * grid.steps * (size + grid.step_noises + controls)
        )
        step = grid.players * points * (4 * (size + controls) + 2 * self.policy.widths[-1])
        check = math.prod(Branching.of(grid)) * grid.steps * (grid.step_noises + 6 * controls)
        check += 2 * grid.players * probing_paths(grid) * grid.steps * size
        own = 8 * (self.policy.weight_count + (grid.steps * grid.control_dim) ** 2)
        return GIB + 4 * (cloud + step + check + grid.players * own)
