"""Standard models with kinks, edges and scales, each with an answer that is found without dfp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from keras import ops
from numpy.polynomial import chebyshev
from scipy import sparse, stats
from scipy.optimize import minimize
from scipy.sparse.linalg import spsolve

import dfp
from tests.cases.draws import Drawable, relative_error
from tests.cases.plans import plan_of

CLOSED = "closed-loop"


def crra(c, gamma):
    """The cost of consuming c."""
    return c ** (1 - gamma) / (gamma - 1)


def column_error(found, exact):
    """The worst control's, with one in each place of the last axis."""
    return relative_error(np.reshape(found, np.shape(exact))[..., None], exact[..., None])


@dataclass(frozen=True)
class PatientSaver(Drawable):
    """She may borrow against all her future income, so the domain ends below zero."""

    income: float = 10.0
    interest: float = 0.05
    discount: float = 0.01
    gamma: float = 2.0
    x0: float = 1.0

    information, limit, steps, dt = CLOSED, 1e-3, None, 1.0
    varied = ("income", "interest", "discount", "gamma", "x0")

    def game(self):
        return dfp.JointGame(
            x0=[self.x0],
            horizon=np.inf,
            control_dims=[1],
            discount=self.discount,
            bounds=(0, None),
            domain=(-self.income / self.interest, None),
            drift=lambda t, a, c: self.income + self.interest * a - c,
            running_cost=lambda t, a, c: crra(c, self.gamma),
        )

    def error(self, solution):
        growth = (np.exp(-self.discount) * (1 + self.interest)) ** (1 / self.gamma)
        wealth = (self.x0 + self.income / self.interest) * growth ** np.arange(60)
        exact = (1 + self.interest - growth) * wealth
        return column_error(solution.simulate(paths=1, steps=60).controls, exact[:, None])


@dataclass(frozen=True)
class TwoIncomes(Drawable):
    """A saver with a borrowing limit, after Achdou, Han, Lasry, Lions and Moll.

    Her income switches by a uniform shock. The answer is by the endogenous grid method.
    """

    gamma: float = 2.0
    impatience: float = 0.04
    debt: float = 1.0
    low: float = 0.5
    high: float = 1.5
    rise: float = 0.2
    fall: float = 0.2
    periods: float = np.inf

    information, limit, steps = CLOSED, 5e-3, None
    varied = ("gamma", "impatience", "debt", "low", "high", "rise", "fall")

    @property
    def gross(self):
        return 1 + 0.75 * self.impatience

    @property
    def chain(self):
        """The matrix, the incomes, and the first one's place."""
        matrix = [[1 - self.rise, self.rise], [self.fall, 1 - self.fall]]
        return np.array(matrix), np.array([self.low, self.high]), 0

    def _game(self, income, **parts):
        def cash(x):
            return self.gross * x[:, :1] + income(x[:, 1:])

        return cash, dict(
            periods=self.periods,
            control_dims=[1],
            discount_factor=1 - self.impatience,
            bounds=lambda t, x: (0, cash(x) + self.debt),
            running_cost=lambda t, x, c: crra(c, self.gamma),
            **parts,
        )

    def game(self):
        cash, parts = self._game(lambda high: self.low + (self.high - self.low) * high)

        def transition(t, x, c, shock):
            high = x[:, 1:]
            switches = shock < self.rise + (self.fall - self.rise) * high
            return ops.concatenate([cash(x) - c, ops.where(switches, 1 - high, high)], axis=1)

        return dfp.DiscreteGame(x0=[0, 0], shocks=[stats.uniform()], transition=transition, **parts)

    def following(self, places, draws):
        return np.where(draws < np.where(places, self.fall, self.rise), 1 - places, places)

    @cached_property
    def rules(self):
        """From the last period back, and for each income: cash on hand, and consumption there."""
        matrix, incomes, _ = self.chain
        saved = 40 * incomes.max() * np.linspace(0, 1, 2000) ** 3 - self.debt
        later = self.gross * saved + incomes[:, None]
        rules = [[(cash, cash + self.debt) for cash in np.c_[0 * incomes - self.debt, later]]]
        while len(rules) < min(self.periods, 600):
            spent = np.array(
                [np.interp(m, *rule) for m, rule in zip(later, rules[-1], strict=True)]
            )
            marginal = (1 - self.impatience) * self.gross * matrix @ spent**-self.gamma
            rows = marginal ** (-1 / self.gamma)
            rules.append([(np.r_[-self.debt, saved + c], np.r_[0, c]) for c in rows])
        return rules

    def error(self, solution):
        _, incomes, first = self.chain
        draws = np.random.default_rng(1).uniform(size=(1000, int(min(self.periods, 60)), 1))
        assets, places, exact = np.zeros(1000), np.full(1000, first), []
        for step, draw in enumerate(draws[..., 0].T):
            cash = self.gross * assets + incomes[places]
            each = np.array([np.interp(cash, *rule) for rule in self.rules[-1 - step]])
            exact.append(each[places, np.arange(1000)])
            assets, places = cash - exact[-1], self.following(places, draw)
        return column_error(solution.simulate(draws).controls, np.stack(exact, 1)[..., None])


