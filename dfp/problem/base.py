"""What the three ways to write a game share. It knows nothing of grids or networks."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.problem import display
from dfp.problem.labels import (
    aligned,
    column_names,
    coordinate_names,
    labels_of,
    names_given,
    start_in_order,
)
from dfp.problem.limits import limit_arrays
from dfp.problem.noise import Brownian, Shocks
from dfp.problem.pickling import dumps, loads
from dfp.problem.starts import RandomStart

Coefficient = Callable[[Tensor, Tensor, Tensor], Tensor]
# Shapes without their first axis, by how messages write them.
Shapes = dict[str, tuple[int, ...]]
# The parts of a game that are plain numbers.
DATA = ("x0", "horizon", "discount", "bounds", "domain")


@dataclass(frozen=True, eq=False)
class Constant:
    """The function of ``(t, x, a)`` that is ``value`` on every path."""

    value: Array

    def __call__(self, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        from keras import ops

        zeros = ops.zeros_like(x)
        return (zeros[..., None] if self.value.ndim == len(x.shape) else zeros) + self.value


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
        bounds: The lowest and highest controls, if those are numbers, or else None.
        moving_bounds: The function that gives them, if they depend on time and the state.
        transition: The next state, which a game in periods has in place of a drift.
        symmetric: Whether all players are said to be alike.
        groups: If only some are, the number of each player's group, or else None.
        state_labels: The index of a pandas ``x0``, by which other states are aligned.
        state_names, control_names: Those of the last axis of a state and of the controls, or None.
    """

    axes: dict[str, str]
    owned: bool
    symmetric = False
    groups: tuple[int, ...] | None = None
    shocks = Shocks(())
    transition: Callable[..., Tensor] | None = None
    moving_bounds: Callable[[Tensor, Tensor], Any] | None = None
    constraints: Coefficient | None = None
    terminal_constraints: Callable[[Tensor], Tensor] | None = None
    domain: tuple[Array, Array] | None = None
    control_dims: tuple[int, ...]
    control_shape: tuple[int, ...]
    diffusion: Any
    running_cost: Coefficient | None
    terminal_cost: Callable[[Tensor], Tensor] | None
    bounds: tuple[Array, Array] | None
    names: tuple[str, ...] | None
    state_labels: tuple[str, ...] | None = None
    state_names: tuple[str, ...] | None = None
    control_names: tuple[str, ...] | None = None

    def __init__(self, x0: Any, horizon: float, drift: Any, discount: float, names: Any) -> None:
        self.names = names_given(names)
        if self.owned and self.names is None:
            self.names = labels_of(x0)
        x0 = start_in_order(x0, self.names) if self.owned else x0
        self.state_labels = labels_of(x0)
        self.random_start = RandomStart(x0, self._states) if callable(x0) else None
        self.x0 = self.random_start.mean if self.random_start else self._states("x0", x0, ())
        endless = checks.is_infinite(horizon)
        self.horizon = math.inf if endless else checks.positive("horizon", horizon)
        self.drift = drift if callable(drift) else Constant(self._constant("drift", drift))
        self.discount = checks.number("discount", discount, low=0)

    def __getstate__(self) -> bytes:
        return dumps(self)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(loads(self, state))

    def __copy__(self) -> "BaseGame":
        new = object.__new__(type(self))
        vars(new).update(vars(self))
        return new

    def __deepcopy__(self, memo: dict[int, Any]) -> "BaseGame":
        """Functions are shared, as `copy` does with them anywhere."""
        new = memo[id(self)] = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new

    def _repr_html_(self) -> str:
        return display.card(type(self).__name__, display.facts(self._facts()))

    def _facts(self) -> dict[str, str | None]:
        """What a notebook shows of it."""
        each = " of each player" * self.owned
        alike = "all" if self.symmetric else self.groups and f"in {max(self.groups) + 1} groups"
        return {
            "players": display.listed(self.players, self.names),
            "alike": alike or None,
            "states" + each: display.listed(self.x0.shape[-1], self.state_names),
            "controls" + each: display.listed(self.control_shape[-1], self.control_names),
            "horizon": f"{self.horizon:g}",
            "discount": f"{self.discount:g}" if self.discount else None,
            "start": "random" if self.random_start else None,
            "bounds": "moving" if self.moving_bounds else "fixed" if self.bounds else None,
            "constraints": "shared" if self.constrained else None,
        }

    @property
    def control_limits(self) -> Array:
        """``[2, K]``: the bounds on everyone's controls, infinite where there are none."""
        none = np.outer([-np.inf, np.inf], np.ones(sum(self.control_dims)))
        return np.reshape(self.bounds, (2, -1)) if self.bounds else none

    @property
    def players(self) -> int:
        return len(self.control_dims)

    @property
    def constrained(self) -> bool:
        return bool(self.constraints or self.terminal_constraints)

    @property
    def stationary(self) -> bool:
        """Whether it has no last period, so that one policy serves at all times."""
        return self.horizon == math.inf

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

    def control_names_of(self, player: int) -> tuple[str, ...] | None:
        """The names of her own controls."""
        if self.owned or not self.control_names:
            return self.control_names
        return self.control_names[self.own_controls(player)]

    def weight(self, time: float) -> float:
        """The discount on a cost at ``time``."""
        return math.exp(-self.discount * time)

    def noise_law(self, dt: float) -> Brownian | Shocks:
        """That of one step."""
        sources = {
            f"noise in `{name}`": not callable(weight)
            for name, weight, _ in self.volatilities()
            if callable(weight) or np.any(weight)
        }
        return Brownian(math.prod(self.noise_shape), dt, sources)

    def steps_and_dt(self, steps: Any, dt: Any) -> tuple[Any, Any]:
        """Those of its grid, given a caller's."""
        return steps, dt

    def get_config(self) -> dict[str, Any]:
        """What Keras saves of it: enough to refuse a game of another shape, and no code."""
        sizes = self.sizes | {"horizon": self.horizon, "discount": self.discount}
        return {"outline": ", ".join(f"{name} = {size}" for name, size in sizes.items())}

    def by_state(self, name: str, value: Any) -> Any:
        """A caller's ``value`` in the state's shape, with any labels in the state's order."""
        return aligned(
            name, aligned(name, value, self.state_labels), self.names if self.owned else None
        )

    def by_control(self, name: str, value: Any) -> Any:
        """The same for the controls, or for anything else with an entry for each player."""
        return aligned(name, self.by_state(name, value) if self.owned else value, self.names)

    def _constant(self, name: str, value: Any) -> Array:
        """An array in the state's shape. Where d is 1, a flat list has a value for each player."""
        value = self.by_state(name, value)
        array = checks.array(name, value, expected="a function of (t, x, a) or numbers")
        flat = array.ndim == 1 and self.x0.shape[1:] == (1,)
        return checks.array(name, array[:, None] if flat else array, self.x0.shape)

    def _set_costs(self, running: Any, terminal: Any) -> None:
        self._require_end("terminal_cost", terminal)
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
        if callable(bounds):
            checks.signature("bounds", bounds, ("t", "x"))
            self.moving_bounds = bounds
        if bounds is None or callable(bounds):
            return
        low, high = limit_arrays("bounds", bounds, self.control_shape, self.by_control)
        if (low > high).any() or np.isposinf(low).any() or np.isneginf(high).any():
            raise ValueError(checks.complaint("bounds", "(low, high) with low <= high", bounds))
        self.bounds = low, high

    def _set_constraints(self, running: Any, terminal: Any) -> None:
        cure = ". Use `bounds`, which may be a function of the state, or add a penalty to the costs"
        for name, given in (("constraints", running), ("terminal_constraints", terminal)):
            self._require_end(name, given, cure)
            setattr(self, name, given if given is None else function(name, given))

    def _require_end(self, name: str, given: Any, cure: str = "") -> None:
        if given is not None and self.stationary:
            expected = f"left out, since the game has no last period{cure}"
            raise ValueError(checks.complaint(name, expected, given))

    def _set_domain(self, domain: Any) -> None:
        if domain is None:
            return
        low, high = limit_arrays("domain", domain, self.x0.shape, self.by_state)
        if (low >= high).any():
            raise ValueError(checks.complaint("domain", "(low, high) with low < high", domain))
        starts = self.random_start.pilot if self.random_start else self.x0
        if ((starts < low) | (starts > high)).any():
            raise ValueError(checks.complaint("domain", "a range that contains `x0`", domain))
        self.domain = low, high

    def _name_coordinates(self, states: Any, controls: Any) -> None:
        if states is None and controls is None:
            return
        size = self.x0.shape[-1]
        unnamed = column_names(None, "control", self.control_shape[-1]) if controls is None else ()
        self.state_names = coordinate_names("state_names", states, size, others=unnamed)
        self.control_names = coordinate_names(
            "control_names",
            controls,
            self.control_shape[-1],
            others=column_names(self.state_names, "state", size),
        )

    def _check_names(self) -> None:
        if self.names is not None and not len(self.names) == len(set(self.names)) == self.players:
            expected = f"{self.players} different names"
            raise ValueError(checks.complaint("names", expected, list(self.names)))


