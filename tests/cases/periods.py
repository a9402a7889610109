"""Games in periods and games with constraints, each with an answer found without dfp."""

import itertools
from dataclasses import dataclass

import numpy as np
from keras import ops
from numpy.polynomial import chebyshev
from scipy import interpolate, optimize, stats

import dfp
from tests.cases import plans
from tests.cases.draws import Drawable, relative_error
from tests.cases.endless import Capital, Endless


def lognormal(sigma):
    return stats.lognorm(sigma, scale=np.exp(-(sigma**2) / 2))


def lognormal_nodes(sigma, count):
    z, w = np.polynomial.hermite_e.hermegauss(count)
    return np.exp(sigma * z - sigma**2 / 2), w / w.sum()


class LogMesh:
    """Chebyshev's nodes in the logarithm, between two ends."""

    def __init__(self, low, high, count):
        self.middle, self.half = np.log(low * high) / 2, np.log(high / low) / 2
        nodes, self.degree = chebyshev.chebpts1(count), count - 1
        self.points = np.exp(self.middle + self.half * nodes)
        self.fit = np.linalg.inv(chebyshev.chebvander(nodes, self.degree))

    def unit(self, x):
        return (np.log(x) - self.middle) / self.half


@dataclass(frozen=True)
class Growth(Endless):
    """CompEcon's stochastic growth model. She invests at most the share ``most`` of her wealth."""

    power: float = 0.8
    keep: float = 0.9
    sigma: float = 0.1
    factor: float = 0.9
    most: float = 0.99
    x0: float = 5.0
    varied, dt, span = ("sigma", "x0"), 1.0, 30.0

    def game(self):
        return dfp.DiscreteGame(
            x0=[self.x0],
            periods=np.inf,
            control_dims=[1],
            discount_factor=self.factor,
            shocks=[lognormal(self.sigma)],
            transition=lambda t, s, k, shock: self.keep * k + shock * ops.sqrt(k),
            running_cost=lambda t, s, k: -((s - k) ** self.power) / self.power,
            bounds=lambda t, s: (0 * s, self.most * s),
        )

    def exact(self):
        """On a fine mesh, by value iteration with golden sections: the mesh, k and the value."""
        s, (shocks, odds) = np.geomspace(0.5, 20, 1500), lognormal_nodes(self.sigma, 9)
        value = 0 * s
        for _ in range(170):
            ahead = interpolate.CubicSpline(s, value)(
                self.keep * s[:, None] + shocks * np.sqrt(s[:, None])
            )
            spline = interpolate.CubicSpline(s, self.factor * ahead @ odds)
            low, high = 0.3 * s, self.most * s
            for _ in range(40):
                k = (low + high) / 2
                more = (s - k) ** (self.power - 1) + spline(k, 1) < 0
                low, high = np.where(more, k, low), np.where(more, high, k)
            value = spline(k) - (s - k) ** self.power / self.power
        return s, k, value

    def rule(self, x):
        return np.interp(x, *self.exact()[:2])


@dataclass(frozen=True)
class CapitalInPeriods(Capital):
    def game(self):
        return dfp.DiscreteGame(
            x0=self.x0,
            periods=np.inf,
            control_dims=[1, 1],
            discount_factor=self.factor,
            transition=lambda t, s, a, shock: self.keep * s + a,
            running_cost=lambda t, s, a: self.cost(s, ops.flip(s, 1), a),
            bounds=(0, None),
            domain=(0.7, 1.3),
        )


@dataclass(frozen=True)
class SharedIncome(Endless):
    """Miranda and Fackler's risk sharing: two savers pool a part of their lognormal output."""

    power: float = 0.7
    keep: float = 0.9
    pool: float = 0.1
    sigma: float = 0.2
    factor: float = 0.9
    x0: tuple = (7.49, 7.49)
    varied, dt, span = ("pool", "sigma", "x0"), 1.0, 30.0

    @property
    def mix(self):
        return self.pool + (1 - 2 * self.pool) * np.eye(2)

    def game(self):
        return dfp.DiscreteGame(
            x0=self.x0,
            periods=np.inf,
            control_dims=[1, 1],
            discount_factor=self.factor,
            shocks=[lognormal(self.sigma)] * 2,
            transition=lambda t, s, a, shock: self.keep * a + (shock * ops.sqrt(a)) @ self.mix,
            running_cost=lambda t, s, a: -((s - a) ** self.power) / self.power,
            bounds=lambda t, s: (0 * s, 0.99 * s),
        )

    def rule(self, x):
        """By collocation of the first saver's expected utility from both savings."""
        mesh, (shocks, odds) = LogMesh(1, 16, 9), lognormal_nodes(self.sigma, 5)
        saved = np.array(list(itertools.product(mesh.points, repeat=2)))[:, None]
        pairs = np.array(list(itertools.product(shocks, repeat=2)))
        s = (self.keep * saved + (pairs * np.sqrt(saved)) @ self.mix).reshape(-1, 2)

        def equilibrium(s, a, rounds):
            slope = chebyshev.chebder(table, axis=0) / mesh.half
            for _ in range(rounds):
                u = mesh.unit(a).T
                worth = np.c_[chebyshev.chebval2d(*u, slope), chebyshev.chebval2d(*u[::-1], slope)]
                wanted = (self.factor * worth / a) ** (1 / (self.power - 1))
                a = np.clip(a * (s / (a + wanted)) ** 0.6, 0.2, 0.99 * s)
            return a

        value, a = s[:, 0] ** self.power / self.power, 0.7 * s
        for _ in range(100):
            table = mesh.fit @ (value.reshape(9, 9, -1) @ np.outer(odds, odds).ravel()) @ mesh.fit.T
            a = equilibrium(s, a, 20)
            value = (s - a)[:, 0] ** self.power / self.power
            value += self.factor * chebyshev.chebval2d(*mesh.unit(a).T, table)
        return equilibrium(x, 0.7 * x, 60)


