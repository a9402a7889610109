"""Games with no last period, each with an exact answer on the same grid, found without dfp."""

from dataclasses import dataclass, replace

import numpy as np
from keras import ops
from numpy.polynomial import chebyshev
from scipy import ndimage, optimize
from scipy.linalg import solve_discrete_lyapunov as lyapunov

import dfp
from tests.cases import models
from tests.cases.draws import Drawable, relative_error


def coupled_riccati(A, B, costs, beta, information):
    """The limit of the finite games' gains ``[N, D]``, for one control each, and the values.

    The state moves to A x + B a, and player i pays z' costs[i] z in a step, with z = (x, a).
    """
    size, players = B.shape
    motion, values, own = np.hstack([A, B]), np.zeros((players, size, size)), np.arange(players)
    for _ in range(200_000):
        forms = costs + beta * motion.T @ values @ motion
        rows = forms[own, size + own]
        closed = np.vstack(
            [np.eye(size), gains := -np.linalg.solve(rows[:, size:], rows[:, :size])]
        )
        new = (closed.T @ forms if information == "closed-loop" else forms[:, :size]) @ closed
        if np.abs(new - values).max() < 1e-13 * np.abs(new).max():
            return gains, new
        values = new
    raise AssertionError("the finite games do not settle")


class Endless(Drawable):
    """A subclass gives ``rule(x)``, the controls ``[P, N]`` at states ``[P, D]``."""

    information, limit, steps, span = "closed-loop", 0.002, None, 10.0

    def error(self, solution):
        """Against the rule at the states that play visits."""
        paths = solution.simulate(paths=200, steps=round(self.span / self.dt), seed=1)
        states = paths.states[:, :-1].reshape(-1, solution.game.x0.size).astype(float)
        return relative_error(paths.controls, self.rule(states)[..., None])


class Affine(Endless):
    """A subclass gives the ``matrices`` of `coupled_riccati`, with a constant as the last state."""

    def exact(self):
        return coupled_riccati(*self.matrices(), self.information)

    def rule(self, x):
        return np.c_[x, np.ones(len(x))] @ self.exact()[0].T


def product(u, v):
    return models.form((u, v))


@dataclass(frozen=True)
class Duopoly(Affine):
    """QuantEcon's lecture on Markov perfect equilibrium."""

    demand: float = 10.0
    slope: float = 2.0
    adjustment: float = 12.0
    rate: float = -np.log(0.96)
    x0: tuple = (1.0, 1.0)
    varied, dt, span = ("demand", "slope", "adjustment", "rate", "x0"), 1.0, 30.0

    def game(self):
        def cost(t, q, a):
            return models.duopoly_cost(q, a, self.demand, self.slope, self.adjustment)

        parts = dict(drift=lambda t, q, a: a, running_cost=cost, discount=self.rate)
        return dfp.JointGame(x0=self.x0, horizon=np.inf, control_dims=[1, 1], **parts)

    def matrices(self):
        return *models.duopoly_forms(self.demand, self.slope, self.adjustment), np.exp(-self.rate)


