"""Tiny games with known answers, each built to slip past a check."""

import numpy as np
from keras import ops
from scipy import stats

import dfp


def where(condition, yes, no, like):
    return ops.where(condition, yes + 0 * like, no + 0 * like)


def hedge(shock, loss=lambda e: e):
    """One period: x' = 1 - a + loss(shock), at the cost a^2 + x'^2."""
    return dfp.DiscreteGame(
        x0=[1.0],
        periods=1,
        control_dims=[1],
        shocks=[shock],
        transition=lambda t, x, a, e: x - a + loss(e),
        running_cost=lambda t, x, a: a**2,
        terminal_cost=lambda x: x**2,
    )


def hedged(mean, variance):
    """The best control and cost of `hedge`, for a loss with these moments."""
    return (1 + mean) / 2, (1 + mean) ** 2 / 2 + variance


def struck(shock, strikes, chance, loss):
    """`hedge` against a ``loss`` whenever ``strikes(shock)``, and its answer."""
    game = hedge(shock, lambda e: where(strikes(e), loss, 0, e))
    return game, *hedged(chance * loss, chance * (1 - chance) * loss**2)


def chain(rows, levels, start=0, periods=1):
    """A regime follows a Markov chain, by one uniform shock. She pays a^2 + (y - its level)^2,
    with y' = a. So her first control is half the next level's mean."""
    rows = np.array(rows, float)

    def pick(table, s):
        return sum(where(ops.abs(s - k) < 0.5, float(v), 0, s) for k, v in enumerate(table))

    def transition(t, x, a, u):
        passed = (where(u > pick(edge, x[:, 1:]), 1, 0, u) for edge in rows.cumsum(1).T[:-1])
        return ops.concatenate([a, sum(passed)], axis=1)

    def miss(x):
        return (x[:, :1] - pick(levels, x[:, 1:])) ** 2

    game = dfp.DiscreteGame(
        x0=[0.0, start],
        periods=periods,
        control_dims=[1],
        shocks=[stats.uniform()],
        transition=transition,
        running_cost=lambda t, x, a: a**2 + miss(x),
        terminal_cost=miss,
    )
    return game, rows[start] @ levels / 2, None


def tauchen(states=5, rho=0.8):
    z = np.linspace(-2, 2, states) / np.sqrt(1 - rho**2)
    below = stats.norm.cdf(np.r_[-np.inf, (z[1:] + z[:-1]) / 2, np.inf] - rho * z[:, None])
    return chain(np.diff(below), 4 + z, start=3)


def crashes():
    """A stake a earns 1 + e, with e from a histogram, and the wealth should be 1."""
    law = stats.rv_histogram(([30, 1, 969], [-7.0, -5.0, -1.0, 1.0]), density=False)()
    game = dfp.DiscreteGame(
        x0=[0.0],
        periods=1,
        control_dims=[1],
        shocks=[law],
        transition=lambda t, x, a, e: x + a * (1 + e),
        running_cost=lambda t, x, a: 0.01 * a**2,
        terminal_cost=lambda x: (x - 1) ** 2,
    )
    return game, (1 + law.mean()) / (0.01 + law.var() + (1 + law.mean()) ** 2), None


def angle(loss):
    """`hedge` against a function of a von Mises angle, which SciPy draws between -pi and pi."""
    law = stats.vonmises(2.0, loc=3.0)
    mesh = np.linspace(-np.pi, np.pi, 20001)[:-1] + np.pi / 20000
    values, odds = np.asarray(loss(mesh)), law.pdf(mesh) / law.pdf(mesh).sum()
    return hedge(law, loss), *hedged(odds @ values, odds @ (values - odds @ values) ** 2)


def one_state(x0, running_cost, terminal_cost=None, **changes):
    """One player, whose control is her state's drift."""
    parts = dict(x0=[x0], horizon=1.0, control_dims=[1], drift=lambda t, x, a: a)
    parts |= dict(running_cost=running_cost, terminal_cost=terminal_cost)
    return dfp.JointGame(**parts | changes)


def lowest(cost):
    """The global minimum of a function of one number, as (where, value)."""
    mesh = np.linspace(-6, 6, 120001)
    return mesh[cost(mesh).argmin()], cost(mesh).min()


def stepped(penalty=1.0):
    """A penalty if the state ends above a level. The slopes see only the rest of the cost."""
    game = one_state(
        1.0,
        lambda t, x, a: a**2,
        lambda x: x**2 + where(x > 0.5, penalty, 0, x),
        diffusion=0.5,
    )
    best = lowest(lambda a: a**2 + (1 + a) ** 2 + 0.25 + penalty * stats.norm.sf(0.5, 1 + a, 0.5))
    return game, *best


def wells(sigma=0.1):
    """The far well is the lower."""
    game = one_state(
        -0.5, lambda t, x, a: 0.05 * a**2, lambda x: (x**2 - 1) ** 2 - 0.5 * x, diffusion=sigma
    )

    def cost(a):
        x = a - 0.5
        return 0.05 * a**2 + (x**2 - 1) ** 2 + sigma**2 * (6 * x**2 - 2) + 3 * sigma**4 - 0.5 * x

    return game, *lowest(cost)


def newsvendor():
    """She orders once, and sells the lesser of that and a normal demand."""
    game = dfp.DiscreteGame(
        x0=[0.0],
        periods=1,
        control_dims=[1],
        shocks=[stats.norm(10, 2)],
        transition=lambda t, x, a, e: x + a - e,
        running_cost=lambda t, x, a: -2 * a,
        terminal_cost=lambda x: 3 * ops.maximum(x, 0.0),
    )
    return game, stats.norm.ppf(2 / 3, 10, 2), None


def lake():
    """For its planner the turbid valley costs 188.95 in all, by policy iteration on a mesh."""
    return dfp.JointGame(
        x0=[0.35],
        horizon=np.inf,
        control_dims=[1, 1],
        discount=0.03,
        drift=lambda t, x, a: ops.sum(a, axis=1, keepdims=True) - 0.6 * x + x**2 / (1 + x**2),
        running_cost=lambda t, x, a: 0.35 * x**2 - ops.log(a),
    )