@dataclass(frozen=True)
class FundManagers(Drawable):
    """After Lu, Hu, Yang and Zhu: own and common jumps, and a care for relative wealth."""

    count: int = 3
    periods: int = 50
    common_rate: float = 0.25
    first: tuple = (0.05, 0.4, 0.35, 0.3, 0.25, 2, 0.8, 0.3, 10)
    rest: tuple = (0.04, 0.3, 0.25, 0.2, 0.15, 1, 0.7, 0.2, 9)
    varied, information, limit, steps, dt = ("common_rate",), "closed-loop", 0.002, None, None

    @property
    def table(self):
        """mu, nu, sigma, alpha, beta, delta, theta, lambda and the first wealth, each ``[N]``."""
        return np.array([self.first, *[self.rest] * (self.count - 1)]).T

    def game(self):
        (mu, nu, sigma, alpha, beta, delta, theta, rate, x0), n = self.table, self.count
        h, rates = 1 / self.periods, np.r_[rate, self.common_rate]

        def transition(t, x, a, shock):
            moves, jumps = shock[:, : n + 1], shock[:, n + 1 :] - rates * h
            own, common = (
                nu * moves[:, :n] + alpha * jumps[:, :n],
                sigma * moves[:, n:] + beta * jumps[:, n:],
            )
            return x + a * (mu * h + own + common)

        return dfp.DiscreteGame(
            x0=x0,
            periods=self.periods,
            control_dims=[1] * n,
            shocks=[stats.norm(0, h**0.5)] * (n + 1) + [stats.poisson(r * h) for r in rates],
            transition=transition,
            terminal_cost=lambda x: ops.exp((theta * ops.mean(x, 1, keepdims=True) - x) / delta),
        )

    def exact(self):
        """The constant holdings, and the costs. Each step's exponent has a known cumulant."""
        mu, nu, sigma, alpha, beta, delta, theta, rate, x0 = self.table
        weights = (theta[:, None] / self.count - np.eye(self.count)) / delta[:, None]

        def cumulants(a):
            u = weights * a
            own = u * mu + (u * nu) ** 2 / 2 + rate * (np.exp(u * alpha) - 1 - u * alpha)
            jump = u @ beta
            return own.sum(1) + (u @ sigma) ** 2 / 2 + self.common_rate * (np.exp(jump) - 1 - jump)

        def slopes(a):
            return [cumulants(a + 1e-20j * e).imag @ e * 1e20 for e in np.eye(self.count)]

        holdings = optimize.fsolve(slopes, np.full(self.count, 0.3), xtol=1e-12)
        return holdings, np.exp(weights @ x0 + cumulants(holdings))

    def error(self, solution):
        found = solution.simulate(paths=100).controls
        return relative_error(found, np.broadcast_to(self.exact()[0], found.shape)[..., None])


