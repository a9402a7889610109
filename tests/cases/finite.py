"""Nonlinear and closed-loop games of real size, each with an exact answer found without dfp.

A case is a game, its steps, and a function from the information structure to the equilibrium rule
``(step, states [P, N, d]) -> controls [P, N, k]``.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from keras import ops
from scipy import interpolate, ndimage, optimize

import dfp
from tests.cases import models
from tests.cases.models import form
from tests.cases.oracles import brownian, nonlinear_parts, worst_error


class Case(NamedTuple):
    game: dfp.Game
    steps: int
    rule: Callable

    def exact(self, noise, information, x0=None):
        """The equilibrium's controls along the paths, by an Euler scheme of its own."""
        game, h, rule = self.game, self.game.horizon / self.steps, self.rule(information)
        x, controls = np.tile(game.x0, (len(noise), 1, 1)) if x0 is None else x0, []
        for step in range(self.steps):
            controls.append(rule(step, x))
            point = [ops.convert_to_tensor(v, "float32") for v in (step * h, x, controls[-1])]
            x = x + h * np.asarray(game.drift(*point))
            for weight, dw in zip(
                (game.common_diffusion, game.diffusion),
                np.split(noise[:, step], [1], 1),
                strict=True,
            ):
                value = np.asarray(weight(*point) if callable(weight) else weight)
                x = x + ((value * dw[:, :, None]).sum(3) if value.ndim == 4 else value * dw)
        return np.stack(controls, 1)

    def error(self, solution, information, paths=2000):
        noise = brownian(self.game, self.steps, paths)
        played = solution.simulate(noise, seed=99)
        return worst_error(played.controls, self.exact(noise, information, played.states[:, 0]))


def riccati(steps, motion, push, running, final, information, discount=1.0, shake=0.0):
    """A linear-quadratic game's rule, for k = 1. z is the state, then a 1.

    Next z is ``motion z + push a``. A step costs a form ``running[i]`` in (z, a), and the end
    a form ``final[i]`` in z. ``shake`` is the covariance of a step's proportional noise.
    """
    size, value, gains = len(motion), np.array(final, float), []
    everyone = np.arange(push.shape[1])
    for _ in range(steps):
        value = discount * value
        both = np.hstack([motion, push])
        total = running + both.T @ value @ both
        total[:, :size, :size] += shake * value
        own = total[everyone, size + everyone]
        gain = -np.linalg.solve(own[:, size:], own[:, :size])
        follow = np.vstack([np.eye(size), gain])
        value = (follow.T @ total if information == "closed-loop" else total[:, :size]) @ follow
        gains.insert(0, gain)
    return lambda step, x: (x[:, : size - 1, 0] @ gains[step][:, :-1].T + gains[step][:, -1])[
        ..., None
    ]


def other(x, m=ops):
    return m.flip(x, axis=1)


def banks(n=5, steps=25, proportional=True, x0=None):
    """Unlike banks who each want to hold 60% of the mean."""
    s, h, eye = np.linspace(0.3, 0.5, n), 2 / steps, np.eye(2 * n + 1)
    weight = np.ones(n) if proportional else np.linspace(0.5, 1.5, n)

    def miss(x):
        return weight[:, None] * (0.6 * ops.mean(x, axis=1, keepdims=True) - x) ** 2 / 2

    game = dfp.Game(
        x0=x0 or np.linspace(0.5, 3, n),
        horizon=2.0,
        drift=lambda t, x, a: 0.3 * (ops.mean(x, axis=1, keepdims=True) - x) + a,
        diffusion=lambda t, x, a: (x if proportional else 1 + 0 * x) * s[:, None],
        common_diffusion=(lambda t, x, a: 0.25 * x) if proportional else 0.25,
        running_cost=lambda t, x, a: a**2 / 2 + miss(x),
        terminal_cost=miss,
    )
    gaps = 0.6 * eye[:n].mean(0) - eye[:n]
    misses = np.array([w * form((gap, gap)) for w, gap in zip(weight, gaps, strict=True)])
    running = h * (misses + [form((a, a)) for a in eye[n + 1 :]])
    motion = np.eye(n + 1) + h * np.pad(0.3 * (1 / n - np.eye(n)), (0, 1))
    shake = h * np.pad(np.diag(s**2) + 0.25**2, (0, 1)) * proportional
    parts = motion, h * np.eye(n + 1, n), running, misses[:, : n + 1, : n + 1]
    return Case(game, steps, lambda information: riccati(steps, *parts, information, shake=shake))


