"""The proximal weight mu, which is the one safeguard of Newton's method and of the sweep.

In place of her cost J, each player minimises::

    J(a) + mu / 2 * sum of scale * (a - her last controls)^2

with her curvature as the scale. The penalty vanishes at an equilibrium, so it changes no answer.
Zero gives the plain method, and a large mu gradient play.
"""

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.errors import DivergenceError
from dfp.policies.fit import TINY
from dfp.problem.base import describe_player


class Proximal:
    """How mu rises and falls."""

    # The weight after the plain method's first refusal. It shortens a step by about a tenth.
    first = 0.1
    # With a larger weight, a move would be lost in rounding.
    largest = 1e12
    # Results are in single precision, which ends soon after this.
    overflow = 1 / TINY

    @staticmethod
    def raised(weight: float, refusals: int) -> float:
        """After a refusal. The factor doubles with each earlier one in a row (Nielsen's rule)."""
        return weight * 2 ** (2 + refusals) if weight else Proximal.first

    @staticmethod
    def lowered(weight: float, quickly: bool) -> float:
        """After a move that was kept."""
        return weight / (10 if quickly else 3)


def refuse_overflow(model: Model, stage: int, costs: Array, controls: Array) -> None:
    """Raise a `DivergenceError` if moves that were all kept have run off to infinity."""
    sizes = np.abs(controls).reshape(-1, model.controls).max(0)
    if costs.min() < -Proximal.overflow:
        player = int(costs.argmin())
        bounded = np.isfinite(model.high - model.low)[model.owner == player].all()
        raise DivergenceError(
            f"In stage {stage}: the cost of {describe_player(model.game, player)} falls without "
            "limit, so she has no best response. "
            + (
                "Look for a pole in her cost, and state the `domain` that excludes it."
                if bounded
                else "Give her `bounds` on both sides, or make `running_cost` grow faster in `a`."
            )
        )
    if sizes.max() > Proximal.overflow:
        who = describe_player(model.game, int(model.owner[sizes.argmax()]))
        raise DivergenceError(
            f"In stage {stage}: the controls of {who} grow without limit, so the game may have "
            "no equilibrium. Make `running_cost` grow faster in `a`."
        )