@dataclass(frozen=True)
class StickyPrices(Affine):
    """After Fershtman and Kamien."""

    information: str = "closed-loop"
    sigma: float = 0.0
    dt: float = 0.05
    speed: float = 1.0
    demand: float = 10.0
    rate: float = 0.1
    x0: float = 3.0
    varied = ("sigma", "speed", "demand", "rate", "x0")

    def game(self):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=np.inf,
            control_dims=[1, 1],
            discount=self.rate,
            drift=lambda t, p, u: self.speed * (self.demand - ops.sum(u, 1, keepdims=True) - p),
            diffusion=self.sigma,
            running_cost=lambda t, p, u: u**2 / 2 - (p - 1) * u,
        )

    def matrices(self):
        z, h = np.eye(4), self.speed * self.dt
        costs = [self.dt * product(u / 2 - z[0] + z[1], u) for u in z[2:]]
        A, B = np.array([[1 - h, h * self.demand], [0, 1]]), np.array([[-h, -h], [0, 0]])
        return A, B, np.array(costs), np.exp(-self.rate * self.dt)

    def costs(self):
        """From x0, by the values of the equilibrium's own play."""
        (A, B, costs, beta), gains = self.matrices(), self.exact()[0]
        closed, start = np.vstack([np.eye(2), gains]), np.array([self.x0, 1])
        forms = [lyapunov(np.sqrt(beta) * (A + B @ gains).T, closed.T @ c @ closed) for c in costs]
        noise = beta / (1 - beta) * self.sigma**2 * self.dt
        return np.array([start @ form @ start + noise * form[0, 0] for form in forms])

    def temptation(self, information):
        """What a firm gains against this equilibrium's rule, if her rival has that information.

        Her state is the price, the one that her rival reads, and the constant.
        """
        (A, B, costs, beta), gains = self.matrices(), self.exact()[0]
        price, read, one, own = np.eye(4)
        read = price if information == "closed-loop" else read
        z = np.array([price, one, own, gains[1] @ [read, one]])
        motion = np.array([np.c_[A, B][0] @ z, (A + B @ gains)[0] @ [read, one], one])
        cost = z.T @ costs[0] @ z
        form = coupled_riccati(motion[:, :3], motion[:, 3:], cost[None], beta, "closed-loop")[1][0]
        start, noise = np.array([self.x0, self.x0, 1]), self.sigma**2 * self.dt * form[:2, :2].sum()
        return self.costs()[0] - start @ form @ start - beta / (1 - beta) * noise


@dataclass(frozen=True)
class Regulators(Endless):
    """Agents with one input each steady a random, mildly unstable plant, with no discount."""

    plant: int = 0
    agents: int = 10
    growth: float = 0.1
    dt: float = 0.1
    varied = ("growth",)

    def drawn(self, seed):
        return replace(super().drawn(seed), plant=seed)

    def parts(self):
        rng, n = np.random.default_rng(self.plant), self.agents
        A = rng.normal(size=(n, n)) / np.sqrt(n)
        A -= (np.linalg.eigvals(A).real.max() - self.growth) * np.eye(n)
        return A, rng.normal(size=(n, n)) / np.sqrt(n), rng.uniform(0.2, 1, (n, n))

    def game(self):
        A, B, weights = self.parts()
        return dfp.JointGame(
            x0=lambda rng, paths: rng.normal(size=(paths, len(A))),
            horizon=np.inf,
            control_dims=[1] * self.agents,
            drift=lambda t, x, a: ops.matmul(x, A.T) + ops.matmul(a, B.T),
            running_cost=lambda t, x, a: ops.matmul(x**2, weights.T) + a**2,
        )

    def exact(self):
        (A, B, weights), h, eye = self.parts(), self.dt, np.eye(self.agents)
        costs = np.array([h * np.diag(row) for row in np.hstack([weights, eye])])
        return coupled_riccati(eye + h * A, h * B, costs, 1.0, self.information)

    def rule(self, x):
        return x @ self.exact()[0].T


@dataclass(frozen=True)
class Saver(Endless):
    """Her value is a multiple of the root of her wealth, so she consumes a fixed share of it."""

    interest: float = 0.05
    sigma: float = 0.15
    rate: float = 0.06
    dt: float = 0.5
    x0: float = 1.0
    varied, span = ("sigma", "rate", "x0"), 40.0

    def game(self):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=np.inf,
            control_dims=[1],
            discount=self.rate,
            drift=lambda t, k, c: self.interest * k - c,
            diffusion=lambda t, k, c: self.sigma * k[:, :, None],
            running_cost=lambda t, k, c: -2 * ops.sqrt(c),
            domain=(0, None),
        )

    def exact(self):
        """The share, and the value of a wealth of one."""
        (z, w), h = np.polynomial.hermite_e.hermegauss(9), self.dt

        def value(share):
            growth = 1 + (self.interest - share) * h + self.sigma * h**0.5 * z
            kept = np.exp(-self.rate * h) * np.sqrt(growth) @ w / w.sum()
            return -2 * np.sqrt(share) * h / (1 - kept)

        best = optimize.minimize_scalar(value, bounds=(0.01, 0.4), options={"xatol": 1e-10})
        return best.x, best.fun

    def rule(self, x):
        return self.exact()[0] * x


