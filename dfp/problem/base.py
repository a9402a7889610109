"""What the two ways to write a game share. It knows nothing of grids or networks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.problem.starts import RandomStart

Coefficient = Callable[[Tensor, Tensor, Tensor], Tensor]
Shapes = dict[str, tuple[int, ...]]
"""Shapes without their first axis, by how messages write them."""


class BaseGame(ABC):
    """Arrays have the shapes that the user sees, after a first axis over paths.

    Attributes:
        x0: The initial state, or its mean if it is random.
        random_start: Where random initial states come from, or None.
        control_dims: The size of each player's control.
        control_shape: That of everyone's controls at one time.
        axes: How messages write the axes of the ``"state"``, the ``"play"`` and the ``"noise"``.
        owned: Whether the state's first axis runs over players.
        domain: The lowest and highest states for which the model holds, or None.
        symmetric: Whether the players are said to be alike.
    """

    axes: dict[str, str]
    owned: bool
    symmetric = False
    domain: tuple[Array, Array] | None = None
    control_dims: tuple[int, ...]
    control_shape: tuple[int, ...]
    diffusion: Any
    running_cost: Coefficient | None
    terminal_cost: Callable[[Tensor], Tensor] | None
    bounds: tuple[Array, Array] | None
    names: tuple[str, ...] | None

    def __init__(self, x0: Any, horizon: float, drift: Coefficient, discount: float) -> None:
        self.random_start = RandomStart(x0, self._states) if callable(x0) else None
        self.x0 = self.random_start.mean if self.random_start else self._states("x0", x0, ())
        self.horizon = checks.positive("horizon", horizon)
        self.drift = function("drift", drift)
        self.discount = checks.number("discount", discount, low=0)

    @property
    def players(self) -> int:
        return len(self.control_dims)

    @property
    @abstractmethod
    def noise_shape(self) -> tuple[int, ...]:
        """One step's increments."""

    @property
    @abstractmethod
    def sizes(self) -> dict[str, Any]:
        """Its dimensions, by their letters."""

    @abstractmethod
    def _states(self, name: str, value: Any, paths: tuple[int, ...]) -> Array:
        """``value`` as finite states, after any axis over ``paths``."""

    @abstractmethod
    def volatilities(self, noise: Any = None) -> Iterator[tuple[str, Any, Any]]:
        """The name of each weight on the noise, the weight, and its part of ``noise``."""

    @property
    @abstractmethod
    def volatility_shapes(self) -> Shapes:
        """What a weight that is a function may return."""

    def own_controls(self, player: int) -> slice:
        """Where a player's controls lie among everyone's, side by side."""
        return slice(sum(self.control_dims[:player]), sum(self.control_dims[: player + 1]))

    def weight(self, time: float) -> float:
        """The discount on a cost at ``time``."""
        return math.exp(-self.discount * time)

    def get_config(self) -> dict[str, Any]:
        """What Keras saves of it: enough to refuse a game of another shape, and no code."""
        sizes = self.sizes | {"horizon": self.horizon, "discount": self.discount}
        return {"outline": ", ".join(f"{name} = {size}" for name, size in sizes.items())}

    def _set_costs(self, running: Any, terminal: Any) -> None:
        if running is None and terminal is None:
            raise ValueError(
                "`running_cost` or `terminal_cost` must be given, or both. Received: neither"
            )
        self.running_cost = None if running is None else self._cost("running_cost", running)
        self.terminal_cost = None if terminal is None else self._cost("terminal_cost", terminal)

    def _cost(self, name: str, value: Any) -> Any:
        return function(name, value)

    def _set_bounds(self, bounds: Any) -> None:
        self.bounds = None
        if bounds is None:
            return
        arrays = _pair("bounds", bounds)
        if self.control_shape[1:] == (1,):  # then a flat list can only mean one value for each
            arrays = [side[:, None] if side.ndim == 1 else side for side in arrays]
        low, high = (checks.array("bounds", side, self.control_shape, inf=True) for side in arrays)
        if (low > high).any() or np.isposinf(low).any() or np.isneginf(high).any():
            raise ValueError(checks.complaint("bounds", "(low, high) with low <= high", bounds))
        self.bounds = low, high

    def _set_domain(self, domain: Any) -> None:
        if domain is None:
            return
        sides = _pair("domain", domain)
        if self.x0.shape[1:] == (1,):  # as for bounds, a flat list has one value for each player
            sides = [side[:, None] if side.ndim == 1 else side for side in sides]
        low, high = (checks.array("domain", side, self.x0.shape, inf=True) for side in sides)
        if (low >= high).any():
            raise ValueError(checks.complaint("domain", "(low, high) with low < high", domain))
        starts = self.random_start.pilot if self.random_start else self.x0
        if ((starts < low) | (starts > high)).any():
            raise ValueError(checks.complaint("domain", "a range that contains `x0`", domain))
        self.domain = low, high

    def _set_names(self, names: Any) -> None:
        self.names = None
        if names is not None:
            listed = isinstance(names, Iterable) and not isinstance(names, str)
            self.names = tuple(map(str, names)) if listed else ()
            if len(self.names) != self.players or len(set(self.names)) != self.players:
                expected = f"{self.players} different names"
                raise ValueError(checks.complaint("names", expected, names))


def _pair(name: str, value: Any) -> list[Array]:
    """The sides of ``(low, high)``, where None means no limit."""
    try:
        sides = dict(zip((-np.inf, np.inf), value, strict=True))
    except (TypeError, ValueError):
        raise ValueError(checks.complaint(name, "a pair (low, high)", value)) from None
    return [checks.array(name, d if s is None else s, inf=True) for d, s in sides.items()]


def check_game(game: Any) -> None:
    """Require either kind of game."""
    if not isinstance(game, BaseGame):
        raise TypeError(checks.complaint("game", "a Game or a JointGame", game))


def function(name: str, value: Any) -> Any:
    """``value``, which must be callable."""
    if not callable(value):
        raise TypeError(checks.complaint(name, "a function", value))
    return value


def describe_player(game: BaseGame, player: int) -> str:
    """How messages refer to a player: her index, and her name if she has one."""
    return f"player {player}" + (f" ({game.names[player]})" if game.names else "")


def describe_entry(game: BaseGame, name: str, index: int) -> str:
    """How they refer to an entry, along the axis after the paths, of what ``name`` returns."""
    by_player = game.owned or name.endswith("cost")
    return describe_player(game, index) if by_player else f"coordinate {index}"
