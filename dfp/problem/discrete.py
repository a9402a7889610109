"""A game in periods, on one state."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from dfp import checks
from dfp.arrays import Tensor
from dfp.problem.base import Coefficient, function
from dfp.problem.chains import WithChains, chain_shocks, require_chain_values
from dfp.problem.joint import JointGame
from dfp.problem.noise import Shocks


class DiscreteGame(JointGame):
    """An N-player game in discrete time, with the arrays of a `JointGame`.

    The state, and the cost that player i minimises, are::

        x(t + 1) = transition(t, x(t), a(t), shock(t))
        J_i      = E[ sum over t < periods of discount_factor^t running_cost_i
                      + discount_factor^periods terminal_cost_i ]

    Args:
        x0: The initial state ``[D]``, or a function ``(rng, paths)`` that draws ``[P, D]``.
        periods: A whole number, or ``np.inf``.
        control_dims: The size of each player's control.
        transition: ``transition(t, x, a, shock)`` returning the next state ``[P, D]``. ``t`` is the
            period, and ``shock`` is ``[P, M]``.
        shocks: M ``scipy.stats`` distributions, frozen or of the newer kind, continuous or
            discrete, and independent of each other and over time.
        chains: A `MarkovChain` for each coordinate of the state that follows one. ``transition``
            then returns only the other coordinates, and its ``shock`` ends with the chains' next
            values.
        discount_factor: Above 0, and at most 1.
        running_cost, terminal_cost, bounds, domain, constraints, terminal_constraints, names,
            state_names, control_names: As in `JointGame`.
    """

    def __init__(
        self,
        *,
        x0: Any,
        periods: float,
        control_dims: Sequence[int],
        transition: Callable[[Tensor, Tensor, Tensor, Tensor], Tensor],
        shocks: Sequence[Any] = (),
        chains: Mapping[int, Any] | None = None,
        running_cost: Coefficient | Sequence[Coefficient] | None = None,
        terminal_cost: Callable[[Tensor], Tensor] | Sequence[Any] | None = None,
        discount_factor: float = 1.0,
        bounds: Any = None,
        domain: tuple[Any, Any] | None = None,
        constraints: Coefficient | None = None,
        terminal_constraints: Callable[[Tensor], Tensor] | None = None,
        names: Iterable[str] | None = None,
        state_names: Iterable[str] | None = None,
        control_names: Iterable[str] | None = None,
    ) -> None:
        self.periods = (
            math.inf if checks.is_infinite(periods) else checks.integer("periods", periods)
        )
        self.discount_factor = checks.number("discount_factor", discount_factor, 0, 1)
        self.transition = function("transition", transition)
        chained = [] if chains is None else chain_shocks(chains)
        self.shocks = Shocks([*Shocks(shocks), *chained])
        if chained:
            checks.signature("transition", transition, ("t", "x", "a", "shock"))
            self.transition = WithChains(transition, chained)
        super().__init__(
            x0=x0,
            horizon=self.periods,
            control_dims=control_dims,
            drift=0.0,
            running_cost=running_cost,
            terminal_cost=terminal_cost,
            discount=abs(math.log(checks.positive("discount_factor", discount_factor))),
            bounds=bounds,
            names=names,
            state_names=state_names,
            control_names=control_names,
            domain=domain,
            constraints=constraints,
            terminal_constraints=terminal_constraints,
        )
        require_chain_values(
            chained, self.random_start.pilot if self.random_start else self.x0[None]
        )

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(control_dims={list(self.control_dims)}, "
            f"state_size={self.x0.size}, shocks={len(self.shocks)}, periods={self.periods})"
        )

    def _facts(self) -> dict[str, str | None]:
        return super()._facts() | {
            "horizon": f"{self.periods:g} periods",
            "discount": f"by a factor of {self.discount_factor:g}" if self.discount else None,
            "shocks and chains": str(len(self.shocks)) if self.shocks else None,
        }

    @property
    def noise_shape(self) -> tuple[int, ...]:
        return (len(self.shocks),)

    def volatilities(self, noise: Any = None) -> Iterator[tuple[str, Any, Any]]:
        yield from ()

    def noise_law(self, dt: float) -> Shocks:
        return self.shocks

    def steps_and_dt(self, steps: Any, dt: Any) -> tuple[Any, Any]:
        if steps not in (None, self.horizon) or dt not in (None, 1):
            raise ValueError(
                "`steps` and `dt` must be left out, since a DiscreteGame has its `periods`. "
                f"Received: steps={steps!r}, dt={dt!r}"
            )
        return None, 1.0