class ChainedIncomes(TwoIncomes):
    """The same, with her income declared as a chain."""

    def game(self):
        matrix, incomes, first = self.chain
        cash, parts = self._game(lambda income: income, x0=[0, incomes[first]])
        chains = {1: dfp.MarkovChain(matrix, incomes)}
        return dfp.DiscreteGame(chains=chains, transition=lambda t, x, c, _: cash(x) - c, **parts)

    def following(self, places, draws):
        return (np.cumsum(self.chain[0], 1)[places] > draws[:, None]).argmax(1)


@dataclass(frozen=True)
class SevenIncomes(ChainedIncomes):
    """The logarithm of her income is Tauchen's chain for an AR(1)."""

    reversion: float = 0.1
    deviation: float = 0.1

    varied = ("gamma", "impatience", "debt", "reversion", "deviation")

    @property
    def chain(self):
        rho = 1 - self.reversion
        logs = np.linspace(-3, 3, 7) * self.deviation / np.sqrt(1 - rho**2)
        edges = np.r_[-np.inf, (logs[1:] + logs[:-1]) / 2, np.inf]
        return np.diff(stats.norm.cdf(edges, rho * logs[:, None], self.deviation)), np.exp(logs), 3


@dataclass(frozen=True)
class BufferStock(Drawable):
    """Carroll's saver. All is relative to permanent income, which never settles."""

    gamma: float = 2.0
    transitory: float = 0.1
    jobless: float = 0.05
    benefit: float = 0.3
    x0: float = 1.0

    information, limit, steps = CLOSED, 5e-3, None
    beta, gross, growth, permanent = 0.96, 1.03, 1.01, 0.1
    varied = ("gamma", "transitory", "jobless", "benefit", "x0")

    @property
    def shocks(self):
        laws = [
            stats.lognorm(s, scale=np.exp(-s * s / 2)) for s in (self.permanent, self.transitory)
        ]
        return [*laws, stats.bernoulli(self.jobless)]

    def cash(self, saved, permanent, transitory, jobless):
        wage = transitory * (1 - self.jobless * self.benefit) / (1 - self.jobless)
        income = jobless * self.benefit + (1 - jobless) * wage
        return self.gross * saved / (self.growth * permanent) + income

    def game(self):
        def transition(t, x, c, shock):
            cash = self.cash(x[:, 0] - c[:, 0], shock[:, 0], shock[:, 1], shock[:, 2])
            return ops.stack([cash, x[:, 1] * self.growth * shock[:, 0]], axis=1)

        return dfp.DiscreteGame(
            x0=[self.x0, 1.0],
            periods=np.inf,
            control_dims=[1],
            discount_factor=self.beta,
            shocks=self.shocks,
            bounds=lambda t, x: (0, x[:, :1]),
            domain=(0, None),
            transition=transition,
            running_cost=lambda t, x, c: crra(x[:, 1:] * c, self.gamma),
        )

    def rule(self):
        """By the endogenous grid method: cash on hand, and consumption there."""
        z, w = np.polynomial.hermite_e.hermegauss(11)
        axes = [np.exp(s * z - s * s / 2) for s in (self.permanent, self.transitory)]
        nodes = [v.reshape(-1, 1) for v in np.meshgrid(*axes, [0, 1], indexing="ij")]
        odds = (
            np.einsum("i,j,k->ijk", w, w, [1 - self.jobless, self.jobless]).ravel() / w.sum() ** 2
        )
        saved = np.r_[0, np.geomspace(1e-4, 1e9, 1500)]  # a patient saver's cash never settles
        later, cash, c = self.cash(saved, *nodes), np.r_[0, saved + 1], np.r_[0, saved + 1]
        for _ in range(500):
            marginal = odds @ (self.growth * nodes[0] * np.interp(later, cash, c)) ** -self.gamma
            c = np.r_[0, (self.beta * self.gross * marginal) ** (-1 / self.gamma)]
            cash = c + np.r_[0, saved]
        return cash, c

    def error(self, solution):
        rng = np.random.default_rng(1)
        noise = np.stack([law.rvs((1000, 40), random_state=rng) for law in self.shocks], -1)
        rule, cash, exact = self.rule(), np.full(1000, self.x0), []
        for draws in noise.transpose(1, 2, 0):
            exact.append(np.interp(cash, *rule))
            cash = self.cash(cash - exact[-1], *draws)
        return column_error(solution.simulate(noise).controls, np.stack(exact, 1)[..., None])


