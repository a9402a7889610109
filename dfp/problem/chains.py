"""Markov chains, as coordinates of the state of a game in periods.

Each chain has a uniform shock u. Its next value is the first whose cumulative odds exceed u.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.problem.noise import Shock


class MarkovChain:
    """A finite Markov chain, for ``DiscreteGame(chains=...)``.

    Args:
        matrix: ``[n, n]``. Row i has the odds of each next value, after value i.
        values: The n different numbers that it takes. By default 0, 1, and so on.
    """

    # A row may miss a sum of one by this much, as printed tables do. It is then scaled.
    slack = 1e-3

    def __init__(self, matrix: Any, values: Any = None) -> None:
        odds = checks.array("matrix", matrix.toarray() if hasattr(matrix, "toarray") else matrix)
        if odds.ndim != 2 or odds.shape[0] != odds.shape[1] or not odds.size:
            raise ValueError(f"`matrix` must have shape [n, n]. Received shape: {odds.shape}")
        wrong = (odds < 0).any(1) | (np.abs(odds.sum(1) - 1) > self.slack)
        if wrong.any():
            expected = "odds that are at least 0 and add up to 1"
            row = int(wrong.argmax())
            raise ValueError(checks.complaint(f"matrix[{row}]", expected, odds[row].tolist()))
        self.matrix = odds / odds.sum(1, keepdims=True)
        self.values = checks.array("values", np.arange(len(odds)) if values is None else values)
        if self.values.shape != (len(odds),) or len(np.unique(np.float32(self.values))) < len(odds):
            expected = f"{len(odds)} different numbers, one for each row of `matrix`"
            raise ValueError(checks.complaint("values", expected, values))

    def __repr__(self) -> str:
        return f"MarkovChain({self.matrix.tolist()}, values={self.values.tolist()})"


class ChainShock(Shock):
    """The uniform draw that moves a ``chain``, which the state holds in its ``coordinates``."""

    def __init__(self, chain: MarkovChain, coordinates: Sequence[int]) -> None:
        from scipy.stats import uniform

        super().__init__(uniform())
        self.chain = chain
        self.coordinates = list(coordinates)
        self.cumulative = np.minimum(np.cumsum(chain.matrix, 1), 1)
        # No draw, even of exactly one, may pass the last value that has any odds.
        later = np.cumsum(chain.matrix[:, ::-1], 1)[:, -2::-1]
        self._thresholds = np.where(later > 0, self.cumulative[:, :-1], np.inf)

    def in_copies(self, copies: int, size: int) -> "ChainShock":
        return ChainShock(self.chain, [self.coordinates[0] + size * j for j in range(copies)])

    def describe(self) -> list[float]:
        return np.r_[self.coordinates, self.chain.values, self.chain.matrix.ravel()].tolist()

    def choices(self, x: Array) -> tuple[Array, Array]:
        """``[P, n]``: from states ``[P, D]``, a draw that leads to each value, and its odds."""
        rows = np.abs(x[:, self.coordinates[:1]] - self.chain.values).argmin(1)
        return self.cumulative[rows] - self.chain.matrix[rows] / 2, self.chain.matrix[rows]

    def following(self, x: Tensor, draws: Tensor) -> Tensor:
        """``[P, 1]``: the next value, from states ``[P, D]`` and ``draws`` ``[P, 1]``."""
        import tensorflow as tf

        values = tf.constant(self.chain.values, x.dtype)
        rows = tf.argmin(tf.abs(x[:, self.coordinates[0], None] - values), 1)
        passed = draws >= tf.gather(tf.constant(self._thresholds, draws.dtype), rows)
        return tf.gather(values, tf.reduce_sum(tf.cast(passed, tf.int32), 1, keepdims=True))


def chain_shocks(chains: Any) -> list[ChainShock]:
    """From a caller's mapping, in its order. QuantEcon's chains serve as well."""
    if not isinstance(chains, Mapping):
        expected = "a dict from coordinates of the state to Markov chains"
        raise TypeError(checks.complaint("chains", expected, chains))
    shocks = []
    for key, chain in chains.items():
        if hasattr(chain, "P") and hasattr(chain, "state_values"):
            chain = MarkovChain(chain.P, chain.state_values)
        checks.instance(f"chains[{key!r}]", chain, MarkovChain)
        shocks.append(ChainShock(chain, [checks.integer("a key of chains", key, 0)]))
    return shocks


def require_chain_values(shocks: Sequence[ChainShock], starts: Array) -> None:
    """Each chain must start at one of its values, in all of the ``starts`` ``[P, D]``."""
    for shock in shocks:
        (coordinate,) = shock.coordinates
        if coordinate >= starts.shape[1]:
            expected = f"a coordinate of `x0`, from 0 to {starts.shape[1] - 1}"
            raise ValueError(checks.complaint("a key of chains", expected, coordinate))
        values = shock.chain.values
        misses = np.abs(starts[:, coordinate, None] - values).min(1)
        if misses.max() > 1e-6 * np.abs(values).max():
            expected = f"one of its chain's values, {np.round(values, 7).tolist()}"
            found = float(starts[misses.argmax(), coordinate])
            raise ValueError(checks.complaint(f"x0[{coordinate}]", expected, found))


@dataclass(frozen=True)
class WithChains:
    """The transition of the whole state, from the user's of the ``others`` coordinates."""

    others: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
    chains: Sequence[ChainShock]

    def __call__(self, t: Tensor, x: Tensor, a: Tensor, shocks: Tensor) -> Tensor:
        import tensorflow as tf

        plain, *draws = tf.split(shocks, [-1] + [1] * len(self.chains), 1)
        values = [chain.following(x, u) for chain, u in zip(self.chains, draws, strict=True)]
        rest = tf.cast(self.others(t, x, a, tf.concat([plain, *values], 1)), x.dtype)
        count = x.shape[1] - len(values)
        if rest.shape.rank != 2 or rest.shape[1] not in (count, None):
            raise ValueError(
                f"it must return shape [P, {count}]: the coordinates that are not in `chains`. "
                f"Received shape: {list(rest.shape)}"
            )
        chained = {each.coordinates[0]: v for each, v in zip(self.chains, values, strict=True)}
        columns = (rest[:, j : j + 1] for j in range(count))
        return tf.concat(
            [chained[i] if i in chained else next(columns) for i in range(x.shape[1])], 1
        )
