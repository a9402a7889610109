"""Nonlinear games with many players, or many states."""

from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
from keras import ops
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import Bounds, minimize

import dfp

OPEN, CLOSED = "open-loop", "closed-loop"


def worst(found, true):
    """The largest relative L2 error of a player, for controls ``[P, steps, N]``."""
    return float(np.sqrt(((found - true) ** 2).sum((0, 1)) / (true**2).sum((0, 1))).max())


@dataclass(frozen=True)
class Banks:
    """Bank i moves by (kappa_i sin g_i + a_i) dt and two noises, with g = mean(x) - x.

    The equilibrium is manufactured: a policy and a value are chosen, and the running cost is what
    makes them satisfy the Bellman equation of the Euler game. ``sizes`` are those of groups of like
    banks.
    """

    players: int = 24
    information: str = CLOSED
    seed: int = 0
    steps: int = 20
    sizes: tuple[int, ...] | None = None

    common = 0.2
    bounds = None

    @property
    def labels(self):
        sizes = self.sizes or (1,) * self.players
        return np.repeat(np.arange(len(sizes)), sizes)

    @cached_property
    def p(self):
        ranges = dict(x0=(-1, 1), kappa=(0.5, 1.5), sigma=(0.4, 0.7), k=(0.4, 1), r=(0.2, 0.6))
        ranges |= dict(h=(-1, 1), q=(0.5, 1.5), c=(0.1, 0.3), s=(1, 2), w=(0.5, 1.5))
        rng = np.random.default_rng(self.seed)
        drawn = {name: rng.uniform(*ends, self.players) for name, ends in ranges.items()}
        return SimpleNamespace(**{n: v if n == "x0" else v[self.labels] for n, v in drawn.items()})

    @cached_property
    def gaps(self):
        """``[N, N]``: x times this is g."""
        return np.full((self.players,) * 2, 1 / self.players) - np.eye(self.players)

    def gap(self, m, x):
        return m.mean(x, axis=1, keepdims=True) - x

    def wish(self, m, x):
        """The policy, before any bounds."""
        p, g = self.p, self.gap(m, x)
        return p.k * g + p.r * m.tanh(2 * g + p.h) + 0.3 * m.sin(m.mean(x, axis=1, keepdims=True))

    def policy(self, m, x):
        return m.clip(self.wish(m, x), *self.bounds) if self.bounds else self.wish(m, x)

    def value(self, m, g, variance=0.0):
        """The chosen value, averaged over Gaussian noise of that variance in each gap."""
        p = self.p
        own = p.q * (g**2 + variance) / 2 + p.c * np.exp(-(p.s**2) * variance / 2) * m.cos(
            p.s * g + p.h
        )
        return own + p.w * m.mean(np.exp(-variance / 2) * m.cos(g), axis=1, keepdims=True)

    def running(self, x, a):
        p, dt, best = self.p, 1 / self.steps, self.policy(ops, x)
        variance = dt * p.sigma**2 @ self.gaps**2
        g = self.gap(ops, x + (p.kappa * ops.sin(self.gap(ops, x)) + best) * dt)
        own = p.q * g - p.c * p.s * np.exp(-(p.s**2) * variance / 2) * ops.sin(p.s * g + p.h)
        others = -np.exp(-variance / 2) * ops.sin(g) / self.players
        miss = a - best
        if self.information == CLOSED:  # her next value's slope along her own miss
            slope = miss * (own * np.diag(self.gaps) + p.w * self.pulled_back(others))
        else:  # along everyone's
            moved = self.gap(ops, miss)
            slope = own * moved + p.w * ops.sum(others * moved, axis=1, keepdims=True)
        pressing = miss * (best - self.wish(ops, x)) if self.bounds else 0.0
        change = self.value(ops, self.gap(ops, x)) - self.value(ops, g, variance)
        return miss**2 / 2 + pressing - slope + change / dt

    def pulled_back(self, slopes):
        """Slopes in g, as slopes in x."""
        return self.gap(ops, slopes)

    def game(self, **changes):
        p = self.p
        parts = dict(
            x0=p.x0,
            horizon=1.0,
            drift=lambda t, x, a: (p.kappa * ops.sin(self.gap(ops, x[..., 0])))[..., None] + a,
            diffusion=p.sigma,
            common_diffusion=self.common,
            running_cost=lambda t, x, a: self.running(x[..., 0], a[..., 0]),
            terminal_cost=lambda x: self.value(ops, self.gap(ops, x[..., 0])),
            bounds=self.bounds,
            symmetric=list(self.labels),
        )
        return dfp.Game(**parts | changes)

    def exact(self, noise):
        """The controls ``[P, steps, N]``."""
        p, x, controls = self.p, np.tile(self.p.x0, (len(noise), 1)), []
        for dw in noise[..., 0].swapaxes(0, 1):
            controls.append(self.policy(np, x))
            drift = p.kappa * np.sin(self.gap(np, x)) + controls[-1]
            x = x + drift / self.steps + p.sigma * dw[:, 1:] + self.common * dw[:, :1]
        return np.stack(controls, 1)

    def noise(self, paths=1000):
        shape = paths, self.steps, self.players + 1, 1
        return np.random.default_rng(1).normal(0, self.steps**-0.5, shape)

    def error(self, solution):
        noise = self.noise()
        return worst(solution.simulate(noise).controls[..., 0], self.exact(noise))