def duopoly(steps=15):
    """QuantEcon's example of a Markov perfect equilibrium."""
    game = dfp.Game(
        x0=[1.0, 1.0],
        horizon=steps,
        drift=lambda t, x, a: a,
        diffusion=0.0,
        running_cost=lambda t, x, a: 0.96**t * models.duopoly_cost(x, a, 10, 2, 12),
        terminal_cost=lambda x: 0 * x,
    )
    parts = *models.duopoly_forms(10, 2, 12), np.zeros((2, 3, 3))
    return Case(game, steps, lambda information: riccati(steps, *parts, information, 0.96))


def pollution(steps=20):
    """After Dockner and Long. Each country holds a copy of the one stock."""
    game = dfp.Game(
        x0=[1.0, 1.0],
        horizon=40.0,
        drift=lambda t, x, a: models.pollution_drift(x, a, 0.1),
        diffusion=0.0,
        running_cost=lambda t, x, a: ops.exp(-0.1 * t) * models.pollution_cost(x, a, 0.01),
        terminal_cost=lambda x: 0 * x,
    )
    h = 40 / steps
    motion, push, running = models.pollution_forms(h, 0.1, (0.01, 0.01))
    parts = motion, push, h * running, np.zeros((2, 2, 2))
    return Case(
        game, steps, lambda information: riccati(steps, *parts, information, np.exp(-0.1 * h))
    )


def zero_sum(steps=10):
    """A pursuit in which the evader's best response to a pursuer who stands still is unbounded."""
    sign, price = np.array([[1.0], [-1.0]]), np.array([[1.0], [-2.0]])
    game = dfp.Game(
        x0=[0.0, 1.0],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.2,
        running_cost=lambda t, x, a: sign * ops.sum(price * a**2, axis=1, keepdims=True),
        terminal_cost=lambda x: sign * 5 * (x - other(x)) ** 2,
    )
    (_, _, _, u0, u1), apart, h = np.eye(5), np.array([1.0, -1, 0]), 1 / steps
    running, final = h * form((u0, u0), (-2 * u1, u1)), form((5 * apart, apart))
    parts = np.eye(3), h * np.eye(3, 2), np.array([running, -running]), [final, -final]
    return Case(game, steps, lambda information: riccati(steps, *parts, information))


def linear_quadratic(game, steps):
    def rule(information):
        gains = game.gains(steps, information)
        return lambda k, x: (x.reshape(len(x), -1) @ gains[k].T).reshape(len(x), game.players, -1)

    return Case(game, steps, rule)


def two_controls(steps=20):
    """Three unlike players with two states and two controls each, and no noise."""
    parameters = dfp.games.LinearQuadratic.random(seed=3).parameters
    still = {"sigma": 0 * parameters["sigma"], "common": 0.0, "horizon": 3.0}
    return linear_quadratic(dfp.games.LinearQuadratic(**parameters | still), steps)


def unicycle(steps=33):
    """Both players hold a copy of the unicycle's state."""

    def running_cost(t, x, a):
        own = ops.concatenate([x[:, 0, :3], x[:, 1, 3:]], 1)
        return models.unicycle_costs(own, a[..., 0], speed=1, effort=1)

    game = dfp.Game(
        x0=[[4.0, 4.0, 0.0, 0.0]] * 2,
        horizon=3.3,
        drift=lambda t, x, a: models.unicycle_drift(x, a[:, 0], a[:, 1]),
        diffusion=0.0,
        running_cost=running_cost,
        terminal_cost=lambda x: 0 * x[..., 0],
    )

    def rule(information):
        plan = models.unicycle_plan(steps, 3.3 / steps, (4, 4), speed=1, effort=1)
        return lambda k, x: np.tile(plan[k, :, None], (len(x), 1, 1))

    return Case(game, steps, rule)


