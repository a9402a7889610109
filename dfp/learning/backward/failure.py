"""Says why a one-step game has no solution at most of its points."""

from collections.abc import Callable

import numpy as np

from dfp.arrays import Array
from dfp.learning.backward.newton import Answer
from dfp.learning.backward.slopes import Points
from dfp.policies.diagnosis import step_fault
from dfp.problem.base import describe_player
from dfp.problem.grid import Grid

ENOUGH = 0.5
"""The share of a cloud's valid points at which the steps must come to rest."""
FEWEST = 0.05
"""With a smaller share of a cloud in the game's domain, there is too little to fit."""


class Unsolved(Exception):
    """A step's game has no solution.

    Attributes:
        certain: Whether that owes nothing to a fitted costate, which a later sweep could mend.
    """

    def __init__(self, text: str, certain: bool) -> None:
        super().__init__(text)
        self.certain = certain


def verify(
    grid: Grid,
    step: int,
    movers: Array,
    points: Points,
    answer: Answer,
    play: Callable[[Array], Array],
    guess: Array,
) -> None:
    """Raise `Unsolved` unless the answer will do. ``play`` completes the movers' controls."""
    time, last = f"t = {grid.times[step]:g}", step == grid.steps - 1

    def fault(controls: Array, rows: Array) -> str:
        return step_fault(
            grid, step, points.states[rows], play(controls)[rows], points.noise[0, rows]
        )

    if answer.valid.mean() < FEWEST:
        raise Unsolved(
            f"{fault(guess, ~answer.valid)}, nearly everywhere around the present play, which lies "
            "on the edge of its domain. Start further inside, with Play(initial=...) or `bounds`.",
            certain=last,
        )
    if answer.rested[answer.valid].mean() >= ENOUGH:
        return
    falling, blocked = (flags[answer.valid].mean(0) for flags in (answer.falling, answer.blocked))
    if falling.max() >= ENOUGH:
        player = describe_player(grid.game, movers[falling.argmax()])
        text = (
            f"the cost of {player} falls without limit as her control grows at {time}, so she has "
            "no best response. Give `bounds`, or make `running_cost` grow faster in `a`."
        )
        raise Unsolved(text, last)
    if blocked.max() >= ENOUGH:
        text = (
            f"{fault(answer.refused, np.max(answer.blocked, 1))}, and a best response lies beyond "
            "that edge of its domain. Give `bounds` that keep the controls inside it."
        )
        raise Unsolved(text, last)
    text = f"the players' best responses to each other at {time} do not come to rest."
    raise Unsolved(text, certain=False)