class Neighbours(Banks):
    """Each has three neighbours on a random graph, and bounds that bind about a third of the time.

    Her policy answers each neighbour apart, so it is nonlinear in several directions. Closed loop.
    """

    bounds = (-0.45, 0.6)

    @cached_property
    def neighbours(self):
        """``[3, N]``."""
        rng = np.random.default_rng(self.seed + 1)
        others = [np.delete(np.arange(self.players), i) for i in range(self.players)]
        return np.transpose([rng.choice(each, 3, replace=False) for each in others])

    @cached_property
    def gaps(self):
        return np.eye(self.players)[self.neighbours].mean(0).T - np.eye(self.players)

    def gap(self, m, x):
        return m.matmul(x, self.gaps)

    def pulled_back(self, slopes):
        return ops.matmul(slopes, self.gaps.T)

    def wish(self, m, x):
        apart = [m.matmul(x, np.eye(self.players)[each].T) - x for each in self.neighbours]
        answers = sum(m.tanh(1.5 * each + self.p.h) for each in apart) / 3
        return self.p.k * self.gap(m, x) / 2 + self.p.r * answers


class QuietBanks(Banks):
    """With a hundredth of the noise."""

    common = 0.002

    @cached_property
    def p(self):
        loud = vars(Banks(self.players, seed=self.seed).p)
        return SimpleNamespace(**loud | {"sigma": loud["sigma"] / 100})


@dataclass(frozen=True)
class Advertisers:
    """A firm's goodwill grows as the square root of her spending, and falls with her rivals'.

    Its worth to her is the same in every state. If it has none at the end, her last spending is
    zero, where the square root has no finite slope.
    """

    final_worth: float
    seed: int = 0

    players, steps, information, decay = 12, 20, CLOSED, 0.3

    @property
    def numbers(self):
        """Each firm's effect of spending, and her earnings on a unit of goodwill."""
        return np.random.default_rng(self.seed).uniform(0.5, 2, (2, self.players))

    def game(self):
        effects, earnings = self.numbers

        def drift(t, x, a):
            won = effects[:, None] * ops.sqrt(a)
            return won - 0.05 * (ops.sum(won, 1, keepdims=True) - won) - self.decay * x

        return dfp.Game(
            x0=np.ones(self.players),
            horizon=1.0,
            drift=drift,
            diffusion=0.1,
            running_cost=lambda t, x, a: a[..., 0] - earnings * x[..., 0],
            terminal_cost=lambda x: -self.final_worth * x[..., 0],
            bounds=(0, None),
        )

    def error(self, solution):
        (effects, earnings), worth, exact = self.numbers, self.final_worth, []
        for _ in range(self.steps):
            exact.insert(0, (effects * worth / 2) ** 2)
            worth = worth + (earnings - self.decay * worth) / self.steps
        found = solution.simulate(paths=200).controls[..., 0]
        return worst(found, np.broadcast_to(exact, found.shape))