def fish_war(steps=20, growth=0.8):
    """After Levhari and Mirman: what two countries leave of a stock grows to its power ``growth``.

    Utility is logarithmic, so each takes a share of the stock that a scalar recursion gives.
    """
    patience = np.array([0.9, 0.8])

    game = dfp.Game(
        x0=[1.0, 1.0],
        horizon=steps,
        drift=lambda t, x, a: models.bred(x, a, growth) - x,
        diffusion=0.0,
        running_cost=lambda t, x, a: -ops.exp(t * np.log(patience)[:, None]) * ops.log(a),
        terminal_cost=lambda x: -(patience**steps)[:, None] * ops.log(x),
    )

    def rule(information):
        shares = models.fish_shares(steps, growth * patience, (1, 1), information)
        return lambda k, x: shares[k][:, None] * x

    return Case(game, steps, rule)


def cake(steps=20, sigma=0.0):
    """A fish war in which the stock grows at a constant rate."""
    h, final = 5 / steps, np.array([1.0, 2.0])

    def drift(t, x, a):
        return 0.1 * x - a - other(a)

    game = dfp.Game(
        x0=[1.0, 1.0],
        horizon=5.0,
        drift=drift,
        diffusion=0.0,
        common_diffusion=lambda t, x, a: sigma * (x + h * drift(t, x, a)),
        running_cost=lambda t, x, a: -ops.exp(-0.1 * t) * ops.log(a),
        terminal_cost=lambda x: -np.exp(-0.5) * final[:, None] * ops.log(x),
    )

    def rule(information):
        worth, shares = final, []
        for _ in range(steps):
            ahead = np.exp(-0.1 * h) * worth
            shares.insert(0, (1 + 0.1 * h) / ahead / (1 + h * (1 / ahead).sum()))
            worth = h + ahead if information == "closed-loop" else (1 + 0.1 * h) / shares[0]
        return lambda k, x: shares[k][:, None] * x

    return Case(game, steps, rule)


def advertising(steps=8):
    """After Prasad and Sethi. Each firm's state is her own share of the market."""
    reach, margin, h = np.array([[1.0], [0.8]]), np.array([[2.0], [3.0]]), 2 / steps

    game = dfp.Game(
        x0=[0.2, 0.8],
        horizon=2.0,
        drift=lambda t, x, a: models.customers_won(x, a, reach, churn=0.1),
        diffusion=0.0,
        common_diffusion=lambda t, x, a: 0.2 * x * (1 - x) * np.array([[1.0], [-1.0]]),
        running_cost=lambda t, x, a: ops.exp(-0.05 * t) * (a**2 - margin * x),
        terminal_cost=lambda x: 0 * x,
        bounds=(0, None),
    )

    def rule(information):
        assert information == "closed-loop"
        efforts = models.advertising_efforts(steps, h, reach, margin, churn=0.1)
        return lambda k, x: efforts[k] * np.sqrt(1 - x)

    return Case(game, steps, rule)


def pair_parts(m, index, alike=False):
    """Two scalar players, written with ``m``; ``index`` picks the numbers, pair by pair."""
    numbers = np.array([np.random.default_rng(i).uniform(0.7, 1.3, (6, 2)) for i in index])
    numbers[..., 1] = numbers[..., 0] if alike else numbers[..., 1]
    start, pull, price, wave, reach, sigma = np.concatenate(numbers, 1)[..., None]
    swap = np.arange(2 * len(index)) ^ 1

    def rival(x):
        return m.take(x, swap, axis=1)

    def running_cost(t, x, a):
        return price * a**2 / 2 + a**4 / 20 + 0.3 * a * rival(a) - wave * m.cos(2 * x) / 2

    return dict(
        x0=(start * np.where(swap % 2, 0.4, -0.5)[:, None]).ravel(),
        drift=lambda t, x, a: a + 0.5 * pull * m.sin(rival(x) - x),
        diffusion=lambda t, x, a: 0.7 * sigma + 0 * x,
        running_cost=running_cost,
        terminal_cost=lambda x: reach * m.log(m.cosh(1.5 * x - rival(x) / 2 - 0.5)),
    )


