"""Tests the claim that players are alike, in time linear in their number.

A swap and a cycle generate every relabelling, so those two are tried, with one random order.
Slopes are compared too, since they show a term that is too small to tell on a value.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Tensor, rms
from dfp.core.paths import Paths
from dfp.devices.compiled import Compiled
from dfp.problem.base import describe_player
from dfp.problem.functions import functions
from dfp.problem.grid import Grid, Stream, generator
from dfp.tolerances import PERTURBATION

# How far each point lies from play, beside the size of a state or a control.
REACHES = np.array([0.01, 0.1, 0.5, 0.5, 3, 10])[:, None, None]


def require_symmetry(grid: Grid, played: Paths) -> None:
    """Raise a ValueError if the game lacks its claimed symmetry near the ``played`` paths."""
    if fault := asymmetry(grid, played):
        claim = "True" if grid.game.groups is None else "labels"
        like = "the players" if grid.game.groups is None else "players with one label"
        raise ValueError(
            f"`symmetric` must be False unless relabelling {like} only relabels what each "
            f"function returns. Received: {claim}, but {fault}"
        )


def asymmetry(grid: Grid, played: Paths) -> str | None:
    """Where the players of a `Game` differ, or those of one of its groups, if they do."""
    game = grid.game
    rng = generator(0, Stream.FINGERPRINT, 1)
    count = grid.players
    groups = np.array(game.groups or (0,) * count)
    firsts = np.unique(groups, return_index=True)[1][groups]
    for side in grid.limits:
        if (odd := (side != side[firsts]).any(1)).any():
            return f"the `bounds` of {describe_player(game, int(odd.argmax()))} are her own"
    if any((side != side[firsts]).any() for side in game.domain or ()):
        return "the players differ in their `domain`"
    if count == 1:
        return None
    orders = _relabellings(groups, rng)
    rows = np.arange(len(REACHES)) % len(played.costs)
    for name, function in functions(game).items():
        if name.endswith("constraints"):  # they are nobody's own
            continue
        call = Compiled(partial(_trace, function), jit=False)
        for step in [grid.steps] if name == "terminal_cost" else range(grid.steps):
            x = _around(played.states[step, rows].reshape(-1, *game.x0.shape), rng)
            a = _around(
                grid.by_owner(played.controls[min(step, grid.steps - 1), rows]), rng, grid.limits
            )
            at = partial(call, "/CPU:0", np.float32(grid.clock[step]))
            with np.errstate(all="ignore"):
                if (player := _odd_player(at, x, a, orders, rng, "cost" in name)) is not None:
                    whom = describe_player(game, player)
                    return f"`{name}` treats {whom} differently at t = {grid.times[step]:g}"
    return None


def _relabellings(groups: Array, rng: np.random.Generator) -> tuple[Array, ...]:
    """A swap, a cycle and a random order, each within every group."""
    orders = np.tile(np.arange(len(groups)), (3, 1))
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        swapped = np.r_[members[:2][::-1], members[2:]]
        orders[:, members] = swapped, np.roll(members, 1), rng.permutation(members)
    return tuple(orders)


def _odd_player(
    at: Callable[..., Tensor],
    x: Array,
    a: Array,
    orders: tuple[Array, ...],
    rng: np.random.Generator,
    is_cost: bool,
    # A small number may be the difference of larger terms, and then has their rounding. So its size
    # counts as at least this quantile of the sizes over all points.
    usual: float = 0.75,
) -> int | None:
    seed = rng.uniform(0.5, 1.5, (*x.shape[:2], 1)).astype(np.float32)
    base = at(x, a, seed).numpy()
    moves = []
    for sign in (1, -1):
        for low in (0.5, -1):  # together and apart
            perturbed = (
                (v * (1 + sign * PERTURBATION * rng.uniform(low, 1, v.shape))) for v in (x, a)
            )
            moves.append(np.abs(at(*(v.astype(np.float32) for v in perturbed), seed) - base))
    sizes = np.nan_to_num(np.abs(base), posinf=0)
    least = np.quantile(sizes, usual, (0, 1))
    if is_cost:  # only its slopes decide play, so its value gets the widest allowance
        least[0] = sizes[..., 0].max()
    slack = np.max(moves, 0) + PERTURBATION * np.maximum(np.abs(base), least)
    slack += np.median(np.nan_to_num(slack, posinf=0), 1, keepdims=True)
    for order in orders:
        found = at(x[:, order], a[:, order], seed[:, order]).numpy()
        wrong = np.abs(found - base[:, order]) > slack[:, order]
        wrong |= np.isfinite(slack[:, order]) & ~np.isfinite(found)
        if wrong.any():
            excess = np.nan_to_num(np.abs(found - base[:, order]) * wrong, posinf=0) + wrong
            return int(order[excess.sum((0, 2)).argmax()])
    return None


def _trace(
    function: Callable[..., Tensor], t: Tensor, x: Tensor, a: Tensor, seed: Tensor
) -> Tensor:
    """``[P, N, ...]``: the values, and the slopes of their sum weighted by ``seed``."""
    with tf.GradientTape() as tape:
        tape.watch([x, a])
        value = tf.reshape(function(t, x, a), [*x.shape[:2], -1])
    slopes = tape.gradient(value, [x, a], tf.broadcast_to(seed, value.shape), "zero")
    return tf.concat([value, *map(tf.convert_to_tensor, slopes)], 2)


def _around(
    values: Array, rng: np.random.Generator, limits: tuple[Array, Array] | None = None
) -> Array:
    """Points with no ties, so that a maximum or a sort has one gradient."""
    values = np.nan_to_num(values, posinf=0, neginf=0).astype(np.float64)
    size = rms(values, (0, 1))
    reach = REACHES * np.where(size > 0, np.maximum(np.abs(values), size / 10), 1)
    low, high = limits or (-np.inf, np.inf)
    low = np.maximum(values - reach, low)
    high = np.minimum(values + reach, high)
    # Half of the points keep to one side of zero, which is the edge of many a domain.
    low[::2] = np.where(values[::2] >= 0, np.maximum(low[::2], values[::2] / 10), low[::2])
    return (low + (high - low) * rng.random(values.shape)).astype(np.float32)
