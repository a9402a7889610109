"""Seeks each player's best response from random starts, since Newton's method is local.

A player is searched if her cost J, against the rivals' plans, lies above some chord::

    J(a + s d) > (J(a + (s - h) d) + J(a + (s + h) d)) / 2

She then descends by L-BFGS from many starts at once.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core import lbfgs
from dfp.solvers.newton.paths import NominalPath, Rollouts


@dataclass(frozen=True)
class Restarts:
    """Around a ``path``, within ``bounds``.

    ``units`` ``[K]`` is the size of a large change in each control, and ``rounding`` ``[N]`` the
    least gain that counts.
    """

    rollouts: Rollouts
    path: NominalPath
    bounds: Array
    units: Array
    rounding: Array

    # Starts in one round, shared among the players who are searched. With two, a basin of 3% of the
    # starts is missed about once in 50 rounds.
    start_count = 256
    # For each player, however many there are.
    fewest = 16
    # A start adds a random sum of up to this many of the slowest cosines in time to a plan.
    harmonics = 16
    # The range of that sum's size, in units.
    size_range = (0.1, 4.0)
    # Of L-BFGS. They need only show that a valley is lower, and Newton's method then descends it.
    iterations = 100
    # The most rounds of one search, which bounds its time.
    rounds = 16

    def best_responses(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """What each player gains ``[N]``, and controls ``[steps, K]`` with all their best finds.

        One round is enough unless most starts that end low, at up to twice the present cost, lie
        behind a ridge. Then there are many valleys, and further rounds start from around the lowest
        ends so far (basin hopping). Those ends go on descending too, since a narrow valley takes
        more than one round to show its depth.
        """
        model = self.rollouts.model
        gains = np.zeros(len(self.path.costs))
        found = self.path.controls.copy()

        def starts(around: Array, count: int) -> Array:
            """Half lie around the plans ``[steps, P, K]``, and half around zero."""
            plans = around[:, np.arange(count) // 2 % around.shape[1]] * (
                np.arange(count)[:, None] % 2
            )
            plans += self.units * self._curves(model.steps, count, model.controls, rng)
            return np.clip(plans, self.bounds[0][:, None], self.bounds[1][:, None])

        around = self.path.controls[:, None]
        first = starts(around, max(self.fewest, self.start_count // model.players))
        players = self._not_convex(first)
        for hop in range(self.rounds if len(players) else 0):
            count = max(self.fewest, self.start_count // len(players))
            sizes = np.abs(self.path.costs[players, None])
            plans = starts(around, count)
            if hop:
                plans[:, -around.shape[1] :] = around
            falls, ends = self._descend(players, plans)
            around = self.path.controls[:, None].repeat(count // 8, 1)
            for row, player in enumerate(players):
                hers = model.owner == player
                lowest = np.argsort(-falls[row])[: count // 8]
                around[..., hers] = ends[:, row, lowest][..., hers]
                if falls[row].max() > self.rounding[player]:
                    gains[player] = falls[row].max()
                    found[:, hers] = around[:, 0, hers]
            halfway = self._own_costs((ends + self.path.controls[:, None, None]) / 2, players)
            ridge = (
                halfway
                > self.path.costs[players, None]
                - np.minimum(falls, 0)
                + self.rounding[players, None]
            )
            low = falls >= -sizes
            if gains.any() or (2 * (low & ridge).sum(1) <= low.sum(1)).all():
                break
        return gains, found

    def _curves(self, steps: int, count: int, size: int, rng: np.random.Generator) -> Array:
        """``[steps, count, size]``."""
        orders = np.arange(min(self.harmonics, steps))
        cosines = np.cos(np.pi * orders * (np.arange(steps)[:, None] + 0.5) / steps)
        used = rng.integers(1, len(orders) + 1, (count, 1))
        terms = rng.standard_normal((len(orders), count, size)) * (orders[:, None, None] < used)
        sizes = np.exp(
            rng.uniform(np.log(self.size_range[0]), np.log(self.size_range[1]), (count, 1))
        )
        return np.tensordot(cosines, terms * sizes / np.sqrt(used), 1)

    def _own_costs(self, plans: Array, players: Array) -> Array:
        """``[n, P]``: what ``players`` pay, each in her row of ``plans`` ``[steps, n, P, K]``."""
        costs = self.rollouts.costs(plans.reshape(len(plans), -1, plans.shape[3]))
        return costs.reshape(*plans.shape[1:3], -1)[np.arange(len(players)), :, players]

    def _not_convex(self, starts: Array) -> Array:
        """The players whose costs lie above a chord, somewhere on the way to one of the starts."""
        model = self.rollouts.model
        everyone = np.arange(self.rollouts.model.players)
        hers = (model.owner == everyone[:, None])[:, None]
        moves = np.where(hers, (starts - self.path.controls[:, None])[:, None], 0)
        ways = (self.path.controls[:, None, None] + share * moves for share in np.linspace(0, 1, 5))
        costs = np.array([self._own_costs(plans, everyone) for plans in ways])
        rounding = self.rounding[:, None] + model.resolution * np.fmax.reduce(np.abs(costs), 0)
        return np.flatnonzero((np.diff(costs, 2, axis=0) < -rounding).any((0, 2)))

    def _descend(self, players: Array, starts: Array) -> tuple[Array, Array]:
        """Each of ``players`` descends alone from her part of the ``starts`` ``[steps, P, K]``.

        Returns the falls in her cost ``[n, P]``, and the plans ``[steps, n, P, K]`` at the ends.
        """
        model = self.rollouts.model
        count = starts.shape[1]
        widths = np.array(model.game.control_dims)[players, None]
        real = np.arange(widths.max()) < widths
        slots = np.searchsorted(model.owner, players)[:, None] + np.arange(widths.max()) * real
        rows = np.nonzero(real)[0]
        columns = slots[real]

        def own(plans: Array) -> Array:
            """L-BFGS's ``[n, steps k, P]``, from ``[steps, n or 1, P, K]``. Padding is zero."""
            plans = np.broadcast_to(plans, (model.steps, len(players), count, model.controls))
            hers = plans[:, np.arange(len(players))[:, None], :, slots]
            return np.where(real[..., None, None], hers, 0).reshape(len(players), -1, count)

        def whole(own: Array) -> Array:
            plans = np.tile(self.path.controls[:, None, None], (1, len(players), count, 1))
            hers = own.reshape(len(players), -1, model.steps, count)[real]
            plans[:, rows, :, columns] = hers * self.units[columns, None, None]
            return np.clip(plans, self.bounds[0][:, None, None], self.bounds[1][:, None, None])

        def objective(point: Array) -> tuple[Array, Array]:
            plans = whole(point)
            flat = plans.reshape(model.steps, -1, model.controls)
            costs, slopes = self.rollouts.gradients(flat, players.repeat(count))
            return costs.reshape(-1, 1, count), own(slopes.reshape(plans.shape) * self.units)

        level = self.path.costs[players, None, None]
        low, high = (self.bounds / self.units)[:, :, None, None]
        ends = lbfgs.minimise(
            objective,
            own(starts[:, None] / self.units),
            own(low),
            own(high),
            metric=None,
            level=level,
            iterations=self.iterations,
        )[0]
        return np.nan_to_num(level - objective(ends)[0], nan=-np.inf)[:, 0], whole(ends)
