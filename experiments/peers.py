"""Four packages' own examples, solved by each and by dfp: ``python -m experiments.peers NAME``.

A function here imports its package, and returns two others. The first states the game and solves
it, and the second reads the controls from that result. The script prints one line of JSON.
"""

import json
import sys
import time
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import numpy as np

Solver = tuple[Callable[[], Any], Callable[[Any], Any]]
OUTPUTS = np.linspace([1.0, 1.0], [2.0, 1.5], 11)
"""Where the duopoly's rule is read."""
WEALTH = np.linspace(0.2, 0.45, 11)
"""Where the growth model's is: from its demo's start to its steady state."""


def _by_dfp(game: Callable[[], Any], information: str, **grid: Any) -> Callable[[], Any]:
    from dfp import Play, solve

    def solved() -> Any:
        solution = solve(game(), play=Play(information=information), progress=False, **grid)
        if solution.status != "converged":
            raise RuntimeError(solution.reason)
        return solution

    return solved


def _plan(solution: Any) -> Any:
    return solution.simulate(paths=1).controls[0]


def duopoly_quantecon() -> Solver:
    """Its state is (1, q1, q2)."""
    from quantecon import nnash

    def solved() -> Any:
        first, swap = np.array([[0, -5, 0], [-5, 2, 1], [0, 1, 0.0]]), [0, 2, 1]
        moves, costs = np.eye(3)[1:, :, None], (first, first[swap][:, swap])
        return nnash(np.eye(3), *moves, *costs, 12.0, 12.0, *[0.0] * 6, beta=0.96)

    return solved, lambda found: -np.c_[np.ones(len(OUTPUTS)), OUTPUTS] @ np.vstack(found[:2]).T


def duopoly_dfp() -> Solver:
    from keras import ops

    import dfp

    def game() -> Any:
        return dfp.JointGame(
            x0=[1.0, 1.0],
            horizon=np.inf,
            control_dims=[1, 1],
            discount=-np.log(0.96),
            drift=lambda t, q, a: a,
            running_cost=lambda t, q, a: 12 * a**2 - (10 - 2 * ops.sum(q, 1, keepdims=True)) * q,
        )

    return _by_dfp(game, "closed-loop", dt=1), lambda solution: solution.control(0, OUTPUTS)


def unicycle_pydgens() -> Solver:
    import pydgens
    from pydgens.examples.unicycle import build_unicycle_game

    def solved() -> Any:
        game, x0, *_ = build_unicycle_game()
        return pydgens.solve(game, x0=x0, method="ilq").joint_controls.block_until_ready()

    return solved, np.asarray


def unicycle_dfp() -> Solver:
    from keras import ops

    import dfp

    def drift(t: Any, x: Any, a: Any) -> Any:
        heading, speed = x[:, 2:3], x[:, 3:]
        return ops.concatenate([speed * ops.cos(heading), speed * ops.sin(heading), a], axis=1)

    def game() -> Any:
        costs = [
            lambda t, x, a: x[:, 0] ** 2 + x[:, 1] ** 2 + a[:, 0] ** 2,
            lambda t, x, a: (x[:, 3] - 1) ** 2 + a[:, 1] ** 2,
        ]
        return dfp.JointGame(
            x0=[4.0, 4.0, 0.0, 0.0],
            horizon=3.3,
            control_dims=[1, 1],
            drift=drift,
            running_cost=costs,
        )

    return _by_dfp(game, "closed-loop", steps=33), _plan


def _static_costs(a: Any) -> list[Any]:
    first, second, third, fourth = (a[..., i] for i in range(4))
    return [
        (first - 1) ** 2 + (second + 0.5) ** 2,
        (third + 0.3) ** 2,
        (fourth - (first + third) / 2) ** 2,
    ]


def _static_excess(a: Any) -> Any:
    return a[..., :1] + a[..., 2:3] + a[..., 3:] - 2


def static_nashopt() -> Solver:
    import jax
    from nashopt import GNEP

    costs = [jax.jit(lambda a, i=i: _static_costs(a)[i]) for i in range(3)]

    def solved() -> Any:
        box = {"lb": np.zeros(4), "ub": np.ones(4)}
        return GNEP([2, 1, 1], f=costs, g=_static_excess, ng=1, **box).solve()

    return solved, lambda found: found.x


def static_dfp() -> Solver:
    from keras import ops

    import dfp

    def game() -> Any:
        return dfp.DiscreteGame(
            x0=[0.0],
            periods=1,
            control_dims=[2, 1, 1],
            transition=lambda t, x, a, shock: x,
            running_cost=lambda t, x, a: ops.stack(_static_costs(a), axis=1),
            constraints=lambda t, x, a: _static_excess(a),
            bounds=(0, 1),
        )

    return _by_dfp(game, "open-loop"), _plan


def growth_compecon() -> Solver:
    """It starts from the exact answer, as its demo does."""
    from compecon import BasisChebyshev, DPmodel

    vars(np).setdefault("Inf", np.inf)  # it uses this name, which NumPy 2 dropped

    def reward(s: Any, k: Any, *_: Any) -> Any:
        return np.log(s - k), -1 / (s - k), -1 / (s - k) ** 2

    def transition(s: Any, k: Any, *_: Any) -> Any:
        return k**0.5, k**-0.5 / 2, -(k**-1.5) / 4

    def solved() -> Any:
        basis = BasisChebyshev(15, 0.2, 1.0, labels=["wealth"])
        parts = reward, transition, lambda s, *_: (0 * s, s)
        model = DPmodel(basis, *parts, x=["investment"], discount=0.9)
        wealth, rest = basis.nodes, 0.45  # the steady state
        value = np.log(rest - rest**2) / 0.1 + np.log(wealth / rest) / (1 - rest)
        model.solve(value, 0.45 * wealth, show=False)
        return model

    return solved, lambda model: model.Policy(WEALTH)


def growth_dfp() -> Solver:
    from keras import ops

    import dfp

    def game() -> Any:
        return dfp.DiscreteGame(
            x0=WEALTH[:1],
            periods=np.inf,
            control_dims=[1],
            discount_factor=0.9,
            transition=lambda t, s, k, shock: ops.sqrt(k),
            running_cost=lambda t, s, k: -ops.log(s - k),
            bounds=lambda t, s: (0 * s, s),
        )

    return _by_dfp(game, "closed-loop"), lambda solution: solution.control(0, WEALTH[:, None])


def run(name: str) -> dict[str, Any]:
    """The seconds of a first and a repeated solve, and the controls."""
    package = name.split("_")[1]
    try:
        solved, read = globals()[name]()
    except ImportError as error:
        return {"missing": str(error)}
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = solved()
        seconds.append(time.perf_counter() - start)
    return {
        "first": seconds[0],
        "repeated": seconds[1],
        "controls": np.ravel(read(result)).tolist(),
        "version": "" if package == "dfp" else version(package),
    }


if __name__ == "__main__":
    print(json.dumps(run(sys.argv[1])))
