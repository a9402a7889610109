"""The game linearised along a path, and its solution by Riccati recursions.

With z = (x, a), player i's Hamiltonian is H_i = cost_i + beta p_i' mean, and an open-loop
equilibrium has, at each step::

    p_i = dH_i/dx        (her costate; at the end, the gradient of her terminal cost)
    0   = dH_i/da_i      (unless a bound holds a_i)

Newton's step solves these to first order in a change dz. They couple only neighbouring steps, so
each costate is affine in the state, p_i = P_i (1, dx), and one pass back and one forward solve
them. The proximal weight mu adds mu scale (a - centre) to the second line.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.solvers.newton.paths import NominalPath


@dataclass(frozen=True)
class Step:
    """Changes in the ``states`` and ``controls``, and the slopes ``gains`` of one in the other.

    ``held`` ``[steps, K]`` is -1 or 1 where the lower or the upper bound holds a control.
    """

    states: Array
    controls: Array
    gains: Array
    held: Array


@dataclass(frozen=True)
class Tether:
    """A proximal term in the states: ``weights`` ``[steps, N, D]`` times (x - centre)^2 / 2."""

    weights: Array
    centre: Array


class LinearGame:
    """The derivatives along a ``path``, whose controls have the ``bounds`` ``[2, steps, K]``.

    ``defects`` ``[steps, D]`` says by how much each step misses the path's next state. Each
    player also pays any ``tether``.

    Attributes:
        slopes: ``[steps, K]``, the derivative of each control's owner's cost in it.
    """

    # The most changes of the active set in one step. It nearly always settles in a few.
    pivots = 20

    def __init__(
        self,
        model: Model,
        path: NominalPath,
        bounds: Array,
        defects: Array | None = None,
        tether: Tether | None = None,
    ):
        self.model = model
        self.path = path
        self.room = bounds - path.controls
        size = model.states
        count = model.players
        z = np.hstack([path.states[:-1], path.controls])
        end = path.states[-1]
        jacobian = model.step.jacobian(model.times, z, size + count)
        self._dynamics = jacobian[:, :size]
        gradients = jacobian[:, size:]
        if tether:
            gradients[..., :size] += tether.weights * (path.states[:-1] - tether.centre)[:, None]
        last = model.terminal.jacobian(0.0, end, count)
        self._gradients = gradients
        self._last = last
        costates, self.slopes = self.adjoint(np.zeros(path.controls.shape))
        seeds = model.seed(costates, np.arange(count))[:, :, None]
        hessians = model.step.curvature(model.times, z[:, None, None], seeds, np.eye(z.shape[1]))[0]
        if tether:
            hessians[..., range(size), range(size)] += tether.weights
        final = model.terminal.curvature(0.0, end, np.eye(count)[:, None], np.eye(size))[0]
        # With a first column for constants, these act on (1, dz) and on (1, dx).
        self._costs = np.concatenate([gradients[..., None], hessians], 3)
        self._final = np.concatenate([last[..., None], final], 2)
        self._motion = np.zeros((model.steps, 1 + size, 1 + z.shape[1]))
        self._motion[:, 0, 0] = 1
        self._motion[:, 1:, 1:] = self._dynamics
        self._motion[:, 1:, 0] = 0 if defects is None else defects
        self.finite = bool(np.isfinite(self._costs).all() and np.isfinite(self._final).all())

    def adjoint(self, penalty: Array) -> tuple[Array, Array]:
        """beta p ``[steps, N, D]`` of each next step, and `slopes` with the ``penalty`` added.

        Each player's own feedback is counted in. That adds nothing at an equilibrium, and keeps
        the recursion stable where the plant is not (Hauser's projection operator).
        """
        model = self.model
        size = self.model.states
        last = self._last
        hers = model.owner == np.arange(model.players)[:, None]
        costates = np.empty((model.steps, *last.shape))
        slopes = np.empty(self.path.controls.shape)
        for k in reversed(range(model.steps)):
            costates[k] = model.beta * last
            total = self._gradients[k] + costates[k] @ self._dynamics[k]
            own = np.where(hers, total[:, size:] + penalty[k], 0)
            last = total[:, :size] + own @ self.path.gains[k]
            slopes[k] = own.sum(0)
        return costates, slopes

    @cached_property
    def held(self) -> Array:
        """The active set at the path itself."""
        low, high = self.room
        below = (low >= 0) & ((self.slopes > 0) | (high <= 0))
        above = high <= 0
        return np.where(below, -1, above & (self.slopes < 0))

    @cached_property
    def curvatures(self) -> Array:
        """``[steps, K]``, the second derivative of each control's owner's cost in it."""
        hessians, dynamics, value, slots = self._own
        size = self.model.states
        found = np.empty(self.slopes.shape)
        gains = self.path.gains[:, slots] * self._real[..., None]
        for k in reversed(range(self.model.steps)):
            total = hessians[k] + self.model.beta * dynamics[k].mT @ value @ dynamics[k]
            found[k] = np.diagonal(total, 0, 1, 2)[:, size:][self._real]
            rows = total[:, :size] + gains[k].mT @ total[:, size:]
            value = rows[..., :size] + rows[..., size:] @ gains[k]
        return found

    def solve(self, weights: Array, centre: Array, held: Array | None = None) -> Step:
        """Newton's step within the bounds, by the primal-dual active set method.

        ``weights`` ``[K]`` is mu times the scales. It raises `LinAlgError` if there is no step.
        """
        low, high = self.room
        held = self.held if held is None else held
        for _ in range(self.pivots):
            step, slopes = self._solve(weights, centre, held)
            beyond = np.where(step.controls < low, -1, step.controls > high)
            held = np.where(held == 0, beyond, held * ((held * slopes <= 0) | (low == high)))
            if np.array_equal(held, step.held):
                break
        return step

    def _solve(self, weights: Array, centre: Array, held: Array) -> tuple[Step, Array]:
        """The step for one active set, and the slopes at its end."""
        model = self.model
        size = self.model.states
        own = model.owner, size + np.arange(model.controls)
        known = 1 + size
        proximal = np.zeros((model.steps, model.controls, self._motion.shape[2]))
        fixed = proximal.copy()
        proximal[..., 0] = weights * (self.path.controls - centre)
        proximal[..., known:] = np.diag(weights)
        fixed[..., 0] = -np.where(held < 0, self.room[0], np.where(held > 0, self.room[1], 0))
        fixed[..., known:] = np.eye(model.controls)
        costates = self._final
        gains = np.empty((model.steps, model.controls, known))
        pulled = model.beta * self._dynamics.mT
        bound = (held != 0)[..., None]
        for k in reversed(range(model.steps)):
            total = self._costs[k] + pulled[k] @ (costates @ self._motion[k])
            proximal[k] += total[own]
            rows = np.where(bound[k], fixed[k], proximal[k])
            gains[k] = np.linalg.solve(rows[:, known:], -rows[:, :known])
            costates = total[:, :size, :known] + total[:, :size, known:] @ gains[k]
        z = np.zeros((model.steps + 1, self._motion.shape[2]))
        z[0, 0] = 1
        for k in range(model.steps):
            z[k, known:] = gains[k] @ z[k, :known]
            z[k + 1, :known] = self._motion[k] @ z[k]
        if not np.isfinite(z).all():
            raise np.linalg.LinAlgError("The Newton step is not finite.")
        step = Step(z[:, 1:known], z[:-1, known:], gains[..., 1:], held)
        return step, (proximal @ z[:-1, :, None])[..., 0]

    @cached_property
    def _real(self) -> Array:
        """``[N, k]``, which entries of a control are not padding."""
        return np.arange(self.model.grid.control_dim) < np.c_[list(self.model.game.control_dims)]

    @cached_property
    def _own(self) -> tuple[Array, Array, Array, Array]:
        """Each player's Hessians and dynamics in (x, a_i) and at the end, and a_i's places in a."""
        size = self.model.states
        everyone = np.arange(self.model.players)[:, None, None]
        slots = np.zeros(self._real.shape, int)
        slots[self._real] = np.arange(self.model.controls)
        seen = np.hstack([np.tile(np.arange(size), (len(slots), 1)), size + slots])
        hessians = self._costs[:, everyone, seen[..., None], 1 + seen[:, None]]
        return hessians, self._dynamics[..., seen].swapaxes(1, 2), self._final[..., 1:], slots

    def concave(self, weights: Array) -> Array:
        """``[N]``: whose cost, with the proximal ``weights``, curves down in her free controls.

        It curves up if and only if each pivot of her own Riccati recursion is positive definite.
        """
        hessians, dynamics, value, slots = self._own
        free = (self.held == 0)[:, slots] & self._real
        size = self.model.states
        eye = np.eye(slots.shape[1])
        diagonal = eye * weights[slots][:, None]
        both = free[..., None] & free[..., None, :]
        concave = np.zeros(len(slots), bool)
        pulled = self.model.beta * dynamics.mT
        for k in reversed(range(self.model.steps)):
            total = hessians[k] + pulled[k] @ value @ dynamics[k]
            pivot = np.where(both[k], total[:, size:, size:] + diagonal, eye)
            concave |= ~_positive_definite(pivot)
            if concave.all():
                break
            cross = total[:, size:, :size] * free[k, ..., None]
            pivot[concave] = eye
            gains = cross / pivot if len(eye) == 1 else np.linalg.solve(pivot, cross)
            value = total[:, :size, :size] - cross.mT @ gains
            value = (value + value.mT) / 2
        return concave


def _positive_definite(matrices: Array) -> Array:
    """``[N]``, for ``[N, k, k]``. One that is not finite is not."""
    if matrices.shape[1] == 1:
        return (matrices[:, 0, 0] > 0) & (matrices[:, 0, 0] < np.inf)
    finite = np.isfinite(matrices).all((1, 2))
    return np.linalg.eigvalsh(np.where(finite[:, None, None], matrices, 0))[:, 0] > 0
