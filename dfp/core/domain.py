"""Where the game's functions hold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.tolerances import LOCAL


@dataclass(frozen=True)
class Domain:
    """The user's ``domain``, and the coordinates whose ``origin`` is an edge of her functions.

    An edge is a pole, or has NaN or crossed bounds just beyond it. Each array of edges holds the
    sign of the side on which the game lives, or zero where there is no edge.

    Attributes:
        low, high: ``[D]``, the user's.
        origin: ``[D]``, zero if that is an edge, and else her finite side that is nearest to x0.
        running, final: ``[D]``, the edges of the step and of the terminal cost.
        controls: ``[K]``, the step's edges in the controls, at zero.
    """

    low: Array
    high: Array
    origin: Array
    running: Array
    final: Array
    controls: Array

    # A pole is sought at this share of a coordinate's distance from the origin, and at its square.
    # A function that moves more between those two than before them has one.
    near = 1e-4

    @classmethod
    def everywhere(cls, model: Model) -> "Domain":
        """With no edge at all."""
        zeros = np.zeros(model.states)
        return cls(zeros - np.inf, zeros + np.inf, zeros, zeros, zeros, np.zeros(model.controls))

    @classmethod
    def of(cls, model: Model, a: Array) -> "Domain":
        """The edges around the initial state and the controls ``a``."""
        size = model.states
        x0 = model.x0
        infinite = np.full(size, np.inf)
        low, high = (side.ravel() for side in model.game.domain or (-infinite, infinite))
        # Like players have like edges, so the first stands for all.
        copies = model.grid.grouping.copies
        states = np.arange(size // copies)
        controls = size + np.arange(model.controls // copies)

        def edges_at(origin: Array) -> Array:
            """``[2, D]``: those of the step, and of the terminal cost."""
            # Controls that are small as well keep a stock from running out before it gets there.
            running = _edges(model.step.value, np.r_[x0, cls.near**3 * a], states, origin[states])
            if model.game.moving_bounds:
                running = np.sign(
                    running + _edges(partial(_room, model), x0, states, origin[states])
                )
            return np.tile(
                [running, _edges(model.terminal.value, x0, states, origin[states])], copies
            )

        edges = edges_at(np.zeros(size))
        at_zero = (edges.any(0) & (low < 0) & (high > 0)) | (low == 0) | (high == 0)
        nearest = np.where(x0 - low <= high - x0, low, high)
        # Like players also share an origin.
        origin = np.tile(np.where(at_zero | np.isinf(nearest), 0, nearest)[states], copies)
        if origin.any():
            edges = edges_at(origin)
        in_controls = _edges(model.step.value, np.r_[x0, a], controls, 0.0)
        return cls(low, high, origin, edges[0], edges[1], np.tile(in_controls, copies))

    @property
    def signs(self) -> Array:
        """``[D]``: the side of the origin on which the game lives, if any of those ends there."""
        stated = np.where(self.low == self.origin, 1, np.where(self.high == self.origin, -1, 0))
        return np.sign(stated + self.running + self.final)

    def holds(self, states: Array, final: bool = False) -> Array:
        """Whether each of ``states`` ``[..., D]`` lies inside, at the ``final`` time or before."""
        edges = self.final if final else self.running
        within = (states >= self.low) & (states <= self.high)
        return (within & (np.sign(states - self.origin) * edges >= 0)).all(-1)

    def holds_along(self, states: Array) -> Array:
        """The same for whole paths ``[steps + 1, ..., D]``."""
        return self.holds(states[:-1]).all(0) & self.holds(states[-1], final=True)


def edges_in_sight(states: Array, signs: Array, origin: Array | float) -> Array:
    """The ``signs`` of the edges from which the logarithm of ``states`` ``[P, D]`` is of use.

    A side away from zero may be only a generous limit, so the distance from it must also vary.
    """
    distances = (states - origin) * signs
    varies = np.ptp(distances, 0) > LOCAL * distances.min(0)
    return signs * (distances > 0).all(0) * (varies | (origin == 0))


def _room(model: Model, t: float, x: Array) -> Array:
    """Zero, or NaN where no control lies within the bounds."""
    low, high = np.split(model.moving_limits.value(t, x), 2, -1)
    return np.where(low <= high, 0.0, np.nan)


def _edges(
    function: Callable[[float, Array], Array], z: Array, columns: Array, origin: Array | float
) -> Array:
    shares = np.array([1, Domain.near, Domain.near**2, 0, -Domain.near])[:, None, None]
    moved = origin + (z[columns] - origin) * shares[..., 0]
    points = np.where(np.arange(len(z)) == columns[:, None], moved[..., None], z)
    whole, near, nearer, zero, beyond = function(0.0, points)
    with np.errstate(invalid="ignore"):
        pole = ~np.isfinite(zero) & (np.abs(nearer - near) > np.abs(near - whole))
    edge = np.isfinite(near).all(1) & (pole | ~np.isfinite(beyond)).any(1)
    return np.sign(z[columns] - origin) * edge