class Radial:
    """Han, Jentzen and E's control problem (PNAS, 2018), in ``size`` coordinates.

    dX = 2 a dt + sqrt(2) dW, at a cost of |a|^2 dt and finally log((1 + |X|^2) / 2). The Euler game
    depends on |X|^2 alone, so a recursion in that one number solves it.
    """

    information = CLOSED

    def __init__(self, size=100, steps=20):
        self.size, self.steps = size, steps

    def game(self):
        return dfp.JointGame(
            x0=np.zeros(self.size),
            horizon=1.0,
            control_dims=[self.size],
            drift=lambda t, x, a: 2 * a,
            diffusion=2**0.5,
            running_cost=lambda t, x, a: ops.sum(a**2, axis=1),
            terminal_cost=lambda x: ops.log((1 + ops.sum(x**2, axis=1)) / 2),
        )

    def gains(self):
        """For each step, the function c in a = -c(|x|^2) x."""
        dt, squares = 1 / self.steps, np.linspace(0, (10 * self.size) ** 0.5, 200) ** 2
        z, w = np.polynomial.hermite_e.hermegauss(15)
        across = 2 * dt * stats.chi2(self.size - 1).ppf(stats.norm.cdf(z))
        after = (squares[:, None, None] ** 0.5 + (2 * dt) ** 0.5 * z[:, None]) ** 2 + across
        value, gains = np.log((1 + squares) / 2), []
        for _ in range(self.steps):
            mean = CubicSpline(squares, CubicSpline(squares, value)(after) @ w @ w / w.sum() ** 2)
            gain = 0 * squares
            for _ in range(50):
                kept = 1 - 2 * gain * dt
                gain = 2 * kept * mean(squares * kept**2, 1)
            value = gain**2 * squares * dt + mean(squares * kept**2)
            gains.append(CubicSpline(squares, gain))
        return gains[::-1]

    def noise(self):
        return np.random.default_rng(1).normal(0, self.steps**-0.5, (1000, self.steps, self.size))

    def error_of(self, controls):
        """Of ``controls`` ``[P, steps, D]`` along `noise`."""
        x, true = np.zeros((1000, self.size)), []
        for gain, dw in zip(self.gains(), self.noise().swapaxes(0, 1), strict=True):
            true.append(-gain((x**2).sum(1, keepdims=True)) * x)
            x = x + 2 * true[-1] / self.steps + 2**0.5 * dw
        return float(np.linalg.norm(controls - np.stack(true, 1)) / np.linalg.norm(true))

    def error(self, solution):
        return self.error_of(solution.simulate(self.noise()).controls)


def cubic_banks(symmetric):
    """Ten like banks with a cubic pull to the mean, after Han and Hu. No exact answer is known."""

    def gap(x):
        return ops.mean(x, axis=1, keepdims=True) - x

    return dfp.Game(
        x0=np.zeros(10),
        horizon=1.0,
        drift=lambda t, x, a: 10 * gap(x) ** 3 + a,
        diffusion=0.96**0.5,
        common_diffusion=0.2,
        running_cost=lambda t, x, a: a**2 / 2 - 0.1 * a * gap(x) + gap(x) ** 2 / 4,
        terminal_cost=lambda x: gap(x) ** 2 / 4,
        symmetric=symmetric,
    )


@dataclass(frozen=True)
class Managers:
    """Lacker and Zariphopoulou's CARA competition. If ``typed``, their tastes are coordinates."""

    typed: bool
    players: int = 50
    steps = 5
    information = OPEN

    @cached_property
    def numbers(self):
        ranges = dict(x0=(0, 1), delta=(5, 5.5), mu=(0.1, 0.35), nu=(0.2, 0.4))
        ranges |= dict(theta=(0, 1), sigma=(0.2, 0.4))
        rng = np.random.default_rng(0)
        return {name: rng.uniform(*ends, self.players) for name, ends in ranges.items()}

    def game(self):
        if not self.typed:
            return dfp.games.CARAPortfolio(**self.numbers)

        def times(column):
            return lambda t, x, a: a * x[..., column : column + 1] * np.eye(6)[0]

        def loss(x):
            average = ops.mean(x[..., 0], axis=1, keepdims=True)
            return ops.exp((x[..., 4] * average - x[..., 0]) / x[..., 1])

        return dfp.Game(
            x0=np.transpose(list(self.numbers.values())),
            horizon=1.0,
            drift=times(2),
            diffusion=times(3),
            common_diffusion=times(5),
            terminal_cost=loss,
            symmetric=True,
        )

    def error(self, solution):
        noise = np.random.default_rng(1).normal(0, 5**-0.5, (200, 5, self.players + 1, 1))
        true = dfp.games.CARAPortfolio(**self.numbers).equilibrium(noise)
        return worst(solution.simulate(noise).controls[..., 0], true[..., 0])


