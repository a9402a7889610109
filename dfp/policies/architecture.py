"""The forms that a policy can take. `Policy` joins one to its weights.

Weights are a dict of arrays whose first axis runs over players, in the game's own units. They
drive two forms of the same networks: stacked, and as Keras subnets. The stacked form returns
controls before clipping, ``[n, steps, k, P]``: with paths last, the small layers run as wide
matrix products.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, select
from dfp.core.paths import Paths
from dfp.core.rollout import Reaction, replay
from dfp.problem.grid import Grid, Stream, generator

# n players' unclipped controls `[n, P, k]`, given the step and the states `[n, P, D]`.
Controller = Callable[[Tensor, Tensor], Tensor]
# From the step and the symbolic state to one player's unclipped control, and to a function that
# gives the same control with no gradient through the state.
Reader = Callable[[int, Tensor], tuple[Tensor, Callable[[], Tensor]]]


@dataclass(frozen=True)
class Pass:
    """A forward and backward pass of n players over P paths.

    Attributes:
        cost: ``[n, P]``.
        raw: The controls before clipping, ``[n, steps, k, P]``.
        gradient: Of each path's cost with respect to its controls, in the same shape.
        moving: New batch-normalisation statistics.
        pull: Carries a gradient with respect to ``raw`` back to the weights.
    """

    cost: Tensor
    raw: Tensor
    gradient: Tensor
    moving: Tensors
    pull: Callable[[Tensor], Tensors]


def pullback(tape: Any, raw: Tensor, weights: Tensors) -> Callable[[Tensor], Tensors]:
    """`Pass.pull`, for controls recorded on ``tape``."""
    return lambda seed: tape.gradient(raw, weights, seed, unconnected_gradients="zero")


class Architecture(ABC):
    """How weights are played, and built into Keras subnets.

    Attributes:
        player: The one whose subnets it makes, if her part of the weights does not say.
            dtype: The finest precision in which it can read a state.
    """

    player = 0
    dtype = tf.float32

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.steps = grid.policy_steps

    @abstractmethod
    def simulate(self, weights: Tensors, noise: Array) -> Paths:
        """Everyone's play along the paths."""

    def in_numpy(self, weights: Arrays) -> Callable[[int, Array], Array] | None:
        """The controls at a step and states, before any bounds, if they need no graph."""
        return None

    @abstractmethod
    def check_weights(self, weights: Arrays) -> None:
        """Raise a ValueError if stored weights are not this policy's."""

    def of_player(self, weights: Arrays, player: int) -> tuple[Self, Arrays]:
        """What gives a player's subnets, and her part of everyone's ``weights``."""
        hers = copy.copy(self)
        hers.player = player
        return hers, weights

    @abstractmethod
    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        """One player's Keras subnets, holding her weights."""

    @abstractmethod
    def wire(self, subnets: list[keras.Sequential], x0: Tensor, noise: Tensor) -> Reader:
        """Connect the subnets to a functional model's inputs. Steps are read in order."""

    def controls(self, weights: Tensors, noise: Array) -> Array:
        """Everyone's controls ``[steps, P, K]`` along the paths."""
        return self.simulate(weights, noise).controls

    def reaction(self, weights: Tensors) -> Reaction:
        """Everyone's controls as a function of the step and the state."""
        raise TypeError(f"{type(self).__name__} does not read the state.")

    def exact_costs(self, weights: Tensors) -> Array | None:
        """``[N]``, if they are known without sampling."""
        return None

    @staticmethod
    def _require(weights: Arrays, shapes: dict[str, tuple[int, ...]], dtype: type) -> None:
        if shapes != {name: value.shape for name, value in weights.items()}:
            raise ValueError("its policy's arrays do not have the shapes that its settings imply")
        if not all(v.dtype == dtype and np.isfinite(v).all() for v in weights.values()):
            raise ValueError(f"its policy's weights are not finite {np.dtype(dtype)} numbers")


