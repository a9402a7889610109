"""Games of like players, each with an exact answer found without dfp."""

import numpy as np
from keras import ops

import dfp
from tests.cases.finite import Case, mesh_rule, riccati
from tests.cases.models import form
from tests.cases.oracles import gap


def interbank(n, steps=20, q=0.5, rho=0.5, symmetric=True, **changes):
    """The paper's game, as a user would type it."""
    x0 = np.linspace(0, 4, n)
    parts = dict(
        x0=x0,
        horizon=1.0,
        drift=lambda t, x, a: gap(x) + a,
        diffusion=(1 - rho**2) ** 0.5,
        common_diffusion=rho,
        running_cost=lambda t, x, a: a**2 / 2 - q * a * gap(x) + gap(x) ** 2 / 2,
        terminal_cost=lambda x: gap(x) ** 2 / 2,
    )

    def rule(information):
        gains = dfp.games.InterBankTheory(x0, q=q, rho=rho).gains(steps, information=information)
        return lambda k, x: gains[k] * (x.mean(1, keepdims=True) - x)

    return Case(dfp.Game(symmetric=symmetric, **parts | changes), steps, rule)


def bounded_banks(n, steps=20):
    """The same with limits on borrowing and lending that bind. No answer is known."""
    return interbank(n, steps, bounds=(-0.6, 0.8))._replace(rule=None)


def like_banks(n, steps=20, crowding=0.0, x0=None, symmetric=True):
    """Proportional noise. With ``crowding``, each pays for borrowing when the others do."""
    h, eye = 2 / steps, np.eye(2 * n + 1)

    def miss(x):
        return (0.6 * ops.mean(x, axis=1, keepdims=True) - x) ** 2 / 2

    def running_cost(t, x, a):
        return a**2 / 2 + crowding * a * ops.mean(a, axis=1, keepdims=True) + miss(x)

    game = dfp.Game(
        x0=x0 or np.linspace(0.5, 3, n),
        horizon=2.0,
        drift=lambda t, x, a: 0.3 * gap(x) + a,
        diffusion=lambda t, x, a: 0.4 * x,
        common_diffusion=lambda t, x, a: 0.25 * x,
        running_cost=running_cost,
        terminal_cost=miss,
        symmetric=symmetric,
    )
    misses, controls = (
        np.array([form((g, g)) for g in 0.6 * eye[:n].mean(0) - eye[:n]]),
        eye[n + 1 :],
    )
    running = h * (misses + [form((a, a + 2 * crowding * controls.mean(0))) for a in controls])
    motion = np.eye(n + 1) + h * np.pad(0.3 * (1 / n - np.eye(n)), (0, 1))
    shake = h * np.pad(0.4**2 * np.eye(n) + 0.25**2, (0, 1))
    parts = motion, h * np.eye(n + 1, n), running, misses[:, : n + 1, : n + 1]
    return Case(game, steps, lambda information: riccati(steps, *parts, information, shake=shake))


def twin_parts(m, x0=(0.4, -0.6)):
    """Nonlinear players who are drawn to each other. Sums over rivals make it a game for any N."""

    def rivals(values):
        return (m.sum(values, axis=1, keepdims=True) - values) / (len(x0) - 1)

    def drift(t, x, a):
        return a + 0.5 * (rivals(m.sin(x)) * m.cos(x) - rivals(m.cos(x)) * m.sin(x))

    return dict(
        x0=np.array(x0),
        drift=drift,
        diffusion=lambda t, x, a: 0.7 + 0 * x,
        running_cost=lambda t, x, a: a**2 / 2 + a**4 / 20 + 0.3 * a * rivals(a) - m.cos(2 * x) / 2,
        terminal_cost=lambda x: m.log(m.cosh(1.5 * x - rivals(x) / 2 - 0.5)),
    )


def twins(steps=20, bounds=None):
    game = dfp.Game(horizon=1.0, bounds=bounds, symmetric=True, **twin_parts(ops))
    return Case(game, steps, lambda how: mesh_rule(twin_parts(np), steps, how, bounds))


def oscillators(n, symmetric=True):
    """More than two of them, for whom the mean state is not enough. No answer is known."""
    return dfp.Game(horizon=1.0, symmetric=symmetric, **twin_parts(ops, np.linspace(-1, 1, n)))


def firms(n, steps=20):
    """Cournot's market, where best responses to the last stage overshoot (N - 1) / 2 times."""
    game = dfp.Game(
        x0=np.zeros(n),
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.0,
        running_cost=lambda t, x, a: -a * (10 * (1 + t) - ops.sum(a, axis=1, keepdims=True)),
        bounds=(0, None),
        symmetric=True,
    )
    return Case(game, steps, lambda _: lambda k, x: 0 * x + 10 * (1 + k / steps) / (n + 1))


def managers(n, steps=20):
    """After Lacker and Zariphopoulou: exponential utility of wealth, less half of the mean."""
    mu, nu, sigma, theta = 0.2, 0.3, 0.2, 0.5
    game = dfp.Game(
        x0=np.linspace(0, 1, n),
        horizon=1.0,
        drift=lambda t, x, a: mu * a,
        diffusion=lambda t, x, a: nu * a,
        common_diffusion=lambda t, x, a: sigma * a,
        terminal_cost=lambda x: ops.exp(theta * ops.mean(x, axis=1, keepdims=True) - x),
        symmetric=True,
    )
    held = mu / (nu**2 * (1 - theta / n) + sigma**2 * (1 - theta))
    return Case(game, steps, lambda _: lambda k, x: 0 * x + held)
