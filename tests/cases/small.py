"""Small games that several tests share."""

import numpy as np
from keras import ops

import dfp
from tests.cases import models

_rng = np.random.default_rng(0)
A = _rng.normal(0, 0.4, (2, 2))
B = _rng.normal(0, 0.8, (2, 3))
SIGMA = _rng.normal(0, 0.4, (2, 3))
Q = np.array([[[2.0, 1], [1, 1]], [[1, -1], [-1, 3]]])
OWNERS = np.array([0, 0, 1])


def unequal(**changes):
    """A linear-quadratic game: two states, three noises, and controls of sizes two and one."""

    def miss(i):
        return lambda x: ops.einsum("pi,ij,pj->p", x, Q[i], x)

    def cost(i):
        return lambda t, x, a: miss(i)(x) + ops.matmul(a**2, i == OWNERS)

    arguments = dict(
        x0=[1.0, -2.0],
        horizon=2.0,
        control_dims=[2, 1],
        discount=0.3,
        drift=lambda t, x, a: ops.matmul(x, A.T) + ops.matmul(a, B.T),
        diffusion=SIGMA,
        running_cost=[cost(0), cost(1)],
        terminal_cost=[miss(0), miss(1)],
        names=["pair", "single"],
    )
    return dfp.JointGame(**arguments | changes)


def pair(ceiling=1.0, **changes):
    """Each wants to add 1 to a stock, and the second cares twice as much."""
    parts = dict(
        x0=[0.0],
        horizon=2,
        control_dims=[1, 1],
        drift=lambda t, x, a: ops.sum(a, 1, keepdims=True),
        running_cost=lambda t, x, a: np.array([1, 2]) * (a - 1) ** 2,
        terminal_constraints=lambda x: x - ceiling,
    )
    return dfp.JointGame(**parts | changes)


def plain(**changes):
    parts = dict(
        x0=[1.0, 3.0],
        horizon=1.0,
        drift=lambda t, x, a: a,
        diffusion=0.3,
        running_cost=lambda t, x, a: a**2 / 2,
        terminal_cost=lambda x: x**2 / 2,
    )
    return dfp.Game(**parts | changes)


def joint(**changes):
    parts = dict(x0=[1.0, 3.0], horizon=1.0, control_dims=[1, 1], drift=lambda t, x, a: a)
    return dfp.JointGame(**parts | {"running_cost": lambda t, x, a: a**2 + x**2} | changes)


def pollution(horizon, **changes):
    return dfp.JointGame(
        x0=[1.0],
        horizon=horizon,
        control_dims=[1, 1],
        discount=0.1,
        drift=lambda t, stock, e: models.pollution_drift(stock, e, decay=0.1),
        running_cost=lambda t, stock, e: models.pollution_cost(stock, e, damage=0.01),
        **changes,
    )
