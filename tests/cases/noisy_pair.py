"""Two unlike players with a sine coupling, softly kinked costs and much noise."""

from dataclasses import dataclass

import numpy as np
from keras import ops
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import gaussian_filter
from scipy.special import expit

import dfp
from tests.cases.oracles import brownian, worst_error


@dataclass(frozen=True)
class NoisyPair:
    """Its answer comes from backward induction on a mesh, and is good to about 0.1%."""

    seed: int
    information: str
    bounds: tuple | None = None
    steps, horizon, sigma = 25, 1.5, 1.5
    axis = np.linspace(-11, 11, 181)

    @property
    def numbers(self):
        """Each player's start, price of effort and strike."""
        rng = np.random.default_rng(self.seed)
        return rng.uniform(-0.8, 0.8, 2), rng.uniform(0.8, 1.6, 2), rng.uniform(-0.3, 0.6, 2)

    def game(self):
        x0, price, strike = (each[:, None] for each in self.numbers)

        def terminal_cost(x):
            kinks = 2 * ops.softplus(3 * (x - strike)) / 3 + ops.softplus(-2 * x) / 2
            return kinks + 0.1 * (x - x[:, ::-1]) ** 2

        return dfp.Game(
            x0=x0,
            horizon=self.horizon,
            drift=lambda t, x, a: 0.8 * ops.sin(x[:, ::-1] - x) + a,
            diffusion=self.sigma,
            running_cost=lambda t, x, a: (
                price * a**2 / 2 + ops.sqrt(0.1 + (x - 0.5 * x[:, ::-1]) ** 2)
            ),
            terminal_cost=terminal_cost,
            bounds=self.bounds,
        )

    def _splines(self, fields, averaged=True):
        """The noise is additive, so the mean over a step's is a Gaussian blur."""
        width = self.sigma * (self.horizon / self.steps) ** 0.5 / (self.axis[1] - self.axis[0])
        if averaged:
            fields = [gaussian_filter(f, width, mode="nearest", truncate=6) for f in fields]
        return [RectBivariateSpline(self.axis, self.axis, field) for field in fields]

    def _clip(self, a):
        return np.clip(a, *self.bounds or (-np.inf, np.inf))

    def rules(self):
        """For each step, both controls before they are clipped."""
        price, strike = (each[:, None, None] for each in self.numbers[1:])
        dt, closed = self.horizon / self.steps, self.information == "closed-loop"
        x = np.stack(np.meshgrid(self.axis, self.axis, indexing="ij"))
        y, a, rules = x[::-1], 0 * x, []
        root, pull = np.sqrt(0.1 + (x - 0.5 * y) ** 2), 0.8 * np.cos(y - x)
        value = 2 * np.logaddexp(0, 3 * (x - strike)) / 3 + np.logaddexp(0, -2 * x) / 2
        value += 0.1 * (x - y) ** 2
        cross = -0.2 * (x - y)  # her open-loop costate in her rival's state
        own = 2 * expit(3 * (x - strike)) - expit(-2 * x) - cross
        for _ in range(self.steps):
            later = slopes = self._splines(value if closed else own)
            if closed:
                slopes = [each.partial_derivative(1 - i, i) for i, each in enumerate(later)]
            for _ in range(12):
                mean = x + dt * (0.8 * np.sin(y - x) + a)
                costate = np.stack([each(*mean, grid=False) for each in slopes])
                a = self._clip(-costate / price)
            rules.append(self._splines(-costate / price, averaged=False))
            if closed:
                value = dt * (price * a**2 / 2 + root) + np.stack([s.ev(*mean) for s in later])
            else:
                other = np.stack([each.ev(*mean) for each in self._splines(cross)])
                slope = (x - 0.5 * y) / root
                own = costate + dt * (slope + pull * (other - costate))
                cross = other + dt * (-0.5 * slope + pull * (costate - other))
        return rules[::-1]

    def error(self, solution):
        noise = brownian(solution.game, self.steps, 4000)
        x, exact = np.tile(self.numbers[0], (len(noise), 1)), []
        for step, rule in enumerate(self.rules()):
            exact.append(self._clip(np.stack([each.ev(*x.T) for each in rule], 1)))
            drift = 0.8 * np.sin(x[:, ::-1] - x) + exact[-1]
            x = x + drift * self.horizon / self.steps + self.sigma * noise[:, step, 1:, 0]
        return worst_error(solution.simulate(noise).controls, np.stack(exact, 1)[..., None])
