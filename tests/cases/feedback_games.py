"""Closed-loop games from economics and control, each with an exact answer found without dfp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from keras import ops
from numpy.polynomial import chebyshev, polynomial
from scipy.interpolate import CubicSpline

import dfp
from tests.cases import models
from tests.cases.draws import Drawable, relative_error
from tests.cases.finite import Case, mesh_rule, pair_parts, riccati


def hermite(count):
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, weights / weights.sum()


class Feedback(Drawable):
    """A subclass gives ``exact(noise)``, the controls ``[P, steps, N]`` along the paths."""

    information, limit, paths = "closed-loop", 0.001, 1000

    @property
    def h(self):
        return self.horizon / self.steps

    def error(self, solution):
        shape = (self.paths, self.steps, *solution.game.noise_shape)
        noise = np.random.default_rng(1).normal(0, self.h**0.5, shape)
        return relative_error(solution.simulate(noise).controls, self.exact(noise)[..., None])


@dataclass(frozen=True)
class CartPendulum(Feedback):
    """After PyDiffGame: one player moves a cart, and one balances an unstable rod on it."""

    steps: int = 100
    horizon: float = 10.0
    cart: float = 10.0
    rod: float = 1.0
    half: float = 0.5
    watch: tuple = (2.0, 2.0)
    x0: tuple = (-5.0, np.pi / 18, 0, 0)
    varied, limit, paths = ("cart", "rod", "half", "watch", "x0"), 1e-4, 1

    def matrices(self):
        """Player i pays (W[i] x)^2 + a_i^2."""
        A, mass = np.eye(4, k=2), self.cart + self.rod
        inertia = self.rod * self.half**2 * (self.cart + mass / 3)
        A[2:, 1] = self.rod * 9.81 * self.half * np.array([-self.half, mass]) / inertia
        return A, np.eye(4)[:, 2:], np.hstack([np.eye(2), np.diag(self.watch)])

    def game(self):
        A, B, W = self.matrices()
        return dfp.JointGame(
            x0=self.x0,
            horizon=self.horizon,
            control_dims=[1, 1],
            drift=lambda t, x, a: ops.matmul(x, A.T) + ops.matmul(a, B.T),
            running_cost=lambda t, x, a: ops.matmul(x, W.T) ** 2 + a**2,
        )

    def exact(self, noise):
        (A, B, W), h, values, gains = self.matrices(), self.h, np.zeros((2, 4, 4)), []
        F, G = np.eye(4) + h * A, h * B
        for _ in range(self.steps):
            rows = np.einsum("di,ide->ie", G, values)
            K = np.linalg.solve(h * np.eye(2) + rows @ G, rows @ F)
            squares = sum(v[:, :, None] * v[:, None] for v in (W, K))
            values, gains = h * squares + (F - G @ K).T @ values @ (F - G @ K), [K, *gains]
        x, controls = np.array(self.x0), []
        for K in gains:
            controls.append(-K @ x)
            x = F @ x + G @ controls[-1]
        return np.array([controls])


@dataclass(frozen=True)
class Patent(Feedback):
    """After Reinganum. Values are multiples of the probability that the race is still open."""

    steps: int = 40
    horizon: float = 5.0
    hazard: float = 0.3
    rate: float = 0.05
    prizes: tuple = (4.0, 3.0, 2.5)
    second: float = 0.5
    varied, paths = ("horizon", "hazard", "rate", "prizes", "second"), 1

    def game(self):
        def cost(t, z, u):
            won = np.c_[list(self.prizes)] * u + self.second * (ops.sum(u, 1, keepdims=True) - u)
            still_open = ops.exp(-self.hazard * ops.sum(z, axis=1, keepdims=True))
            return still_open * (ops.exp(-self.rate * t) * u**2 / 2 - self.hazard * won)

        parts = dict(drift=lambda t, z, u: u, diffusion=0.0, running_cost=cost, bounds=(0, None))
        return dfp.Game(x0=np.zeros(3), horizon=self.horizon, **parts)

    def exact(self, noise):
        value, u, controls = np.zeros(3), np.zeros(3), []
        for step in reversed(range(self.steps)):
            price = np.exp(-self.rate * step * self.h)
            for _ in range(200):
                survival = np.exp(-self.hazard * u.sum() * self.h)
                u = np.maximum(self.hazard * (self.prizes + survival * value) / price, 0)
            won = self.prizes * u + self.second * (u.sum() - u)
            value = (price * u**2 / 2 - self.hazard * won) * self.h + survival * value
            controls.insert(0, u)
        return np.array([controls])


@dataclass(frozen=True)
class Capacity(Feedback):
    """After Miranda and Fackler: two firms invest in capital that lowers their unit costs."""

    steps: int = 40
    decay: float = 0.1
    rate: float = -np.log(0.9)
    price: float = 0.4
    adjustment: float = 1.5
    x0: tuple = (0.5, 1.5)
    varied, limit, paths = ("decay", "rate", "price", "adjustment", "x0"), 0.003, 1
    horizon = property(lambda self: self.steps)

    @staticmethod
    def profit(own, rival, m):
        """A firm whose cost is too high sells nothing, and leaves the other a monopoly."""
        mine, hers = 1.8 + 0.2 / own, 1.8 + 0.2 / rival
        return m.maximum(m.minimum((8 - 2 * mine + hers) / 3, (8 - mine) / 2), 0.0) ** 2 / 4

    def game(self):
        def cost(t, k, a):
            return self.price * a + self.adjustment * a**2 - self.profit(k, k[:, ::-1], ops)

        return dfp.Game(
            x0=self.x0,
            horizon=self.steps,
            discount=self.rate,
            bounds=(0, None),
            diffusion=0.0,
            drift=lambda t, k, a: a - self.decay * k,
            running_cost=cost,
        )

    def exact(self, noise, degree=5):
        """Backward induction on Taylor series about the path, which is then played again.

        Degrees 5 and 7 agree to 0.001%. A mesh does not serve: on some draws it is unstable.
        """
        path = np.tile(self.x0, (self.steps + 1, 1))
        for order in [2] * 25 + [degree] * 10:
            values, k, controls = self.values(path, order), np.array([self.x0]), []
            for step, later in enumerate(values):
                path[step] = (path[step] + k[0]) / 2
                controls.append(self.investments(later, k)[0])
                k = (1 - self.decay) * k + controls[-1]
            path[-1] = (path[-1] + k[0]) / 2
        return np.array([controls])

    def values(self, path, degree, reach=0.05):
        """For each step, the centre and both firms' polynomials of the values after it."""
        axis = reach * chebyshev.chebpts1(degree + 3)
        moves = np.r_[[[0, 0]], np.stack(np.meshgrid(axis, axis), 2).reshape(-1, 2)]
        kept = np.add.outer(*[np.arange(degree + 1)] * 2).ravel() <= degree
        fit = np.linalg.pinv(polynomial.polyvander2d(*moves.T, [degree] * 2) * kept, 1e-14)
        values = [(path[-1], np.zeros((degree + 1, degree + 1, 2)))]
        for centre in path[-2:0:-1]:
            k, (ahead, table) = centre + moves, values[0]
            a = self.investments(values[0], k)
            later = polynomial.polyval2d(*((1 - self.decay) * k + a - ahead).T, table).T
            now = self.profit(k, k[:, ::-1], np) - self.price * a - self.adjustment * a**2
            found = fit @ (now + np.exp(-self.rate) * later)
            values.insert(0, (centre, found.reshape(table.shape)))
        return values

    def investments(self, later, k):
        """At states ``[P, 2]``. A firm invests at all of them, or at none, as at the first."""
        (centre, table), a = later, 0 * k
        slopes = [polynomial.polyder(table[..., i], axis=i) for i in range(2)]
        for _ in range(30):
            moves = (1 - self.decay) * k + a - centre
            worth = np.stack([polynomial.polyval2d(*moves.T, each) for each in slopes], 1)
            raw = (np.exp(-self.rate) * worth - self.price) / (2 * self.adjustment)
            a = (a + raw * (raw[0] > 0)) / 2
        return a


