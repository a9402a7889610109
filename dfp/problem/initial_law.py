"""The law from which the agents of a mean-field game start."""

from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.problem.leaves import in_leaves
from dfp.problem.noise import Shock


class InitialLaw:
    """From the user's ``x0``: a law of SciPy, a function ``(rng, agents)``, or some draws.

    Attributes:
        size: d, that of one agent's state.
    """

    # Where there are no quantiles, a pool of draws stands in for them. It has so many, in so many
    # leaves. Its mean is then off by 0.2% of a deviation.
    pool_size = 2**18
    pool_leaves = 2**10

    def __init__(self, x0: Any) -> None:
        self._law = Shock.of("x0", x0) if hasattr(x0, "ppf") or hasattr(x0, "icdf") else None
        self._given = x0
        self._pools: dict[bool, Array] = {}
        if callable(x0) and not self._law:
            checks.signature("x0", x0, ("rng", "agents"))
        elif not (self._law or hasattr(x0, "rvs")):
            expected = "a frozen scipy.stats law, a function of (rng, agents), or an array of draws"
            self._given = _as_rows("x0", np.atleast_1d(checks.array("x0", x0, expected=expected)))
        self.size = self.draw(np.random.default_rng(0), 7).shape[1]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools": {}}

    def draw(self, rng: np.random.Generator, agents: int) -> Array:
        """``[agents, d]``, each on its own."""
        if self._law:
            return self._law.at(rng.standard_normal((agents, 1)))
        if isinstance(self._given, np.ndarray):
            return rng.choice(self._given, agents)
        if hasattr(self._given, "rvs"):
            return np.reshape(self._given.rvs(size=agents, random_state=rng), (agents, -1))
        name = f"x0(rng, {agents})"
        return _as_rows(name, checks.array(name, self._given(rng, agents)), agents)

    def at(self, shares: Array, fresh: bool = False) -> Array:
        """``[..., d]``. Uniform ``shares`` give draws, and evenly spread ones give even draws.

        A ``fresh`` call has another pool, so that the two can check each other.
        """
        if self._law:
            from scipy.special import ndtri

            return self._law.at(ndtri(shares))[..., None]
        if fresh not in self._pools:
            self._pools[fresh] = self._pool(np.random.default_rng(int(fresh)))
        places = np.minimum(shares * self.pool_size, self.pool_size - 1).astype(int)
        return self._pools[fresh][places]

    def _pool(self, rng: np.random.Generator) -> Array:
        if isinstance(self._given, np.ndarray):
            pool = np.resize(rng.permutation(self._given), (self.pool_size, self.size))
        else:
            pool = self.draw(rng, self.pool_size)
        return pool[in_leaves(pool[None], self.pool_leaves).ravel()]


def _as_rows(name: str, states: Array, agents: int | None = None) -> Array:
    if states.ndim not in (1, 2) or not states.size or agents not in (None, len(states)):
        raise ValueError(
            f"`{name}` must have shape [agents] or [agents, d]. Received shape: {states.shape}"
        )
    return states.reshape(len(states), -1)
