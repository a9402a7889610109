"""The description of a game. It knows nothing of grids or networks."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor

Coefficient = Callable[[Tensor, Tensor, Tensor], Tensor]


class Game:
    """An N-player stochastic differential game.

    Player i's state and cost, which she minimises, are::

        dX_i = drift_i dt + diffusion_i dW_i + common_diffusion_i dW_0
        J_i  = E[ integral of running_cost_i over [0, horizon] + terminal_cost_i ]

    The functions are written with ``keras.ops`` and see every player on P paths at once:
    ``t`` is a scalar tensor, ``x`` is ``[P, N, d]`` and ``a`` is ``[P, N, k]``.

    Args:
        x0: Initial states, ``[N]`` or ``[N, d]``.
        horizon: The final time T.
        drift: ``drift(t, x, a)`` returning ``[P, N, d]``.
        diffusion: Weight on the player's own noise: a number, or a function of ``(t, x, a)``
            returning ``[P, N, d, m]``, or ``[P, N, d]`` for a diagonal (m = d) or a single
            column (m = 1).
        running_cost: ``running_cost(t, x, a)`` returning ``[P, N]`` or ``[P, N, 1]``.
        terminal_cost: ``terminal_cost(x)``, with the same shapes.
        common_diffusion: Weight on the common noise, in the forms of ``diffusion``.
        control_dim: k, the size of one player's control.
        noise_dim: m, the size of each Brownian motion.
        bounds: ``(low, high)`` on the controls, each broadcast to ``[N, k]``; may be infinite.
        names: A name for each player. By default, the text labels of a pandas ``x0``.
    """

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        drift: Coefficient,
        diffusion: float | Coefficient,
        running_cost: Coefficient,
        terminal_cost: Callable[[Tensor], Tensor],
        common_diffusion: float | Coefficient | None = None,
        control_dim: int = 1,
        noise_dim: int = 1,
        bounds: tuple[Any, Any] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        self.x0 = initial_states(x0)
        self.players, self.state_dim = self.x0.shape
        self.horizon = checks.positive("horizon", horizon)
        self.control_dim = checks.integer("control_dim", control_dim)
        self.noise_dim = checks.integer("noise_dim", noise_dim)
        self.drift = _function("drift", drift)
        self.running_cost = _function("running_cost", running_cost)
        self.terminal_cost = _function("terminal_cost", terminal_cost)
        self.diffusion = self._volatility("diffusion", diffusion)
        self.common_diffusion = self._volatility(
            "common_diffusion", 0.0 if common_diffusion is None else common_diffusion
        )
        self.bounds = None if bounds is None else self._bounds(bounds)
        self.names = self._names(names, x0)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(players={self.players}, state_dim={self.state_dim}, "
            f"control_dim={self.control_dim}, noise_dim={self.noise_dim}, horizon={self.horizon:g})"
        )

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """One step's increments as the user sees them: the common noise, then each player's."""
        return self.players + 1, self.noise_dim

    def _volatility(self, name: str, value: Any) -> float | Coefficient:
        if callable(value):
            return value
        try:
            value = checks.number(name, value)
        except TypeError:
            expected = "a number or a function of (t, x, a)"
            raise TypeError(checks.complaint(name, expected, value)) from None
        if value and self.noise_dim not in (1, self.state_dim):
            expected = (
                f"a function returning [P, N, d, m], as noise_dim = {self.noise_dim} is "
                f"neither 1 nor d = {self.state_dim}"
            )
            raise ValueError(checks.complaint(name, expected, value))
        return value

    def _bounds(self, bounds: Any) -> tuple[Array, Array]:
        try:
            sides = dict(zip((-np.inf, np.inf), bounds, strict=True))
        except (TypeError, ValueError):
            raise ValueError(checks.complaint("bounds", "a pair (low, high)", bounds)) from None
        shape = (self.players, self.control_dim)
        arrays = [checks.array("bounds", d if s is None else s, inf=True) for d, s in sides.items()]
        if self.control_dim == 1:  # then a flat list can only mean one value for each player
            arrays = [side[:, None] if side.ndim == 1 else side for side in arrays]
        low, high = (checks.array("bounds", side, shape, inf=True) for side in arrays)
        if (low > high).any() or np.isposinf(low).any() or np.isneginf(high).any():
            raise ValueError(checks.complaint("bounds", "(low, high) with low <= high", bounds))
        return low, high

    def _names(self, names: Any, x0: Any) -> tuple[str, ...] | None:
        if names is None:
            index = list(x0.index) if hasattr(x0, "iloc") else [None]
            usable = all(isinstance(n, str) for n in index) and len(set(index)) == len(index)
            return tuple(map(str, index)) if usable else None
        listed = isinstance(names, Iterable) and not isinstance(names, str)
        labels = tuple(map(str, names)) if listed else ()
        if len(labels) != self.players or len(set(labels)) != self.players:
            raise ValueError(checks.complaint("names", f"{self.players} different names", names))
        return labels


def initial_states(x0: Any) -> Array:
    """``x0`` as a finite ``[N, d]`` array."""
    states = checks.array("x0", x0)
    if states.ndim not in (1, 2) or states.size == 0:
        raise ValueError(f"`x0` must have shape [N] or [N, d]. Received shape: {states.shape}")
    return states.reshape(len(states), -1)


def describe_player(game: Game, player: int) -> str:
    """How messages refer to a player: her index, and her name if she has one."""
    return f"player {player}" + (f" ({game.names[player]})" if game.names else "")


def _function(name: str, value: Any) -> Any:
    if not callable(value):
        raise TypeError(checks.complaint(name, "a function", value))
    return value
