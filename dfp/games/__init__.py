"""Built-in games. Each is a short file that doubles as an example.

A game with an exact answer has ``equilibrium(noise)``, which returns the controls
``[P, steps, N, k]`` of the discretised game's equilibrium. The solver never calls it.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from dfp.problem.base import BaseGame

if TYPE_CHECKING:
    from dfp.games.cournot import Cournot
    from dfp.games.flocking import Flocking
    from dfp.games.graph import Graph
    from dfp.games.interbank import InterBank
    from dfp.games.linear_quadratic import LinearQuadratic
    from dfp.games.major_bank import MajorBank
    from dfp.games.portfolio import CARAPortfolio, CRRAPortfolio
    from dfp.games.theory import InterBankTheory

__all__ = [
    "CARAPortfolio",
    "CRRAPortfolio",
    "Cournot",
    "Flocking",
    "Graph",
    "InterBank",
    "InterBankTheory",
    "LinearQuadratic",
    "MajorBank",
]

_GAMES = {
    "CARAPortfolio": "portfolio",
    "CRRAPortfolio": "portfolio",
    "Cournot": "cournot",
    "Flocking": "flocking",
    "Graph": "graph",
    "InterBank": "interbank",
    "LinearQuadratic": "linear_quadratic",
    "MajorBank": "major_bank",
}


def __getattr__(name: str) -> Any:
    """Load on first use, so that the theory can be imported without TensorFlow."""
    if name not in __all__:
        raise AttributeError(f"module 'dfp.games' has no attribute {name!r}")
    return getattr(import_module(f"dfp.games.{_GAMES.get(name, 'theory')}"), name)


def __dir__() -> list[str]:
    return __all__


def recipe(game: BaseGame) -> dict[str, Any] | None:
    """A built-in game's name and parameters, as JSON; None for any other game."""
    name = type(game).__name__
    if name not in _GAMES or type(game) is not __getattr__(name):
        return None
    parameters = {
        key: np.asarray(value).tolist() for key, value in vars(game)["parameters"].items()
    }
    if game.symmetric or game.groups:
        parameters["symmetric"] = game.symmetric or list(game.groups or ())
    return {"name": name, "parameters": parameters, "names": game.names and list(game.names)}


def rebuild(stored: dict[str, Any], players: int | None = None) -> BaseGame:
    """The game of a `recipe`. The name is looked up in a fixed table, never imported.

    A recipe for another number of ``players`` is refused before anything is allocated.
    """
    parameters = stored["parameters"]
    count = len(parameters["x0"]) if "x0" in parameters else parameters.get("firms")
    if players not in (None, count):
        raise ValueError(f"its game has {count!r} players, and its history {players}")
    if stored["name"] not in _GAMES:
        raise ValueError(f"it names an unknown built-in game, {stored['name']!r}")
    return __getattr__(stored["name"])(**parameters, names=stored["names"])
