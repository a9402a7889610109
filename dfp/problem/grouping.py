"""Which players share a policy, and which are examined for the rest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.problem.base import BaseGame


@dataclass(frozen=True)
class Grouping:
    """Unlike players. Each has her own policy, and is examined herself."""

    game: BaseGame

    # On a line, this many delegates include both ends and the middle, and leave no gap above a
    # quarter. Examining all of a crowd would take N^2 work.
    most_delegates = 8
    least_paths = 0
    # Whether the others cannot be examined, however few they are.
    only_delegates = False

    @property
    def copies(self) -> int:
        """How many players use each policy."""
        return 1

    @property
    def movers(self) -> Array:
        """The players who are solved for: one for each policy."""
        return np.arange(self.game.players // self.copies)

    @property
    def large(self) -> bool:
        """Whether a policy serves more players than are examined."""
        return self.copies > self.most_delegates

    @cached_property
    def delegates(self) -> Array:
        """``[N]``: the player who is examined for each."""
        return self.movers

    @property
    def examined(self) -> Array:
        """The players who are delegates."""
        return np.unique(self.delegates)

    def examined_for(self, movers: Array) -> Array:
        """Those of them who use the policies of ``movers``."""
        return self.examined[np.isin(self.examined // self.copies, movers)]

    def reordered(self, values: Array, order: Array) -> Array:
        """``values`` ``[P, ..., size]``, with a policy's users in ``order`` ``[P, copies]``."""
        parts = values.reshape(len(values), -1, self.copies, values.shape[-1] // self.copies)
        return np.take_along_axis(parts, order[:, None, :, None], 2).reshape(values.shape)

    def reordered_noise(self, noise: Array, order: Array) -> Array:
        """The same for increments ``[P, steps, M]``."""
        return noise

    def relabelled(self, states: Array, rng: np.random.Generator) -> Array:
        """States ``[P, ..., D]``, with like players in another order for each P."""
        return states


class Crowd(Grouping):
    """Like players, who all share one policy. Player 0 is solved for."""

    @property
    def copies(self) -> int:
        return self.game.players

    @property
    def least_paths(self) -> int:  # type: ignore[override]
        """Each delegate leads a few, so that her error has a standard error."""
        return 4 * len(self.examined)

    @cached_property
    def delegates(self) -> Array:
        """Each player's is the one that starts nearest to her.

        Like players differ only in where they start. The first delegate starts nearest the mean,
        and each later one furthest from those before her. Two are taken even if all start alike,
        so that a move of one against another is tried.
        """
        starts = self.game.x0
        drawn = self.game.random_start
        spread = starts.std(0) + (drawn.spread.reshape(starts.shape).mean(0) if drawn else 0)
        if drawn:
            starts = np.hstack([starts, drawn.spread.reshape(starts.shape)])
            spread = np.tile(spread, 2)
        starts = (starts - starts.mean(0)) / np.where(spread > 0, spread, 1)
        delegates = np.zeros(len(starts), int)
        distances = np.full(len(starts), np.inf)
        chosen = int(np.linalg.norm(starts, axis=1).argmin())
        for _ in range(self.most_delegates):
            new = np.linalg.norm(starts - starts[chosen], axis=1)
            new[chosen] = -1
            delegates[new < distances] = chosen
            distances = np.minimum(distances, new)
            chosen = int(distances.argmax())
            if distances[chosen] <= 0 and (distances < 0).sum() > 1:
                break
        return delegates

    def reordered_noise(self, noise: Array, order: Array) -> Array:
        common, own = np.split(noise, [self.game.noise_shape[1]], 2)
        return np.concatenate([common, self.reordered(own, order)], 2)

    def relabelled(self, states: Array, rng: np.random.Generator) -> Array:
        """A delegate comes first in half of the rows, so that outliers are covered."""
        order = rng.permuted(np.tile(np.arange(self.copies), (len(states), 1)), axis=1)
        rows = np.arange(0, len(states), 2)
        chosen = rng.choice(self.examined, len(rows))
        order[rows, (order[rows] == chosen[:, None]).argmax(1)] = order[rows, 0]
        order[rows, 0] = chosen
        return self.reordered(states, order)