@dataclass(frozen=True)
class Storage(Drawable):
    """Two boards store some of a random harvest, after Miranda and Fackler. Mostly they store none.

    The answer fits the expected value of what is stored by Chebyshev polynomials.
    """

    fee: float = 0.05
    room: float = 0.2
    impatience: float = 0.05
    x0: tuple = (0.4, 0.8)

    information, limit, steps = CLOSED, 1e-2, 20
    mean, deviation = 0.5, 0.1
    varied = ("fee", "room", "impatience", "x0")

    def game(self):
        return dfp.Game(
            x0=self.x0,
            horizon=self.steps,
            discount=-np.log(1 - self.impatience),
            bounds=(0, self.room),
            diffusion=self.deviation,
            drift=lambda t, s, a: self.mean + a - s,
            running_cost=lambda t, s, a: (
                self.fee * a - (s - a) * ops.sum(s - a, axis=1, keepdims=True) ** -0.5
            ),
        )

    def _discounted(self, series, x, y):
        scaled = (2 * v / self.room - 1 for v in (x, y))
        return (1 - self.impatience) * chebyshev.chebval2d(*scaled, series)

    def _stored(self, later, s):
        """At supplies ``[P, 2]``, given the first board's expected value ``later``."""
        slope, a = chebyshev.chebder(later, axis=0) * 2 / self.room, np.zeros_like(s)
        for _ in range(60):
            total = (s - a).sum(1, keepdims=True)
            future = self._discounted(slope, a, a[:, ::-1])
            gain = future - self.fee - total**-0.5 + 0.5 * (s - a) * total**-1.5
            a = np.clip(a + 0.35 * np.minimum(total, 1.5) ** 1.5 * gain, 0, self.room)
        return a

    def _values(self):
        mesh, nodes = np.linspace(0.06, 0.96 + self.room, 71), chebyshev.chebpts1(7)
        s = np.stack(np.meshgrid(mesh, mesh, indexing="ij"), -1).reshape(-1, 2)
        odds = stats.norm.pdf(
            mesh, self.mean + self.room * (nodes[:, None] + 1) / 2, self.deviation
        )
        fit = np.linalg.solve(chebyshev.chebvander(nodes, 6), odds / odds.sum(1, keepdims=True))
        values = [np.zeros((7, 7))]
        for _ in range(self.steps - 1):
            a = self._stored(values[-1], s)
            value = (s - a)[:, 0] * (s - a).sum(1) ** -0.5 - self.fee * a[:, 0]
            value += self._discounted(values[-1], *a.T)
            values.append(fit @ value.reshape(71, 71) @ fit.T)
        return values[::-1]

    def error(self, solution):
        noise = np.random.default_rng(1).normal(0, 1, (1000, self.steps, 3, 1))
        s, exact = np.tile(self.x0, (1000, 1)), []
        for step, later in enumerate(self._values()):
            exact.append(self._stored(later, s))
            s = self.mean + exact[-1] + self.deviation * noise[:, step, 1:, 0]
        return column_error(solution.simulate(noise).controls, np.stack(exact, 1))


