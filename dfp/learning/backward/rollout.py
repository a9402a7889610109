"""Plays a sweep's policies on given noise, in double precision."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.learning.newton.start import RUNAWAY
from dfp.model.domain import Domain
from dfp.model.model import Model

WINSOR = 10
"""A gain on one path counts as at most this many times the median size."""

Act = Callable[[int, Array], Array]
"""Everyone's controls ``[P, K]``, given the step and the states ``[P, D]``."""


@dataclass(frozen=True)
class Rollout:
    """``states`` ``[steps + 1, P, D]``, ``controls`` ``[steps, P, K]`` and ``costs`` ``[P, N]``.

    ``inside`` ``[P]`` says which paths are finite and keep to the domain.
    """

    states: Array
    controls: Array
    costs: Array
    inside: Array

    @property
    def moderate(self) -> Array:
        """``[P]``: which of those paths do not run away from the typical one."""
        sizes = np.where(self.inside, np.abs(self.states).max((0, 2)), np.inf)
        return self.inside & (sizes <= RUNAWAY * np.quantile(sizes, 0.25, method="lower"))

    def on(self, rows: slice) -> "Rollout":
        """Only those paths."""
        return Rollout(
            self.states[:, rows], self.controls[:, rows], self.costs[rows], self.inside[rows]
        )

    def sizes(self, model: Model, controls: Array | None = None) -> Array:
        """``[N]``: the root mean square of each player's ``controls``, by default those played."""
        values = (self.controls if controls is None else controls)[:, self.inside]
        squares = np.square(values).sum((0, 1)) / max(1, values[..., 0].size)
        return np.sqrt(np.bincount(model.owner, squares) / np.bincount(model.owner))


def following(policy: Sequence[Callable[[Array], Array]]) -> Act:
    return lambda step, x: policy[step](x)


def roll_out(model: Model, domain: Domain, act: Act, noise: Array) -> Rollout:
    """``noise`` is as `Grid.noise` gives it, with any random initial states."""
    grid, count = model.grid, len(noise)
    states = np.empty((model.steps + 1, count, model.states))
    states[0] = grid.starts(noise) if grid.drawn_size else model.x0
    controls = np.empty((model.steps, count, model.controls))
    costs = np.zeros((count, model.players))
    for step in range(model.steps):
        controls[step] = model.clip(step, states[step], act(step, states[step]))
        states[step + 1], cost = model.advance(step, states[step], controls[step], noise[:, step])
        costs += model.beta**step * cost
    if not model.game.stationary:
        costs += model.beta**model.steps * model.terminal.value(0.0, states[-1])
    elif model.beta < 1:  # the last step's cost is taken to go on for ever
        costs += model.beta**model.steps / (1 - model.beta) * cost
    return Rollout(states, controls, costs, domain.holds_along(states) & np.isfinite(costs).all(1))


def deviations(
    model: Model,
    domain: Domain,
    act: Act | None,
    played: Rollout,
    noise: Array,
    players: Array,
    controls: Array,
) -> Array:
    """``[J, P]``: what each of ``players`` gains by her part of ``controls`` ``[steps, J, P, K]``.

    The others react by ``act``, or without it keep the controls that they ``played``. A deviation
    that leaves the domain on some path gains minus infinity there.
    """
    count, paths = len(players), len(noise)
    hers = (model.owner == players[:, None])[:, None]

    def deviating(step: int, x: Array) -> Array:
        others = act(step, x).reshape(count, paths, -1) if act else played.controls[step, :paths]
        return np.where(hers, controls[step], others).reshape(count * paths, -1)

    found = roll_out(model, domain, deviating, np.tile(noise, (count, 1, 1)))
    costs = np.where(found.inside[:, None], found.costs, np.inf).reshape(count, paths, -1)
    gains = played.costs[:paths, players].T - costs[np.arange(count), :, players]
    return gains[:, played.inside[:paths]]


def real_gains(model: Model, gains: Array, costs: Array, sigmas: float) -> Array:
    """``[J]``: the mean gains, less ``sigmas`` standard errors and the rounding of the ``costs``.

    A few huge gains would swell the standard error as much as the mean, so they are cut down.
    """
    most = WINSOR * np.median(np.abs(gains), 1, keepdims=True)
    gains = np.clip(gains, -np.inf, most)
    error = gains.std(1) / np.sqrt(max(1, gains.shape[1]))
    sure = gains.mean(1) - sigmas * error - model.resolution * np.abs(costs)
    return np.where(sure > 0, sure, 0)
