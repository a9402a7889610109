"""Mean-field games, each with an answer that is found without dfp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from keras import ops
from scipy import stats
from scipy.interpolate import CubicSpline

import dfp
from tests.cases.draws import Drawable


@dataclass(frozen=True)
class Agents(Drawable):
    """A subclass has ``exact(starts, noise)``: the controls, in the shapes of `simulate`."""

    planner = False
    paths, agents = 20, 200

    @property
    def dt(self):
        return self.horizon / self.steps

    def starts(self, rng):
        return self.law.rvs((self.agents, 1), random_state=rng)

    def error(self, solution):
        rng = np.random.default_rng(1)
        starts = self.starts(rng)
        noise = rng.normal(0, self.dt**0.5, (self.paths, self.steps, self.agents + 1, 1))
        exact, found = self.exact(starts, noise), solution.simulate(noise, x0=starts).controls
        return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))

    def played(self, rules, starts, noise):
        """For dx = a dt + sigma dW, with a rule for each step."""
        x, controls = starts + 0 * noise[:, 0, 1:], []
        for step, rule in enumerate(rules):
            controls.append(rule(x))
            x = x + controls[-1] * self.dt + self.sigma * noise[:, step, 1:]
        return np.stack(controls, 1)


@dataclass(frozen=True)
class CrowdedTrade(Agents):
    """After Cardaliaguet and Lehalle: the traders' mean rate moves the price."""

    impact: float = 0.4
    fee: float = 0.2
    risk: float = 0.1
    end: float = 2.5
    sigma: float = 0.5
    steps: int = 50
    planner: bool = False

    limit, horizon, law = 2e-3, 5.0, stats.norm(10, 3)
    varied = ("impact", "fee", "risk", "end", "sigma")

    def game(self):
        return dfp.MeanFieldGame(
            x0=self.law,
            horizon=self.horizon,
            drift=lambda t, q, a, m: a,
            diffusion=self.sigma,
            running_cost=lambda t, q, a, m: (
                self.fee * a**2 + self.risk * q**2 - self.impact * q * m.mean(m.a)
            ),
            terminal_cost=lambda q, m: self.end * q**2,
        )

    def exact(self, starts, noise):
        """The mean rates solve one linear system, and the rest a Riccati recursion."""
        dt, worth, gains = self.dt, self.end, []
        for _ in range(self.steps):
            gains.insert(0, worth / (self.fee + worth * dt))
            worth = self.risk * dt + self.fee * gains[0]
        earlier = np.tri(self.steps, k=-1) * dt
        matrix = self.fee * np.eye(self.steps) + self.end * dt + self.risk * earlier.T @ earlier
        matrix -= self.impact / 2 * (earlier.T + self.planner * earlier)
        pull = self.end + self.risk * earlier.sum(0) - self.planner * self.impact / 2
        rates = np.linalg.solve(matrix, -10 * pull)
        parts = zip(rates, gains, 10 + earlier @ rates, strict=True)
        rules = [lambda q, p=p: p[0] - p[1] * (q - p[2]) for p in parts]
        return self.played(rules, starts, noise)


@dataclass(frozen=True)
class Walkers(Agents):
    """They head for a target, and pay for the ``company`` that they meet."""

    crowding: float = 2.0
    pull: float = 1.0
    end: float = 1.0
    sigma: float = 0.4
    steps: int = 30

    horizon, target = 1.5, 0.5

    def game(self):
        return dfp.MeanFieldGame(
            x0=self.law,
            horizon=self.horizon,
            drift=lambda t, x, a, m: a,
            diffusion=self.sigma,
            running_cost=lambda t, x, a, m: (
                (a**2 + self.pull * (x - self.target) ** 2) / 2 + self.crowding * self.company(x, m)
            ),
            terminal_cost=lambda x, m: self.end / 2 * (x - self.target) ** 2,
        )

    def exact(self, starts, noise):
        return self.played(self.rules, starts, noise)


@dataclass(frozen=True)
class Aversion(Walkers):
    """After Aurell and Djehiche. The answer is on a mesh, where a planner doubles the kernel."""

    width: float = 0.3
    planner: bool = False

    limit, law = 5e-3, stats.norm(-0.5, 0.3)
    varied = ("crowding", "pull", "end", "sigma", "width")

    def company(self, x, population):
        return population.pairwise(lambda x, y: ops.exp(-(((x - y) / self.width) ** 2) / 2), x)

    @cached_property
    def rules(self):
        dt, mesh = self.dt, np.linspace(-4, 4, 301)

        def bumps(centres, width):
            return np.exp(-np.minimum(((mesh - centres[:, None]) / width) ** 2 / 2, 100))

        def spread(centres, width=self.sigma * dt**0.5):
            rows = bumps(centres, width)
            return rows / rows.sum(1, keepdims=True)

        kernel = self.crowding * (1 + self.planner) * bumps(mesh, self.width)
        blur, laws = spread(mesh), np.zeros((self.steps, len(mesh)))
        for _ in range(2000):
            value, rules, folded = self.end / 2 * (mesh - self.target) ** 2, [], False
            for law in laws[::-1]:
                later = CubicSpline(mesh, blur @ value)
                origins = mesh + later(mesh, 1) * dt
                # A state may have two best moves, but in the answer nobody may be there.
                kept = np.diff(np.maximum.accumulate(origins), prepend=-np.inf) > 0
                folded |= (np.interp(origins[~kept], mesh, law) > 1e-9).any()
                rules.insert(0, CubicSpline(origins[kept], -later(mesh[kept], 1)))
                a = rules[0](mesh)
                cost = (a**2 + self.pull * (mesh - self.target) ** 2) / 2 + kernel @ law
                value = cost * dt + later(mesh + a * dt)
            found = [spread(np.array([self.law.mean()]), self.law.std())[0]]
            for rule in rules[:-1]:
                found.append(found[-1] @ spread(mesh + rule(mesh) * dt))
            if np.abs(found - laws).sum(1).max() < 1e-5 and not folded:
                return rules
            laws += 0.12 * (found - laws)
        raise AssertionError("The mesh's fixed point was not found.")


