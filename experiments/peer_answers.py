"""The equilibria of the games in peers.py, found by none of the packages that are compared."""

import numpy as np
from numpy.typing import NDArray
from scipy import optimize

from experiments.peers import OUTPUTS, WEALTH

RUNGE_KUTTA = {0.0: 1 / 6, 0.5: 4 / 6, 1.0: 1 / 6}
"""For the unicycle that scheme is Simpson's rule: the weights by share of a step."""


def answer(game: str, package: str) -> NDArray:
    """Flat controls, as `peers.run` reads them. Each package is held to its own time steps."""
    if game == "unicycle":
        return _unicycle(RUNGE_KUTTA if package == "pydgens" else {0.0: 1.0})
    if game == "duopoly":
        return _duopoly()
    # Brock and Mirman's closed form, and three projections under a constraint that is slack.
    return {"growth": 0.9 * 0.5 * WEALTH, "static": np.array([1, 0, 0, 0.5])}[game]


def _duopoly() -> NDArray:
    """Backward induction on (1, q1, q2), with both first-order conditions solved at once."""
    first, swap = np.array([[0, -5, 0], [-5, 2, 1], [0, 1, 0.0]]), [0, 2, 1]
    costs, push = np.array([first, first[swap][:, swap]]), np.eye(3)[:, 1:]
    values = np.zeros((2, 3, 3))
    for _ in range(2000):
        slopes = 0.96 * values[[0, 1], [1, 2]]
        gains = -np.linalg.solve(12 * np.eye(2) + slopes @ push, slopes)
        motion = np.eye(3) + push @ gains
        values = costs + 12 * gains[:, :, None] * gains[:, None] + 0.96 * motion.T @ values @ motion
    return (np.c_[np.ones(len(OUTPUTS)), OUTPUTS] @ gains.T).ravel()


def _unicycle(rule: dict[float, float], steps: int = 33, h: float = 0.1) -> NDArray:
    """The speed's problem stands alone, so each player has one of least squares."""
    past = h * np.tri(steps, k=-1)
    push = np.linalg.solve(past.T @ past + np.eye(steps), past.T @ np.ones(steps))
    upto = {share: past + share * h * np.eye(steps) for share in rule}

    def misses(turn: NDArray) -> NDArray:
        velocity = sum(w * (upto[s] @ push) * np.exp(1j * upto[s] @ turn) for s, w in rule.items())
        place = 4 + 4j + past @ velocity
        return np.concatenate([place.real, place.imag, turn])

    exact = {"jac": "3-point", "xtol": 1e-14, "ftol": 1e-15, "gtol": 1e-14}
    return np.c_[optimize.least_squares(misses, -np.ones(steps), **exact).x, push].ravel()