@dataclass(frozen=True)
class Sharing(Feedback):
    """After Miranda and Fackler: two savers pool some of their risky output."""

    steps: int = 20
    curvature: float = 0.3
    decay: float = 0.1
    pool: float = 0.1
    risk: float = 0.2
    rate: float = -np.log(0.9)
    x0: tuple = (7.49, 7.49)
    varied, paths = ("curvature", "decay", "pool", "risk", "rate", "x0"), 300
    horizon = property(lambda self: self.steps)
    mix = property(lambda self: self.pool + (1 - 2 * self.pool) * np.eye(2))
    LOGS = np.log([0.3, 60.0])

    def game(self):
        power = 1 - self.curvature
        return dfp.JointGame(
            x0=self.x0,
            horizon=self.steps,
            control_dims=[1, 1],
            discount=self.rate,
            bounds=(0, None),
            drift=lambda t, s, a: (1 - self.decay) * a + ops.sqrt(a) @ self.mix - s,
            diffusion=lambda t, s, a: self.risk * self.mix * ops.sqrt(a)[:, None, :],
            running_cost=lambda t, s, a: -((s - a) ** power) / power,
            terminal_cost=lambda s: -(s**power) / power,
        )

    def at(self, table, a):
        """Chebyshev polynomials in the logarithms of both players' savings."""
        scaled = (2 * np.log(a) - self.LOGS.sum()) / np.ptp(self.LOGS)
        u, v = (chebyshev.chebvander(z, n - 1) for z, n in zip(scaled.T, table.shape, strict=True))
        return ((u @ table) * v).sum(1)

    def savings(self, later, s):
        slope, a = chebyshev.chebder(later, axis=0) * 2 / np.ptp(self.LOGS), 0.7 * s
        for _ in range(50):
            worth = np.c_[self.at(slope, a), self.at(slope, a[:, ::-1])] * np.exp(-self.rate) / a
            a = np.clip(a * (s / (a + worth ** (-1 / self.curvature))) ** 0.4, 0.15, 0.99999 * s)
        return a

    def following(self, a, z):
        return (1 - self.decay) * a + (a**0.5 * (1 + self.risk * z)) @ self.mix

    def exact(self, noise, size=13):
        nodes, (z, w), power = chebyshev.chebpts1(size), hermite(4), 1 - self.curvature
        saved = np.exp(self.LOGS.mean() + np.ptp(self.LOGS) * nodes / 2)
        a, z = (np.stack(np.meshgrid(v, v, indexing="ij"), 2).reshape(-1, 2) for v in (saved, z))
        s, fit = (
            self.following(a[:, None], z).reshape(-1, 2),
            np.linalg.inv(chebyshev.chebvander(nodes, size - 1)),
        )
        value, tables = s[:, 0] ** power / power, []
        for _ in range(self.steps):
            tables.insert(0, fit @ (value.reshape(size, size, -1) @ np.outer(w, w).ravel()) @ fit.T)
            a = self.savings(tables[0], s)
            value = (s - a)[:, 0] ** power / power + np.exp(-self.rate) * self.at(tables[0], a)
        s, controls = np.tile(self.x0, (len(noise), 1)), []
        for step, table in enumerate(tables):
            controls.append(self.savings(table, s))
            s = self.following(controls[-1], noise[:, step])
        return np.stack(controls, 1)