def mesh_rule(parts, steps, information, bounds=None, size=141, edge=5.0):
    """The equilibrium of two scalar players with constant volatilities, on a mesh of the states.

    An expectation is a Gaussian blur, splines interpolate, and derivatives are complex steps.
    """
    h, axis = 1 / steps, np.linspace(-edge, edge, size)
    cell, eye = axis[1] - axis[0], np.eye(2)[..., None]
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), 2).reshape(-1, 2, 1)
    blur = np.ravel(parts["diffusion"](0, x[:1], x[:1])) * h**0.5 / cell
    low, high = bounds or (-np.inf, np.inf)

    def slopes(function, at):
        """``[P, i, j]``: of output i in coordinate j."""
        return np.concatenate([function(at + 1e-20j * e).imag * 1e20 for e in eye], 2)

    def read(tables, at):
        cells = (at[..., 0].T + edge) / cell
        values = [
            ndimage.map_coordinates(t, cells, mode="nearest", prefilter=False) for t in tables
        ]
        return np.stack(values, 1).reshape(-1, 2, 2)

    def gradients(t, a, tables, in_state=False):
        def moved(function):
            return (lambda v: function(t, v, a)) if in_state else (lambda v: function(t, x, v))

        costate = read(tables, x + h * parts["drift"](t, x, a))
        drift, cost = (
            slopes(moved(parts[n]), x if in_state else a) for n in ("drift", "running_cost")
        )
        return h * cost + costate @ (h * drift + in_state * np.eye(2))

    costate, a, splines = slopes(parts["terminal_cost"], x), 0 * x, []
    for step in reversed(range(steps)):
        smooth = (
            ndimage.gaussian_filter(y, blur, mode="nearest", truncate=6)
            for y in costate.reshape(-1, 4).T.reshape(4, size, size)
        )
        tables = [ndimage.spline_filter(y, mode="nearest") for y in smooth]
        for iteration in range(200):
            own = np.diagonal(gradients(step * h, a, tables), 0, 1, 2)[..., None]
            if iteration % 4 == 0:
                bent = [gradients(step * h, a + 1e-4 * eye[i], tables)[:, i, i] for i in range(2)]
                bend = np.maximum((np.stack(bent, 1)[..., None] - own) / 1e-4, h / 2)
            raw = a - own / bend
            a, before = np.clip(np.clip(raw, a - 1, a + 1), low, high), a
            if np.abs(a - before)[np.abs(x).max((1, 2)) < 3].max() < 1e-5:
                break
        fits = [
            interpolate.RectBivariateSpline(axis, axis, r.reshape(size, size))
            for r in raw[..., 0].T
        ]
        splines.insert(0, fits)
        costate = gradients(step * h, a, tables, in_state=True)
        if information == "closed-loop":
            gains = np.array([[f(axis, axis, dx=1), f(axis, axis, dy=1)] for f in fits])
            gains = gains.reshape(2, 2, -1).transpose(2, 0, 1)
            # The share of each cell in which the control is off its bounds.
            span = cell * np.abs(gains).sum(2, keepdims=True) + 1e-12
            free = np.clip(0.5 + np.minimum(raw - low, high - raw) / span, 0, 1)
            costate += (gradients(step * h, a, tables) * (1 - np.eye(2))) @ (gains * free)

    def rule(step, at):
        raw = np.stack([f.ev(at[:, 0, 0], at[:, 1, 0]) for f in splines[step]], 1)
        return np.clip(raw, low, high)[..., None]

    return rule


@cache
def pair_rule(index, steps, information, bounds):
    return mesh_rule(pair_parts(np, [index]), steps, information, bounds)


def pairs(players=2, steps=25, bounds=None, draw=0):
    """Independent unlike pairs of nonlinear players. The solver is not told who is paired."""
    indices = range(draw * players // 2, (draw + 1) * players // 2)

    def rule(information):
        rules = [pair_rule(i, steps, information, bounds) for i in indices]
        return lambda k, x: np.hstack([r(k, x[:, 2 * i : 2 * i + 2]) for i, r in enumerate(rules)])

    return Case(dfp.Game(horizon=1.0, bounds=bounds, **pair_parts(ops, indices)), steps, rule)


def rotated(game):
    """A game of scalar players with their own constant noises, on a state that mixes them all.

    Its noise is the game's without the common column, and its controls are the game's.
    """
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(game.players,) * 2))[0]
    sigma = np.ravel(game.diffusion(0.0, 0 * game.x0[None], 0 * game.x0[None]))

    def turned(function):
        return lambda t, y, a: function(t, ops.matmul(y, turn.T)[..., None], a[..., None])[..., 0]

    return dfp.JointGame(
        x0=game.x0[:, 0] @ turn,
        horizon=game.horizon,
        control_dims=game.control_dims,
        drift=lambda t, y, a: ops.matmul(turned(game.drift)(t, y, a), turn),
        diffusion=turn.T * sigma,
        running_cost=turned(game.running_cost),
        terminal_cost=lambda y: game.terminal_cost(ops.matmul(y, turn.T)[..., None]),
    )


