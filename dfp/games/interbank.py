"""The paper's game: inter-bank lending, after Carmona, Fouque and Sun."""

import math
from typing import Any

import numpy as np
from keras import ops

from dfp.arrays import Array, Tensor
from dfp.games.builtin import BuiltIn
from dfp.games.theory import InterBankTheory
from dfp.problem.labels import start_in_order


class InterBank(BuiltIn):
    """Banks steer their log-reserves towards the average. With ``gap = mean(X) - X_i``::

        dX_i = (a gap + alpha_i) dt + sigma (rho dW_0 + sqrt(1 - rho^2) dW_i)
        running cost  = alpha_i^2 / 2 - q alpha_i gap + eps gap^2 / 2
        terminal cost = c gap^2 / 2

    The defaults are the paper's. ``theory`` holds the closed forms.
    """

    def __init__(
        self,
        x0: Any,
        *,
        a: float = 1.0,
        q: float = 0.0,
        eps: float = 1.0,
        c: float = 1.0,
        sigma: float = 1.0,
        rho: float = 0.0,
        horizon: float = 1.0,
        names: Any = None,
        symmetric: Any = False,
    ) -> None:
        x0 = start_in_order(x0, names)
        self.theory = InterBankTheory(x0, a, q, eps, c, sigma, rho, horizon)
        self.parameters = vars(self.theory)

        def gap(x: Tensor) -> Tensor:
            return ops.mean(x, axis=1, keepdims=True) - x

        super().__init__(
            x0=x0,
            horizon=horizon,
            drift=lambda t, x, u: a * gap(x) + u,
            diffusion=sigma * math.sqrt(1 - rho**2),
            common_diffusion=sigma * rho,
            running_cost=lambda t, x, u: u * (u / 2 - q * gap(x)) + eps / 2 * ops.square(gap(x)),
            terminal_cost=lambda x: c / 2 * ops.square(gap(x)),
            names=names,
            symmetric=symmetric,
        )

    def equilibrium(self, noise: Array, information: str = "open-loop") -> Array:
        """The exact equilibrium controls of the discretised game, in open or closed loop."""
        gains = self.theory.gains(np.shape(noise)[1], information=information)
        return self.theory.simulate(gains, noise)[1][..., None]
