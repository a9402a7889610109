"""Cucker-Smale flocking in the plane: a nonlinear game with no closed form."""

from typing import Any

import numpy as np
from keras import ops

from dfp import checks
from dfp.arrays import Tensor
from dfp.games.builtin import BuiltIn
from dfp.problem.labels import start_in_order


class Flocking(BuiltIn):
    """Birds accelerate so as to match the velocities of those nearby.

    A row of ``x0`` is a position p and a velocity v, ``[px, py, vx, vy]``::

        dp_i = v_i dt,  dv_i = a_i dt + sigma dW_i
        lag_i = mean_j (v_j - v_i) / (1 + |p_j - p_i|^2)^beta
        running cost = |a_i|^2 / 2 + c |lag_i|^2 / 2,  terminal cost = c |lag_i|^2 / 2
    """

    def __init__(
        self,
        x0: Any,
        *,
        beta: float = 0.5,
        c: float = 4.0,
        sigma: float = 0.3,
        horizon: float = 1.0,
        names: Any = None,
    ) -> None:
        x0 = start_in_order(x0, names)
        checks.shaped("x0", x0, "[N, 4]", (None, 4))
        beta = checks.number("beta", beta, low=0)
        c = checks.number("c", c, low=0)
        self.parameters = dict(x0=x0, beta=beta, c=c, sigma=sigma, horizon=horizon)
        gusts = np.eye(4, 2, -2, dtype=np.float32) * checks.number("sigma", sigma)

        def misalignment(x: Tensor) -> Tensor:
            apart = x[:, None] - x[:, :, None]  # [P, i, j, 4]: j's state minus i's
            distance = ops.sum(ops.square(apart[..., :2]), axis=3, keepdims=True)
            lag = ops.mean(apart[..., 2:] * ops.exp(-beta * ops.log(1 + distance)), axis=2)
            return c / 2 * ops.sum(ops.square(lag), axis=2)

        super().__init__(
            x0=x0,
            horizon=horizon,
            control_dim=2,
            noise_dim=2,
            drift=lambda t, x, a: ops.concatenate([x[..., 2:], a], axis=2),
            diffusion=lambda t, x, a: ops.zeros_like(x)[..., None] + gusts,
            running_cost=lambda t, x, a: ops.sum(ops.square(a), axis=2) / 2 + misalignment(x),
            terminal_cost=misalignment,
            names=names,
        )
