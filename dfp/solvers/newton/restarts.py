"""Seeks each player's best response from random starts, since Newton's method is local.

A player is searched if her cost J, against the rivals' plans, lies above some chord::

    J(a + s d) > (J(a + (s - h) d) + J(a + (s + h) d)) / 2

She then descends by L-BFGS from many starts at once.
"""

import numpy as np

from dfp.arrays import Array
from dfp.core import lbfgs
from dfp.solvers.newton.paths import NominalPath, Rollouts

STARTS = 256
"""Starts in one round, shared among the players who are searched. With two, a basin of 3% of the
starts is missed about once in 50 rounds."""
FEWEST = 16
"""For each player, however many there are."""
HARMONICS = 16
"""A start adds a random sum of up to this many of the slowest cosines in time to a plan."""
SIZES = (0.1, 4.0)
"""The range of that sum's size, in units."""
ITERATIONS = 100
"""Of L-BFGS. They need only show that a valley is lower, and Newton's method then descends it."""
ROUNDS = 16
"""The most rounds of one search, which bounds its time."""


def best_responses(
    rollouts: Rollouts,
    path: NominalPath,
    bounds: Array,
    units: Array,
    rounding: Array,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """What each player gains ``[N]``, and controls ``[steps, K]`` with all their best finds.

    ``units`` ``[K]`` is the size of a large change in each control, and ``rounding`` ``[N]`` the
    least gain that counts. One round is enough unless most starts that end low, at up to twice the
    present cost, lie behind a ridge. Then there are many valleys, and further rounds start from
    around the lowest ends so far (basin hopping). Those ends go on descending too, since a narrow
    valley takes more than one round to show its depth.
    """
    model, gains, found = rollouts.model, np.zeros(len(path.costs)), path.controls.copy()

    def starts(around: Array, count: int) -> Array:
        """Half lie around the plans ``[steps, P, K]``, and half around zero."""
        plans = around[:, np.arange(count) // 2 % around.shape[1]] * (np.arange(count)[:, None] % 2)
        plans += units * _curves(model.steps, count, model.controls, rng)
        return np.clip(plans, bounds[0][:, None], bounds[1][:, None])

    around = path.controls[:, None]
    first = starts(around, max(FEWEST, STARTS // model.players))
    players = _not_convex(rollouts, path, first, rounding)
    for hop in range(ROUNDS if len(players) else 0):
        count, sizes = max(FEWEST, STARTS // len(players)), np.abs(path.costs[players, None])
        plans = starts(around, count)
        if hop:
            plans[:, -around.shape[1] :] = around
        falls, ends = _descend(rollouts, path, bounds, units, players, plans)
        around = path.controls[:, None].repeat(count // 8, 1)
        for row, player in enumerate(players):
            hers, lowest = model.owner == player, np.argsort(-falls[row])[: count // 8]
            around[..., hers] = ends[:, row, lowest][..., hers]
            if falls[row].max() > rounding[player]:
                gains[player], found[:, hers] = falls[row].max(), around[:, 0, hers]
        halfway = _own_costs(rollouts, (ends + path.controls[:, None, None]) / 2, players)
        ridge = halfway > path.costs[players, None] - np.minimum(falls, 0) + rounding[players, None]
        low = falls >= -sizes
        if gains.any() or (2 * (low & ridge).sum(1) <= low.sum(1)).all():
            break
    return gains, found


def _curves(steps: int, count: int, size: int, rng: np.random.Generator) -> Array:
    """``[steps, count, size]``."""
    orders = np.arange(min(HARMONICS, steps))
    cosines = np.cos(np.pi * orders * (np.arange(steps)[:, None] + 0.5) / steps)
    used = rng.integers(1, len(orders) + 1, (count, 1))
    terms = rng.standard_normal((len(orders), count, size)) * (orders[:, None, None] < used)
    sizes = np.exp(rng.uniform(np.log(SIZES[0]), np.log(SIZES[1]), (count, 1)))
    return np.tensordot(cosines, terms * sizes / np.sqrt(used), 1)


def _own_costs(rollouts: Rollouts, plans: Array, players: Array) -> Array:
    """``[n, P]``: the cost to each of ``players`` of her row of ``plans`` ``[steps, n, P, K]``."""
    costs = rollouts.costs(plans.reshape(len(plans), -1, plans.shape[3]))
    return costs.reshape(*plans.shape[1:3], -1)[np.arange(len(players)), :, players]


def _not_convex(rollouts: Rollouts, path: NominalPath, starts: Array, rounding: Array) -> Array:
    """The players whose costs lie above a chord, somewhere on the way to one of the starts."""
    model, everyone = rollouts.model, np.arange(rollouts.model.players)
    hers = (model.owner == everyone[:, None])[:, None]
    moves = np.where(hers, (starts - path.controls[:, None])[:, None], 0)
    ways = (path.controls[:, None, None] + share * moves for share in np.linspace(0, 1, 5))
    costs = np.array([_own_costs(rollouts, plans, everyone) for plans in ways])
    rounding = rounding[:, None] + model.resolution * np.fmax.reduce(np.abs(costs), 0)
    return np.flatnonzero((np.diff(costs, 2, axis=0) < -rounding).any((0, 2)))


def _descend(
    rollouts: Rollouts,
    path: NominalPath,
    bounds: Array,
    units: Array,
    players: Array,
    starts: Array,
) -> tuple[Array, Array]:
    """Each of ``players`` descends alone from her part of the ``starts`` ``[steps, P, K]``.

    Returns the falls in her cost ``[n, P]``, and the plans ``[steps, n, P, K]`` at the ends.
    """
    model, count = rollouts.model, starts.shape[1]
    widths = np.array(model.game.control_dims)[players, None]
    real = np.arange(widths.max()) < widths
    slots = np.searchsorted(model.owner, players)[:, None] + np.arange(widths.max()) * real
    rows, columns = np.nonzero(real)[0], slots[real]

    def own(plans: Array) -> Array:
        """L-BFGS's ``[n, steps k, P]``, from ``[steps, n or 1, P, K]``. Padding is zero."""
        plans = np.broadcast_to(plans, (model.steps, len(players), count, model.controls))
        hers = plans[:, np.arange(len(players))[:, None], :, slots]
        return np.where(real[..., None, None], hers, 0).reshape(len(players), -1, count)

    def whole(own: Array) -> Array:
        plans = np.tile(path.controls[:, None, None], (1, len(players), count, 1))
        hers = own.reshape(len(players), -1, model.steps, count)[real]
        plans[:, rows, :, columns] = hers * units[columns, None, None]
        return np.clip(plans, bounds[0][:, None, None], bounds[1][:, None, None])

    def objective(point: Array) -> tuple[Array, Array]:
        plans = whole(point)
        flat = plans.reshape(model.steps, -1, model.controls)
        costs, slopes = rollouts.gradients(flat, players.repeat(count))
        return costs.reshape(-1, 1, count), own(slopes.reshape(plans.shape) * units)

    level, (low, high) = path.costs[players, None, None], (bounds / units)[:, :, None, None]
    given = own(starts[:, None] / units), own(low), own(high)
    ends = lbfgs.minimise(objective, *given, None, level, ITERATIONS)[0]
    return np.nan_to_num(level - objective(ends)[0], nan=-np.inf)[:, 0], whole(ends)