def check_game(game: Any) -> None:
    """Require one of the kinds of game."""
    if not isinstance(game, BaseGame):
        cure = ". Its `finite(n)` is one" * hasattr(game, "finite")
        expected = "a Game, a JointGame or a DiscreteGame"
        raise TypeError(checks.complaint("game", expected, game) + cure)


def function(name: str, value: Any) -> Any:
    """``value``, which must be callable."""
    if not callable(value):
        raise TypeError(checks.complaint(name, "a function", value))
    return value


def printable(name: str) -> str:
    """With control characters escaped, so that a terminal shows them and does not obey them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def describe_player(game: BaseGame, player: int) -> str:
    """How messages refer to a player: her index, and her name if she has one."""
    return f"player {player}" + (f" ({printable(game.names[player])})" if game.names else "")


def describe_coordinate(game: BaseGame, index: int) -> str:
    """The same for a coordinate of the flat state."""
    return _numbered("coordinate", index, game.state_names)


def describe_control(game: BaseGame, index: int) -> str:
    """The same for one of everyone's controls, side by side."""
    return _numbered("control", index, game.control_names)


def _numbered(kind: str, index: int, names: Sequence[str] | None) -> str:
    return f"{kind} {index}" + (f" ({printable(names[index % len(names)])})" if names else "")


def describe_entry(game: BaseGame, name: str, index: int) -> str:
    """How they refer to an entry, along the axis after the paths, of what ``name`` returns."""
    if name == "bounds" and not game.owned:  # the lower ones, and then the upper ones
        return describe_control(game, index % game.control_shape[0])
    if name.endswith("constraints"):
        return f"entry {index}"
    by_player = game.owned or name.endswith("cost")
    return describe_player(game, index) if by_player else describe_coordinate(game, index)