@dataclass(frozen=True)
class Commons(Feedback):
    """After Tornell, Velasco and Lane: three groups with power utility eat one risky stock."""

    steps: int = 40
    horizon: float = 20.0
    growth: float = 0.05
    sigma: float = 0.15
    excess: float = 1.0
    rate: float = 0.04
    bequests: tuple = (30.0, 60.0, 100.0)
    varied = ("growth", "sigma", "excess", "rate", "bequests")

    def game(self):
        """Risk aversion is 1 + ``excess``."""
        return dfp.JointGame(
            x0=[1.0],
            horizon=self.horizon,
            control_dims=[1, 1, 1],
            discount=self.rate,
            bounds=(0, None),
            drift=lambda t, k, c: self.growth * k - ops.sum(c, axis=1, keepdims=True),
            diffusion=lambda t, k, c: self.sigma * k[:, :, None],
            running_cost=lambda t, k, c: c**-self.excess / self.excess,
            terminal_cost=lambda k: np.array(self.bequests) * k**-self.excess / self.excess,
        )

    def exact(self, noise):
        """Values are multiples of a power of the stock, so each eats a share of it."""
        (z, w), h, gamma = hermite(9), self.h, 1 + self.excess
        beta, worth, shares = np.exp(-self.rate * h), np.array(self.bequests), []
        for _ in range(self.steps):
            share = np.zeros(3)
            for _ in range(300):
                factor = 1 + (self.growth - share.sum()) * h + self.sigma * h**0.5 * z
                share = (share + (beta * worth * (w @ factor**-gamma)) ** (-1 / gamma)) / 2
            worth = share**-self.excess * h + beta * worth * (w @ factor**-self.excess)
            shares.insert(0, share)
        factors = 1 + (self.growth - np.sum(shares, 1)) * h + self.sigma * noise[..., 0]
        return (np.cumprod(factors, 1) / factors)[..., None] * shares


