"""What rare shocks add to the costs, found by forcing them, since no sample would draw them.

If a cost grows to c(p) where a shock's tail has the chance p, its own tail has the index::

    alpha = -d log p / d log c

Its mean is finite only if alpha is above 1, and a mean over n paths then errs by n^(1 / alpha - 1).
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from dfp.arrays import Array
from dfp.core.domain import Domain
from dfp.core.double_rollout import roll_out
from dfp.core.jumps import middles, piece_odds
from dfp.core.model import Model
from dfp.policies.policy import Policy
from dfp.problem.base import describe_player
from dfp.problem.grid import Stream, generator
from dfp.problem.guesses import constant_guesses
from dfp.problem.noise import DiscreteShock


@dataclass(frozen=True)
class Tails:
    """Of the costs under a ``policy``, in the first steps of a ``model``."""

    model: Model
    policy: Policy

    # The normal scores between which the index is measured: one draw in 1e5, and one in 1e9.
    scores = np.array([4.3, 6.0])
    # An index below the first is taken for 1 or less. Below the second, the default number of paths
    # leaves an error of several percent, which their standard error does not show.
    indices = (1.05, 1.4)
    # Paths on which a shock is forced, each in another period.
    paths = 8
    # A sample that expects fewer jumps of a kind than this may well have none.
    seldom = 5
    # A tail whose far end adds less than this share to the mean is harmless, however fast it grows.
    negligible = 1e-4

    def trouble(self) -> str:
        """Why the costs have no mean that paths could find, if they have none."""
        for column, shock in enumerate(self.model.game.shocks):
            if shock.bounded:
                continue
            costs = self._forced(column, shock.at(np.r_[self.scores, -self.scores]))
            rises = np.median(np.abs(costs[1:] - costs[0]), 1)
            near = rises[::2]
            far = rises[1::2]
            matters = ndtr(-self.scores[1]) * far > self.negligible * np.abs(costs[0]).mean(0)
            growth = np.nan_to_num(np.log(far / near) * matters, posinf=0, neginf=0).max(0)
            index = -np.diff(log_ndtr(-self.scores)).item() / max(growth.max(), 1e-9)
            if index < self.indices[1]:
                what = (
                    "is infinite" if index < self.indices[0] else "cannot be estimated from paths"
                )
                return (
                    f"The tails of `shocks[{column}]` are too heavy: the expected cost of "
                    f"{describe_player(self.model.game, int(growth.argmax()))} {what} (its tail "
                    f"index is {index:.2g}). Truncate the shock, or let the cost grow more slowly."
                )
        return ""

    def unseen_variance(self, paths: int) -> Array:
        """``[N]``: what jumps that so many ``paths`` seldom meet add to the variance on one."""
        total = np.zeros(self.model.players)
        for column in range(len(self.model.game.shocks)):
            values, odds = rare_values(self.model, column, self.seldom / (paths * self.model.steps))
            if len(values):
                costs = self._forced(column, values)
                rises = np.nan_to_num(costs[1:] - costs[0], posinf=0, neginf=0)
                total += self.model.steps * odds @ np.square(rises).mean(1)
        return total

    def _forced(self, column: int, values: Array) -> Array:
        """``[1 + values, paths, N]``: the costs, and those if one shock takes each value once."""
        model = self.model
        usual = model.grid.noise(generator(0, Stream.EVALUATION, 4), self.paths).astype(float)
        noise = np.tile(usual, (1 + len(values), 1, 1, 1))
        periods = np.linspace(0, model.steps - 1, self.paths).round().astype(int)
        noise[1:, np.arange(self.paths), periods, column] = values[:, None]
        noise = noise.reshape(-1, *usual.shape[1:])
        played = roll_out(model, Domain.everywhere(model), self.policy.acting_on(noise), noise)
        return played.costs.reshape(-1, self.paths, model.players)


def rare_values(
    model: Model,
    column: int,
    # A value of a shock, or a piece between its breaks, is rare if its chance is below this.
    rare: float = 1e-2,
    most: int = 16,
) -> tuple[Array, Array]:
    """Values that stand for the rarest parts of a shock, and their probabilities."""
    shock = list(model.game.shocks)[column]
    values = shock.at(middles(model.jumps.breaks[column]))
    odds = piece_odds(model.jumps.breaks[column])
    if isinstance(shock, DiscreteShock):
        values, odds = shock.table
    places = np.argsort(odds)[: min(most, np.count_nonzero(odds < rare))]
    return values[places], odds[places]


def has_rare_jump(
    model: Model,
    column: int,
    rare: float,
    # The rare values of a Poisson count carry under a tenth of its variance, like a normal tail.
    share: float = 0.25,
) -> bool:
    """Whether a shock has parts with a chance below ``rare``, other than the mere tail of a count.

    A tail carries less than that ``share`` of the variance that the shock gives the next state.
    """
    shock = list(model.game.shocks)[column]
    found = len(rare_values(model, column, rare)[0]) > 0
    if not (found and isinstance(shock, DiscreteShock)):
        return found
    values, odds = shock.table
    draws = np.tile(model.game.shocks.centre, (len(values), 1, 1))
    draws[:, 0, column] = values
    guesses = constant_guesses(model.game)
    guesses = guesses[model.admissible(guesses)]
    if not len(guesses):
        return True
    x = np.tile(model.x0, (len(guesses), 1))
    steps = {0, model.steps // 2, model.steps - 1}
    ahead = np.hstack([model.advance(step, x, guesses, draws)[0] for step in steps])
    ahead = ahead.reshape(len(values), -1)
    ahead = ahead[:, np.ptp(ahead, 0) != 0]
    squares = odds[:, None] * (ahead - odds @ ahead) ** 2
    return not (ahead.size and (squares[odds < rare].sum(0) <= share * squares.sum(0)).all())