@dataclass(frozen=True)
class Hedging(Drawable):
    """The writer of a call hedges it, with exponential utility. The answer is on a mesh."""

    volatility: float = 0.2
    horizon: float = 30 / 365
    aversion: float = 1.0
    steps: int = 30

    information, limit = CLOSED, 1e-2
    varied = ("volatility", "horizon", "aversion")

    def game(self):
        return dfp.JointGame(
            x0=[1.0, 0.0],
            horizon=self.horizon,
            control_dims=[1],
            drift=0.0,
            diffusion=lambda t, x, h: self.volatility * ops.stack([x[:, :1], h * x[:, :1]], axis=1),
            terminal_cost=lambda x: ops.exp(
                self.aversion * (ops.maximum(x[:, 0] - 1, 0) - x[:, 1])
            ),
        )

    def error(self, solution):
        mesh, z = np.linspace(0.5, 1.7, 2401), np.linspace(-5, 5, 201)
        odds = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
        move = mesh[:, None] * self.volatility * np.sqrt(self.horizon / self.steps) * z
        paths = solution.simulate(paths=1000)
        price, hedge, exact = np.maximum(mesh - 1, 0), 0 * mesh, []
        for step in reversed(range(self.steps)):
            later = np.interp(mesh[:, None] + move, mesh, price)
            for _ in range(3):
                loss = odds * np.exp(self.aversion * (later - hedge[:, None] * move))
                hedge = hedge + (loss * move).sum(1) / (loss * move**2).sum(1) / self.aversion
            price = np.log(loss.sum(1)) / self.aversion
            exact.append(np.interp(paths.states[:, step, 0], mesh, hedge))
        return column_error(paths.controls, np.stack(exact[::-1], 1)[..., None])


@dataclass(frozen=True)
class Turnpike(Drawable):
    """The Cass-Koopmans planner, whose final capital may not be negative."""

    gamma: float = 2.0
    impatience: float = 0.05
    delta: float = 0.02
    alpha: float = 0.33
    start: float = 1 / 3
    periods: int = 251

    steps = None
    varied = ("gamma", "impatience", "delta", "alpha", "start")

    @property
    def x0(self):
        rent = 1 / (1 - self.impatience) - 1 + self.delta
        return self.start * (self.alpha / rent) ** (1 / (1 - self.alpha))

    def resources(self, k):
        return k**self.alpha + (1 - self.delta) * k

    def game(self):
        return dfp.DiscreteGame(
            x0=[self.x0],
            periods=self.periods,
            control_dims=[1],
            discount_factor=1 - self.impatience,
            bounds=(0, None),
            domain=(0, None),
            transition=lambda t, k, c, shock: self.resources(k) - c,
            running_cost=lambda t, k, c: crra(c, self.gamma),
            terminal_constraints=lambda k: -k,
        )

    def exact(self):
        """Newton's method on all the Euler equations, with a final capital of zero."""
        alpha, gamma, k = self.alpha, self.gamma, np.r_[np.full(self.periods, self.x0), 0.0]

        def consumed(k):
            return self.resources(k[:-1]) - k[1:]

        for _ in range(200):
            c, inner = consumed(k), k[1:-1]
            gross = alpha * inner ** (alpha - 1) + 1 - self.delta
            euler = gamma * np.diff(np.log(c)) - np.log((1 - self.impatience) * gross)
            if np.abs(euler).max() < 1e-12:
                return c
            bend = alpha * (1 - alpha) * inner ** (alpha - 2) / gross
            bands = -gross[:-1] / c[1:-1], gross / c[1:] + 1 / c[:-1] + bend / gamma, -1 / c[1:-1]
            slopes = gamma * sparse.diags(bands, [-1, 0, 1], format="csc")
            move = np.r_[0, -spsolve(slopes, euler), 0]
            while (k + move)[:-1].min() <= 0 or (consumed(k + move) < c / 2).any():
                move /= 2
            k += move
        raise AssertionError("The Euler equations were not solved.")

    def error(self, solution):
        return column_error(plan_of(solution), self.exact()[:, None])