@dataclass(frozen=True)
class Lake(Feedback):
    """After Maler, Xepapadeas and de Zeeuw: two towns load a shallow lake, which is not convex."""

    steps: int = 40
    horizon: float = 10.0
    outflow: float = 0.6
    damage: float = 1.0
    rate: float = 0.03
    sigma: float = 0.1
    final: float = 2.0
    x0: float = 0.6
    varied, limit = ("damage", "rate", "sigma", "final", "x0"), 0.01

    def flow(self, x):
        return x**2 / (1 + x**2) - self.outflow * x

    def game(self):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=self.horizon,
            control_dims=[1, 1],
            discount=self.rate,
            bounds=(0, None),
            drift=lambda t, x, a: ops.sum(a, axis=1, keepdims=True) + self.flow(x),
            diffusion=lambda t, x, a: self.sigma * x[:, :, None],
            running_cost=lambda t, x, a: self.damage * x**2 - ops.log(a),
            terminal_cost=lambda x: self.final * ops.tile(x**2, (1, 2)),
        )

    def exact(self, noise, points=90):
        """The symmetric equilibrium with splines for values. 140 points move it by about 1e-5."""
        mesh, (z, w), h = np.geomspace(0.05, 4, points), hermite(21), self.h
        base = (mesh + h * self.flow(mesh))[:, None] + self.sigma * h**0.5 * mesh[:, None] * z
        value, rules = CubicSpline(mesh, self.final * mesh**2), []

        def expected(a, derivative):
            return np.exp(-self.rate * h) * value(base + 2 * h * a[:, None], derivative) @ w

        for _ in range(self.steps):
            low, high = np.outer([0, 5], np.ones(points))
            for _ in range(40):
                over = (a := (low + high) / 2) * expected(a, 1) > 1
                low, high = np.where(over, low, a), np.where(over, a, high)
            value = CubicSpline(mesh, (self.damage * mesh**2 - np.log(a)) * h + expected(a, 0))
            rules.insert(0, CubicSpline(mesh, a))
        x, controls = np.full(len(noise), self.x0), []
        for step, rule in enumerate(rules):
            controls.append(rule(x))
            x = x + h * (self.flow(x) + 2 * controls[-1]) + self.sigma * x * noise[:, step, 0]
        return np.stack(controls, 1)[..., None].repeat(2, 2)


@dataclass(frozen=True)
class FishWar(Feedback):
    """After Levhari and Mirman, with shocks and a random first stock. What is left breeds."""

    steps: int = 10
    decay: float = 0.2
    risk: float = 0.05
    rate: float = -np.log(0.9)
    legacies: tuple = (1.0, 3.0)
    varied = ("decay", "risk", "rate", "legacies")
    horizon = property(lambda self: self.steps)

    def bred(self, x, a, m):
        return models.bred(x, a, 1 - self.decay, m)

    def game(self):
        return dfp.JointGame(
            x0=lambda rng, paths: rng.uniform(0.1, 0.3, (paths, 1)),
            horizon=self.steps,
            control_dims=[1, 1],
            discount=self.rate,
            drift=lambda t, x, a: self.bred(x, a, ops) - x,
            diffusion=lambda t, x, a: self.risk * self.bred(x, a, ops)[:, :, None],
            running_cost=lambda t, x, a: -ops.log(a),
            terminal_cost=lambda x: -ops.log(x) * np.array(self.legacies),
        )

    def error(self, solution):
        shares = models.fish_shares(
            self.steps, (1 - self.decay) * np.exp(-self.rate), self.legacies
        )
        noise = np.random.default_rng(1).normal(size=(self.paths, self.steps, 1))
        paths = solution.simulate(noise)
        x, controls = paths.states[:, 0].astype(float), []
        for step, share in enumerate(shares):
            controls.append(x * share)
            x = self.bred(x, controls[-1], np) * (1 + self.risk * noise[:, step])
        return relative_error(paths.controls, np.stack(controls, 1)[..., None])


@dataclass(frozen=True)
class Advertising(Feedback):
    """After Prasad and Sethi. Each firm's value is linear in the first one's market share."""

    steps: int = 20
    horizon: float = 2.0
    reach: tuple = (1.0, 0.8)
    margins: tuple = (2.0, 3.0)
    churn: float = 0.1
    sigma: float = 0.2
    x0: float = 0.2
    varied = ("reach", "margins", "churn", "sigma", "x0")

    def drift(self, x, a, m):
        shares = m.concatenate([x, 1 - x], axis=1)
        return models.customers_won(shares, a, np.array(self.reach), self.churn, m)[:, :1]

    def game(self):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=self.horizon,
            control_dims=[1, 1],
            discount=0.05,
            drift=lambda t, x, a: self.drift(x, a, ops),
            diffusion=lambda t, x, a: (self.sigma * x * (1 - x))[:, :, None],
            running_cost=lambda t, x, a: (
                a**2 - ops.concatenate([x, 1 - x], 1) * np.array(self.margins)
            ),
            bounds=(0, None),
        )

    def exact(self, noise):
        h = self.h
        efforts = models.advertising_efforts(
            self.steps, h, np.array(self.reach), self.margins, self.churn
        )
        x, controls = np.full((len(noise), 1), self.x0), []
        for step, effort in enumerate(efforts):
            controls.append(effort * np.sqrt(np.c_[1 - x, x]))
            x = x + h * self.drift(x, controls[-1], np) + self.sigma * x * (1 - x) * noise[:, step]
        return np.stack(controls, 1)


