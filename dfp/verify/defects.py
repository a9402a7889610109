"""The error that a sweep's fits leave, measured along fresh paths.

The backward recursion is run again along each path, with no fitting. With e the error of the fitted
costate p at the path's next state, and a the fitted control, each step solves::

    0 = dH/da (x, a + d; Y + e),    and the new e = dH/dx (x, a + d; Y + e) - p(x)

So errors are carried back, and the players' answers to each other amplify them, just as in the game
itself. The true e is the mean of this one given the past, and so is smaller. Then the path is
played again with the corrections d, which adds the errors that come by way of the state.
"""

from collections.abc import Sequence

import numpy as np

from dfp.arrays import Array
from dfp.core.double_rollout import deviations, following, real_gains, roll_out
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.core.rollout import Act
from dfp.induction.functions import Controls, Costates
from dfp.induction.sweep import Sweep, terminal_costates
from dfp.tolerances import SIGNIFICANCE


def _carried_back(
    model: Model,
    sweep: Sweep,
    policy: Sequence[Controls],
    costates: Sequence[Costates],
    states: Sequence[Array],
    noise: Array,
) -> tuple[list[Array], float]:
    """Along the paths ``states``: d at each step, and the share left unsolved.

    If the ``model`` has a stride, its step changes e by that many times what a short step does.
    """
    ends = terminal_costates(sweep.fits, sweep.movers, states[-1]) - costates[-1](states[-1])
    missed = np.nan_to_num(ends) * (not model.game.stationary)
    nodes = sweep.fits.nodes(sweep.rng(0), finer=1)
    changes = []
    unsolved = 0.0
    for step in reversed(range(model.steps)):
        x = states[step]
        play = policy[step](states[step])
        now = model.grid.horizon.policy_step(step)
        game = sweep.stage_game(
            now, x, costates[step + 1], nodes, offset=missed, realised=noise[:, step]
        )
        answer = game.solve(
            play, play[:, game.columns], play[:, game.columns], 0.0, sweep.tolerance
        )
        changes.append(np.where(answer.solved[:, None], answer.play - play, 0))
        found = sweep.costates(game, answer, policy[step]) - costates[step](x)
        missed = np.nan_to_num(found + (model.stride - 1) * (found - missed))
        unsolved += (1 - answer.solved.mean()) / model.steps
    return changes[::-1], unsolved


def defects(
    model: Model,
    sweep: Sweep,
    policy: Sequence[Controls],
    costates: Sequence[Costates],
    noise: Array,
) -> tuple[Array, Array, float]:
    """The delegates' mean square errors, their standard errors, and the share left unsolved.

    In a crowd, the mover on each path is one of the delegates. The paths are those of ``model``.
    """
    played = roll_out(model, sweep.domain, following(policy), noise)
    noise = noise[played.inside]
    paths = int(played.inside.sum())
    grouping = model.grid.grouping
    moved = grouping.reordered
    leaders = np.unique(grouping.examined % grouping.copies)
    order = (np.arange(grouping.copies) + np.resize(leaders, paths)[:, None]) % grouping.copies

    states = [moved(x, order) for x in played.states[:, played.inside]]
    changes, unsolved = _carried_back(
        model, sweep, policy, costates, states, model.grid.increments(noise)
    )
    steps = [moved(change, np.argsort(order, 1)) for change in changes]
    better = roll_out(model, sweep.domain, lambda step, x: policy[step](x) + steps[step], noise)
    whole = np.where(better.inside[:, None], better.controls - played.controls[:, played.inside], 0)
    squares = np.maximum(np.square(whole).mean(0), np.square(steps).mean(0))
    squares = np.add.reduceat(
        moved(squares, order), np.searchsorted(model.owner, np.arange(model.players)), 1
    )
    squares = (squares / np.bincount(model.owner))[:, sweep.movers]
    squares = squares[: paths // len(leaders) * len(leaders)].reshape(-1, len(grouping.examined))
    return squares.mean(0), squares.std(0) / np.sqrt(len(squares)), unsolved


def gainful_shift(
    sweep: Sweep,
    act: Act,
    few: Array,
    more: Array,
    players: Array,
    sizes: Array,
    # The slowest cosines in time along which each control is shifted, to see if its owner gains.
    harmonics: int = 4,
    # Their sizes, beside the owner's controls.
    shifts: tuple[float, ...] = (-2.0, -0.5, -0.1, 0.1, 0.5, 2.0),
) -> Array | None:
    """A slow shift ``[steps, K]`` by which one of ``players`` gains in open loop, if there is one.

    A gradient also vanishes on a saddle, as when two agents head straight for each other. Gains
    are skewed, so the best of many shifts can look real on the ``few`` paths of the search. It
    must then gain again on ``more`` paths, which are independent of those.
    """
    model = sweep.fits.model

    def gains(played: Paths, noise: Array, player: int, tried: Array) -> Array:
        controls = played.controls[:, None] + tried.swapaxes(0, 1)[:, :, None]
        movers = np.full(len(tried), player)
        found = deviations(model, sweep.domain, None, played, noise, movers, controls)
        return real_gains(model, found, played.costs[played.inside, player].mean(), SIGNIFICANCE)

    times = (np.arange(model.steps) + 0.5) / model.steps
    curves = np.cos(np.pi * np.arange(min(harmonics, model.steps))[:, None] * times)
    curves = np.multiply.outer(shifts, curves).reshape(-1, model.steps)
    played = roll_out(model, sweep.domain, act, few)
    found = []
    for player in players:
        axes = sizes[player] * (
            np.flatnonzero(model.owner == player)[:, None] == np.arange(model.controls)
        )
        tried = (curves[:, None, :, None] * axes[:, None]).reshape(-1, model.steps, model.controls)
        sure = gains(played, few, player, tried)
        found.append((sure.max(), player, tried[sure.argmax()]))
    gain, player, shift = max(found, key=lambda each: each[0])
    if gain and gains(roll_out(model, sweep.domain, act, more), more, player, shift[None]).any():
        return shift
    return None
