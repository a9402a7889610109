"""Recognises a game by its functions' values and slopes where its play goes, at every step.

A record has ``times``, ``states`` ``[steps + 1, P, D]`` and ``controls`` ``[steps + 1, P, N, k]``,
and for each function ``<name>/weights``, ``<name>/value``, ``<name>/in_x`` and ``<name>/in_a``.
The last two are slopes of a weighted sum of its values. They show a term that is too small beside
the others to tell on the value. Each number is judged alone, against its own rounding.

Play may never meet a rare shock. So for shock j it also has ``shocks/j/breaks``, the normal scores
at which the next state jumps, and ``shocks/j/next``, that state on each piece between them or at
each of its values.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, rms, section
from dfp.core.cpu import on_cpu
from dfp.core.jumps import middles
from dfp.core.paths import Paths
from dfp.core.rollout import side_by_side, user_controls, user_states
from dfp.core.transition import model_of
from dfp.devices.compiled import Compiled
from dfp.devices.kept import identity
from dfp.problem.base import describe_entry
from dfp.problem.functions import functions, is_terminal
from dfp.problem.grid import Grid, Stream, generator
from dfp.problem.noise import DiscreteShock
from dfp.tolerances import PERTURBATION, RESOLUTION


class Fingerprint:
    """Evaluates a grid's game on the CPU, whose arithmetic does not depend on any setting."""

    # The recorded states hold about this many numbers, so that a checkpoint stays small.
    numbers = 2**15
    # The fewest paths that give a median, and the most that are of any use.
    path_range = (4, 128)
    # Half of the points are off the play by the first share, and half by the second. So a term
    # shows even if it vanishes in equilibrium.
    offsets = (0.01, 0.3)
    # Random perturbations of the inputs. With one, a value could stay put by chance.
    perturbations = 3
    # A number may also differ by this share of its size, as another machine may round it.
    slack = 5 * RESOLUTION
    # The most regimes, and the most times, at which each value of a shock is tried.
    regimes = 16
    times = 4

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._functions = dict[str, Compiled]()
        self._outputs = dict[str, int]()
        game = grid.game
        layout = type(game), tuple(game.control_dims), grid.shared
        for name, function in functions(game).items():
            graph = grid.trace(function)
            self._outputs[name] = graph.outputs[0].shape[1]
            # Along a parameter, most of a game's functions stay as they were.
            key = (same := identity(graph)) and (Fingerprint, same, *layout)
            self._functions[name] = Compiled(partial(_trace, grid, function), jit=False, key=key)

    def record(self, play: Callable[[Array], Paths], seed: int) -> Arrays:
        """Around the paths that ``play`` makes of some noise."""
        grid = self.grid
        rng = generator(seed, Stream.FINGERPRINT)
        paths = int(np.clip(self.numbers // (grid.steps * grid.state_size), *self.path_range))
        played = play(grid.noise(rng, paths))
        states = _scattered(
            played.states.reshape(grid.steps + 1, paths, -1, grid.game.x0.shape[-1]), rng
        )
        states = states.reshape(grid.steps + 1, paths, -1)
        controls = _scattered(
            grid.by_owner(np.concatenate([played.controls, played.controls[-1:]])), rng
        )
        record = {"states": states, "controls": np.clip(controls, *grid.limits)}
        record["times"] = grid.clock
        for name in self._functions:
            record |= prefixed(name, self._evaluate(name, record))
        return record | prefixed("shocks", self._under_shocks(record))

    def differences(self, record: Arrays) -> list[str]:
        """Each function that differs from the ``record``, with a player and time where it does."""
        faults = (self._fault(name, record) for name in self._functions if section(name, record))
        return [fault for fault in faults if fault] or self._shock_faults(record)

    def _under_shocks(self, record: Arrays) -> Arrays:
        """From a few recorded points, in each regime, with the other shocks at their centres."""
        found: Arrays = {}
        for column, shock in enumerate(self.grid.game.shocks):
            model = model_of(self.grid)
            breaks = model.jumps.breaks[column]
            values = (
                shock.table[0] if isinstance(shock, DiscreteShock) else shock.at(middles(breaks))
            )
            shocks = np.tile(self.grid.game.shocks.centre, (len(values), 1))
            shocks[:, column] = values
            cells = np.arange(min(len(model.jumps.cells), self.regimes))
            following = []
            for step in np.unique(np.linspace(0, self.grid.steps - 1, self.times).astype(int)):
                x = model.jumps.placed(record["states"][step, :1].repeat(len(cells), 0), cells)
                a = self.grid.side_by_side(record["controls"][step, :1]).repeat(len(cells), 0)
                with on_cpu():
                    following.append(model.advance(step, x, a, shocks[:, None])[0])
            found |= {f"{column}/breaks": breaks, f"{column}/next": np.array(following, np.float32)}
        return found

    def _shock_faults(self, record: Arrays) -> list[str]:
        stored = section("shocks", record)
        found = self._under_shocks(record) if stored else {}
        for key, old in stored.items():
            column, part = key.split("/")
            new = found[key]
            slack = self.slack * (part == "breaks" or np.nanmedian(np.abs(old), (0, 1, 2)))
            if new.shape != old.shape or not np.allclose(new, old, self.slack, slack, True):
                where = "where it jumps as" if part == "breaks" else "the next state as"
                return [f"transition, in {where} `shocks[{column}]` varies"]
        return []

    def _fault(self, name: str, record: Arrays) -> str | None:
        stored = section(name, record)
        rng = generator(0, Stream.FINGERPRINT)
        found = self._evaluate(name, record, stored["weights"])
        perturbed = []
        del found["weights"]
        for _ in range(self.perturbations):
            moves = {
                n: PERTURBATION * rng.uniform(-1, 1, record[n].shape)
                for n in ("states", "controls")
            }
            for sign in (1, -1):
                points = {n: (record[n] * (1 + sign * m)).astype("f") for n, m in moves.items()}
                perturbed.append(self._evaluate(name, record | points, stored["weights"]))
        for part, new in found.items():
            with np.errstate(all="ignore"):
                slack = np.max([np.abs(each[part] - new) for each in perturbed], 0)
                slack = slack + _sizes(slack) + self.slack * (np.abs(new) + _sizes(new))
                wrong = np.abs(new - stored[part]) > slack
                wrong |= np.isfinite(slack) & ~np.isfinite(stored[part])
                wrong |= np.isfinite(stored[part]) & np.isnan([s[part] for s in perturbed]).all(0)
            if wrong.any():
                index, _, entry = np.argwhere(wrong)[0][:3]
                game = self.grid.game
                whose = f"for {describe_entry(game, name, entry)} " * (
                    game.owned or part == "value"
                )
                return f"{name}, {whose}at t = {self.grid.times[self._steps(name)[index]]:g}"
        return None

    def _steps(self, name: str) -> range:
        steps = self.grid.steps
        return range(steps, steps + 1) if is_terminal(name) else range(steps)

    def _evaluate(self, name: str, points: Arrays, weights: Array | None = None) -> Arrays:
        """``weights`` has a row for each step, by default such that all outputs count alike.

        The other arrays are ``[steps, P, ...]``.
        """
        steps = self._steps(name)
        function = self._functions[name]
        parts = []
        if weights is None:
            ones = np.ones((len(steps), self._outputs[name]), "f")
            values = self._evaluate(name, points, ones)
            sizes = _sizes(values["value"])[:, 0].max(2)
            weights = (1 / np.where(sizes > 1e-30, sizes, 1)).astype(np.float32)
        for step, weight in zip(steps, weights, strict=True):
            t = np.float32(points["times"][step])
            parts.append(
                function("/CPU:0", t, points["states"][step], points["controls"][step], weight)
            )
        found = {part: np.stack([each[part].numpy() for each in parts]) for part in parts[0]}
        return found | {"weights": weights}


def _trace(
    grid: Grid,
    function: Callable[..., Tensor],
    t: Tensor,
    states: Tensor,
    controls: Tensor,
    weights: Tensor,
) -> Tensors:
    x = user_states(grid, states)
    a = user_controls(grid, side_by_side(grid, controls))
    with tf.GradientTape() as tape:
        tape.watch([x, a])
        value = function(t, x, a)
        value = tf.reshape(value, [*value.shape[:2], -1])
    # Unequal shares keep the slopes of opposite outputs, as in a zero-sum game, from cancelling.
    shares = np.linspace(0.5, 1, math.prod(value.shape[1:]), dtype="f").reshape(value.shape[1:])
    seed = tf.broadcast_to(weights[:, None] * shares, value.shape)
    slopes = map(tf.convert_to_tensor, tape.gradient(value, [x, a], seed, "zero"))
    return {"value": value, **dict(zip(("in_x", "in_a"), slopes, strict=True))}


def _scattered(values: Array, rng: np.random.Generator) -> Array:
    """Points around ``values`` ``[steps + 1, P, N, size]``. Zeros move as others do."""
    values = np.nan_to_num(values, posinf=0, neginf=0)
    own = rms(values, (0, 1))
    kin = rms(values, (0, 1, 3))[:, None]
    least = np.where(own > 1e-4 * kin, own, np.where(kin > 0, kin, rms(values) or 1))
    shares = np.resize(Fingerprint.offsets, values.shape[1])[:, None, None]
    reach = shares * np.maximum(np.abs(values), shares * least)
    return (values + reach * rng.uniform(-1, 1, values.shape)).astype(np.float32)


def _sizes(values: Array) -> Array:
    """The typical size over the points, which the few near a singularity do not decide."""
    return np.median(np.where(np.isfinite(values), np.abs(values), 0), 1, keepdims=True)
