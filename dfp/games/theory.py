"""The inter-bank game in closed form: section 3 of the paper, and its grid counterparts.

Throughout, a bank's *gap* is mean(x) - x_i, and a *gain* G gives the control G * gap.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array
from dfp.problem.game import initial_states
from dfp.problem.options import information_named

# The continuous-time closed form; its gain run through the Euler scheme; and the exact equilibrium
# of the discretised game, which is what training can reach.
REFERENCES = ("continuous", "grid", "discrete")


@dataclass(frozen=True, eq=False)
class InterBankTheory:
    """The formulas for the parameters of `dfp.games.InterBank`."""

    x0: Any
    a: float = 1.0
    q: float = 0.0
    eps: float = 1.0
    c: float = 1.0
    sigma: float = 1.0
    rho: float = 0.0
    horizon: float = 1.0

    def __post_init__(self) -> None:
        states = initial_states(self.x0)
        if states.shape[1] != 1:
            raise ValueError(f"`x0` must have shape [N]. Received shape: {states.shape}")
        object.__setattr__(self, "x0", states[:, 0])
        for name in ("a", "q", "eps", "c", "sigma"):
            checks.number(name, getattr(self, name), low=0)
        checks.number("rho", self.rho, -1, 1)
        checks.positive("horizon", self.horizon)
        if self.q**2 > self.eps * (1 + 1e-12):
            expected = f"at most sqrt(eps) = {self.eps**0.5:g}, so that q^2 <= eps"
            raise ValueError(checks.complaint("q", expected, self.q))

    @property
    def _mu(self) -> float:
        return 1 - 1 / len(self.x0)

    def _riccati(self, t: Any, b: float, r: float) -> Array:
        """The solution of y' = 2 b y + r y^2 - (eps - q^2) with y(T) = c."""
        source = max(self.eps - self.q**2, 0.0)
        left = self.horizon - np.asarray(t, float)
        root = np.sqrt(b**2 + r * source)
        span = np.tanh(root * left) / root if root else left
        return (self.c + (source - b * self.c) * span) / (1 + (b + r * self.c) * span)

    def K(self, t: Any) -> Array:
        """The Riccati solution of a best response."""
        return self._riccati(t, self.a + self._mu * self.q, self._mu**2)

    def eta(self, t: Any) -> Array:
        """The Riccati solution of the open-loop equilibrium."""
        return self._riccati(t, self.a + (1 + self._mu) / 2 * self.q, self._mu)

    def gamma(self, t: Any) -> Array:
        """The rate at which a gap closes under a best response."""
        return self.a + self._mu * self.q + self._mu**2 * self.K(t)

    def kappa(self, t: Any) -> Array:
        """The rate at which a gap closes in equilibrium."""
        return self.a + self.q + self._mu * self.eta(t)

    def F(self, t: Any) -> Array:
        """K - eta: what the others' equilibrium play takes off a best response's adjoint."""
        return self.K(t) - self.eta(t)

    def convergence_factor(self) -> float:
        """The paper's theorem proves that fictitious play converges if this is below 1."""
        mu = self._mu
        ends = [0.0, self.horizon]  # K is monotone, so its extremes are at the ends
        top = self.K(ends).max()
        slowest = self.gamma(ends).min()
        memory = -np.expm1(-2 * self.horizon * slowest) / slowest if slowest else 2 * self.horizon
        reaction = (self.q + mu * top) ** 2 * (memory * mu**4 * top**2 + 2)
        return float(memory * mu**2 * (mu**2 * top**2 + reaction))

    def gains(
        self, steps: int, reference: str = "discrete", information: str = "open-loop"
    ) -> Array:
        """The gain at each step, for the ``"grid"`` or the ``"discrete"`` reference."""
        information = information_named(information)
        closed = information == "closed-loop"
        checks.choice("reference", reference, REFERENCES[2 if closed else 1 :])
        h = self.horizon / checks.integer("steps", steps)
        if reference == "grid":
            return self.q + self._mu * self.eta(h * np.arange(steps))
        gains = np.empty(steps)
        value = self.c
        decay = 1 - self.a * h
        for step in reversed(range(steps)):
            gain = gains[step] = (self.q + self._mu * value * decay) / (1 + self._mu * value * h)
            kept = decay - h * gain
            if closed:
                value = value * kept**2 + h * (gain**2 - 2 * self.q * gain + self.eps)
            else:
                value = value * kept * decay + h * (self.eps - self.q * gain)
        return gains

    def costs(
        self, steps: int, reference: str = "discrete", information: str = "open-loop"
    ) -> Array:
        """Each bank's expected cost ``[N]`` under one of the three `REFERENCES`."""
        square = (self.x0.mean() - self.x0) ** 2
        shock = self.sigma**2 * (1 - self.rho**2) * self._mu

        def rate(gain: float) -> float:
            return gain**2 / 2 - self.q * gain + self.eps / 2

        if reference == "continuous" and information == "open-loop":
            from scipy.integrate import solve_ivp

            def slope(t: float, y: Array) -> list[float]:  # cost to go = y[0] gap^2 + y[1]
                kappa = float(self.kappa(t))
                return [2 * kappa * y[0] - rate(kappa - self.a), -shock * y[0]]

            path = solve_ivp(
                slope, (self.horizon, 0), [self.c / 2, 0], "LSODA", rtol=1e-11, atol=1e-13
            )
            return path.y[0, -1] * square + path.y[1, -1]
        total = 0.0
        h = self.horizon / checks.integer("steps", steps)
        for gain in self.gains(steps, reference, information):
            total += h * rate(gain) * square
            square = (1 - h * (self.a + gain)) ** 2 * square + h * shock
        return total + self.c / 2 * square

    def simulate(self, gains: Array, noise: Array) -> tuple[Array, Array, Array]:
        """States ``[P, steps + 1, N]``, controls ``[P, steps, N]`` and costs ``[P, N]``."""
        shape = (None, len(gains), len(self.x0) + 1, 1)
        noise = checks.shaped("noise", noise, "[P, steps, N + 1, m]", shape)
        h = self.horizon / len(gains)
        states = np.empty((len(gains) + 1, len(noise), len(self.x0)))
        states[0] = self.x0
        own = np.sqrt(1 - self.rho**2)
        for step, gain in enumerate(gains):
            x = states[step]
            dw = noise[:, step, :, 0]
            shock = self.sigma * (self.rho * dw[:, :1] + own * dw[:, 1:])
            states[step + 1] = x + h * (self.a + gain) * (x.mean(1, keepdims=True) - x) + shock
        gaps = states.mean(2, keepdims=True) - states
        weights = np.append(h * (gains**2 / 2 - self.q * gains + self.eps / 2), self.c / 2)
        controls = gains[:, None, None] * gaps[:-1]
        return states.swapaxes(0, 1), controls.swapaxes(0, 1), np.tensordot(weights, gaps**2, 1)

    def fictitious_play(self, steps: int, stages: int) -> Array:
        """Fictitious play on the grid with exact best responses, from a zero belief.

        Returns the worst bank's relative L2 distance from the discrete equilibrium after each
        stage. Controls are linear in the initial gaps and the shocks, so the answer to each one
        is a deterministic quadratic problem that starts when it is revealed.
        """
        n = len(self.x0)
        h = self.horizon / checks.integer("steps", steps)
        gains = self.gains(steps)
        errors = np.zeros((checks.integer("stages", stages), n))
        size = 0.0
        shocks = self.sigma * np.sqrt(h * (1 - self.rho**2)) * (1 / n - np.eye(n))
        for start in range(steps):
            impulse = (self.x0.mean() - self.x0)[None] if start == 0 else shocks
            lags = np.arange(steps - start + 1)
            powers = (1 - self.a * h) ** lags
            delay = lags[:, None] - lags[None, 1:]
            spread = h * np.where(delay >= 0, powers[np.abs(delay)], 0.0)  # from drift to gaps
            weight = np.append(np.full(len(lags) - 1, h * self.eps), self.c)
            pull = self._mu * spread.T * weight + h * self.q * np.eye(*spread.T.shape)
            hessian = h * np.eye(len(pull)) + self._mu * (
                pull @ spread + h * self.q * spread[:-1].T
            )
            answer = np.linalg.solve(hessian, pull)  # from uncontrolled gaps to controls
            decay = np.cumprod(np.append(1, 1 - h * (self.a + gains[start:-1])))
            exact = (gains[start:] * decay)[:, None, None] * impulse
            size = size + (exact**2).sum((0, 1))
            play = np.zeros_like(exact)
            for stage in range(stages):
                others = (play.sum(2, keepdims=True) - play) / n
                gaps = powers[:, None, None] * impulse + np.tensordot(spread, others, 1)
                play = np.tensordot(answer, gaps, 1)
                errors[stage] += ((play - exact) ** 2).sum((0, 1))
        return np.sqrt(errors / np.where(size > 0, size, 1)).max(1)