@dataclass(frozen=True)
class Goddard(Drawable):
    """His rocket climbs under a speed limit. The throttle is full, singular, limited, and off."""

    drag: float = 310.0
    thrust: float = 3.5
    thinning: float = 500.0
    fastest: float = 0.1
    fuel: float = 0.4

    limit, steps, horizon = 1e-3, 50, 0.2
    varied = ("drag", "thrust", "thinning", "fastest", "fuel")

    def drift(self, m, x, u):
        r, v, mass, push = x[:, 0], x[:, 1], x[:, 2], self.thrust * u[:, 0]
        drag = self.drag * v**2 * m.exp(self.thinning * (1 - r))
        return m.stack([v, (push - drag) / mass - 1 / r**2, -2 * push], axis=1)

    def game(self):
        return dfp.JointGame(
            x0=[1.0, 0.0, 1.0],
            horizon=self.horizon,
            control_dims=[1],
            bounds=(0, 1),
            drift=lambda t, x, u: self.drift(ops, x, u),
            terminal_cost=lambda x: -x[:, 0],
            constraints=lambda t, x, u: ops.stack([x[:, 1] - self.fastest, 1 - x[:, 0]], axis=1),
            terminal_constraints=lambda x: 1 - self.fuel - x[:, 2:],
        )

    def _outcome(self, plans):
        """For plans ``[P, steps]``: the scaled cost, and then the constraints' slack."""
        x, slack = np.tile([1.0, 0.0, 1.0], (len(plans), 1)), []
        for u in plans.T:
            slack.append(self.fastest - x[:, 1])
            x = x + self.horizon / self.steps * self.drift(np, x, u[:, None])
        return np.stack([300 * (1 - x[:, 0]), *slack[1:], x[:, 2] - 1 + self.fuel], 1)

    def error(self, solution):
        def value(u):
            return self._outcome(u[None])[0]

        def slopes(u):
            return self._outcome(u + 1e-30j * np.eye(self.steps)).imag.T.copy() * 1e30

        exact = minimize(
            lambda u: value(u)[0],
            np.linspace(2.1 / self.thrust, 0, self.steps).clip(0, 1),
            jac=lambda u: slopes(u)[0],
            method="SLSQP",
            bounds=[(0, 1)] * self.steps,
            constraints=dict(type="ineq", fun=lambda u: value(u)[1:], jac=lambda u: slopes(u)[1:]),
            options={"ftol": 1e-13, "maxiter": 500},
        ).x
        return column_error(plan_of(solution), exact[:, None])


