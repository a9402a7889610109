"""The slopes' limit for a policy that comes with critics, at a cost that suits many players.

It is the test of `futures.py`, compiled. At states along some paths, two independent sets of
futures each give everyone's slopes, with later play corrected. The static game there gives the
corrections d and d', and the mean of d d' is the square of the true one::

    limit = margin (sqrt(mean of d d' + 2 standard errors) + rounding) + RESOLUTION

That mean is the larger of two: over the steps as they are, and along paths that are played again
with the corrections. Where rivals react, the first also counts states that only a deviation
reaches, since the answer depends on their policies there.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature, delegates_of
from dfp.adjoints.futures import FutureSlopes, random_keys
from dfp.arrays import Array, Arrays, Tensors, rms
from dfp.core.domain import Domain
from dfp.core.double_rollout import roll_out
from dfp.core.paths import Paths
from dfp.devices.compiled import present_device
from dfp.policies.policy import Policy
from dfp.task import Task
from dfp.tolerances import CONFIDENCE, LOCAL, NEGLIGIBLE_CONTROL, RESOLUTION, SIGNIFICANCE
from dfp.verify.assessment import Assessment
from dfp.verify.costs.tails import has_rare_jump

ADVICE = "The answer may be poor. Try wider networks (widths), or more iterations in a stage."
OUTSIDE = "Play leaves the game's domain on some paths. Give `bounds` that keep it inside."


def beyond_critics(task: Task) -> str:
    """Why plain futures would miss a part of the task's game, if they would."""
    for column in range(len(task.grid.game.shocks)):
        if has_rare_jump(task.model, column, CriticCheck.rare):
            return f"`shocks[{column}]` has a jump too rare for its paths. Use method='backward'."
    return ""


@dataclass(frozen=True)
class CriticAssessment(Assessment):
    """``typical`` has confidence limits on the root mean square of the players' residuals."""

    typical: tuple[float, ...] = (0.0, np.inf)


