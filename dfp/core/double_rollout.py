"""Plays policies on given noise, in double precision."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from dfp.arrays import Array
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.core.rollout import Act


def following(policy: Sequence[Callable[[Array], Array]]) -> Act:
    return lambda step, x: policy[step](x)


def roll_out(model: Model, domain: Domain, act: Act, noise: Array, rest: bool = True) -> Paths:
    """``noise`` is as `Grid.noise` gives it, with any random initial states.

    Without the ``rest``, a game with no end has only the costs of the steps that are played.
    """
    count = len(noise)
    states = np.empty((model.steps + 1, count, model.states))
    states[0] = model.grid.starts(noise) if noise.shape[2] > model.grid.step_noises else model.x0
    controls = np.empty((model.steps, count, model.controls))
    costs = np.zeros((count, model.players))
    for step in range(model.steps):
        controls[step] = model.clip(step, states[step], act(step, states[step]))
        states[step + 1], cost = model.advance(step, states[step], controls[step], noise[:, step])
        costs += model.beta**step * cost
    terminal = partial(model.terminal.value, 0.0, states[-1])
    costs += model.grid.horizon.remainder(model.beta, last=cost * rest, terminal=terminal)
    return Paths(states, controls, costs, domain.holds_along(states) & np.isfinite(costs).all(1))


def deviations(
    model: Model,
    domain: Domain,
    act: Act | None,
    played: Paths,
    noise: Array,
    players: Array,
    controls: Array,
) -> Array:
    """``[J, P]``: what each of ``players`` gains by her part of ``controls`` ``[steps, J, P, K]``.

    The others react by ``act``, or without it keep the controls that they ``played``. A deviation
    that leaves the domain on some path gains minus infinity there.
    """
    count = len(players)
    paths = len(noise)
    hers = (model.owner == players[:, None])[:, None]

    def deviating(step: int, x: Array) -> Array:
        others = act(step, x).reshape(count, paths, -1) if act else played.controls[step, :paths]
        return np.where(hers, controls[step], others).reshape(count * paths, -1)

    found = roll_out(model, domain, deviating, np.tile(noise, (count, 1, 1)))
    costs = np.where(found.inside[:, None], found.costs, np.inf).reshape(count, paths, -1)
    gains = played.costs[:paths, players].T - costs[np.arange(count), :, players]
    return gains[:, played.inside[:paths]]


def real_gains(
    model: Model,
    gains: Array,
    costs: Array,
    sigmas: float,
    # A gain on one path counts as at most this many times the median size.
    winsor: float = 10,
) -> Array:
    """``[J]``: the mean gains, less ``sigmas`` standard errors and the rounding of the ``costs``.

    A few huge gains would swell the standard error as much as the mean, so they are cut down.
    """
    most = winsor * np.median(np.abs(gains), 1, keepdims=True)
    gains = np.clip(gains, -np.inf, most)
    unit = np.where(most > 0, most, 1)  # so that no square overflows
    error = unit[:, 0] * (gains / unit).std(1) / np.sqrt(max(1, gains.shape[1]))
    sure = gains.mean(1) - sigmas * error - model.resolution * np.abs(costs)
    return np.where(sure > 0, sure, 0)
