"""Nash equilibria of N-player stochastic differential games by deep fictitious play.

The names in ``__all__`` are the public interface. They load on first use, so that
importing ``dfp`` does not import TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dfp.forks import watch_forks

if TYPE_CHECKING:
    from dfp import games, layers
    from dfp.deviation import nash_gap
    from dfp.errors import ConvergenceWarning, DivergenceError, RunFolderError
    from dfp.loading import load
    from dfp.problem.chains import MarkovChain
    from dfp.problem.discrete import DiscreteGame
    from dfp.problem.game import Game
    from dfp.problem.joint import JointGame
    from dfp.problem.mean_field import MeanFieldGame
    from dfp.problem.options import Play, Training
    from dfp.problem.piecewise import piecewise
    from dfp.refinement import refine
    from dfp.solution import Solution
    from dfp.solving import cooperate, solve

from dfp.version import __version__ as __version__

__all__ = [
    "ConvergenceWarning",
    "DiscreteGame",
    "DivergenceError",
    "Game",
    "JointGame",
    "MarkovChain",
    "MeanFieldGame",
    "Play",
    "RunFolderError",
    "Solution",
    "Training",
    "cooperate",
    "games",
    "layers",
    "load",
    "nash_gap",
    "piecewise",
    "refine",
    "solve",
]

_HOMES = {
    "ConvergenceWarning": "errors",
    "DiscreteGame": "problem.discrete",
    "DivergenceError": "errors",
    "Game": "problem.game",
    "JointGame": "problem.joint",
    "MarkovChain": "problem.chains",
    "MeanFieldGame": "problem.mean_field",
    "Play": "problem.options",
    "RunFolderError": "errors",
    "Solution": "solution",
    "Training": "problem.options",
    "cooperate": "solving",
    "load": "loading",
    "nash_gap": "deviation",
    "piecewise": "problem.piecewise",
    "refine": "refinement",
    "solve": "solving",
}


watch_forks()


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dfp' has no attribute {name!r}")
    try:
        module = import_module(f"dfp.{_HOMES.get(name, name)}")
    except ModuleNotFoundError as error:
        if error.name in ("jax", "torch", "openvino"):  # Keras was told to use it
            raise import_module("dfp.errors").wrong_backend(error.name) from error
        raise
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