@dataclass(frozen=True)
class LogDensity(Walkers):
    """After Gueant. The population stays Gaussian, so the costs are quadratic."""

    crowding: float = 0.5

    limit, law = 1e-2, stats.norm(-0.3, 0.3)
    varied = ("crowding", "pull", "end", "sigma")

    def company(self, x, population):
        return ops.log(population.density(x))

    def _gains(self, precisions):
        curvature, gains = self.end, []
        for precision in precisions[::-1]:
            gains.insert(0, curvature / (1 + curvature * self.dt))
            curvature = (self.pull - self.crowding * precision) * self.dt + gains[0]
        return np.array(gains)

    @cached_property
    def rules(self):
        precisions = np.zeros(self.steps)
        free = self._gains(precisions)
        away = (self.law.mean() - self.target) * np.cumprod(np.r_[1, 1 - free[:-1] * self.dt])
        for _ in range(3000):
            gains, variances = self._gains(precisions), [self.law.var()]
            for gain in gains[:-1]:
                variances.append(
                    variances[-1] * (1 - gain * self.dt) ** 2 + self.sigma**2 * self.dt
                )
            precisions += 0.02 * (1 / np.array(variances) - precisions)
        assert np.allclose(precisions * variances, 1)
        parts = zip(free * away, gains, self.target + away, strict=True)
        return [lambda x, p=p: -p[0] - p[1] * (x - p[2]) for p in parts]


@dataclass(frozen=True)
class SystemicRisk(Agents):
    """Carmona, Fouque and Sun's banks, with Min and Hu's numbers."""

    a: float = 1.0
    q: float = 1.0
    excess: float = 0.5
    c: float = 1.0
    sigma: float = 0.2
    rho: float = 0.2
    steps: int = 50

    limit, horizon, law, paths, agents = 5e-3, 1.0, stats.uniform(), 200, 64
    varied = ("a", "q", "excess", "c", "sigma", "rho")

    @property
    def own(self):
        return self.sigma * np.sqrt(1 - self.rho**2)

    def game(self):
        def cost(t, x, a, m):
            gap = m.mean(m.x) - x
            return ((a - self.q * gap) ** 2 + self.excess * gap**2) / 2

        return dfp.MeanFieldGame(
            x0=self.law,
            horizon=self.horizon,
            drift=lambda t, x, a, m: self.a * (m.mean(m.x) - x) + a,
            diffusion=self.own,
            common_diffusion=self.sigma * self.rho,
            running_cost=cost,
            terminal_cost=lambda x, m: self.c / 2 * (m.mean(m.x) - x) ** 2,
        )

    def recursion(self, n=np.inf):
        """The gains on the gap in the closed-loop equilibrium of n banks, and a bank's cost."""
        dt, rest, eta, level, gains = self.dt, 1 - 1 / n, self.c, 0.0, []
        for _ in range(self.steps):
            gain = (self.q + eta * rest * (1 - self.a * dt)) / (1 + eta * rest * dt)
            level += eta * rest * self.own**2 * dt / 2
            kept = 1 - (self.a + gain) * dt
            eta = ((gain - self.q) ** 2 + self.excess) * dt + eta * kept**2
            gains.insert(0, gain)
        return np.array(gains), level + eta * rest * self.law.var() / 2

    def cost_among(self, n, best):
        """Without common noise, that of one of n banks whose rivals play the limit's policy.

        She plays it too, or her ``best`` response. The state is hers and their mean, less 0.5.
        """
        dt, variances = self.dt, np.array([1, 1 / (n - 1)])
        gap = np.array([-1, 1]) * (n - 1) / n
        value, level = self.c * np.outer(gap, gap), 0.0
        for gain in self.recursion()[0][::-1]:
            level += np.diag(value) @ variances * self.own**2 * dt / 2
            drift = np.array([self.a * gap, -self.a * gap / (n - 1) - [0, gain]])
            motion, rule = np.eye(2) + dt * drift, np.array([-gain, 0])
            if best:
                rule = (self.q * gap - value[0] @ motion) / (1 + dt * value[0, 0])
            motion[0] += dt * rule
            miss = rule - self.q * gap
            value = motion.T @ value @ motion
            value += dt * (np.outer(miss, miss) + self.excess * np.outer(gap, gap))
        return level + np.diag(value) @ variances * self.law.var() / 2

    def exact(self, starts, noise):
        gap, controls = 0.5 - starts + 0 * noise[:, 0, 1:], []
        for step, gain in enumerate(self.recursion()[0]):
            controls.append(gain * gap)
            gap = gap * (1 - (self.a + gain) * self.dt) - self.own * noise[:, step, 1:]
        return np.stack(controls, 1)