@dataclass(frozen=True)
class RestingLake(Endless):
    """The shallow lake in open loop without noise. The answer is one path, found as a whole."""

    loss: float = 0.6
    damage: float = 1.0
    rate: float = 0.03
    dt: float = 0.1
    x0: float = 0.3
    varied, information, span = ("rate", "x0"), "open-loop", 60.0

    def game(self, sigma=0.0):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=np.inf,
            control_dims=[1, 1],
            discount=self.rate,
            drift=lambda t, x, a: ops.sum(a, 1, keepdims=True) + self.nature(x),
            diffusion=sigma and (lambda t, x, a: sigma * x[:, :, None]),
            running_cost=lambda t, x, a: self.damage * x**2 - ops.log(a),
        )

    def nature(self, x):
        return x**2 / (1 + x**2) - self.loss * x

    def earlier(self, x, a, towns):
        """The loading before a step that ends at x, if each counts the damage of ``towns``."""
        slope = 1 + self.dt * (2 * x / (1 + x**2) ** 2 - self.loss)
        return np.exp(self.rate * self.dt) / (2 * towns * self.damage * x * self.dt + slope / a)

    def rest(self, towns=1):
        def miss(x):
            return self.earlier(x, -self.nature(x) / 2, towns) + self.nature(x) / 2

        mesh = np.linspace(0.05, 0.6, 200)
        first = np.flatnonzero(np.diff(np.sign(miss(mesh))))[0]
        return optimize.brentq(miss, *mesh[first : first + 2])

    def path(self, towns=1):
        """Each town's loadings, by shooting back along the stable branch from next to the rest."""
        rest = self.rest(towns)

        def back(offset, steps):
            x, a, found = (
                rest + np.sign(self.x0 - rest) * np.exp(offset),
                -self.nature(rest) / 2,
                [],
            )
            for _ in range(steps or 10**6):
                a, after = self.earlier(x, a, towns), x
                for _ in range(30):
                    x = after - self.dt * (2 * a + self.nature(x))
                found.append(a)
                if not steps and abs(x - rest) > abs(self.x0 - rest):
                    break
            return x, found[::-1]

        steps = len(back(-18, 0)[1])
        loadings = back(optimize.brentq(lambda e: back(e, steps)[0] - self.x0, -19, -18), steps)[1]
        return np.r_[loadings, np.full(round(self.span / self.dt), -self.nature(rest) / 2)]

    def error(self, solution, towns=1):
        found = solution.simulate(paths=1, steps=round(self.span / self.dt)).controls[0]
        return relative_error(found, np.tile(self.path(towns)[: len(found), None, None], (1, 2, 1)))


@dataclass(frozen=True)
class FishWar(Endless):
    """After Levhari and Mirman. With logarithms each country takes a fixed share of the stock."""

    growth: float = 0.6
    rate: float = 0.1
    sigma: float = 0.05
    varied, dt, span = ("growth", "rate", "sigma"), 1.0, 20.0

    def game(self):
        def bred(x, a):
            return models.bred(x, a, self.growth)

        return dfp.JointGame(
            x0=lambda rng, paths: rng.uniform(0.1, 0.3, (paths, 1)),
            horizon=np.inf,
            control_dims=[1, 1],
            discount=self.rate,
            drift=lambda t, x, a: bred(x, a) - x,
            diffusion=lambda t, x, a: self.sigma * bred(x, a)[:, :, None],
            running_cost=lambda t, x, a: -ops.log(a),
        )

    def rule(self, x):
        kept = self.growth * np.exp(-self.rate)
        return np.tile(x * (1 - kept) / (2 - kept), 2)


@dataclass(frozen=True)
class Banks(Affine):
    """The paper's banks with no end, who share one policy."""

    information: str = "closed-loop"
    count: int = 12
    q: float = 0.5
    rate: float = 0.2
    dt: float = 0.05
    varied, span = ("q", "rate"), 3.0

    def game(self):
        def behind(x):
            return ops.mean(x, 1, keepdims=True) - x

        return dfp.Game(
            x0=np.linspace(0, 3, self.count),
            horizon=np.inf,
            discount=self.rate,
            drift=lambda t, x, a: behind(x) + a,
            diffusion=0.8,
            common_diffusion=0.6,
            running_cost=lambda t, x, a: a**2 / 2 - self.q * a * behind(x) + behind(x) ** 2 / 2,
            symmetric=True,
        )

    def matrices(self):
        n, h = self.count, self.dt
        behind, own = np.pad(1 / n - np.eye(n), [(0, 1), (0, 1 + n)]), np.eye(n, 2 * n + 1, n + 1)
        costs = [
            product(a / 2 - self.q * b, a) + product(b, b) / 2
            for a, b in zip(own, behind[:n], strict=True)
        ]
        A = np.eye(n + 1) + h * behind[:, : n + 1]
        return A, h * np.eye(n + 1, n), h * np.array(costs), np.exp(-self.rate * h)