class Networks(Architecture):
    """One player's networks on a grid, in the forms that gradient descent needs.

    Attributes:
        linear_path: Whether the weights ``linear`` and ``bias`` are a policy without the rest.
        reads_state: Whether a control is a function of the state, rather than of the noise.
        whitens: Whether `input_scales` needs the states of a deviation.
        stepwise: Whether one cell serves all steps, so that work grows only linearly with them.
        output_reach: How far a step of Adam should move ``out``, beside the control's size.
    """

    linear_path = False
    reads_state = False
    whitens = False
    stepwise = False
    output_reach = 0.3

    def __init__(self, grid: Grid, widths: Sequence[int] | None) -> None:
        super().__init__(grid)
        self.widths = tuple(widths or self._default_widths())

    @abstractmethod
    def _default_widths(self) -> tuple[int, ...]: ...

    @property
    @abstractmethod
    def inputs(self) -> int:
        """The most inputs that a network sees at one step."""

    @property
    @abstractmethod
    def weight_count(self) -> int:
        """About how many weights one player has."""

    @property
    @abstractmethod
    def activations(self) -> int:
        """The numbers that one player's gradient keeps, for each path and step."""

    @abstractmethod
    def initial(self, rng: np.random.Generator, hidden: bool) -> Arrays:
        """One player's first weights. Without ``hidden``, only her linear path's."""

    @abstractmethod
    def stacked(
        self, weights: Tensors, inputs: Tensor, training: bool = False
    ) -> tuple[Tensor, Tensors]:
        """Controls ``[n, S, k, P]``, and the new moving statistics when ``training``."""

    @abstractmethod
    def controller(self, weights: Tensors, noise: Tensor) -> Controller:
        """How the players act along the paths ``noise``, in inference mode."""

    @abstractmethod
    def differentiate(
        self, weights: Tensors, noise: Tensor, deviate: Callable[[Controller], Tensors]
    ) -> Pass:
        """A training pass, in which ``deviate`` rolls out the players' controls."""

    @abstractmethod
    def subnets(self, hidden: bool) -> list[keras.Sequential]:
        """One player's Keras subnets."""

    @abstractmethod
    def values(self, weights: Tensors) -> list[list[Tensor]]:
        """One player's weights, in the order of each subnet's ``weights``."""

    def trained_subnets(self, weights: Arrays) -> list[keras.Sequential]:
        subnets = self.subnets(self.has_hidden(weights))
        for subnet, values in zip(subnets, self.values(weights), strict=True):
            subnet.set_weights([np.asarray(value) for value in values])
        return subnets

    @property
    def rows(self) -> int:
        """The length of the weights' first axis: one row for each policy."""
        return len(self.grid.grouping.movers)

    def of_player(self, weights: Arrays, player: int) -> tuple[Self, Arrays]:
        return super().of_player(select(weights, [player // self.grid.grouping.copies]), player)

    def acting(self, weights: Tensors, players: Tensor, noise: Tensor) -> Controller:
        """`controller`, for weights that are those of ``players``."""
        return self.controller(weights, noise)

    def moving(self, subnets: list[keras.Sequential], scope: keras.StatelessScope) -> Tensors:
        """The moving statistics that a training call left in ``scope``, stacked."""
        return {}

    @staticmethod
    def has_hidden(weights: Tensors) -> bool:
        """Whether the weights include hidden layers."""
        return "out" in weights

    def shifted(self, bias: Array, level: Array) -> Array:
        """The weight ``bias`` after ``level`` ``[n, steps, k]`` is added to the controls."""
        return (bias + level).astype(np.float32)

    def between(self, old: Arrays, new: Arrays, back: np.float32) -> Arrays:
        """``new``, moved the share ``back`` of the way to ``old``, which may lack hidden layers."""
        return {
            name: value + back * (old.get(name, 0 * value if name == "out" else value) - value)
            for name, value in new.items()
        }

    def check_weights(self, weights: Arrays) -> None:
        if not self.stepwise and weights["bias"].shape[1] != self.steps:
            raise ValueError(f"its policy does not have {self.steps} steps")
        model = self.initial(generator(0, Stream.WEIGHTS), self.has_hidden(weights))
        self._require(weights, {n: (self.rows, *v.shape) for n, v in model.items()}, np.float32)

    def input_scales(self, deviations: Arrays) -> Arrays:
        """What standardises the inputs, given the players' deviations on a batch."""
        return {}

    def standardise(
        self, gradients: Tensors, scales: Tensors, result: Pass
    ) -> tuple[Tensors, Tensors]:
        """Gradients with respect to weights that read standardised inputs, and the scales used."""
        return gradients, scales

    def restate(self, weights: Tensors, scales: Tensors) -> Tensors:
        """Weights (or moves) that read standardised inputs, restated to read the inputs."""
        return weights


def playing(raw: Tensor) -> Controller:
    """The controller that plays ``raw`` ``[n, steps, k, P]`` whatever the state."""
    own = tf.transpose(raw, [1, 0, 3, 2])
    return lambda step, _: own[step]


class NoiseNetworks(Networks):
    """A policy whose stacked form reads the noise ``[P, steps, M]``. Its inputs are white."""

    def white_start(self, x0: Tensor) -> Tensor:
        """Random initial states as inputs ``[P, D]``. It takes symbolic tensors too."""
        start = self.grid.game.random_start
        assert start is not None
        flat = keras.ops.reshape(x0, (-1, self.grid.state_size))
        return keras.ops.matmul(keras.ops.subtract(flat, self.grid.start), start.whitening)

    def controller(self, weights: Tensors, noise: Tensor) -> Controller:
        return playing(self.stacked(weights, noise)[0])

    def differentiate(
        self, weights: Tensors, noise: Tensor, deviate: Callable[[Controller], Tensors]
    ) -> Pass:
        with tf.GradientTape() as tape:
            tape.watch(weights)
            raw, moving = self.stacked(weights, noise, training=True)
        result = deviate(playing(raw))
        return Pass(result["cost"], raw, result["gradient"], moving, pullback(tape, raw, weights))

    def controls(self, weights: Tensors, noise: Array) -> Array:
        def raw(part: Array) -> Tensor:
            return self.stacked(weights, tf.constant(part))[0]

        chunk = max(128, self.grid.chunk // (max(self.widths) if self.has_hidden(weights) else 1))
        play = clipped_play(self.grid, raw, np.arange(self.grid.players), noise, chunk)
        return self.grid.side_by_side(play).swapaxes(0, 1)

    def simulate(self, weights: Tensors, noise: Array) -> Paths:
        return replay(self.grid, noise, self.controls(weights, noise))


def clipped_play(
    grid: Grid, raw: Callable[[Array], Tensor], players: Array, noise: Array, chunk: int
) -> Array:
    """The controls ``[P, steps, n, k]`` of ``players``, from their stacked network ``raw``."""
    play = np.empty((len(noise), grid.steps, len(players), grid.control_dim), np.float32)
    for rows in slices(len(noise), chunk):
        play[rows] = np.transpose(raw(noise[rows]), (3, 1, 0, 2))
    if grid.bounded:
        np.clip(play, *(side[players] for side in grid.limits), out=play)
    return play


def slices(length: int, size: int) -> Iterator[slice]:
    return (slice(start, start + size) for start in range(0, length, size))
