"""How long to follow play in a game with no end, and in what steps.

Let rho be the spectral radius of one step's Jacobian in the state, with the policy acting. An
error in a costate is carried back by beta rho in each step, so it is forgotten after about::

    1 / -log(beta rho)    steps

In open loop an error that the players' answers cancel is carried back without the policy, and may
last longer. Paths last several times that memory.

Where dt is much shorter than play needs, paths take longer Euler steps, so that their number does
not grow as dt shrinks. They only say where play goes: all equations are solved on the game's step.
"""

import math
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.domain import Domain
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.induction.functions import Controls
from dfp.induction.runner import SweepRunner


@dataclass(frozen=True)
class Window:
    """Paths of ``steps`` steps, each ``stride`` times as long as the game's."""

    steps: int
    stride: int

    # Paths last this many times the memory of a costate. What follows counts for a quarter of 1%.
    span = 6
    # The fewest steps of a path, and the most. The second bounds the time that a stiff game takes.
    step_range = (24, 384)
    # A long step changes any mode of play, or the distance to an edge, by at most this share.
    change = 0.25
    # The most states at which the Jacobian is taken.
    points = 32

    @property
    def length(self) -> int:
        """In the game's own steps."""
        return self.steps * self.stride

    def serves_for(self, other: "Window") -> bool:
        """Whether it is near enough to be kept, so that stages are compared on the same paths."""
        return self.stride <= 1.5 * other.stride and 2 / 3 <= self.length / other.length <= 2

    @classmethod
    def of(
        cls, runner: SweepRunner, controls: Controls, states: Array, span: float = span
    ) -> "Window":
        """For play that visits ``states`` ``[P, D]``."""
        model = runner.fits.model
        count = int(np.clip(2**22 // model.states**3, 1, cls.points))
        x = states[np.linspace(0, len(states) - 1, count).astype(int)]
        z, in_x, whole = _jacobians(model, controls, x)
        rate, stride = _modes(model, whole)
        if not runner.task.information.reactive and model.players > 1:
            rate = min(rate, _modes(model, in_x)[0] or rate)
        length = span / rate if rate else 0
        stride = min(
            cls.change * stride,
            cls.change * _room(model, runner.domain, z),
            length / cls.step_range[0],
        )
        stride = 1 if model.game.transition else max(1, int(stride))
        return cls(int(np.clip(length / stride, *cls.step_range)), stride)


def runs_away(model: Model, controls: Controls) -> bool:
    """Whether a small change in x0 grows faster than it is discounted."""
    whole = np.nan_to_num(_jacobians(model, controls, model.x0[None])[2], posinf=0, neginf=0)
    return bool(model.beta * np.abs(np.linalg.eigvals(whole)).max() > 1 + model.resolution)


def _jacobians(model: Model, controls: Controls, x: Array) -> tuple[Array, Array, Array]:
    """z = (x, a), and a step's Jacobians in x: with the controls held, and with them acting."""
    z = np.hstack([x, controls(x)])
    in_x, in_a = np.split(model.step.jacobian(0.0, z, model.states), [model.states], 2)
    in_x[:, model.jumps.regimes, model.jumps.regimes] = 1  # a regime may last for any time
    return z, in_x, in_x + controls.pull_back(x, in_a)


def _modes(model: Model, jacobians: Array) -> tuple[float, float]:
    """The rate per step at which errors fade, and the stride that Euler's method can follow."""
    modes = np.linalg.eigvals(np.nan_to_num(jacobians, posinf=0, neginf=0)) - 1
    discount = -math.log(model.beta)
    # A mode that stands still, as a constant among the states does, matters only by discount.
    still = np.abs(modes) <= model.precision ** (1 / 3) * np.abs(modes).max(1, keepdims=True)
    growth = np.log(np.maximum(np.abs(1 + modes), np.finfo(float).eps))
    growth = np.median(np.where(still & (discount == 0), -np.inf, growth).max(1))
    # A longer step damps the mode m only while the stride is below 2 |Re m| / |m|^2.
    strides = np.where(still, np.inf, (np.abs(modes.real) + discount) / np.abs(modes) ** 2)
    rate = discount - growth if growth < 0 else max(discount, growth)
    return float(np.nan_to_num(rate, posinf=0)), _low(strides.min(1))


def _low(values: Array) -> float:
    """The least, but for a few outliers."""
    return float(np.quantile(values, 0.1, method="lower"))


def visited(played: Paths) -> Array:
    """``[P, D]``: the states of a few of the paths that keep inside the domain."""
    states = played.states[:, played.moderate][:, :8]
    return states.reshape(-1, states.shape[2]) if states.size else played.states[0]


def _room(model: Model, domain: Domain, z: Array) -> float:
    """The steps in which the drift, or two deviations of the noise, would reach an edge."""
    x = z[:, : model.states]
    mean, _, varying = model.split(model.step.value(0.0, z))
    low = np.where(domain.signs > 0, domain.origin, domain.low)
    high = np.where(domain.signs < 0, domain.origin, domain.high)
    squares = model.shock(model.entries(varying) ** 2, np.ones(model.grid.step_noises))
    drifting = np.where(mean < x, x - low, high - x) / np.abs(mean - x)
    diffusing = np.minimum(x - low, high - x) ** 2 / (4 * model.grid.dt * squares)
    steps = np.nan_to_num(np.minimum(drifting, diffusing), nan=np.inf, posinf=np.inf).min(1)
    return _low(steps)