@dataclass(frozen=True)
class Epidemic:
    """Up to three regions choose lockdowns, after Xuan, Balkin, Han, Hu and Ceniceros (2021).

    A region's state is its susceptible, exposed and infectious shares. No exact answer is known.
    A lockdown's cost is in proportion to that ``power`` of it.
    """

    regions: int = 3
    power: int = 1

    steps, days, information = 40, 180.0, CLOSED
    harm = 1.25 * (0.0065 * 1.95e6 + 228.7e-5 * 73300) / 13

    @property
    def x0(self):
        shares = [[0.96, 0.02, 0.02], [0.98, 0.01, 0.01], [0.99, 0.005, 0.005]]
        return np.array(shares[: self.regions])

    @property
    def contacts(self):
        people = np.array([19.54, 8.91, 12.81][: self.regions])
        return 2.2 / 13 * np.where(np.eye(self.regions), 0.81, 0.09 * np.outer(1 / people, people))

    def drift(self, m, x, a):
        active = 1 - 0.99 * a[..., 0]
        infected = x[..., 0] * active * m.matmul(active * x[..., 2], self.contacts.T)
        return m.stack(
            [-infected, infected - x[..., 1] / 5, x[..., 1] / 5 - x[..., 2] / 13], axis=2
        )

    def diffusion(self, x):
        return 2e-4 * x[:, :, None, :2] * np.array([[-1.0, 0.0], [1.0, -1.0], [0.0, 1.0]])

    def cost(self, x, a):
        wages = 172.6 * (x[..., 0] + x[..., 1] + x[..., 2])
        return wages * a[..., 0] ** self.power + self.harm * x[..., 2]

    def game(self):
        return dfp.Game(
            x0=self.x0,
            horizon=self.days,
            noise_dim=2,
            drift=lambda t, x, a: self.drift(ops, x, a),
            diffusion=lambda t, x, a: self.diffusion(x),
            running_cost=lambda t, x, a: self.cost(x, a),
            bounds=(0, 1),
            domain=(0, 1),
        )

    def _costs(self, solution, region, added, noise):
        """``[trials]``: her mean cost, if she adds each row of ``added`` to her policy."""
        dt, rows = self.days / self.steps, np.tile(noise, (len(added), 1, 1, 1))
        x, total = np.tile(self.x0, (len(rows), 1, 1)), 0.0
        for step in range(self.steps):
            a = solution.control(step * dt, x).astype(float)
            a[:, region, 0] = np.clip(a[:, region, 0] + added[:, step].repeat(len(noise)), 0, 1)
            total = total + self.cost(x, a)[:, region] * dt
            x = x + self.drift(np, x, a) * dt + (self.diffusion(x) * rows[:, step, 1:, None]).sum(3)
        return total.reshape(len(added), -1).mean(1)

    def error(self, solution):
        """The largest share of her cost that a region saves by adding a function of time."""
        noise = np.random.default_rng(1).normal(
            0, (self.days / self.steps) ** 0.5, (516, self.steps, self.regions + 1, 2)
        )
        nudges = 3e-3 * np.r_[np.zeros((1, self.steps)), np.eye(self.steps), -np.eye(self.steps)]

        def objective(added, region):
            costs = self._costs(solution, region, added + nudges, noise[:16]) / 1e3
            return costs[0], (costs[1 : self.steps + 1] - costs[self.steps + 1 :]) / 6e-3

        played = solution.simulate(noise[:16]).controls[..., 0]
        shares = []
        for region in range(self.regions):
            start = np.zeros(self.steps)
            # Beyond these the clip hides a change, and the line search would stop at once.
            room = Bounds(-played[..., region].max(0), 1 - played[..., region].min(0))
            best = minimize(
                objective, start, (region,), jac=True, bounds=room, options={"maxfun": 40}
            ).x
            before, after = self._costs(solution, region, np.array([start, best]), noise[16:])
            shares.append(1 - after / before)
        return max(shares)


def random_networks(networks, outputs, seed):
    """Weights of `DeepNetworks` in which every part is at work."""
    rng = np.random.default_rng(seed)
    shapes = networks.inputs.scale_shapes
    scales = {name: rng.uniform(0.2, 0.8, shape) for name, shape in shapes.items()}
    weights = networks.initial((6, 5), outputs, rng)
    weights = {name: value + 0.15 * rng.normal(size=value.shape) for name, value in weights.items()}
    return {name: value.astype(np.float32) for name, value in (weights | scales).items()}
