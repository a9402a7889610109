"""The stage game under a `DiscreteGame`'s shocks, on which the next state may depend in any way.

With nodes w_q, weights c_q, and Y_q the next costate at each node, held fixed in derivatives::

    H_i(x, a) = cost_i(x, a) + beta sum of c_q Y_iq . transition(x, a, w_q)
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.core.sparse import Jacobians
from dfp.induction.functions import Costates
from dfp.induction.stage_game import StageGame


@dataclass(frozen=True)
class ShockedGame(StageGame):
    """Its seeds are the sum of beta c_q Y_q, and its "mean" the next states ``[P, Q, D]``."""

    def _points(self, rows: Array, play: Array) -> tuple[Array, Array, Array]:
        """z = (x, a), the same with each node's shocks ``[P, Q, ...]``, and the nodes' weights."""
        z = np.hstack([self.x[rows], play])
        shocks, weights = self.nodes.at(self.model, self.x[rows])
        return z, with_shocks(z, shocks), weights

    def gradients(self, rows: Array, play: Array, own: bool = False) -> tuple[Array, Array, Array]:
        model = self.model
        z, points, weights = self._points(rows, play)
        ahead, costates, following = summed(model, self.step, points, weights, self.later)
        seeds = model.seed(costates, self.movers)
        costs = model.seed(np.zeros(costates.shape[1:]), self.movers)
        found = model.step.gradient(model.times[self.step], z[:, None], costs) + ahead
        usable = np.isfinite(seeds).all(2, keepdims=True)
        return np.where(usable, self._corrected(rows, found), np.nan), seeds, following

    def jacobian(self, rows: Array, play: Array, seeds: Array, mean: Array) -> Array:
        """The transition's own curvature is taken at the shocks' centres, not averaged."""
        model = self.model
        t = self.model.times[self.step]
        z, points, weights = self._points(rows, play)
        places = model.states + self.columns
        total = model.step.curvature(
            t, z[:, None], seed=seeds[:, self._owners], direction=np.eye(z.shape[1])[places]
        )[0][..., places]
        moves = np.zeros((len(z), len(places), weights.shape[1], model.states))
        jacobians = Jacobians.of(model.shocked, t, points, z.shape[1], wanted=~model.exogenous)
        for output, columns, entries in jacobians:
            moves[:, np.isin(places, columns), :, output] = entries[
                ..., np.isin(columns, places)
            ].transpose(2, 0, 1)
        following = mean.reshape(-1, model.states)
        flat = moves.reshape(*total.shape[:2], -1)
        for mover in range(len(self.movers)):
            hers = moves[:, self._owners == mover].swapaxes(1, 2)
            found = self.later.pull_back(
                following, mover, hers.reshape(len(following), -1, model.states)
            )
            pulled = (model.beta * weights[..., None, None] * found.reshape(hers.shape)).swapaxes(
                1, 2
            )
            total[:, self._owners == mover] += pulled.reshape(*pulled.shape[:2], -1) @ flat.mT
        return np.nan_to_num(total, posinf=0, neginf=0)


def with_shocks(z: Array, shocks: Array) -> Array:
    """``[P, Q, D + K + M]``, from ``z`` ``[P, D + K]`` and ``shocks`` ``[(P,) Q, M]``."""
    shocks = np.broadcast_to(shocks, (len(z), *shocks.shape[-2:]))
    return np.concatenate([z[:, None].repeat(shocks.shape[1], 1), shocks], 2)


def summed(
    model: Model, step: int, points: Array, weights: Array, later: Costates
) -> tuple[Array, Array, Array]:
    """The sum's gradients in z ``[P, n, D + K]``, the sum of beta c_q Y_q, and the next states."""
    t = model.times[step]
    following = model.shocked.value(t, points)
    costates = model.beta * weights[..., None, None] * later(following)
    found = np.zeros((len(points), costates.shape[2], model.step.inputs))
    priced = np.nan_to_num(costates).any((0, 1, 2))
    for output, columns, entries in Jacobians.of(
        model.shocked, t, points, model.step.inputs, priced
    ):
        found[..., columns] += costates[..., output].mT @ entries
    return found, costates.sum(1), following


def stage_game(model: Model, **fields: Any) -> StageGame:
    """The kind that suits the model, with the other ``fields`` of `StageGame`."""
    return (ShockedGame if model.game.shocks else StageGame)(model, **fields)
