"""A game among a continuum of like agents."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Tensor
from dfp.problem import display
from dfp.problem.game import Game
from dfp.problem.initial_law import InitialLaw
from dfp.problem.pickling import dumps, loads

# The value of the function with a given name at (t, x, a). At the end, t and a are None.
Valued = Callable[[str, Tensor, Tensor, Tensor], Tensor]
COSTS = ("running_cost", "terminal_cost")


class MeanFieldGame:
    """The limit of a `Game` of like players, as their number grows.

    With m the law of everyone's states and controls, given the common noise, an agent has::

        dX = drift(t, X, a, m) dt + diffusion dW + common_diffusion dW_0
        J  = E[ integral of running_cost(t, X, a, m) over [0, horizon] + terminal_cost(X, m) ]

    The functions are written with ``keras.ops``, and take the ``population`` last. ``x`` is
    ``[P, agents, d]`` and ``a`` is ``[P, agents, k]``. An agent meets the others only by
    ``population.x``, ``.a``, ``.mean(y)``, ``.pairwise(f, x)`` and ``.density(x)``. Agents who
    differ carry their type as coordinates that do not move.

    Args:
        x0: A frozen ``scipy.stats`` law, a function ``(rng, agents)`` that draws ``[agents]`` or
            ``[agents, d]``, or an array of such draws.
        horizon: The final time, which must be finite.
        drift: ``drift(t, x, a, population)`` returning ``[P, agents, d]``, or a constant.
        diffusion, common_diffusion: Weights on her own noise and on the common one: such functions,
            returning ``[P, agents, d]`` or ``[P, agents, d, m]``, or constants.
        running_cost: Such a function, returning ``[P, agents]`` or ``[P, agents, 1]``.
        terminal_cost: ``terminal_cost(x, population)``, likewise. One cost may be left out.
        control_dim, noise_dim, bounds, discount, domain, state_names, control_names: As in `Game`,
            for one agent.
    """

    state_names: Any = None
    control_names: Any = None

    def __init__(
        self,
        *,
        x0: Any,
        horizon: float,
        drift: Any,
        diffusion: Any,
        running_cost: Callable[..., Tensor] | None = None,
        terminal_cost: Callable[..., Tensor] | None = None,
        common_diffusion: Any = None,
        control_dim: int = 1,
        noise_dim: int = 1,
        bounds: Any = None,
        discount: float = 0.0,
        domain: tuple[Any, Any] | None = None,
        state_names: Iterable[str] | None = None,
        control_names: Iterable[str] | None = None,
    ) -> None:
        if checks.is_infinite(horizon):
            raise ValueError(checks.complaint("horizon", "finite in a MeanFieldGame", horizon))
        self.x0 = x0
        self.law = InitialLaw(x0)
        self.horizon = horizon
        self.drift = drift
        self.diffusion = diffusion
        self.common_diffusion = common_diffusion
        self.running_cost = running_cost
        self.terminal_cost = terminal_cost
        self.state_dim = self.law.size
        self.control_dim = control_dim
        self.noise_dim = noise_dim
        self.bounds = bounds
        self.discount = discount
        self.domain = domain
        self.state_names = state_names
        self.control_names = control_names
        for name, function in self.functions.items():
            arguments = ("x",) if name == "terminal_cost" else ("t", "x", "a")
            checks.signature(name, function, (*arguments, "population"))
        checked = self.of_players(1, self._among_themselves)
        self.horizon = checked.horizon
        self.discount = checked.discount
        self.control_dim = checked.control_dim
        self.noise_dim = checked.noise_dim
        self.state_names = checked.state_names
        self.control_names = checked.control_names
        if checked.bounds:
            self.bounds = tuple(side[0] for side in checked.bounds)
        if checked.domain:
            self.domain = checked.domain[0][0], checked.domain[1][0]

    def __repr__(self) -> str:
        return (
            f"MeanFieldGame(state_dim={self.state_dim}, control_dim={self.control_dim}, "
            f"noise_dim={self.noise_dim}, horizon={self.horizon:g})"
        )

    def _repr_html_(self) -> str:
        rows = {
            "states of an agent": display.listed(self.state_dim, self.state_names),
            "controls of an agent": display.listed(self.control_dim, self.control_names),
            "horizon": f"{self.horizon:g}",
            "discount": f"{self.discount:g}" if self.discount else None,
            "common noise": "yes" if self.has_common_noise else "no",
        }
        return display.card(type(self).__name__, display.facts(rows))

    def __getstate__(self) -> bytes:
        return dumps(self)

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(loads(self, state))

    def get_config(self) -> dict[str, Any]:
        """What Keras saves of it: enough to refuse a game of another shape, and no code."""
        return {"outline": f"{self!r}, discount = {self.discount}"}

    def finite(self, n: int) -> Game:
        """The game of ``n`` like players with random starts, who are their own population."""
        return self.of_players(checks.integer("n", n, 2), self._among_themselves, symmetric=True)

    @property
    def functions(self) -> dict[str, Callable[..., Tensor]]:
        """Those of its parts that are no constants."""
        parts = {n: getattr(self, n) for n in ("drift", "diffusion", "common_diffusion", *COSTS)}
        return {name: part for name, part in parts.items() if callable(part)}

    @property
    def has_common_noise(self) -> bool:
        return callable(self.common_diffusion) or bool(np.any(self.common_diffusion))

    def value(self, name: str, t: Tensor, x: Tensor, a: Tensor, population: Any) -> Tensor:
        """That of one of its `functions`, with a row for each agent. A cost is ``[P, agents]``."""
        import tensorflow as tf

        point = (x,) if name == "terminal_cost" else (t, x, a)
        found = self.functions[name](*point, population)
        found = tf.cast(found if tf.is_tensor(found) else np.asarray(found), x.dtype)
        shapes = {"[P, agents]": x[..., 0], "[P, agents, 1]": x[..., :1]}
        if name not in COSTS:
            plain = name == "drift" or self.noise_dim in (1, self.state_dim)
            shapes = {"[P, agents, d]": x} if plain else {}
            if name != "drift":
                shapes["[P, agents, d, m]"] = tf.stack([x] * self.noise_dim, -1)
        for like in shapes.values():
            if found.shape.rank == 0 or _fits(found.shape, like.shape):
                found = found + tf.zeros_like(like)
                return found[..., 0] if name in COSTS and len(like.shape) == 3 else found
        raise ValueError(
            f"it must return shape {' or '.join(shapes)}, given x {list(x.shape)}. Received shape: "
            f"{list(found.shape)}"
        )

    def of_players(
        self,
        count: int,
        valued: Valued,
        draw: Callable[[np.random.Generator, int], Array] | None = None,
        symmetric: bool = False,
        costs: tuple[str, ...] = (),
    ) -> Game:
        """A game of ``count`` agents, whose functions are ``valued``. So are any further ``costs``.

        They start independently, unless ``draw`` says otherwise.
        """
        parts = {name: getattr(self, name) for name in COSTS}
        for name in ("drift", "diffusion", "common_diffusion"):
            parts[name] = _for_everyone(getattr(self, name))
        parts |= {name: partial(valued, name) for name in (*self.functions, *costs)}
        if callable(parts["terminal_cost"]):
            parts["terminal_cost"] = lambda x: valued("terminal_cost", None, x, None)
        return Game(
            x0=draw or partial(self._starts, count),
            horizon=self.horizon,
            control_dim=self.control_dim,
            noise_dim=self.noise_dim,
            bounds=self.bounds,
            discount=self.discount,
            domain=self.domain,
            state_names=self.state_names,
            control_names=self.control_names,
            symmetric=symmetric,
            **parts,
        )

    def _starts(self, count: int, rng: np.random.Generator, paths: int) -> Array:
        return self.law.draw(rng, paths * count).reshape(paths, count, -1)

    def _among_themselves(self, name: str, t: Tensor, x: Tensor, a: Tensor) -> Tensor:
        from dfp.problem.population import of_players

        return self.value(name, t, x, a, of_players(x, a))


def _fits(found: Any, wanted: Any) -> bool:
    """Whether a shape is the ``wanted`` one, or has one row for all paths or all agents."""
    if found.rank != wanted.rank or not found[2:].is_compatible_with(wanted[2:]):
        return False
    pairs = zip(found[:2], wanted[:2], strict=True)
    return all(size in (1, None) or full in (size, None) for size, full in pairs)


def _for_everyone(constant: Any) -> Any:
    """With a first axis over players, unless it is a number."""
    return np.asarray(constant)[None] if not callable(constant) and np.ndim(constant) else constant
