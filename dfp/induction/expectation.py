"""Rules for the mean over one step's Gaussian noise, where no closed form applies.

With nodes w_q, weights c_q and the next costate p::

    Y = sum of c_q p(mean + volatility w_q),    Z = sum of c_q p(mean + volatility w_q) w_q'
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.induction.shock_rules import ShockRules
from dfp.problem.chains import ChainShock


@dataclass(frozen=True)
class Nodes:
    """Increments ``[Q, 1, M]`` with their ``weights`` ``[Q]``."""

    noise: Array
    weights: Array

    # Nodes on each axis, by the number of noises. Their product stays at or below 81.
    hermite_nodes = (1, 7, 5, 4, 3)
    # The least pairs of opposite nodes for more noises, which costs about as much as the largest
    # product.
    least_pairs = 64

    @classmethod
    def of(cls, model: Model, columns: Array, rng: np.random.Generator, finer: int = 0) -> "Nodes":
        """In the given ``columns`` of the noise. A ``finer`` rule has that many more on an axis.

        Few noises get a Gauss-Hermite product. Many get a Latin hypercube and its mirror image,
        scaled so that the rule is exact for cubics. Other shocks have `ShockRules`.
        """
        if model.game.shocks:
            return cls.by_rules(ShockRules(model, finer > 0), rng)
        count = len(columns)
        if count < len(cls.hermite_nodes):
            axis, node_weights = np.polynomial.hermite_e.hermegauss(
                max(2, cls.hermite_nodes[count] + finer)
            )
            places = np.array(list(itertools.product(range(len(axis)), repeat=count)), int)
            points = axis[places]
            weights = (node_weights / node_weights.sum())[places].prod(1)
        else:
            pairs = max(cls.least_pairs, 2 * count)
            sizes = np.tile(ndtri(0.5 + (np.arange(pairs) + 0.5) / (2 * pairs)), (count, 1))
            half = rng.permuted(sizes, axis=1).T * rng.choice([-1, 1], (pairs, count))
            left, _, right = np.linalg.svd(half, full_matrices=False)
            half = left @ right * math.sqrt(pairs)
            points = np.vstack([half, -half])
            weights = np.full(2 * pairs, 0.5 / pairs)
        noise = np.zeros((len(points), 1, model.grid.step_noises))
        noise[:, 0, columns] = points * math.sqrt(model.grid.dt)
        return cls(noise, weights)

    @classmethod
    def by_rules(cls, rules: ShockRules, rng: np.random.Generator) -> "Nodes":
        shocks, weights = rules.rule(rng)
        return cls(shocks[:, None], weights)

    def at(self, model: Model, x: Array) -> tuple[Array, Array]:
        """The noise ``[P or 1, Q, M]`` and the weights ``[P or 1, Q]`` at states ``[P, D]``.

        Each node stands for one at each next value of every Markov chain.
        """
        noise = self.noise.swapaxes(0, 1)
        weights = self.weights[None]
        for column, shock in enumerate(model.game.shocks):
            if isinstance(shock, ChainShock):
                draws, odds = shock.choices(x)
                noise = np.broadcast_to(noise, (len(x), *noise.shape[1:])).repeat(odds.shape[1], 1)
                noise[..., column] = np.tile(draws, weights.shape[1])
                weights = (weights[..., None] * odds[:, None]).reshape(len(x), -1)
        return noise, weights

    def states(self, model: Model, mean: Array, entries: Array) -> Array:
        """The next states ``[Q, P, D]``."""
        return mean + model.shock(entries if model.varying else entries[:1], self.noise)

    def average(self, model: Model, costates: Array) -> tuple[Array, Array]:
        """Y ``[P, n, D]`` and Z ``[P, n, S]``, from the costates ``[Q, P, n, D]`` at `states`."""
        varying = slice(model.varying)
        weights = self.weights[:, None, None] * self.noise[..., model.columns[varying]]
        covariances = (costates[..., model.rows[varying]] * weights[:, :, None]).sum(0)
        return np.tensordot(self.weights, costates, 1), covariances