@dataclass(frozen=True)
class Regimes(Drawable):
    """Two players steady one state, whose law switches at random. Its noise is uniform.

    The switch is written with a Bernoulli shock for each regime, or ``by_uniform`` thresholds.
    """

    periods: float = 20
    by_uniform: bool = False
    growth: tuple = (0.7, 1.1)
    reach: tuple = ((0.5, 0.3), (0.2, 0.6))
    care: tuple = (1.0, 2.0)
    switch: tuple = (0.1, 0.3)
    width: float = 0.5
    factor: float = 0.95
    varied = ("reach", "care", "switch", "width")
    information, limit, steps, dt = "closed-loop", 0.005, None, None

    def game(self):
        def now(values, regime):
            return (1 - regime) * np.array(values[0]) + regime * np.array(values[1])

        def transition(t, state, a, shock):
            x, regime = state[:, :1], state[:, 1:]
            push = ops.sum(now(self.reach, regime) * a, 1, keepdims=True) + shock[:, :1]
            if self.by_uniform:
                flips = shock[:, 1:] < now(self.switch, regime)
            else:
                flips = ops.where(regime > 0.5, shock[:, 2:], shock[:, 1:2]) > 0.5
            following = now(self.growth, regime) * x + push, ops.where(flips, 1 - regime, regime)
            return ops.concatenate(following, 1)

        switches = [stats.uniform()] if self.by_uniform else map(stats.bernoulli, self.switch)
        return dfp.DiscreteGame(
            x0=[1.0, 0.0],
            periods=self.periods,
            control_dims=[1, 1],
            discount_factor=self.factor,
            shocks=[stats.uniform(-self.width, 2 * self.width), *switches],
            transition=transition,
            running_cost=lambda t, state, a: a**2 + np.array(self.care) * state[:, :1] ** 2,
        )

    def exact(self):
        """By period: the gains, and the values' slopes and levels, each ``[regime, N]``."""
        odds = np.array(
            [[1 - self.switch[0], self.switch[0]], [self.switch[1], 1 - self.switch[1]]]
        )
        (A, B), forms, levels, found = (
            map(np.array, (self.growth, self.reach)),
            np.zeros((2, 2)),
            0,
            [],
        )
        for _ in range(min(self.periods, 1000)):
            ahead = self.factor * odds @ forms
            levels = ahead * self.width**2 / 3 + self.factor * odds @ (levels + 0 * forms)
            closed = (A / (1 + (ahead * B**2).sum(1)))[:, None]
            gains = -ahead * B * closed
            forms = self.care + gains**2 + ahead * closed**2
            found.append((gains, forms, levels))
        return found[::-1]

    def error(self, solution):
        paths, exact = solution.simulate(paths=300, steps=min(self.periods, 30)), self.exact()
        x, regime = np.moveaxis(paths.states[:, :-1], 2, 0)
        gains = np.stack([exact[k][0][regime[:, k].astype(int)] for k in range(x.shape[1])], 1)
        return relative_error(paths.controls, (gains * x[..., None])[..., None])


def quadratic_equilibrium(linear, constant, rows, limits):
    """The u and m >= 0 with linear u + rows' m = constant, and rows u <= limits where m > 0.

    Murty's rule changes the first wrong entry of the active set, which ends for a monotone game.
    """
    active = np.zeros(len(rows), bool)
    for _ in range(20000):
        held, prices = rows[active], np.zeros(len(rows))
        matrix = np.block([[linear, held.T], [held, -1e-13 * np.eye(len(held))]])
        u, prices[active] = np.split(
            np.linalg.solve(matrix, np.r_[constant, limits[active]]), [len(linear)]
        )
        wrong = np.flatnonzero(np.where(active, prices < -1e-10, rows @ u > limits + 1e-10))
        if not len(wrong):
            return u, prices
        active[wrong[0]] ^= True
    raise AssertionError("the active set does not settle")


@dataclass(frozen=True)
class Ceiling(plans.SharedCeiling):
    """With the ceiling as a constraint."""

    penalty: float = 0.0
    limit, dt = 0.001, None

    def game(self):
        game, (A, B, C) = super().game(), self.plant()
        return dfp.JointGame(
            x0=game.x0,
            horizon=self.steps,
            control_dims=[1, 1, 1],
            drift=game.drift,
            running_cost=game.running_cost,
            bounds=(0, self.top),
            constraints=lambda t, x, a: (x[:, :6] @ A.T + a @ B.T) @ C[:1].T - self.ceiling,
        )

    def exact(self):
        G, linear, constant = self.conditions()
        eye = np.eye(len(G))
        limits = np.r_[
            np.full(self.steps, self.ceiling), np.zeros(len(G)), np.full(len(G), self.top)
        ]
        u, prices = quadratic_equilibrium(
            2 * linear, 2 * constant, np.vstack([G[::3], -eye, eye]), limits
        )
        return u.reshape(-1, 3, 1), prices[: self.steps]

    def error(self, solution):
        return relative_error(plans.plan_of(solution), self.exact()[0])


@dataclass(frozen=True)
class Reserves(plans.Producers):
    """With no fine, and reserves that must not end below zero."""

    fine: float = 0.0
    limit, dt = 0.001, None

    def game(self):
        parts = self.parts(ops) | {"terminal_cost": None, "diffusion": 0.0}
        return dfp.Game(**parts, terminal_constraints=lambda x: -x[..., 0])

    def exact(self):
        h, eye = 20 / self.steps, np.eye(3 * self.steps)
        weights = h * np.exp(-self.rate * h * np.arange(self.steps))
        margins = np.outer(weights, self.demand - np.array(self.unit_costs)).ravel()
        rows = np.vstack([h * np.tile(np.eye(3), self.steps), -eye, eye])
        limits = np.r_[self.reserves, 0 * margins, np.tile(self.capacities, self.steps)]
        u, prices = quadratic_equilibrium(
            np.kron(np.diag(weights), 1 + np.eye(3)), margins, rows, limits
        )
        return u.reshape(-1, 3, 1), prices[:3] * np.exp(self.rate * 20)

    def error(self, solution):
        return relative_error(plans.plan_of(solution), self.exact()[0])
