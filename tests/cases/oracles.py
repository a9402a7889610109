"""Independent answers, and the games that the tests share. Nothing here uses the solver."""

import itertools

import numpy as np
from keras import ops

import dfp


def brownian(game, steps, paths=2000, seed=99):
    shape = (paths, steps, game.players + 1, game.noise_dim)
    return np.random.default_rng(seed).normal(0, (game.horizon / steps) ** 0.5, shape)


def worst_error(controls, exact, weights=None):
    """The worst player's relative L2 error."""
    error, size = (np.average(v**2, 0, weights).sum((0, 2)) for v in (controls - exact, exact))
    return np.sqrt(error / size).max()


def error_of(solution, exact=None, **options):
    noise = brownian(solution.game, solution.steps)
    exact = exact or solution.game.equilibrium
    return worst_error(solution.simulate(noise).controls, exact(noise, **options))


def gap(x):
    return ops.mean(x, axis=1, keepdims=True) - x


def own_game(**changes):
    """The inter-bank game as a user would type it."""
    arguments = dict(
        x0=[1.0, 5.0, 7.0],
        horizon=1.0,
        drift=lambda t, x, a: gap(x) + a,
        diffusion=1.0,
        running_cost=lambda t, x, a: (a**2 + gap(x) ** 2) / 2,
        terminal_cost=lambda x: gap(x) ** 2 / 2,
    )
    return dfp.Game(**(arguments | changes))


def in_units(game, scale):
    """The same game with states and controls ``scale`` times as large, and costs scale^2 times."""

    def scaled(function, power=1):
        if not callable(function):
            return function * scale
        return lambda t, x, a: function(t, x / scale, a / scale) * scale**power

    return dfp.Game(
        x0=game.x0 * scale,
        horizon=game.horizon,
        control_dim=game.control_dim,
        noise_dim=game.noise_dim,
        drift=scaled(game.drift),
        diffusion=scaled(game.diffusion),
        common_diffusion=scaled(game.common_diffusion),
        running_cost=scaled(game.running_cost, 2),
        terminal_cost=lambda x: game.terminal_cost(x / scale) * scale**2,
    )


def pursuit(horizon=20.0, sigma=0.3):
    """Two double integrators: one chases the other, who heads home and keeps some distance."""
    apart, home = np.array([1.0, 0, -1, 0]), np.array([0.0, 0, 1, 0])
    Q = np.array([np.outer(apart, apart), np.outer(home, home) - 0.2 * np.outer(apart, apart)])
    Q[1] += 0.3 * np.diag([1.0, 0, 0, 0])
    return dfp.games.LinearQuadratic(
        [[-2.0, 0.0], [3.0, 0.5]],
        A=np.kron(np.eye(2), [[0, 1], [0, 0]]),
        B=np.kron(np.eye(2), [[0], [1]]),
        Q=Q,
        G=Q,
        R=[np.diag([1.0, 0]), np.diag([0, 2.0])],
        sigma=[[[0], [sigma]]] * 2,
        horizon=horizon,
    )


def tug_of_war(weight=2.0):
    """Both players push state 0, one towards state 1 and one away: the two loops differ."""
    forms = weight * np.array([[[1.0, -1], [-1, 1]], [[1.0, 1], [1, 1]]])
    return dfp.games.LinearQuadratic(
        [1.0, -1.0],
        A=np.zeros((2, 2)),
        B=[[1, 0.8], [0, 0.1]],
        Q=forms,
        G=forms,
        R=[np.diag([1.0, 0]), np.diag([0, 1.0])],
        sigma=np.full((2, 1, 1), 0.5),
    )


def nonlinear_parts(name, m):
    """Two-player games, written with ``m``: keras.ops for the solver, NumPy for the tree."""

    def other(x):
        return m.flip(x, axis=1)

    if name == "waves":
        return dict(
            x0=[0.3, -0.5],
            drift=lambda t, x, a: a + 0.5 * m.sin(other(x) - x),
            diffusion=lambda t, x, a: 0.8 + 0 * x,
            running_cost=lambda t, x, a: a**2 / 2 + 0.3 * a * other(a) - m.cos(1.5 * x) / 2,
            terminal_cost=lambda x: m.exp(1.5 * x - other(x) / 2) / 2 + x**2 / 8 - 3,
        )
    return dict(
        x0=[0.5, -0.2],
        drift=lambda t, x, a: a + 0.3 * m.tanh(other(x)),
        diffusion=lambda t, x, a: 0.6 + 0.2 * m.tanh(x) + 0.15 * a,
        running_cost=lambda t, x, a: a**2 / 2 + a**4 / 10 + (1 + t) * a * m.cos(2 * other(x)) / 2,
        terminal_cost=lambda x: (x - other(x) / 2) ** 4 / 4 + x**2 / 2,
    )