@dataclass(frozen=True)
class Rationed(Endless):
    """Two like players steady one noisy state, within bounds. The answer is found on a mesh."""

    information: str = "open-loop"
    most: float = 0.5
    sigma: float = 0.6
    rate: float = 0.2
    dt: float = 0.1
    varied, limit = ("most", "sigma", "rate"), 0.005

    def game(self):
        return dfp.JointGame(
            x0=[1.0],
            horizon=np.inf,
            control_dims=[1, 1],
            discount=self.rate,
            drift=lambda t, x, a: ops.sum(a, 1, keepdims=True) - 0.3 * x,
            diffusion=self.sigma,
            running_cost=lambda t, x, a: a**2 / 2 + ops.sqrt(1 + x**2),
            bounds=(-self.most, self.most),
        )

    def rule(self, x):
        mesh, h, beta = np.linspace(-6, 6, 1201), self.dt, np.exp(-self.rate * self.dt)
        costate, a, width = 0 * mesh, 0 * mesh, self.sigma * h**0.5 / (mesh[1] - mesh[0])
        for _ in range(round(30 / h)):
            smooth = beta * ndimage.gaussian_filter1d(costate, width, mode="nearest", truncate=6)
            for _ in range(12):
                worth = np.interp(mesh + h * (2 * a - 0.3 * mesh), mesh, smooth)
                a = np.clip(-worth, -self.most, self.most)
            reaction = np.gradient(a, mesh) * (self.information == "closed-loop")
            costate = h * mesh / np.sqrt(1 + mesh**2) + worth * (1 + h * (reaction - 0.3))
        return np.tile(np.interp(x, mesh, a), 2)


@dataclass(frozen=True)
class Capital(Endless):
    """Miranda and Fackler's capital game, against a collocation with Chebyshev polynomials."""

    keep: float = 0.9
    factor: float = 0.9
    price: float = 0.4
    adjustment: float = 1.5
    x0: tuple = (1.0, 1.0)
    varied, dt, span = ("price", "adjustment"), 1.0, 30.0

    def cost(self, s, rival, a):
        profit = (8 - 2 * (1.8 + 0.2 / s) + (1.8 + 0.2 / rival)) ** 2 / 36
        return self.price * a + self.adjustment * a**2 - profit

    def game(self):
        return dfp.JointGame(
            x0=self.x0,
            horizon=np.inf,
            control_dims=[1, 1],
            discount=-np.log(self.factor),
            drift=lambda t, s, a: (self.keep - 1) * s + a,
            running_cost=lambda t, s, a: self.cost(s, ops.flip(s, 1), a),
            bounds=(0, None),
        )

    def exact(self):
        """The first firm's investment and her value, as functions of states ``[P, 2]``."""
        nodes = chebyshev.chebpts1(9)
        fit, table = np.linalg.inv(chebyshev.chebvander(nodes, 8)), np.zeros((9, 9))

        def at(table, s):
            return chebyshev.chebval2d(*((s - 1) / 0.5).T, table)

        def invest(s):
            a, slope = 0 * s, chebyshev.chebder(table, axis=0) / 0.5
            for _ in range(30):
                after = self.keep * s + a
                worth = np.c_[at(slope, after), at(slope, after[:, ::-1])]
                a = -(self.price + self.factor * worth) / (2 * self.adjustment)
            return a

        s = 1 + 0.5 * np.stack(np.meshgrid(nodes, nodes, indexing="ij"), -1).reshape(-1, 2)
        for _ in range(200):
            a = invest(s)
            value = self.cost(*s.T, a[:, 0]) + self.factor * at(table, self.keep * s + a)
            table = fit @ value.reshape(9, 9) @ fit.T
        return invest, lambda s: at(table, s)

    def rule(self, x):
        return self.exact()[0](x)