@dataclass(frozen=True)
class CriticCheck:
    """Of a deep ``policy``, with its ``critics``. It may simulate about ``budget`` steps."""

    task: Task
    futures: FutureSlopes
    policy: Policy
    critics: Tensors
    rng: np.random.Generator
    budget: float

    # For what the limit leaves out: terms of second order, rare states, and the critics' slopes.
    margin = 1.5
    # The paths from which futures branch off, and how many of them deviate, if rivals react.
    trunks = 128
    deviating = 32
    # The size of those deviations, beside the controls.
    deviation = 0.3
    # The most steps at which futures branch off. A correction is held until the next.
    branches = 20
    # If the curvature varies by more than this share between states, it is taken at each.
    steady = 0.1
    # Rounds of the active set that finds which bounds hold.
    rounds = 6
    # A jump with less than this chance comes too seldom in the futures for its effect to be known.
    rare = 1e-3

    def assessment(self, suffices: Callable[[CriticAssessment], bool]) -> CriticAssessment:
        """More futures are added for as long as their noise hides whether the promise is kept.

        They are not if a rough assessment ``suffices``.
        """
        grid = self.task.grid
        if trouble := self._trouble():
            return CriticAssessment(np.full(grid.players, np.inf), np.inf, trouble)
        promise = self.task.rules._promise
        work = 2 * len(self._signs) * self.trunks * np.sum(grid.steps - self._steps)
        sums = self.slopes(self._answers)
        futures = 1
        while True:
            squares, errors = self._squares(sums / futures)
            found = self._assessed(squares, errors)
            least = np.sqrt(np.maximum(squares - SIGNIFICANCE * errors, 0)) / self._sizes
            hidden = self.margin * max(least.max(), found.typical[0]) < promise < found.limit
            if not hidden or 2 * futures * work > self.budget or suffices(found):
                return found
            sums += sum(self.slopes(self._answers) for _ in range(futures))
            futures *= 2

    def _assessed(self, squares: Array, errors: Array) -> CriticAssessment:
        """From `_squares`. The players' errors are taken to be independent."""
        squares, errors = (np.nan_to_num(v / self._sizes**2, nan=np.inf) for v in (squares, errors))
        high = np.sqrt(np.maximum(squares, 0) + CONFIDENCE * errors) + self._rounding
        limit = self.margin * high.max() + RESOLUTION
        doubt = CONFIDENCE * rms(errors) / np.sqrt(len(errors))
        typical = np.sqrt(np.maximum(np.nan_to_num(squares.mean() + np.array([-doubt, doubt])), 0))
        rows = np.searchsorted(self._players, delegates_of(self.task.grid))
        return CriticAssessment(
            residuals=(np.sqrt(np.maximum(squares, 0)) + self._rounding)[rows],
            limit=limit if limit < LOCAL else np.inf,
            trouble=ADVICE * (not limit <= self.task.rules._promise),
            typical=tuple(typical.tolist()),
        )

    def gains(self, futures: int) -> tuple[Array, Array]:
        """``[n]``: what a best response gains to second order, and the standard errors of that.

        At each step she gains -g . d - d . G d / 2, with G her own block. Each product takes one
        factor from each half of the ``futures``.
        """
        grid = self.task.grid
        slopes = np.mean([self.slopes(self.futures.unanswered()) for _ in range(futures)], 0)
        owners = self._columns[:, None] // grid.control_dim == self._players
        own = self.matrices * (owners @ owners.T)
        first, second = (self.corrections(half, own) for half in slopes)
        gains = (
            -(slopes[0] * second + slopes[1] * first + first * (own @ second[..., None])[..., 0])
            / 2
        )
        gains = gains[self._latest, : self._plain].sum(0) @ owners
        return gains.mean(0), gains.std(0) / np.sqrt(len(gains))

    def _trouble(self) -> str:
        if not self._played.inside[: self._plain].all():
            return OUTSIDE
        if self._played.needs_double(or_still=False):
            return "A state is too large beside its moves for single precision. Subtract its level."
        return beyond_critics(self.task)

    @property
    def _players(self) -> Array:
        return self.futures.curvature.players

    @property
    def _plain(self) -> int:
        """How many of the trunks keep to the policy. They come first."""
        reacting = self.task.information.reactive and self.task.grid.players > 1
        return self.trunks - self.deviating * (reacting and not self.task.cost_weights)

    @cached_property
    def _columns(self) -> Array:
        """``[E]``: where the examined players' controls lie among the N k."""
        grid = self.task.grid
        return (
            np.arange(grid.players * grid.control_dim)
            .reshape(grid.players, -1)[self._players]
            .ravel()
        )

    @cached_property
    def _steps(self) -> Array:
        steps = self.task.grid.steps
        return np.unique(np.arange(self.branches) * steps // self.branches)

    @cached_property
    def _latest(self) -> Array:
        """``[steps]``: the last of those branches at each step."""
        return np.searchsorted(self._steps, np.arange(self.task.grid.steps), "right") - 1

    @cached_property
    def _noise(self) -> Array:
        return self.task.grid.noise(self.rng, self.trunks)

    def _replayed(self, changes: Array) -> Paths:
        """The first paths under the policy plus ``changes`` ``[steps, P, K]``."""
        model = self.task.model
        domain = Domain.of(model, self.policy.act(0, model.x0[None])[0])
        return roll_out(
            model,
            domain,
            lambda step, x: self.policy.act(step, x) + changes[step],
            self._noise[: changes.shape[1]],
        )

    @cached_property
    def _played(self) -> Paths:
        """The trunks. A deviation that leaves the domain is replaced by plain play."""
        model = self.task.model
        changes = np.zeros((model.steps, self.trunks, model.controls))
        plain = self._replayed(changes)
        if self._plain == self.trunks:
            return plain
        sizes = self.deviation * np.nan_to_num(rms(plain.controls, (0, 1)))
        changes[:, self._plain :] = sizes * self.rng.standard_normal(
            (self.deviating, model.controls)
        )
        found = self._replayed(changes)
        return found if found.inside.all() else self._replayed(changes * found.inside[:, None])

    @cached_property
    def _controls(self) -> Array:
        """``[branches, P, K]``: the policy's at the trunks' states."""
        return np.array([self.policy.act(step, self._played.states[step]) for step in self._steps])

    @cached_property
    def _sizes(self) -> Array:
        sizes = self._played.on(slice(self._plain)).sizes(self.task.model.owner)
        least = max(NEGLIGIBLE_CONTROL * np.median(sizes), np.finfo(np.float32).tiny)
        return np.maximum(sizes, least)[self._players]

    def _matrices_at(self, paths: slice) -> Array:
        """``[branches, P, E, E]``."""
        found = []
        for step, controls in zip(self._steps, self._controls, strict=True):
            self.task.deadline.check()
            point = self._played.states[step, paths], controls[paths]
            found.append(
                self.futures.curvature.matrices(
                    self.policy.weights, self.critics, step, *point, self.rng
                )
            )
        return np.array(found, np.float32)

    @cached_property
    def matrices(self) -> Array:
        """``[branches, P or 1, E, E]``: G, with every own curvature above zero."""
        found = self._matrices_at(
            slice(max(4, self.futures.curvature.rows // (len(self._columns) + 1)))
        )
        own = np.einsum("bpee->bpe", found)
        varies = (
            rms(own - own.mean(1, keepdims=True), (0, 1)) > self.steady * rms(own, (0, 1))
        ).any()
        found = self._matrices_at(slice(None)) if varies else found.mean(1, keepdims=True)
        own = np.einsum("bpee->bpe", found)  # a view
        sizes = np.abs(own)
        least = np.maximum(
            FutureSlopes.flattest * sizes.mean(1, keepdims=True), RESOLUTION * sizes.max((0, 1))
        )
        own[:] = np.maximum(sizes, np.where(least > 0, least, 1))
        return found

    @cached_property
    def _answers(self) -> Arrays:
        """For `FutureSlopes`, with the mean G among controls that are free together."""
        grid = self.task.grid
        low, high = self._room
        free = 1.0 * ((low < 0) & (high > 0))
        shares = free.mT @ free / np.maximum(free.sum(1), 1)[..., None]
        shares[:, *np.diag_indices(len(self._columns))] = 1
        means = shares * self.matrices.mean(1)
        inverses = np.linalg.pinv(means)
        units = self.policy.arrays["unit"][
            np.take(self.futures.curvature.adjoint.actors.inputs.groups, self._players)
        ].ravel()
        expected = np.einsum("bee->be", means) * units
        probes = (inverses @ expected[..., None])[..., 0]
        sizes = np.abs(probes / units).max(1, keepdims=True) / Curvature.nudge
        shape = len(means), len(self._players), grid.control_dim
        found = {
            "inverses": inverses,
            "probes": (probes / sizes).reshape(shape),
            "expected": (expected / sizes).reshape(shape),
        }
        found = {name: value[self._latest].astype(np.float32) for name, value in found.items()}
        return found | {"varies": np.bool_(self.matrices.shape[1] > 1)}

    @cached_property
    def _room(self) -> list[Array]:
        """``[branches, P, E]``: the way to the lower bounds, and to the upper ones."""
        grid = self.task.grid
        played = grid.by_owner(self._controls)
        return [
            (side - played).reshape(*played.shape[:2], -1)[..., self._columns]
            for side in grid.limits
        ]

    @property
    def _signs(self) -> tuple[float, ...]:
        """Those with which a future's first noise is taken.

        If a control scales that noise, it multiplies all that the critic misses of the later ones.
        Both signs before the same later noise cancel that.
        """
        return (1.0, -1.0) if self.task.model.controlled else (1.0,)

    def slopes(self, answers: Arrays) -> Array:
        """``[2, branches, P, E]``, along two more futures from each state."""
        size = self.futures.curvature.rows
        answers = tf.nest.map_structure(tf.constant, answers)
        found = []
        for step in self._steps:
            states = np.tile(np.float32(self._played.states[step]), (2, 1))
            for rows in states.reshape(-1, size, states.shape[1]):
                self.task.deadline.check()
                given = self.policy.weights, self.critics, self._players, answers, np.int32(step)
                along = partial(self.futures.compiled, present_device(), *given, rows)
                key = random_keys(self.rng)
                found.append(np.mean([along(key, sign)["slopes"] for sign in self._signs], 0))
        slopes = np.reshape(found, (len(self._steps), 2, self.trunks, -1)).swapaxes(0, 1)
        slopes[:, :, self._plain :] = np.nan_to_num(slopes[:, :, self._plain :], posinf=0, neginf=0)
        return slopes

    def corrections(self, slopes: Array, matrices: Array) -> Array:
        """``[branches, P, E]``: d, at which ``slopes + matrices d`` is zero or a bound holds."""
        found = np.zeros(slopes.shape)
        eye = np.eye(slopes.shape[2])
        for d, g, matrix, low, high in zip(found, slopes, matrices, *self._room, strict=True):
            if not self.task.grid.bounded:
                d[:] = -(np.linalg.inv(matrix) @ g[..., None])[..., 0]
                continue
            for _ in range(self.rounds):
                wish = d - (g + (matrix @ d[..., None])[..., 0]) / np.einsum("pee->pe", matrix)
                held = (wish <= low) | (wish >= high)
                system = np.where(held[..., None], eye, matrix)
                sides = np.where(held, np.clip(wish, low, high), -g)
                d[:] = np.linalg.solve(system, sides[..., None])[..., 0]
            d[:] = np.clip(d, low, high)
        return found

    def _squares(self, slopes: Array) -> tuple[Array, Array]:
        """``[n]``: the mean square corrections, and their standard errors."""
        grid = self.task.grid
        plain = slice(self._plain)
        steps = []
        wholes = []
        for half in slopes:
            changes = np.zeros((grid.steps, self.trunks, *grid.play_shape[1:]))
            found = self.corrections(half, self.matrices)[self._latest]
            changes[:, :, self._players] = found.reshape(*found.shape[:2], len(self._players), -1)
            steps.append(grid.side_by_side(changes))
            wholes.append(
                self._replayed(steps[-1][:, plain]).controls - self._played.controls[:, plain]
            )
        means = []
        errors = []
        for first, second in (steps, wholes):
            products = self._products(first, second)
            means.append(products.mean(0))
            errors.append(products.std(0) / np.sqrt(len(products)))
        first = np.argmax(np.add(means, CONFIDENCE * np.array(errors)), 0) == 0
        return np.where(first, *means), np.where(first, *errors)

    def _products(self, first: Array, second: Array) -> Array:
        """``[P, n]``: each player's mean product of two changes ``[steps, P, K]`` in play."""
        owners = self.task.model.owner[:, None] == self._players
        return (first * second).mean(0) @ (owners / owners.sum(0))

    @cached_property
    def _rounding(self) -> Array:
        """``[n]``: the distance between play in single and in double precision."""
        double = self._played.on(slice(self._plain))
        single = self.policy.controls(self._noise[: self._plain])
        return (
            double.sizes(self.task.model.owner, single - double.controls)[self._players]
            / self._sizes
        )