def nonlinear_game(name, bounds=None):
    return dfp.Game(horizon=1.0, bounds=bounds, **nonlinear_parts(name, ops))


def scenario_tree(name, bounds=None, steps=3, nodes=7):
    """The open-loop equilibrium on a Gauss-Hermite tree: its noise, weights and controls.

    Projected gradient play on one control per node, with complex-step derivatives.
    """
    game, h = nonlinear_parts(name, np), 1 / steps
    points, mass = np.polynomial.hermite_e.hermegauss(nodes)
    mass = mass / mass.sum()
    # No control sees the last increment, and four nodes nearly exhaust its effect on the cost.
    last = np.polynomial.hermite_e.hermegauss(4)
    rules = [(points, mass)] * (2 * steps - 2) + [(last[0], last[1] / last[1].sum())] * 2
    dw = np.array(list(itertools.product(*(r[0] for r in rules)))).reshape(-1, steps, 2, 1) * h**0.5
    weights = np.prod(list(itertools.product(*(r[1] for r in rules))), axis=1)

    def costs(a):
        x, total = np.array(game["x0"])[None, :, None] + 0 * a[:, 0], 0
        for k in range(steps):
            point = (k * h, x, a[:, k])
            total = total + h * game["running_cost"](*point)
            x = x + h * game["drift"](*point) + game["diffusion"](*point) * dw[:, k]
        return (total + game["terminal_cost"](x))[..., 0]

    a = np.zeros(dw.shape)
    for _ in range(400):
        moved = 0
        for k, i in itertools.product(range(steps), range(2)):
            probe = a.astype(complex)
            probe[:, k, i] += 1e-20j
            share = weights.reshape(nodes ** (2 * k), -1)
            slope = (costs(probe)[:, i].imag * 1e20).reshape(share.shape)
            slope = (slope * share).sum(1) / share.sum(1) / h
            own = a[:, k, i, 0].reshape(share.shape)[:, 0]
            new = np.clip(
                own - 0.3 * slope / (1 + 0.3 * np.abs(slope) + own**2 / 2),
                *(bounds or (None, None)),
            )
            moved = max(moved, np.sqrt(np.average((new - own) ** 2, weights=share.sum(1))))
            a[:, k, i, 0] = new.repeat(share.shape[1])
        if moved < 3e-5:
            break
    assert moved < 3e-5, "the scenario tree did not converge"
    noise = np.concatenate([0 * dw[:, :, :1], dw], axis=2)
    return noise[::16], weights.reshape(-1, 16).sum(1), a[::16]


def linear_miss(noise, weights, controls):
    """The error of the best policy that is affine in the past noise."""
    fit, root = np.empty_like(controls), weights[:, None] ** 0.5
    for k in range(controls.shape[1]):
        past = np.column_stack([np.ones(len(noise)), noise[:, :k].reshape(len(noise), -1)])
        fit[:, k, :, 0] = past @ np.linalg.lstsq(root * past, root * controls[:, k, :, 0])[0]
    return worst_error(fit, controls, weights)


def plays_on_paper(weights, order, stages, start=0.1):
    """Fictitious play among three Cournot firms, where the best response is a formula."""
    plays = [[start] for _ in range(3)]
    for _ in range(stages):
        seen = [list(own) for own in plays]
        for i in range(3):
            known = plays if order == "alternating" else seen
            others = [known[j] for j in range(3) if j != i]
            total = sum(
                np.average(p, weights=weights(len(p) - 1) if len(p) > 1 else None) for p in others
            )
            plays[i].append((1 - total) / 2)
    return [own[-1] for own in plays]


def harmonic(n):
    """Weights that no running sum can follow; the first is the initial belief's."""
    return 1 / np.arange(n + 1, 0, -1)
