"""A game with one state, which nobody need own."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.memory import require_room
from dfp.problem.base import BaseGame, Coefficient, Shapes, function
from dfp.problem.promotion import call


class JointGame(BaseGame):
    """An N-player stochastic differential game on one shared state.

    The state, and the cost that player i minimises, are::

        dX  = drift dt + diffusion dW
        J_i = E[ integral of running_cost_i over [0, horizon] + terminal_cost_i ]

    The functions are written with ``keras.ops`` and see P paths at once: ``t`` is a scalar tensor,
    ``x`` is ``[P, D]``, and ``a`` is ``[P, K]``, all players' controls side by side.

    Args:
        x0: The initial state ``[D]``, or a function ``(rng, paths)`` that draws ``[P, D]`` from a
            NumPy generator.
        horizon: The final time T, or ``np.inf`` for a game with no end. Its functions may then not
            read t, and it has no terminal cost.
        control_dims: The size of each player's control. They add up to K.
        drift: ``drift(t, x, a)`` returning ``[P, D]``, or a constant.
        diffusion: The weight on M Brownian motions: an array ``[D, M]``, or a function of
            ``(t, x, a)`` returning ``[P, D, M]``. A number, or ``[D]`` of them, gives each
            coordinate its own.
        running_cost: ``running_cost(t, x, a)`` returning ``[P, N]``, or ``[P]`` for one cost
            that all share; or a list of N functions that each return ``[P]``.
        terminal_cost: ``terminal_cost(x)``, in the same forms. One cost may be left out.
        discount: A rate r. A step's cost is weighted by exp(-r t) at its start, and the terminal
            cost by exp(-r T).
        bounds: ``(low, high)`` on the controls, each broadcast to ``[K]``; may be infinite.
            Or a function of ``(t, x)`` that returns them, in the controls' shape.
        names: A name for each player.
        state_names, control_names: A name for each of the D coordinates and the K controls, for
            tables, plots and messages.
        domain: ``(low, high)`` on the state, each None or broadcast to ``[D]``: where the model
            holds. The solver samples and guesses only inside it. It is no constraint.
        constraints, terminal_constraints: Functions of ``(t, x, a)`` and of ``x`` that return
            ``[P, C]``, each entry to be at most 0. All players share them, at one price. They need
            open loop without noise.
    """

    axes = {"state": "D", "play": "K", "noise": "M"}
    owned = False

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        control_dims: Sequence[int],
        drift: Any,
        diffusion: Any = 0.0,
        running_cost: Coefficient | Sequence[Coefficient] | None = None,
        terminal_cost: Callable[[Tensor], Tensor] | Sequence[Any] | None = None,
        discount: float = 0.0,
        bounds: Any = None,
        names: Iterable[str] | None = None,
        domain: tuple[Any, Any] | None = None,
        constraints: Coefficient | None = None,
        terminal_constraints: Callable[[Tensor], Tensor] | None = None,
        state_names: Iterable[str] | None = None,
        control_names: Iterable[str] | None = None,
    ) -> None:
        super().__init__(x0, horizon, drift, discount, names)
        listed = (
            isinstance(control_dims, list | tuple | range) or getattr(control_dims, "ndim", 0) == 1
        )
        if not listed or not len(control_dims):
            expected = "a list with the size of each player's control"
            kind = ValueError if listed else TypeError
            raise kind(checks.complaint("control_dims", expected, control_dims))
        self.control_dims = tuple(
            checks.integer(f"control_dims[{i}]", size) for i, size in enumerate(control_dims)
        )
        self.control_shape = (sum(self.control_dims),)
        require_room("control_dims", 4 * 8 * sum(self.control_dims), control_dims)
        self._check_names()
        self._name_coordinates(state_names, control_names)
        self.diffusion = self._volatility(diffusion)
        self._set_costs(running_cost, terminal_cost)
        self._set_bounds(bounds)
        self._set_constraints(constraints, terminal_constraints)
        self._set_domain(domain)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(control_dims={list(self.control_dims)}, "
            f"state_size={self.x0.size}, horizon={self.horizon:g})"
        )

    @cached_property
    def noise_shape(self) -> tuple[int, ...]:
        if not callable(self.diffusion):
            return np.shape(self.diffusion)[1:] or self.x0.shape
        from keras import ops

        point = 0.0, np.tile(self.x0, (2, 1)), np.ones((2, *self.control_shape))
        with contextlib.suppress(Exception):  # the probe before training will name the fault
            value = call(self.diffusion, *(ops.convert_to_tensor(v, "float32") for v in point))
            return (max(1, value.shape[2]),)
        return self.x0.shape

    @property
    def sizes(self) -> dict[str, Any]:
        return {
            "control_dims": list(self.control_dims),
            "D": self.x0.size,
            "M": self.noise_shape[0],
        }

    def volatilities(self, noise: Any = None) -> Iterator[tuple[str, Any, Any]]:
        yield "diffusion", self.diffusion, noise

    @property
    def volatility_shapes(self) -> Shapes:
        return {"[P, D, M]": (*self.x0.shape, *self.noise_shape)}

    def _states(self, name: str, value: Any, paths: tuple[int, ...]) -> Array:
        states = checks.array(name, value)
        if states.shape[:-1] != paths or not states.ndim or not states.size:
            wanted = "[P, D]" if paths else "[D]"
            raise ValueError(f"`{name}` must have shape {wanted}. Received shape: {states.shape}")
        return states

    def _volatility(self, value: Any) -> Any:
        if callable(value):
            return value
        weights = checks.array("diffusion", self.by_state("diffusion", value))
        if weights.shape == self.x0.shape:
            require_room("diffusion", 8 * weights.size**2, value)
            weights = np.diag(weights)
        if weights.ndim and (weights.shape[:-1] != self.x0.shape or not weights.size):
            raise ValueError(
                f"`diffusion` must be a number, a function, or an array [D] or [D, M] with D = "
                f"{self.x0.size}. Received shape: {weights.shape}"
            )
        return weights if weights.ndim else float(weights)

    def _cost(self, name: str, value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return function(name, value)
        if len(value) != self.players:
            raise ValueError(
                f"`{name}` must be a function, or a list of {self.players}: one for each entry of "
                f"`control_dims`. Received a list of {len(value)}"
            )
        arguments = ("x",) if name == "terminal_cost" else ("t", "x", "a")
        for player, each in enumerate(value):
            checks.signature(f"{name}[{player}]", each, arguments)
        return _side_by_side(name, tuple(value))


def _side_by_side(name: str, costs: Sequence[Callable[..., Tensor]]) -> Callable[..., Tensor]:
    def stacked(*point: Tensor) -> Tensor:
        from keras import ops

        distinct = {id(cost): cost for cost in costs}
        found = {key: call(cost, *point) for key, cost in distinct.items()}
        values = [found[id(cost)] for cost in costs]
        for player, value in enumerate(values):
            if tuple(value.shape[1:]) not in ((), (1,)):
                raise ValueError(
                    f"`{name}[{player}]` must return shape [P]. Received shape: {list(value.shape)}"
                )
        zeros = ops.zeros_like(point[-1][:, 0])  # a cost may be a number
        full = tuple(zeros.shape)
        rows = [v if tuple(v.shape) == full else zeros + ops.reshape(v, (-1,)) for v in values]
        return ops.stack(rows, axis=1)

    return stacked