@dataclass(frozen=True)
class FundTypes(Agents):
    """Lacker and Zariphopoulou's managers, with CARA utility. The state is wealth and two types."""

    delta: tuple = (0.6, 2.0)
    theta: tuple = (0.4, 0.9)
    mu: tuple = (0.06, 0.22)
    nu: tuple = (0.2, 0.15)
    sigma: tuple = (0.15, 0.3)
    steps: int = 20

    limit, horizon, paths, agents = 1e-2, 1.0, 200, 100
    varied = ("delta", "mu", "nu", "sigma")

    def draw(self, rng, agents):
        return np.c_[rng.normal(1, 0.2, agents), rng.uniform(size=(agents, 2))]

    def starts(self, rng):
        return self.draw(rng, self.agents)

    def trait(self, name, x):
        first, last = map(float, getattr(self, name))
        return first * (last / first) ** (x[..., 1:2] if name in ("delta", "theta") else x[..., 2:])

    def game(self):
        def times(name):
            return lambda t, x, a, m: ops.concatenate([a * self.trait(name, x), 0 * x[..., 1:]], -1)

        def cost(x, m):
            lead = x[..., :1] - self.trait("theta", x) * m.mean(m.x[..., :1])
            return ops.exp(-lead / self.trait("delta", x))

        return dfp.MeanFieldGame(
            x0=self.draw,
            horizon=self.horizon,
            drift=times("mu"),
            diffusion=times("nu"),
            common_diffusion=times("sigma"),
            terminal_cost=cost,
        )

    def _holding(self, x):
        """Its part of her own, and its slope in the mean exposure to the common noise."""
        delta, theta, mu, nu, sigma = (
            self.trait(name, x) for name in ("delta", "theta", "mu", "nu", "sigma")
        )
        return np.array([delta * mu, theta * sigma]) / (nu**2 + sigma**2)

    def exact(self, starts, noise):
        middles = (np.arange(400) + 0.5) / 400
        types = np.stack(np.meshgrid(0, middles, middles), -1)
        own, slope = (self._holding(types) * self.trait("sigma", types)).mean((1, 2, 3, 4))
        parts = self._holding(starts)
        return parts[0] + parts[1] * own / (1 - slope) + 0 * noise[:, :, 1:]


@dataclass(frozen=True)
class Swell(Agents):
    """A manufactured game, in which the gain and the level of the policy wave with the mean m.

    The costs are made so that the value is ``worth`` cos(x - 2 m), and `best` the best control.
    """

    gain: float = 1.0
    level: float = 0.6
    worth: float = 0.4
    sigma: float = 0.4
    common: float = 0.5
    steps: int = 20

    limit, horizon, law, paths, agents = 2e-2, 1.0, stats.norm(0.3, 0.5), 200, 64
    varied = ("gain", "level", "worth", "sigma", "common")

    def best(self, lib, x, m):
        return self.level * lib.cos(2 * m) - self.gain * (1 + 0.5 * lib.sin(2 * m)) * (x - m)

    def game(self):
        def cost(t, x, a, population):
            m = population.mean(population.x)
            later = x + a * self.dt - 2 * (m + self.best(ops, m, m) * self.dt)
            blur = np.exp(-(self.sigma**2 + self.common**2) * self.dt / 2)
            fall = self.worth * (ops.cos(x - 2 * m) - blur * ops.cos(later)) / self.dt
            return (a - self.best(ops, x, m)) ** 2 / 2 + fall

        return dfp.MeanFieldGame(
            x0=self.law,
            horizon=self.horizon,
            drift=lambda t, x, a, m: a,
            diffusion=self.sigma,
            common_diffusion=self.common,
            running_cost=cost,
            terminal_cost=lambda x, m: self.worth * ops.cos(x - 2 * m.mean(m.x)),
        )

    def exact(self, starts, noise):
        x, m, controls = starts + 0 * noise[:, 0, 1:], self.law.mean() + 0 * noise[:, 0, :1], []
        for dw in noise.swapaxes(0, 1):
            controls.append(self.best(np, x, m))
            x = x + controls[-1] * self.dt + self.sigma * dw[:, 1:] + self.common * dw[:, :1]
            m = m + self.best(np, m, m) * self.dt + self.common * dw[:, :1]
        return np.stack(controls, 1)
