"""Portfolio competition, after Lacker and Zariphopoulou. The control sets the volatility."""

from typing import Any

import numpy as np
from keras import ops

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.games.builtin import BuiltIn
from dfp.problem.labels import aligned, player_order, start_in_order


class _Portfolio(BuiltIn):
    """Manager i holds ``a_i`` of a stock with returns ``mu dt + nu dW_i + sigma dW_0``.

    ``delta`` is her risk tolerance, and ``theta`` in [0, 1] the weight that she puts on the
    average wealth. Each of the five is a number or one value per manager.
    """

    def __init__(
        self,
        x0: Any,
        *,
        mu: Any = 0.1,
        nu: Any = 0.2,
        sigma: Any = 0.2,
        delta: Any = 0.5,
        theta: Any = 0.5,
        horizon: float = 1.0,
        names: Any = None,
    ) -> None:
        x0 = start_in_order(x0, names)
        shape = checks.shaped("x0", x0, "[N]", (None,)).shape
        given = dict(mu=mu, nu=nu, sigma=sigma, delta=delta, theta=theta)
        order = player_order(x0, names)
        market = {n: checks.array(n, aligned(n, value, order), shape) for n, value in given.items()}
        checks.positive("delta", market["delta"].min())
        checks.positive("nu^2 + sigma^2", (market["nu"] ** 2 + market["sigma"] ** 2).min())
        for extreme in (market["theta"].min(), market["theta"].max()):
            checks.number("theta", extreme, 0, 1)
        self.parameters = market | {"x0": x0, "horizon": horizon}
        self._p = p = {name: value[:, None].astype(np.float32) for name, value in market.items()}
        super().__init__(
            x0=x0,
            horizon=horizon,
            drift=lambda t, x, a: self._growth(a),
            diffusion=lambda t, x, a: a * p["nu"],
            common_diffusion=lambda t, x, a: a * p["sigma"],
            running_cost=lambda t, x, a: ops.zeros_like(x),
            terminal_cost=lambda x: self._loss(x - ops.mean(x, axis=1, keepdims=True) * p["theta"]),
            names=names,
        )

    def _growth(self, a: Tensor) -> Tensor:
        raise NotImplementedError

    def _loss(self, lead: Tensor) -> Tensor:
        raise NotImplementedError

    def _herding(self) -> Array:
        raise NotImplementedError

    def equilibrium(self, noise: Array) -> Array:
        """The constant equilibrium holdings, exact on any grid."""
        mu, nu, sigma, delta = (self._p[name] for name in ("mu", "nu", "sigma", "delta"))
        kappa = self._herding()
        risk = sigma**2 + nu**2 * (1 - kappa / self.players)
        phi = np.mean(delta * mu * sigma / risk)
        psi = np.mean(kappa * sigma**2 / risk)
        holdings = (delta * mu + kappa * sigma * phi / (1 - psi)) / risk
        return np.tile(holdings, (*np.shape(noise)[:2], 1, 1))


class CARAPortfolio(_Portfolio):
    """The state is wealth, and ``a_i`` an amount of it.

    The cost is ``exp(-(X_i - theta mean(X)) / delta)``.
    """

    def _growth(self, a: Tensor) -> Tensor:
        return a * self._p["mu"]

    def _loss(self, lead: Tensor) -> Tensor:
        return ops.exp(-lead / self._p["delta"])

    def _herding(self) -> Array:
        return self._p["theta"]


class CRRAPortfolio(_Portfolio):
    """The state is *log* wealth, and ``a_i`` a fraction of wealth.

    The cost is minus the utility ``(wealth_i / geomean(wealth)^theta)^p / p``, with
    ``p = 1 - 1 / delta``; at ``delta = 1`` the utility is the logarithm.
    """

    def _growth(self, a: Tensor) -> Tensor:
        return a * self._p["mu"] - ops.square(a) * (self._p["nu"] ** 2 + self._p["sigma"] ** 2) / 2

    def _loss(self, lead: Tensor) -> Tensor:
        power = 1 - 1 / self._p["delta"]
        return -ops.where(power == 0, lead, ops.exp(lead * power) / (power + (power == 0)))

    def _herding(self) -> Array:
        return self._p["theta"] * (1 - self._p["delta"])