def waves(steps=25, bounds=None):
    """The scenario tree's game with an exponential terminal cost, on a fine grid."""
    game = dfp.Game(horizon=1.0, bounds=bounds, **nonlinear_parts("waves", ops))
    parts = nonlinear_parts("waves", np)
    return Case(game, steps, lambda information: mesh_rule(parts, steps, information, bounds))


def known(game, steps):
    """A built-in game whose equilibrium controls are constants."""
    controls = game.equilibrium(np.zeros((1, 1)))[0]
    return Case(game, steps, lambda _: lambda k, x: np.tile(controls, (len(x), 1, 1)))


def portfolios(kind=dfp.games.CARAPortfolio, delta=(1, 2, 0.7), steps=10):
    market = dict(
        mu=[0.1, 0.2, 0.15], nu=[0.2, 0.3, 0.25], sigma=[0.2, 0.1, 0.3], theta=[0.3, 0.8, 0.5]
    )
    return known(kind([0, 0.5, 1], delta=delta, **market), steps)


def investors(steps=6):
    """After Lacker and Soret: each invests and consumes, with power utility relative to the rest.

    The state is log wealth, and the controls are the shares invested and consumed. A cost is the
    mean of an exponential of normal variables, so the equilibrium is one of a static game.
    """
    mu, nu, sigma, power, theta = np.array(
        [[0.1, 0.2, 0.15], [0.2, 0.3, 0.25], [0.2, 0.1, 0.3], [-1, 0.5, -0.4], [0.3, 0.8, 0.5]]
    )[..., None]
    h, x0 = 1 / steps, np.array([0.0, 0.5, 1.0])
    lead = power * (np.eye(3) - theta / 3)

    def growth(a):
        return mu * a[..., :1] - (nu**2 + sigma**2) * a[..., :1] ** 2 / 2 - a[..., 1:]

    def loss(logs):
        return -ops.exp(power * (logs - theta * ops.mean(logs, axis=1, keepdims=True))) / power

    game = dfp.Game(
        x0=x0,
        horizon=1.0,
        control_dim=2,
        drift=lambda t, x, a: growth(a),
        diffusion=lambda t, x, a: nu * a[..., :1],
        common_diffusion=lambda t, x, a: sigma * a[..., :1],
        running_cost=lambda t, x, a: loss(x + ops.log(a[..., 1:])),
        terminal_cost=loss,
        bounds=([-np.inf, 0.05], [np.inf, 3.0]),
    )

    def costs(a):
        held = a[..., 0]
        variance = (held * nu.T) ** 2 @ lead.T**2 + (held * sigma.T @ lead.T) ** 2
        moves = h * (growth(a)[..., 0] @ lead.T + variance / 2)
        logs = lead @ x0 + np.cumsum(np.vstack([0 * moves[:1], moves]), 0)
        running = np.exp(logs[:-1] + np.log(a[..., 1]) @ lead.T).sum(0)
        return -(h * running + np.exp(logs[-1])) / power[:, 0]

    def slopes(flat):
        a, probes = flat.reshape(steps, 3, 2), np.eye(flat.size).reshape(-1, steps, 3, 2)
        return [costs(a + 1e-20j * e)[j // 2 % 3].imag * 1e20 for j, e in enumerate(probes)]

    def rule(information):
        a = optimize.fsolve(slopes, np.full(6 * steps, 0.7)).reshape(steps, 3, 2)
        return lambda k, x: np.tile(a[k], (len(x), 1, 1))

    return Case(game, steps, rule)


def traders(steps=20, shares=1e6, penalty=1e3):
    """One sells a large holding under a steep penalty on what is left; the other preys on her."""
    h, impact, spread = 1 / steps, 2.5e-6, 2.5e-6
    game = dfp.Game(
        x0=[shares, 0.0],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.0,
        running_cost=lambda t, x, a: (spread * a - impact * x) * (a + other(a)),
        terminal_cost=lambda x: penalty * spread * x**2,
    )
    q0, q1, _, a0, a1 = np.eye(5)
    running = [form((spread * a - impact * q, a0 + a1)) for q, a in ((q0, a0), (q1, a1))]
    final = [penalty * spread * form((q[:3], q[:3])) for q in (q0, q1)]
    parts = np.eye(3), h * np.eye(3, 2), h * np.array(running), final
    return Case(game, steps, lambda information: riccati(steps, *parts, information))


def followers(slope=0.95, steps=10):
    """Each copies most of the other's control, so best responses contract slowly."""
    game = dfp.Game(
        x0=[1.0, 2.0],
        horizon=1.0,
        drift=lambda t, x, a: 0 * x,
        diffusion=0.5,
        running_cost=lambda t, x, a: (a - slope * other(a) - (1 - slope) * x) ** 2 + 1,
        terminal_cost=lambda x: 0 * x,
    )
    return Case(game, steps, lambda _: lambda k, x: (x + slope * other(x, np)) / (1 + slope))


class Crossing:
    """Agents on a circle, each bound for the opposite point, who pay for coming close."""

    def __init__(self, agents=2, steps=10, turn=0.0, sigma=0.0):
        angles = turn + np.pi + 2 * np.pi * np.arange(agents) / agents
        self.start, self.steps = np.round(np.c_[np.cos(angles), np.sin(angles)], 12), steps
        self.game = dfp.Game(
            x0=self.start,
            horizon=2.0,
            control_dim=2,
            noise_dim=2,
            drift=lambda t, x, a: a,
            diffusion=sigma,
            running_cost=lambda t, x, a: self.running(x, a, ops),
            terminal_cost=lambda x: 10 * ops.sum((x + self.start) ** 2, axis=2),
        )

    def alike(self, weight=1.0):
        """The same game with each goal in its agent's state, which makes them like players."""
        return dfp.Game(
            x0=np.c_[self.start, -self.start],
            horizon=2.0,
            control_dim=2,
            drift=lambda t, x, a: ops.concatenate([a, 0 * a], 2),
            diffusion=0.0,
            running_cost=lambda t, x, a: self.running(x[..., :2], a, ops, weight),
            terminal_cost=lambda x: 10 * ops.sum((x[..., :2] - x[..., 2:]) ** 2, axis=2),
            symmetric=True,
        )

    @staticmethod
    def running(x, a, m, weight=1.0):
        near = m.exp(-m.sum((x[:, :, None] - x[:, None]) ** 2, axis=3) / 0.25)
        return m.sum(a**2, axis=2) + 20 * weight * (m.sum(near, axis=2) - 1)

    def costs(self, a):
        """Everyone's cost ``[B, N]`` under controls ``[B, steps, N, 2]``, with no noise."""
        h = 2 / self.steps
        x = self.start + h * np.cumsum(np.concatenate([0 * a[:, :1], a], 1), 1)
        running = self.running(*(v.reshape(-1, *a.shape[2:]) for v in (x[:, :-1], a)), np)
        final = 10 * ((x[:, -1] + self.start) ** 2).sum(2)
        return h * running.reshape(a.shape[:3]).sum(1) + final

    def gains(self, controls, starts=12):
        """What each agent gains by her best reply, found by BFGS from several starts."""
        rng, size = np.random.default_rng(0), 2 * self.steps

        def cost(own, agent):
            a = np.tile(controls.astype(complex), (size, 1, 1, 1))
            a[:, :, agent] = (own + 1e-20j * np.eye(size)).reshape(size, -1, 2)
            values = self.costs(a)[:, agent]
            return values[0].real, values.imag * 1e20

        def least(agent):
            swerves = np.linspace(1, -1, self.steps)[:, None] * rng.normal(0, 1.5, (starts, 1, 2))
            tries = (controls[:, agent] + swerves).reshape(starts, -1)
            return min(optimize.minimize(cost, own, (agent,), jac=True).fun for own in tries)

        return self.costs(controls[None])[0] - [least(agent) for agent in range(len(self.start))]