@dataclass(frozen=True)
class Pairs(Feedback):
    """The games of `finite.pairs` in open loop, with their terminal costs times ``stake``."""

    players: int = 2
    stake: float = 1.0
    steps, horizon, information, limit = 25, 1.0, "open-loop", 0.01

    def parts(self, m, index):
        parts = pair_parts(m, index)
        return parts | {"terminal_cost": lambda x: self.stake * parts["terminal_cost"](x)}

    def game(self):
        return dfp.Game(horizon=self.horizon, **self.parts(ops, range(self.players // 2)))

    @cached_property
    def rules(self):
        pairs = range(self.players // 2)
        return [mesh_rule(self.parts(np, [i]), self.steps, self.information) for i in pairs]

    def error(self, solution):
        def rule(k, x):
            return np.hstack([r(k, x[:, 2 * i : 2 * i + 2]) for i, r in enumerate(self.rules)])

        return Case(self.game(), self.steps, lambda _: rule).error(solution, self.information)


class Quadratic(Feedback):
    """Without noise. A subclass gives ``forms()``: what `riccati` takes, but for the steps."""

    paths = 1

    def exact(self, noise):
        motion, push, running = self.forms()
        final, beta = np.zeros((2, *motion.shape)), np.exp(-self.rate * self.h)
        rule = riccati(self.steps, motion, push, self.h * running, final, "closed-loop", beta)
        z, controls = np.r_[self.x0, 1], []
        for step in range(self.steps):
            controls.append(rule(step, z[None, :-1, None])[0, :, 0])
            z = motion @ z + push @ controls[-1]
        return np.array([controls])

    def joint(self, drift, running_cost):
        parts = dict(x0=self.x0, horizon=self.horizon, control_dims=[1, 1], discount=self.rate)
        return dfp.JointGame(drift=drift, running_cost=running_cost, **parts)


@dataclass(frozen=True)
class Duopoly(Quadratic):
    """QuantEcon's Markov perfect equilibrium."""

    steps: int = 40
    adjustment: float = 12.0
    demand: float = 10.0
    slope: float = 2.0
    rate: float = -np.log(0.96)
    x0: tuple = (1.0, 1.0)
    varied = ("adjustment", "demand", "slope", "rate", "x0")
    horizon = property(lambda self: self.steps)

    def game(self):
        def cost(t, q, a):
            return models.duopoly_cost(q, a, self.demand, self.slope, self.adjustment)

        return self.joint(lambda t, q, a: a, cost)

    def forms(self):
        return models.duopoly_forms(self.demand, self.slope, self.adjustment)


@dataclass(frozen=True)
class Pollution(Quadratic):
    """After Dockner and Long."""

    steps: int = 20
    horizon: float = 40.0
    decay: float = 0.1
    damages: tuple = (0.01, 0.01)
    rate: float = 0.1
    x0: tuple = (1.0,)
    varied = ("decay", "damages", "rate", "x0")

    def game(self):
        return self.joint(
            lambda t, stock, e: models.pollution_drift(stock, e, self.decay),
            lambda t, stock, e: models.pollution_cost(stock, e, np.array(self.damages)),
        )

    def forms(self):
        return models.pollution_forms(self.h, self.decay, self.damages)


@dataclass(frozen=True)
class Unicycle(Feedback):
    """After pydgens. One player steers towards the origin, and the other holds a speed."""

    steps: int = 33
    horizon: float = 3.3
    place: tuple = (4.0, 4.0)
    speed: float = 1.0
    effort: float = 1.0
    varied, paths = ("horizon", "place", "speed", "effort"), 1

    def game(self):
        return dfp.JointGame(
            x0=[*self.place, 0, 0],
            horizon=self.horizon,
            control_dims=[1, 1],
            drift=lambda t, x, a: models.unicycle_drift(x, a[:, 0], a[:, 1]),
            running_cost=lambda t, x, a: models.unicycle_costs(x, a, self.speed, self.effort),
        )

    def exact(self, noise):
        return models.unicycle_plan(self.steps, self.h, self.place, self.speed, self.effort)[None]
