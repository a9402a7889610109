"""A game in which each player has a state, a control and a noise of her own."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.memory import require_room
from dfp.problem.base import BaseGame, Coefficient, Constant, Shapes
from dfp.problem.labels import numbered


class Game(BaseGame):
    """An N-player stochastic differential game.

    Player i's state and cost, which she minimises, are::

        dX_i = drift_i dt + diffusion_i dW_i + common_diffusion_i dW_0
        J_i  = E[ integral of running_cost_i over [0, horizon] + terminal_cost_i ]

    The functions are written with ``keras.ops`` and see every player on P paths at once:
    ``t`` is a scalar tensor, ``x`` is ``[P, N, d]`` and ``a`` is ``[P, N, k]``.

    Args:
        x0: Initial states, ``[N]`` or ``[N, d]``; or a function ``(rng, paths)`` that draws
            ``[P, N]`` or ``[P, N, d]`` from a NumPy generator.
        horizon: The final time T, or ``np.inf`` for a game with no end. Its functions may then not
            read t, and it has no terminal cost.
        drift: ``drift(t, x, a)`` returning ``[P, N, d]``, or a constant.
        diffusion: Weight on the player's own noise: a function of ``(t, x, a)`` returning
            ``[P, N, d, m]``, or ``[P, N, d]`` for a diagonal (m = d) or a single column (m = 1).
            Or a constant: a number, ``[N]`` if d is 1, or either shape without P.
        running_cost: ``running_cost(t, x, a)`` returning ``[P, N]``, ``[P, N, 1]``, or ``[P]``
            for one cost that all share.
        terminal_cost: ``terminal_cost(x)``, with the same shapes. One cost may be left out.
        common_diffusion: Weight on the common noise, in the forms of ``diffusion``.
        control_dim: k, the size of one player's control.
        noise_dim: m, the size of each Brownian motion.
        bounds: ``(low, high)`` on the controls, each broadcast to ``[N, k]``; may be infinite.
            Or a function of ``(t, x)`` that returns them, in the controls' shape.
        names: A name for each player. By default, the text labels of a pandas ``x0``. Other pandas
            arguments with those labels are put in their order.
        state_names, control_names: A name for each of a player's d coordinates and k controls, for
            tables, plots and messages.
        discount: A rate r. A step's cost is weighted by exp(-r t) at its start, and the terminal
            cost by exp(-r T).
        symmetric: Says that the players are alike: listing them in another order only reorders
            what each function returns. They may start apart. They then share one policy, and
            work grows linearly with N. Or a label for each player, which says so of those with one
            label. The claim is tested.
        domain: ``(low, high)`` on the state, each None or broadcast to ``[N, d]``: where the model
            holds. The solver samples and guesses only inside it. It is no constraint.
        constraints, terminal_constraints: Functions of ``(t, x, a)`` and of ``x`` that return
            ``[P, C]``, each entry to be at most 0. All players share them, at one price. They need
            open loop without noise.
    """

    axes = {"state": "N, d", "play": "N, k", "noise": "N + 1, m"}
    owned = True

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        drift: Any,
        diffusion: Any,
        running_cost: Coefficient | None = None,
        terminal_cost: Callable[[Tensor], Tensor] | None = None,
        common_diffusion: Any = None,
        control_dim: int = 1,
        noise_dim: int = 1,
        bounds: Any = None,
        names: Iterable[str] | None = None,
        discount: float = 0.0,
        symmetric: Any = False,
        domain: tuple[Any, Any] | None = None,
        constraints: Coefficient | None = None,
        terminal_constraints: Callable[[Tensor], Tensor] | None = None,
        state_names: Iterable[str] | None = None,
        control_names: Iterable[str] | None = None,
    ) -> None:
        super().__init__(x0, horizon, drift, discount, names)
        players, self.state_dim = self.x0.shape
        self.control_dim = checks.integer("control_dim", control_dim)
        self.noise_dim = checks.integer("noise_dim", noise_dim)
        self.control_dims = (self.control_dim,) * players
        self.control_shape = (players, self.control_dim)
        require_room("control_dim", 4 * 8 * players * self.control_dim, control_dim)
        self._check_names()
        self._name_coordinates(state_names, control_names)
        self._set_costs(running_cost, terminal_cost)
        self.diffusion = self._volatility("diffusion", diffusion)
        self.common_diffusion = self._volatility(
            "common_diffusion", 0.0 if common_diffusion is None else common_diffusion
        )
        self._set_bounds(bounds)
        self._set_constraints(constraints, terminal_constraints)
        self._set_domain(domain)
        self._set_groups(symmetric)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(players={self.players}, state_dim={self.state_dim}, "
            f"control_dim={self.control_dim}, noise_dim={self.noise_dim}, horizon={self.horizon:g})"
        )

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """One step's increments as the user sees them: the common noise, then each player's."""
        return self.players + 1, self.noise_dim

    @property
    def sizes(self) -> dict[str, Any]:
        return {"N": self.players, "d": self.state_dim, "k": self.control_dim, "m": self.noise_dim}

    def volatilities(self, noise: Any = None) -> Iterator[tuple[str, Any, Any]]:
        for name, rows in (("diffusion", slice(1, None)), ("common_diffusion", slice(1))):
            yield name, getattr(self, name), None if noise is None else noise[:, rows]

    @property
    def volatility_shapes(self) -> Shapes:
        plain = {"[P, N, d]": self.x0.shape} if self.noise_dim in (1, self.state_dim) else {}
        return {"[P, N, d, m]": (*self.x0.shape, self.noise_dim), **plain}

    def _states(self, name: str, value: Any, paths: tuple[int, ...]) -> Array:
        return initial_states(value, name, paths)

    def _set_groups(self, symmetric: Any) -> None:
        if isinstance(symmetric, bool | np.bool_) or getattr(symmetric, "ndim", None) == 0:
            self.symmetric = checks.flag("symmetric", symmetric)
            return
        groups = numbered("symmetric", self.by_control("symmetric", symmetric), self.players)
        self.groups = groups if 0 < max(groups) < self.players - 1 else None
        self.symmetric = max(groups) == 0

    def _volatility(self, name: str, value: Any) -> float | Coefficient:
        if callable(value):
            return value
        if np.ndim(checks.array(name, value, expected="a function of (t, x, a) or numbers")) == 3:
            return Constant(checks.array(name, value, (*self.x0.shape, self.noise_dim)))
        weights = self._constant(name, value)
        if weights.any() and self.noise_dim not in (1, self.state_dim):
            expected = (
                f"a function returning [P, N, d, m], as `noise_dim` = {self.noise_dim} is "
                f"neither 1 nor d = {self.state_dim}"
            )
            raise ValueError(checks.complaint(name, expected, value))
        return Constant(weights) if np.ptp(weights) else float(weights.flat[0])


def initial_states(x0: Any, name: str = "x0", paths: tuple[int, ...] = ()) -> Array:
    """``x0`` as a finite ``[N, d]`` array, after any axis over ``paths``."""
    states = checks.array(name, x0)
    lead = len(paths)
    if states.ndim - lead not in (1, 2) or states.size == 0 or states.shape[:lead] != paths:
        wanted = "[P, N] or [P, N, d]" if paths else "[N] or [N, d]"
        raise ValueError(f"`{name}` must have shape {wanted}. Received shape: {states.shape}")
    return states.reshape(*states.shape[: lead + 1], -1)
