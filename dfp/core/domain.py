"""Where the game's functions hold."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model


@dataclass(frozen=True)
class Domain:
    """The user's ``domain``, and the coordinates in which zero is an edge of her functions.

    An edge is a pole, or has NaN or crossed bounds just beyond it. Each array of edges holds the
    sign of the side on which the game lives, or zero where there is no edge.

    Attributes:
        low, high: ``[D]``, the user's.
        running, final: ``[D]``, the edges of the step and of the terminal cost.
        controls: ``[K]``, the step's edges in the controls.
    """

    low: Array
    high: Array
    running: Array
    final: Array
    controls: Array

    # A pole at zero is sought at this share of a coordinate's value, and at its square. A function
    # that moves more between those two than before them has one.
    near = 1e-4

    @classmethod
    def everywhere(cls, model: Model) -> "Domain":
        """With no edge at all."""
        zeros = np.zeros(model.states)
        return cls(zeros - np.inf, zeros + np.inf, zeros, zeros, np.zeros(model.controls))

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
        # Controls that are small as well keep a stock from running out before it reaches zero.
        running = _edges(model.step.value, np.r_[x0, cls.near**3 * a], states)
        if model.game.moving_bounds:
            running = np.sign(running + _edges(partial(_room, model), x0, states))
        final = _edges(model.terminal.value, x0, states)
        edges = running, final, _edges(model.step.value, np.r_[x0, a], controls)
        return cls(low, high, *(np.tile(signs, copies) for signs in edges))

    @property
    def signs(self) -> Array:
        """``[D]``, the edges at zero of any of those."""
        stated = np.where(self.low == 0, 1, np.where(self.high == 0, -1, 0))
        return np.sign(stated + self.running + self.final)

    def holds(self, states: Array, final: bool = False) -> Array:
        """Whether each of ``states`` ``[..., D]`` lies inside, at the ``final`` time or before."""
        edges = self.final if final else self.running
        within = (states >= self.low) & (states <= self.high)
        return (within & (np.sign(states) * edges >= 0)).all(-1)

    def holds_along(self, states: Array) -> Array:
        """The same for whole paths ``[steps + 1, ..., D]``."""
        return self.holds(states[:-1]).all(0) & self.holds(states[-1], final=True)


def _room(model: Model, t: float, x: Array) -> Array:
    """Zero, or NaN where no control lies within the bounds."""
    low, high = np.split(model.moving_limits.value(t, x), 2, -1)
    return np.where(low <= high, 0.0, np.nan)


def _edges(function: Callable[[float, Array], Array], z: Array, columns: Array) -> Array:
    shares = np.array([1, Domain.near, Domain.near**2, 0, -Domain.near])[:, None, None]
    points = z * np.where(np.arange(len(z)) == columns[:, None], shares, 1)
    whole, near, nearer, zero, beyond = function(0.0, points)
    with np.errstate(invalid="ignore"):
        pole = ~np.isfinite(zero) & (np.abs(nearer - near) > np.abs(near - whole))
    edge = np.isfinite(near).all(1) & (pole | ~np.isfinite(beyond)).any(1)
    return np.sign(z[columns]) * edge