@dataclass(frozen=True)
class Dice(Drawable):
    """Nordhaus's DICE-2016R, in five-year periods. The controls are saving and abatement."""

    discount: float = 0.015
    damage: float = 0.00236
    sensitivity: float = 3.1
    backstop: float = 550.0

    limit, steps, periods, elasticity = 1e-3, None, 100, 1.45
    x0 = (223.0, 851.0, 460.0, 1740.0, 0.85, 0.0068)
    varied = ("discount", "damage", "sensitivity", "backstop")

    @property
    def tables(self):
        """People, productivity, carbon intensity, abatement cost, land emissions, other forcing."""
        n = np.arange(self.periods)
        growth, decline = 1 / (1 - 0.076 * np.exp(-0.025 * n)), np.exp(-0.076 * 0.999 ** (5 * n))
        sigma = 35.85 / (105.5 * 0.97) * np.cumprod(decline) / decline
        columns = [11500 * (7403 / 11500) ** (0.866**n), 5.115 * np.cumprod(growth) / growth, sigma]
        columns += [self.backstop * 0.975**n * sigma / 2600, 2.6 * 0.885**n]
        return np.stack([*columns, np.minimum(0.5 + (n + 1) / 34, 1)], 1)

    @property
    def limits(self):
        low, high = np.zeros((self.periods, 2)), np.ones((self.periods, 2))
        high[29:, 1] = 1.2
        low[0, 1] = high[0, 1] = 0.03
        low[-10:, 0] = high[-10:, 0] = 0.3 * 0.104 / (0.1 + 0.004 * self.elasticity + self.discount)
        return low, high

    def period(self, m, row, x, a):
        """The next state, and the cost."""
        people, tfp, sigma, price, land, other = (row[i] for i in range(6))
        k, air, upper, deep, warming, ocean = (x[:, i] for i in range(6))
        gross = tfp * (people / 1000) ** 0.7 * k**0.3
        net = gross * (1 - self.damage * warming**2 - price * a[:, 1] ** 2.6)
        up, down = 0.12 * (air - upper * 588 / 360), 0.007 * (upper - deep * 360 / 1720)
        air = air - up + 5 / 3.666 * (sigma * gross * (1 - a[:, 1]) + land)
        forcing = 3.6813 * (m.log(air / 588) / np.log(2) - warming / self.sensitivity) + other
        later = [0.9**5 * k + 5 * a[:, 0] * net, air, upper + up - down, deep + down]
        later.append(warming + 0.1005 * (forcing - 0.088 * (warming - ocean)))
        later.append(ocean + 0.025 * (warming - ocean))
        return m.stack(later, axis=1), people * crra(
            1e3 * (1 - a[:, 0]) * net / people, self.elasticity
        )

    def game(self):
        row, *sides = (dfp.piecewise(table, 1) for table in (self.tables, *self.limits))
        return dfp.DiscreteGame(
            x0=self.x0,
            periods=self.periods,
            control_dims=[2],
            discount_factor=(1 + self.discount) ** -5,
            bounds=lambda t, x: tuple(side(t) * ops.ones_like(x[:, :2]) for side in sides),
            domain=([0, 0, 0, 0, -np.inf, -np.inf], None),
            transition=lambda t, x, a, shock: self.period(ops, row(t), x, a)[0],
            running_cost=lambda t, x, a: self.period(ops, row(t), x, a)[1],
        )

    def _costs(self, plans):
        """``[P, periods]``, discounted."""
        x, costs = np.tile(self.x0, (len(plans), 1)), []
        for n, row in enumerate(self.tables):
            x, cost = self.period(np, row, x, plans[:, n])
            costs.append(cost * (1 + self.discount) ** (-5 * n))
        return np.stack(costs, 1)

    def error(self, solution):
        """Against L-BFGS-B with complex steps, in coordinates that even out the curvatures."""
        low, high = self.limits
        low[:, 0], high[:, 0] = np.maximum(low[:, 0], 0.05), np.minimum(high[:, 0], 0.9)
        start = np.clip([0.25, 0.5], low, high)
        base = self._costs(start[None])[0]
        scale = (np.abs(base[:, None]) ** 0.5 * [1, 0.1]).ravel()

        def objective(z):
            plans = (z / scale + 1e-30j * np.eye(z.size)).reshape(z.size, -1, 2)
            total = (self._costs(plans) - base).sum(1)
            return total[0].real, total.imag * 1e30 / scale

        found = minimize(
            objective,
            start.ravel() * scale,
            jac=True,
            method="L-BFGS-B",
            bounds=np.c_[low.ravel() * scale, high.ravel() * scale],
            options={"ftol": 0, "gtol": 1e-9, "maxcor": 30, "maxfun": 300},
        )
        return column_error(plan_of(solution), (found.x / scale).reshape(-1, 2))
