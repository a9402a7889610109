"""The one type in which a policy passes between solvers, the verifier and the run folder."""

from functools import partial

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor
from dfp.core.paths import Paths
from dfp.core.rollout import on_arrays, user_controls
from dfp.policies.architecture import Architecture, slices
from dfp.policies.feedback import Feedback
from dfp.policies.fitted import Fitted, SharedFitted
from dfp.policies.model import FrozenOpponents, player_model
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
        return isinstance(self.architecture, Feedback)

    def react(self, step: Tensor, states: Tensor) -> Tensor:
        """The controls ``[P, K]`` at states ``[P, D]``."""
        return self.architecture.reaction(self.weights)(step, states)

    def act(self, step: int, x: Array) -> Array:
        """The same for NumPy arrays."""
        return on_arrays(self.grid, self.react)(step, x)

    def pull_back(self, step: int, x: Array, seeds: Array) -> Array:
        """``[P, n, D]``: the gradients of those controls, times ``seeds`` ``[P, n, K]``."""
        states = tf.constant(x.repeat(seeds.shape[1], 0), tf.float32)
        with tf.GradientTape() as tape:
            tape.watch(states)
            play = self.react(step, states)
        found = tape.gradient(
            play, states, tf.constant(seeds.reshape(play.shape), "float32"), "zero"
        )
        return found.numpy().astype(float).reshape(*seeds.shape[:2], -1)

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
        chunks = slices(len(noise), self.grid.chunk)
        parts = [self.architecture.controls(self.weights, noise[rows]) for rows in chunks]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def simulate(self, noise: Array) -> Paths:
        """Play it on the given increments."""
        chunks = slices(len(noise), self.grid.chunk)
        return Paths.joined([self.architecture.simulate(self.weights, noise[r]) for r in chunks])

    def model(self, player: int, reacting: bool) -> keras.Model:
        """A player's functional model, whose rivals are ``reacting`` or follow an input."""
        hers, weights = self.architecture.of_player(self.arrays, player)
        opponents = partial(FrozenOpponents.at, hers, self.arrays) if reacting else None
        return player_model(hers, player, hers.trained_subnets(weights), opponents)
