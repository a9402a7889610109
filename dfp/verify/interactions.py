"""What a sparse rule misses of the mean over a period's shocks, because more of them interact.

The rule has all sets of up to a few shocks. A sum over some random sets of the next size, each
divided by its chance, is an unbiased estimate of the next term. Each point draws its own sets, so
their noise averages out between a path's two futures, and the rest shows in the standard error.
Few of the sets matter to any one player, and those are made the likeliest.
"""

import itertools
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.induction.functions import Costates
from dfp.induction.shock_rules import ShockRules
from dfp.induction.shocked_game import summed, with_shocks
from dfp.problem.chains import ChainShock


class Interactions:
    """Those that the ``rules`` leave out of the Hamiltonians of the ``movers``."""

    # The share of the chances that all sets have alike, since one may matter only at other states.
    even_share = 0.2

    def __init__(self, rules: ShockRules, movers: Array, rng: np.random.Generator) -> None:
        self.rules = rules
        self.model = rules.model
        self.movers = movers
        self.rng = rng
        # A Markov chain takes all its values at every node, so it belongs to no set.
        self._chained = np.array([isinstance(each, ChainShock) for each in self.model.game.shocks])
        self._chances: Array | None = None

    def missed(self, step: int, z: Array, drawn: Array, later: Costates) -> Array:
        """``[P, n, D + K]``: of the Hamiltonians' gradients at ``z``, with the shocks ``drawn``."""
        if self.rules.order >= np.count_nonzero(~self._chained):
            return np.zeros(1)
        if self._chances is None:
            self._chances = self._importance(step, z, drawn, later)
        count = min(self.rules.drawn, len(self._chances))
        # Evenly spaced draws take each set as nearly as can be in proportion to its chance.
        spaced = (np.arange(count)[:, None] + self.rng.random(len(z))) / count
        total = np.zeros(1)
        for chosen in np.searchsorted(np.cumsum(self._chances)[:-1], spaced):
            terms = self._terms(chosen, step, z, drawn, later)
            total = total + terms / (count * self._chances[chosen, None, None])
        return total

    def _importance(self, step: int, z: Array, drawn: Array, later: Costates) -> Array:
        """Each set's chance, from its share in the movers' slopes at one of the points."""
        sets = len(self._table[0])
        if sets <= self.rules.drawn:
            return np.full(sets, 1 / sets)
        owners, controls = np.nonzero(self.movers[:, None] == self.model.owner)
        slopes = []
        for chosen in np.split(np.arange(sets), range(len(z), sets, len(z))):
            rows = slice(len(chosen))
            terms = self._terms(chosen, step, z[rows], drawn[rows], later)
            slopes.append(terms[:, owners, self.model.states + controls])
        sizes = np.abs(np.concatenate(slopes)) + np.finfo(float).tiny
        shares = np.linalg.norm(sizes / sizes.sum(0), axis=1)
        return self.even_share / sets + (1 - self.even_share) * shares / shares.sum()

    def _terms(self, chosen: Array, step: int, z: Array, drawn: Array, later: Costates) -> Array:
        """``[P, n, D + K]``: what the set that is ``chosen`` for each point adds there."""
        members, values, weights = (part[chosen] for part in self._table)
        centres = np.where(self._chained, drawn, self.model.game.shocks.centre)
        shocks = centres[:, None].repeat(weights.shape[1], 1)
        np.put_along_axis(shocks, members[:, None], values, 2)
        terms = summed(self.model, step, with_shocks(z, shocks), weights, later)[0]
        return np.nan_to_num(terms, posinf=0, neginf=0)

    @cached_property
    def _table(self) -> tuple[Array, Array, Array]:
        """Each set's members ``[S, k]``, their values ``[S, Q, k]``, and the weights ``[S, Q]``."""
        columns = np.flatnonzero(~self._chained).tolist()
        sets = list(itertools.combinations(columns, self.rules.order + 1))
        values = []
        weights = []
        for members in sets:
            nodes, own_weights = self.rules.combined([(members, 1.0)])
            values.append(nodes[:, members])
            weights.append(own_weights)
        longest = max(map(len, weights))
        return (
            np.array(sets),
            np.array([np.pad(each, ((0, longest - len(each)), (0, 0)), "edge") for each in values]),
            np.array([np.pad(each, (0, longest - len(each))) for each in weights]),
        )
