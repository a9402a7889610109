"""The one type in which a policy passes between solvers, the verifier and the run folder."""

from functools import cached_property

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor
from dfp.core.cpu import on_cpu
from dfp.core.domain import Domain
from dfp.core.double_rollout import roll_out
from dfp.core.function import Differentiable
from dfp.core.paths import Paths
from dfp.core.rollout import Act, user_controls
from dfp.core.transition import model_of
from dfp.policies.architecture import Architecture, slices
from dfp.policies.fitted import Fitted, SharedFitted
from dfp.policies.model import opponents_of, player_model
from dfp.policies.reacting import Reacting
from dfp.problem.grid import Grid


class Policy:
    """Everyone's policy: an ``architecture`` with its weights, in inference mode.

    Attributes:
        arrays: The weights as the run folder stores them.
        weights: The same as tensors.
    """

    def __init__(self, architecture: Architecture, arrays: Arrays) -> None:
        self.architecture = architecture
        self.grid = architecture.grid
        self.arrays = arrays
        self.weights = tf.nest.map_structure(tf.convert_to_tensor, arrays)

    @classmethod
    def fitted(cls, grid: Grid, arrays: Arrays, jit: bool = False) -> "Policy":
        """From the weights of a sweep."""
        kind = SharedFitted if grid.shared else Fitted
        return cls(kind(grid, Fitted.widths_of(arrays), jit), arrays)

    @property
    def reads_state(self) -> bool:
        """Whether it can `react`."""
        return isinstance(self.architecture, Reacting)

    def react(self, step: Tensor, states: Tensor) -> Tensor:
        """The controls ``[P, K]`` at states ``[P, D]``."""
        return self.architecture.reaction(self.weights)(step, states)

    def act(self, step: int, x: Array) -> Array:
        """The same for NumPy arrays, in the finest precision that the architecture has."""
        step = self.grid.horizon.policy_step(step)
        if self._in_numpy is None:
            return self._traced.value(step, x)
        with np.errstate(all="ignore"):
            return np.clip(self._in_numpy(step, x), *self.grid.game.control_limits)

    @cached_property
    def _in_numpy(self) -> Act | None:
        return self.architecture.in_numpy(self.arrays)

    @cached_property
    def _traced(self) -> Differentiable:
        def react(step: Tensor, x: Tensor) -> Tensor:
            play = self.react(tf.cast(step, tf.int32), tf.cast(x, self.architecture.dtype))
            return tf.cast(play, tf.float64)

        with tf.init_scope():
            return Differentiable(react, self.grid.state_size)

    def pull_back(self, step: int, x: Array, seeds: Array) -> Array:
        """``[P, n, D]``: the gradients of those controls, times ``seeds`` ``[P, n, K]``."""
        return self._traced.gradient(self.grid.horizon.policy_step(step), x[:, None], seeds)

    def feedback(self, t: Tensor, x: Tensor) -> Tensor:
        """`react`, as a user would write it."""
        play = self.react(self.grid.horizon.step_at(t), tf.reshape(x, [-1, self.grid.state_size]))
        return user_controls(self.grid, play)

    def open_loop(self, noise: Array, x0: Array | None = None) -> Array:
        """`controls`, as a user would write it."""
        noise = noise.reshape(len(noise), self.grid.steps, self.grid.step_noises)
        noise = noise if x0 is None else self.grid.starting(noise, x0.reshape(len(x0), -1))
        return self.grid.user_play(self.controls(noise))

    def controls(self, noise: Array) -> Array:
        """The controls ``[steps, P, K]`` along each path."""
        if self.reads_state:
            return self.simulate(noise).controls
        chunks = slices(len(noise), self.grid.chunk)
        parts = [self.architecture.controls(self.weights, noise[rows]) for rows in chunks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def simulate(self, noise: Array) -> Paths:
        """Play it on the given increments. The result is in single precision, and so is the play
        unless the states are too large beside their moves."""
        chunks = slices(len(noise), self.grid.chunk)
        return Paths.joined([self._simulate(noise[rows]) for rows in chunks])

    def _simulate(self, noise: Array) -> Paths:
        paths = self.architecture.simulate(self.weights, noise)
        if (
            not paths.needs_double(or_still=True)
            or self.architecture.exact_costs(self.weights) is not None
        ):
            return paths
        if not self.in_double(noise[:2]).needs_double(or_still=False):
            return paths  # what is large does not move at all
        paths = self.in_double(noise)
        with np.errstate(over="ignore"):
            return Paths.of(
                *(v.astype(np.float32) for v in (paths.states, paths.controls, paths.costs))
            )

    def acting_on(self, noise: Array) -> Act:
        """`act`, or what stands for it on the paths of that ``noise`` if it reads no state."""
        if self.reads_state:
            return self.act
        controls = self.controls(noise)
        return lambda step, x: controls[step]

    def in_double(self, noise: Array) -> Paths:
        """`simulate` in double precision."""
        model = model_of(self.grid)
        with on_cpu():
            return roll_out(
                model, Domain.everywhere(model), self.acting_on(noise), noise, rest=False
            )

    def model(self, player: int, reacting: bool) -> keras.Model:
        """A player's functional model, whose rivals are ``reacting`` or follow an input."""
        hers, weights = self.architecture.of_player(self.arrays, player)
        opponents = opponents_of(hers, self.arrays) if reacting else None
        return player_model(hers, player, hers.trained_subnets(weights), opponents)
