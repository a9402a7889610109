"""A game on a time grid, and the seeded Brownian increments that drive it."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np
import tensorflow as tf

from dfp import checks
from dfp.arrays import Array
from dfp.devices.kept import identity
from dfp.problem.base import BaseGame, Coefficient
from dfp.problem.clock import settled_times
from dfp.problem.functions import as_given, digests, probe_paths, trace
from dfp.problem.grouping import Crowd, Grouping
from dfp.problem.horizon import Endless, Horizon
from dfp.problem.noise import Brownian, Shocks


class Stream(IntEnum):
    """Independent random streams. Saved runs resume on them, so the values must not change."""

    WEIGHTS = 0
    TRAINING = 1
    VALIDATION = 2
    EVALUATION = 3
    SIMULATION = 4
    PRECONDITIONER = 5
    SHUFFLE = 6
    EXPLORATION = 7
    MONITOR = 8
    GAP = 9
    SWEEP = 10
    CHECK = 11
    FINGERPRINT = 12
    NEWTON = 13
    POPULATION = 14


def generator(seed: int, stream: Stream, *key: int) -> np.random.Generator:
    """The generator for one use of a seed. It is the same on every device and worker."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stream), *key)))


@dataclass(frozen=True)
class Grid:
    """A game with ``steps`` equal Euler steps, as the solver sees it.

    Whatever shapes the game's functions take, the solver has one flat state ``[P, D]``, one flat
    noise ``[P, steps, M]``, and everyone's controls side by side, ``[P, K]``. Only arithmetic that
    stacks the players has them `by_owner`, ``[N, k]``. It pads a control smaller than k with
    entries that their bounds hold at zero.

    An array of noise holds all that is random on a path. Paths with their own initial states have
    D more columns, with those states in the first step's and zeros in the rest.

    If ``shared``, the players are alike and use one policy. A game with no end has steps of the
    given ``length``, and the grid covers only the first of them. What follows from those belongs to
    the `grouping` and the `horizon`. Without ``jit``, its `clock` does not try XLA.
    """

    game: BaseGame
    steps: int
    shared: bool = False
    length: float | None = None
    jit: bool = True

    # Paths are simulated in chunks of about this many numbers per array.
    chunk_numbers = 2**22
    # Beyond this many like players a sample has fewer paths, since every player on a path is a
    # draw.
    large_crowd = 128
    # It keeps at least one path in this many, since each path has only one draw of the common
    # noise.
    thinnest = 8
    # A game with no end is probed and recognised on this many steps. Run folders depend on it.
    opening_steps = 16

    def __reduce__(self) -> tuple[Any, ...]:
        """Without what it has cached, since graphs do not pickle."""
        return type(self), (self.game, self.steps, self.shared, self.length, self.jit)

    @classmethod
    def checked(cls, game: BaseGame, steps: Any, dt: Any, shared: bool = False) -> "Grid":
        """From a caller's ``steps`` or ``dt``, of which she gives one."""
        steps, dt = game.steps_and_dt(steps, dt)
        if game.stationary:
            if steps is not None or dt is None:
                raise ValueError(
                    "`dt` must be given, and `steps` left out, since the horizon is infinite. "
                    f"Received: steps={steps!r}, dt={dt!r}"
                )
            return cls(game, cls.opening_steps, shared, checks.positive("dt", dt))
        if dt is None:
            return cls(game, checks.integer("steps", steps), shared)
        if steps is not None:
            raise ValueError(checks.complaint("dt", "left out when `steps` is given", dt))
        count = game.horizon / checks.positive("dt", dt)
        if not math.isclose(count, round(count), rel_tol=1e-6):
            expected = f"the horizon, {game.horizon:g}, over a whole number of steps"
            raise ValueError(checks.complaint("dt", expected, dt))
        return cls(game, round(count), shared)

    @property
    def dt(self) -> float:
        return self.length or self.game.horizon / self.steps

    @cached_property
    def horizon(self) -> Horizon:
        return (Endless if self.game.stationary else Horizon)(self.game, self.steps, self.dt)

    @cached_property
    def grouping(self) -> Grouping:
        return (Crowd if self.shared else Grouping)(self.game)

    @property
    def groups(self) -> tuple[int, ...]:
        """The number of each player's policy, under a method that knows groups."""
        return (
            (0,) * self.players if self.shared else self.game.groups or tuple(range(self.players))
        )

    @cached_property
    def noise_law(self) -> Brownian | Shocks:
        return self.game.noise_law(self.dt)

    @property
    def policy_steps(self) -> int:
        """How many steps have a policy of their own."""
        return self.horizon.stated_steps or 1

    @cached_property
    def times(self) -> Array:
        """``[steps + 1]``, each correctly rounded."""
        top, bottom = self.horizon.exact_step.as_integer_ratio()
        return np.array([top * step / bottom for step in range(self.steps + 1)])

    @cached_property
    def clock(self) -> Array:
        """The `times` as the game's functions receive them. `clock.py` says where they differ."""
        if self.game.stationary:  # its functions do not read t
            return self.times
        with tf.init_scope():
            return settled_times(self.game, self.graphs, self.times, self.jit)

    @cached_property
    def graphs(self) -> dict[str, Any]:
        """The game's functions, traced in single precision."""
        return {name: self.trace(each) for name, each in as_given(self.game).items()}

    def key(self, *more: Hashable) -> Hashable | None:
        """Equal for grids that simulate alike in single precision, or None if that is unknown."""
        functions = {name: identity(graph) for name, graph in self.graphs.items()}
        if None in functions.values():
            return None
        game = self.game
        sizes = (
            type(self).__name__,
            type(game).__name__,
            str(game.sizes),
            self.drawn_size,
            self.shared,
        )
        data = digests(game, {}) | functions
        return *sizes, self.dt, self.clock.tobytes(), *data.items(), *more

    def trace(self, function: Coefficient) -> Any:
        return trace(self.game, function, probe_paths(self.game, self.steps))

    @property
    def players(self) -> int:
        return self.game.players

    def thinned(self, paths: int, most: int = thinnest) -> int:
        """The size of a sample, divided by a power of two if each path holds a large crowd."""
        factor = 2 ** round(math.log2(max(1, self.grouping.copies / self.large_crowd)))
        return paths // min(factor, most)

    @cached_property
    def traced(self) -> dict[Any, Any]:
        """Its model, and simulations by kind of policy. Those take the weights as arguments."""
        return {}

    @cached_property
    def control_dim(self) -> int:
        """k, the size of the largest control."""
        return max(self.game.control_dims)

    @property
    def state_size(self) -> int:
        """D, the size of the whole state."""
        return self.game.x0.size

    @property
    def step_noises(self) -> int:
        """M, the number of increments in one step."""
        return math.prod(self.game.noise_shape)

    @property
    def path_noises(self) -> int:
        """The number of increments on one path."""
        return self.steps * self.step_noises

    @property
    def play_shape(self) -> tuple[int, int, int]:
        return self.steps, self.players, self.control_dim

    @property
    def start(self) -> Array:
        """The initial state ``[D]``, or its mean."""
        return self.game.x0.astype(np.float32).ravel()

    @property
    def drawn_size(self) -> int:
        """D if the initial state is random, or else zero."""
        return self.state_size if self.game.random_start else 0

    @cached_property
    def slots(self) -> Array:
        """Where the user's controls lie among the N k entries."""
        return np.flatnonzero(np.arange(self.control_dim) < np.c_[list(self.game.control_dims)])

    @property
    def padded(self) -> bool:
        return len(self.slots) < self.players * self.control_dim

    @property
    def bounded(self) -> bool:
        """Whether controls must be clipped, to the game's bounds or as padding."""
        return self.kinked or self.padded

    @property
    def kinked(self) -> bool:
        """Whether the game has bounds."""
        return bool(self.game.bounds or self.game.moving_bounds)

    @property
    def chunk(self) -> int:
        """How many paths to simulate at once."""
        size = max(
            self.state_size, self.step_noises + self.drawn_size, self.players * self.control_dim
        )
        return max(16, min(2**15, self.chunk_numbers // (self.steps * size)))

    def noise(self, rng: np.random.Generator, paths: int) -> Array:
        """Brownian increments or shocks ``[paths, steps, M]``, with any random initial states."""
        noise = self.noise_law.draw(rng, (paths, self.steps))
        draw = self.game.random_start
        return self.starting(noise, draw(rng, paths)) if draw else noise

    def starting(self, noise: Array, starts: Array) -> Array:
        """The same increments, from the initial states ``starts`` ``[P or 1, D]``."""
        noise = np.pad(self.increments(noise), [(0, 0), (0, 0), (0, self.state_size)])
        noise[:, 0, self.step_noises :] = starts
        return noise

    def increments(self, noise: Any) -> Any:
        """The Brownian part of an array or a tensor."""
        return noise if noise.shape[-1] == self.step_noises else noise[..., : self.step_noises]

    def starts(self, noise: Any) -> Any:
        """Its paths' initial states ``[P, D]``."""
        if noise.shape[-1] == self.step_noises:
            return np.tile(self.start, (noise.shape[0], 1))
        return noise[:, 0, self.step_noises :]

    def fixed_noise(self, seed: int) -> Array:
        """A few fixed paths, on which play is compared from stage to stage."""
        return self.noise(generator(seed, Stream.MONITOR), self.thinned(128))

    def chunks(self, rng: np.random.Generator, paths: int) -> Iterator[Array]:
        """Paths as from `noise`, a chunk at a time."""
        for start in range(0, paths, self.chunk):
            yield self.noise(rng, min(self.chunk, paths - start))

    def user_noise(self, noise: Array) -> Array:
        """Flat increments, in the shape that the user sees."""
        return self.increments(noise).reshape(len(noise), self.steps, *self.game.noise_shape)

    def flat_noise(self, noise: Any) -> Array:
        """A caller's increments, checked and flattened."""
        noise = self.check_noise(noise)
        return noise.reshape(len(noise), self.steps, self.step_noises)

    def check_noise(self, noise: Any) -> Array:
        """A caller's increments, as float32."""
        shape = (None, self.steps, *self.game.noise_shape)
        return checks.shaped("noise", noise, f"[P, steps, {self.game.axes['noise']}]", shape)

    def check_states(self, name: str, value: Any, dtype: type = np.float32) -> tuple[Array, bool]:
        """A caller's states as ``[P, D]``, and whether she gave a single one."""
        states = checks.array(name, self.game.by_state(name, value))
        shape = self.game.x0.shape
        if not states.ndim and self.state_size == 1:
            states = states.reshape(shape)
        if shape[1:] == (1,) and states.shape != shape and states.shape[-1:] == shape[:1]:
            states = states if states.shape[1:] == shape else states[..., None]  # d = 1 left out
        single = states.ndim == len(shape) and (states.shape == shape or not self.game.owned)
        legend = f"[P, {self.game.axes['state']}]"
        states = states[None] if single else states
        checks.shaped(name, states, legend, (None, *shape))
        return states.reshape(len(states), -1).astype(dtype), single

    def check_play(self, name: str, controls: Any, paths: int) -> Array:
        """The controls that a caller's policy returned, as ``[steps, P, K]``."""
        legend = f"[P, steps, {self.game.axes['play']}]"
        play = checks.shaped(name, controls, legend, (paths, self.steps, *self.game.control_shape))
        return play.reshape(paths, self.steps, -1).swapaxes(0, 1)

    def user_play(self, controls: Array) -> Array:
        """Its inverse."""
        return controls.swapaxes(0, 1).reshape(-1, self.steps, *self.game.control_shape)

    def fixed_play(self, name: str, controls: Any) -> Array:
        """A caller's number or array, as controls ``[steps, K]`` within the bounds."""
        controls = self.game.by_control(name, controls)
        play = checks.array(name, controls, (self.policy_steps, *self.game.control_shape))
        play = self.clip(play.reshape(len(play), -1).astype(np.float32))
        return play.repeat(self.steps // len(play), 0)

    def clip(self, controls: Array) -> Array:
        """``[..., K]`` in single precision, within any bounds that do not move."""
        return np.clip(controls, *self.game.control_limits.astype(np.float32))

    def by_owner(self, controls: Array) -> Array:
        """Controls ``[..., K]``, as float32 ``[..., N, k]``."""
        lead = controls.shape[:-1]
        if self.padded:
            padded = np.zeros((*lead, self.players * self.control_dim), np.float32)
            padded[..., self.slots] = controls
            controls = padded
        return controls.astype(np.float32, copy=False).reshape(
            *lead, self.players, self.control_dim
        )

    def batched(self, controls: Array) -> Array:
        """Controls ``[steps, P, K]`` as a batch of deviations holds them, ``[P, steps, N, k]``."""
        return self.by_owner(controls.swapaxes(0, 1))

    def side_by_side(self, controls: Array) -> Array:
        """The inverse of `by_owner`."""
        flat = controls.reshape(*controls.shape[:-2], -1)
        return flat[..., self.slots] if self.padded else flat

    @property
    def limits(self) -> tuple[Array, Array]:
        """The bounds on the controls, each ``[N, k]``, infinite where there are none."""
        low, high = self.by_owner(self.game.control_limits)
        return low, high


def sample(grid: Grid, seed: int) -> Array:
    """Some of each kind of random number that a run draws. NumPy releases may differ in any."""
    rng = generator(seed, Stream.MONITOR, 1)
    draws = rng.standard_normal(64), rng.chisquare(3, 64), rng.permutation(64), rng.choice(2, 64)
    return np.concatenate([grid.noise(rng, 2).ravel(), rng.random(64), *draws], dtype=np.float32)
