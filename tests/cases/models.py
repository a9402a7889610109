"""Models from the field that are solved in several forms: each one's equations, and its answer.

The forms differ in their horizon and their noise, and in whether the players share one state or
each hold a copy. Axis 1 of a control runs over the players.
"""

import numpy as np
from keras import ops
from scipy import optimize


def form(*pairs):
    """The symmetric matrix of the sum of (u . z)(v . z) over the pairs (u, v)."""
    total = sum(np.outer(u, v) for u, v in pairs)
    return (total + total.T) / 2


def duopoly_cost(q, a, demand, slope, adjustment):
    """QuantEcon's Markov perfect equilibrium: each firm pays to adjust her output."""
    price = demand - slope * ops.sum(q, 1, keepdims=True)
    return adjustment * a**2 - price * q


def duopoly_forms(demand, slope, adjustment):
    """The motion of (outputs, 1), the controls' push on it, and the costs in (outputs, 1, a)."""
    q0, q1, one, a0, a1 = np.eye(5)
    price = demand * one - slope * (q0 + q1)
    costs = [form((adjustment * a, a), (-price, q)) for q, a in ((q0, a0), (q1, a1))]
    return np.eye(3), np.eye(3, 2), np.array(costs)


def pollution_drift(stock, emissions, decay):
    """After Dockner and Long."""
    return ops.sum(emissions, axis=1, keepdims=True) - decay * stock


def pollution_cost(stock, emissions, damage):
    return emissions**2 / 2 - emissions + damage * stock**2


def pollution_forms(h, decay, damages):
    """As for the duopoly, with steps of length h."""
    stock, one, *emissions = np.eye(4)
    pairs = zip(emissions, damages, strict=True)
    costs = [form((e / 2 - one, e), (damage * stock, stock)) for e, damage in pairs]
    return np.diag([1 - decay * h, 1]), h * np.array([[1, 1], [0, 0]]), np.array(costs)


def bred(stock, catches, growth, m=ops):
    """After Levhari and Mirman: what is left of a stock of fish grows to a power."""
    return (stock - m.sum(catches, axis=1, keepdims=True)) ** growth


def fish_shares(steps, patience, legacies, information="closed-loop"):
    """Under logarithmic utility, the share of the stock that each country takes at each step.

    ``patience`` is her discount factor times the growth.
    """
    worth = np.array(legacies)
    shares = []
    for _ in range(steps):
        ahead = patience * worth
        shares.insert(0, 1 / ahead / (1 + (1 / ahead).sum()))
        worth = 1 + ahead if information == "closed-loop" else 1 / shares[0]
    return shares


def customers_won(shares, efforts, reach, churn, m=ops):
    """After Prasad and Sethi: the drift of each firm's share of the market."""
    won = reach * efforts * m.sqrt(1 - shares)
    return won - m.flip(won, axis=1) - churn * (2 * shares - 1)


def advertising_efforts(steps, h, reach, margins, churn):
    """Each value is linear in the share, so an effort is these times the root of the rest."""
    worth = 0 * reach
    efforts = []
    for _ in range(steps):
        worth = worth * np.exp(-0.05 * h)
        efforts.insert(0, reach * worth / 2)
        kept = 1 - h * ((efforts[0] * reach).sum() + 2 * churn)
        worth = h * (margins + efforts[0] ** 2) + worth * kept
    return efforts


def unicycle_drift(x, turn, push):
    """The first example of pydgens. The last axis of x has the place, heading and speed."""
    heading = x[..., 2]
    speed = x[..., 3]
    rates = [turn + 0 * speed, push + 0 * speed]
    return ops.stack([speed * ops.cos(heading), speed * ops.sin(heading), *rates], axis=-1)


def unicycle_costs(x, a, speed, effort):
    """One player steers towards the origin, and the other holds a speed."""
    steering = x[:, 0] ** 2 + x[:, 1] ** 2 + effort * a[:, 0] ** 2
    return ops.stack([steering, (x[:, 3] - speed) ** 2 + a[:, 1] ** 2], axis=1)


def unicycle_plan(steps, h, place, speed, effort):
    """The speed's problem stands alone, so the two loops agree: two least-squares problems."""
    past = h * np.tri(steps, k=-1)
    push = np.linalg.solve(past.T @ past + np.eye(steps), speed * past.sum(0))

    def misses(turn):
        where = complex(*place) + past @ (past @ push * np.exp(1j * (past @ turn)))
        return np.r_[where.real, where.imag, effort**0.5 * turn]

    return np.c_[optimize.least_squares(misses, -np.ones(steps), xtol=1e-12, ftol=1e-14).x, push]
