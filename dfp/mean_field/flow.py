"""Plays a policy in a population of particles, and for agents too few to move it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, select
from dfp.devices.compiled import Compiled
from dfp.mean_field.draws import Draws
from dfp.mean_field.summaries import Summaries, first_kernels
from dfp.problem.base import Constant
from dfp.problem.grid import Grid
from dfp.problem.mean_field import MeanFieldGame
from dfp.problem.population import of_arrays
from dfp.problem.promotion import call

# The arrays that a `Population` may read.
READ = ("x", "a", "few/x", "kernels/centre", "kernels/root")
# The controls `[P, agents, k]`, given the step, the agents' states, and the particles' states.
AgentPolicy = Callable[[int, Array, Array], Array]


@dataclass(frozen=True)
class Flow:
    """Of a ``game``, on the ``grid`` of one of its agents.

    A **course** is a dict of the population's arrays ``[steps + 1, P, ...]``, as `Summaries` gives
    them. Its last controls repeat those before.
    """

    game: MeanFieldGame
    grid: Grid
    summaries: Summaries

    # The most agents in one call, over all P. Each may be paired with every leaf.
    rows = 2**12

    def population(self, policy: AgentPolicy, draws: Draws, common: Array) -> Arrays:
        """The course of the particles, under each path of the ``common`` noise ``[P, S, m]``.

        It ends after those S steps.
        """
        x = np.tile(draws.starts, (len(common), 1, 1))
        kernels = first_kernels(x) if self.summaries.kernels else {}
        course = list[Arrays]()
        for step in range(common.shape[1] + 1):
            a = policy(step, x, x) if step < self.grid.steps else course[-1]["a"]
            course.append(self.summaries({"x": x, "a": a} | kernels))
            if step < common.shape[1]:
                centre, own = self.moments(step, x, a, course[-1], common[:, step])
                if draws.ranked:
                    order = np.arange(len(x))[:, None], centre[..., 0].argsort(1)
                    centre, own = centre[order], own[order]
                x = centre + (own * draws.noise[step][:, None]).sum(3)
                if kernels:
                    kernels = {"centre": centre, "variance": own @ own.mT * self.grid.dt}
        return {name: np.stack([each[name] for each in course]) for name in course[0]}

    def agents(
        self, policy: AgentPolicy, course: Arrays, starts: Array, noise: Array
    ) -> tuple[Array, Array, Array]:
        """The states ``[P, steps + 1, agents, d]``, the controls and the costs of some agents.

        ``starts`` is ``[P, agents, d]``, and ``noise`` is as the user gives it.
        """
        beta = self.grid.game.weight(self.grid.dt)
        states = [starts]
        controls = []
        costs = np.zeros(starts.shape[:2])
        for step in range(self.grid.steps):
            now = select(course, step)
            x = states[-1]
            controls.append(a := policy(step, x, now["x"]))
            costs += beta**step * self.grid.dt * self._value("running_cost", step, x, a, now)
            centre, own = self.moments(step, x, a, now, noise[:, step, 0])
            states.append(centre + (own * noise[:, step, 1:, None]).sum(3))
        end = self._value("terminal_cost", 0, states[-1], a, select(course, -1))
        return np.stack(states, 1), np.stack(controls, 1), costs + beta**self.grid.steps * end

    def moments(
        self, step: int, x: Array, a: Array, now: Arrays, common: Array
    ) -> tuple[Array, Array]:
        """The next states but for their own noise, and its weights ``[P, agents, d, m]``."""
        drift = self._value("drift", step, x, a, now)
        own, shared = (
            as_matrices(self._value(name, step, x, a, now), self.game.noise_dim)
            for name in ("diffusion", "common_diffusion")
        )
        return x + self.grid.dt * drift + (shared * common[:, None, None]).sum(3), own

    def _value(self, name: str, step: int, x: Array, a: Array, now: Arrays) -> Array:
        if name not in self.game.functions:
            part = getattr(self.grid.game, name) or 0.0
            constant = part.value if isinstance(part, Constant) else np.asarray(part)
            like = x[..., 0] if name.endswith("cost") else x
            return (like[..., None] if constant.ndim == 3 else like) * 0 + constant
        paired = self.summaries.few or self.summaries.kernels
        size = max(1, self.rows // len(x)) if paired else x.shape[1]
        read = {name: tf.constant(now[name]) for name in READ if name in now}
        compiled = partial(self._compiled[name], "/CPU:0", np.float64(self.grid.clock[step]))
        parts = [
            compiled(x[:, j : j + size], a[:, j : j + size], read)
            for j in range(0, x.shape[1], size)
        ]
        return np.concatenate(parts, 1)

    @cached_property
    def _compiled(self) -> dict[str, Compiled]:
        def value(name: str, t: Tensor, x: Tensor, a: Tensor, arrays: Tensors) -> Tensor:
            def function(t: Tensor, x: Tensor, a: Tensor) -> Tensor:
                population = of_arrays(arrays, x, final=name == "terminal_cost")
                return self.game.value(name, t, x, a, population)

            return call(function, t, x, a)

        return {name: Compiled(partial(value, name), jit=False) for name in self.game.functions}


def as_matrices(weights: Tensor, noises: int) -> Tensor:
    """``[P, agents, d, m]``, from weights that may be a diagonal or a column."""
    if len(weights.shape) == 4:
        return weights
    size = weights.shape[2]
    return weights[..., None] * (np.eye(size) if size == noises else np.ones((size, noises)))
