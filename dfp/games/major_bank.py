"""Inter-bank lending with one bank that outweighs the others."""

from typing import Any

import numpy as np

from dfp import checks
from dfp.games.linear_quadratic import LinearQuadratic
from dfp.games.theory import InterBankTheory
from dfp.problem.labels import start_in_order


class MajorBank(LinearQuadratic):
    """`InterBank`, where bank 0 makes up ``share`` of the average and the rest split the remainder.

    Other keywords (``a``, ``q``, ``eps``, ``c``, ``sigma``, ``rho``, ``horizon``) are InterBank's.
    """

    def __init__(self, x0: Any, *, share: float = 0.5, names: Any = None, **market: float) -> None:
        x0 = start_in_order(x0, names)
        p = InterBankTheory(x0, **market)
        n = checks.integer("len(x0)", len(p.x0), 2)
        weights = np.append(
            checks.number("share", share, 0, 1), np.full(n - 1, (1 - share) / (n - 1))
        )
        own = np.eye(n)
        gap = weights - own  # row i maps the state to bank i's gap
        square = gap[:, :, None] * gap[:, None, :]
        super().__init__(
            x0,
            A=p.a * gap,
            B=own,
            Q=p.eps * square,
            R=own[:, :, None] * own[:, None, :],
            S=-p.q * own[:, :, None] * gap[:, None, :],
            G=p.c * square,
            sigma=np.full((n, 1, 1), p.sigma * np.sqrt(1 - p.rho**2)),
            common=p.sigma * p.rho,
            horizon=p.horizon,
            names=names,
        )
        vars(self)["parameters"] = vars(p) | {"share": share}  # in place of the matrices
