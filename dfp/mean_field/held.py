"""One agent's game against a population that is held fixed. It is traced once, on variables.

A planner's agent also pays what she costs the others. With H_j the Hamiltonian of particle j, and
the population joined by a mass e of agents like her, that is::

    V(x, a) = d/de  mean over j of H_j,    at e = 0
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor
from dfp.induction.sample import Sampler
from dfp.mean_field.flow import READ, Flow, as_matrices
from dfp.policies.fit import to_logs
from dfp.problem.mean_field import COSTS
from dfp.problem.population import Population
from dfp.task import Task


def as_agents(x: Tensor) -> Tensor:
    """One player's paths ``[P, 1, size]``, as P agents beside one population."""
    return x if x is None else tf.reshape(x, [1, -1, x.shape[2]])


def as_paths(values: Tensor) -> Tensor:
    """The inverse."""
    return values[0][:, None]


class Joined(Population):
    """A population, and agents at ``x`` and ``a`` who have the ``masses`` ``[agents]`` in it."""

    def __init__(self, read: Callable[[str], Tensor], x: Tensor, a: Tensor, masses: Tensor) -> None:
        def joined(name: str) -> Tensor:
            return tf.concat([read(name), a if name == "a" else x], 1)

        super().__init__(joined, final=a is None)
        self._masses = masses

    def _weighted(self, values: Tensor) -> Tensor:
        """The mean over the first axis."""
        count = tf.shape(values)[0] - tf.shape(self._masses)[0]
        return tf.reduce_mean(values[:count], 0) + tf.tensordot(self._masses, values[count:], 1)

    def mean(self, y: Tensor) -> Tensor:
        return tf.ensure_shape(self._weighted(y[0]), y.shape[2:])[None, None]

    def pairwise(self, f: Callable[[Tensor, Tensor], Tensor], x: Tensor) -> Tensor:
        values = self._each(f, x, self._read("few/x"))
        return tf.ensure_shape(self._weighted(values), values.shape[1:])


class HeldPopulation:
    """It holds a ``course`` of the ``flow``. Its ``task`` is an agent's, under the ``outer`` one.

    A planner's course also has each particle's mean next ``costate``, and its ``loading`` on her
    own noise.
    """

    def __init__(self, flow: Flow, outer: Task, course: Arrays, planner: bool) -> None:
        self._flow = flow
        self._planner = planner
        self.states = course["x"][:, 0]
        names = [name for name in course if name in READ or name.startswith("few/")]
        with tf.device("/CPU:0"):
            self._variables = {name: tf.Variable(course[name], trainable=False) for name in names}
        costs = ("running_cost",) * planner
        grid = replace(flow.grid, game=flow.game.of_players(1, self._valued, costs=costs))
        vars(grid)["clock"] = flow.grid.clock  # which would take the choice of a step for a table
        self.task = Task(
            grid, outer.rules, outer.training, outer.seed, warm=outer.warm, deadline=outer.deadline
        )
        if planner:  # she moves, by way of the population, what no agent alone could
            vars(self.task.model)["exogenous"] = np.zeros(grid.state_size, bool)

    def hold(self, course: Arrays) -> None:
        self.states = course["x"][:, 0]
        for name, variable in self._variables.items():
            variable.assign(course[name])

    def _read(self, t: Tensor, like: Tensor, name: str) -> Tensor:
        grid = self._flow.grid
        step = grid.steps if t is None else grid.horizon.step_at(t)
        return tf.cast(tf.gather(self._variables[name], step), like.dtype)

    def _valued(self, name: str, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        game = self._flow.game
        read = partial(self._read, t, x)
        x = as_agents(x)
        a = as_agents(a)
        found = 0.0
        if name in game.functions:
            found = game.value(name, t, x, a, Population(read, final=a is None))
        if self._planner and name in COSTS:
            found += self._externality(t, x, a, read)
        return as_paths(found)

    def _externality(
        self, t: Tensor, x: Tensor, a: Tensor, read: Callable[[str], Tensor]
    ) -> Tensor:
        masses = tf.zeros_like(x[0, :, 0])
        with tf.GradientTape() as tape:
            tape.watch(masses)
            total = tf.reduce_mean(self._hamiltonians(t, read, Joined(read, x, a, masses)))
        return tape.gradient(total, masses, unconnected_gradients="zero")[None]

    def _hamiltonians(self, t: Tensor, read: Callable[[str], Tensor], joined: Joined) -> Tensor:
        """Those of a few particles, for each unit of time, but for the terms that are constant."""
        game = self._flow.game
        x = read("few/x")
        if t is None:
            return game.value("terminal_cost", t, x, None, joined)
        value = partial(game.value, t=t, x=x, a=read("few/a"), population=joined)
        total = tf.zeros_like(x[..., 0])
        if "running_cost" in game.functions:
            total += value("running_cost")
        if "drift" in game.functions:
            total += tf.reduce_sum(read("few/costate") * value("drift"), 2)
        if "diffusion" in game.functions:
            weights = as_matrices(value("diffusion"), game.noise_dim)
            total += tf.reduce_sum(read("few/loading") * weights, [2, 3])
        return total


class ParticleSampler(Sampler):
    """Its points also cover the tails of a ``held`` population, who all play what is fitted."""

    extreme_share = 0.25

    def __init__(self, held: HeldPopulation, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._states = held.states

    def _with_tails(self, step: int) -> Array:
        return to_logs(self._states[step], self.signs, self.domain.origin)
