"""What differs between a game that ends and one that does not."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor
from dfp.problem.base import BaseGame


@dataclass(frozen=True)
class Horizon:
    """A finite horizon, of ``steps`` Euler steps of length ``dt``, each with its own policy."""

    game: BaseGame
    steps: int
    dt: float

    cost_label = "validation cost"

    def __str__(self) -> str:
        return f"{self.steps} steps"

    def beside(self, finer: "Horizon") -> str:
        return f"{self.steps} and {finer.steps} steps"

    @property
    def stated_steps(self) -> int | None:
        """The ``steps`` of the call to `solve`."""
        return self.steps

    @property
    def halved(self) -> tuple[int | None, float | None]:
        """The ``steps`` and the ``dt`` that ask for a grid twice as fine."""
        return 2 * self.steps, None

    @property
    def exact_step(self) -> Fraction:
        """``dt`` without rounding. With a horizon of 0.7 on 7 steps, it is one tenth."""
        return Fraction(repr(self.game.horizon)) / self.steps

    def policy_step(self, step: Any) -> Any:
        """The step of the policy that is played at ``step``."""
        return step

    def step_at(self, t: Tensor) -> Any:
        """The same, for a time of the grid."""
        return tf.cast(tf.round(t / self.dt), tf.int32)

    def served(self, step: int) -> slice:
        """The steps at which the policy of ``step`` is played."""
        return slice(step, step + 1)

    def sampled(self, step: int, count: int, rng: np.random.Generator) -> int | Array:
        """Where ``count`` states come from, if they are to fit the policy of ``step``."""
        return step

    def when(self, step: int) -> str:
        """How a figure says which policy it shows."""
        return f" at t = {step * self.dt:.3g}"

    def places(self, other: "Horizon") -> tuple[Array, Array]:
        """For each step of the policy, and for each time, the same share of the ``other``."""
        count = other.stated_steps or 0
        middles = (np.arange(self.steps) + 0.5) * count / self.steps
        times = np.round(np.arange(self.steps + 1) * count / self.steps)
        return middles.astype(int), times.astype(int)

    def remainder(self, beta: float, last: Array, terminal: Callable[[], Array]) -> Array | float:
        """The discounted costs after the steps, given the ``last`` step's and the ``terminal``."""
        return beta**self.steps * terminal()


class Endless(Horizon):
    """No last period. One policy serves at all times, and play is followed for ``steps``."""

    cost_label = "rough cost"
    stated_steps = None

    def __str__(self) -> str:
        return f"stationary, dt = {self.dt:g}"

    def beside(self, finer: Horizon) -> str:
        return f"dt = {self.dt:g} and {finer.dt:g}"

    @property
    def halved(self) -> tuple[int | None, float | None]:
        return None, self.dt / 2

    @property
    def exact_step(self) -> Fraction:
        return Fraction(repr(self.dt))

    def policy_step(self, step: Any) -> Any:
        return 0

    def step_at(self, t: Tensor) -> Any:
        return 0

    def served(self, step: int) -> slice:
        return slice(None)

    def sampled(self, step: int, count: int, rng: np.random.Generator) -> int | Array:
        """From all steps. The early ones count for more, since play soon leaves them."""
        return (rng.random(count) ** 2 * (self.steps + 1)).astype(int)

    def when(self, step: int) -> str:
        return ""

    def places(self, other: Horizon) -> tuple[Array, Array]:
        return np.zeros(1, int), np.zeros(1, int)

    def remainder(self, beta: float, last: Array, terminal: Callable[[], Array]) -> Array | float:
        """The last step's cost is taken to go on for ever. Without a discount it has died away."""
        return beta**self.steps / (1 - beta) * last if beta < 1 else 0.0
