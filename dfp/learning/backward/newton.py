"""The one-step game at every point of a cloud at once, by safeguarded Newton steps.

Each player steps downhill in her own control, so a maximum repels her. Where all move together,
the steps allow for the typical effect of one player's control on another's best response. A step
that leaves the game's domain is taken back and shortened. Controls are in units, as in `curvature`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dfp.arrays import Array, rms
from dfp.learning.backward import curvature
from dfp.learning.backward.curvature import NEAR_ZERO, PROBE, Curvature, Rough

ITERATIONS = 30
"""Enough to double a control from 1e-5 of its best value, as steps on a logarithm do."""
SMALL = 0.1
"""A step of this share of the controls is taken on trust. A longer move needs a new curvature."""
STRAGGLERS = 0.05
"""The share of points that may still be moving at the end."""
ROUNDING = 0.01
"""Steps below this share of the controls that a new curvature cannot halve are rounding."""
OVERHANG = 3
"""A target lies at most this many units beyond a bound."""
LONGEST = 3
"""The longest step of `linearise`, in units. Only a cost that is nearly flat asks for more."""
REFUSALS, PINNED = 8, 1e-5
"""A point that is not at rest, and whose steps have left the domain this often, is at its edge. It
gives up once they are cut to the second number."""
ENDLESS = 1000
"""A control that has run this many units downhill, and still runs, has no minimum to find."""

Gradients = Callable[[Array], tuple[Array, Array]]
"""From the movers' controls ``[P, n, k]`` to each one's gradient in her own, in the same shape, and
to all her slopes ``[n, P, ...]``."""


@dataclass(frozen=True)
class Answer:
    """What the steps found.

    Attributes:
        raw: ``[P, n, k]``. Past a bound it carries on as if there were none, so that it is smooth.
        slopes: Those of `Gradients`, at most a small step from there.
        valid: ``[P]``, whether the point is in the game's domain.
        rested: ``[P]``, whether it is, and everyone's steps came to rest.
        blocked: ``[P, n]``, whether she is pressing against the edge of that domain.
        falling: ``[P, n]``, whether her cost seems to be unbounded below.
        refused: ``[P, n, k]``, the last controls that were outside the domain.
    """

    raw: Array
    slopes: Array
    valid: Array
    rested: Array
    blocked: Array
    falling: Array
    refused: Array


@dataclass(frozen=True)
class Position:
    """Controls with their `Gradients`, and at which points ``[P]`` those are finite."""

    controls: Array
    gradient: Array
    slopes: Array
    finite: Array

    def otherwise(self, old: "Position", valid: Array) -> "Position":
        """This position where it is finite, and ``old`` at the other ``valid`` points."""
        if self.finite[valid].all():
            return self
        good = self.finite[:, None, None]
        controls, gradient = (
            np.where(good, self.controls, old.controls),
            np.where(good, self.gradient, old.gradient),
        )
        return Position(
            controls, gradient, np.where(good[:, 0], self.slopes, old.slopes), old.finite
        )


@dataclass(frozen=True)
class OneStepGame:
    """``low`` and ``high`` are ``[n, k]``. ``joint`` movers see each other's moves."""

    gradients: Gradients
    rough: Rough
    low: Array
    high: Array
    joint: bool

    def solve(self, guess: Array, tolerance: float) -> Answer:
        """Step from ``guess`` until the steps are within ``tolerance`` of the controls' size."""
        at = start = self._at(guess)
        valid, refused, refusals = at.finite, at.controls, np.zeros(len(guess), int)
        if not valid.any():
            return _untouched(at)
        radii, last = np.ones((*guess.shape[:2], 1), np.float32), 0 * at.controls
        moved = most = np.inf
        for taken in range(ITERATIONS + 1):
            if moved > SMALL:
                bend, moved = self._curvature(at, radii), 0.0
            step, beyond = self._step(at, bend)
            # The radius grows while a point keeps its direction, and shrinks when it turns back.
            turned = np.sum(step * last, 2, keepdims=True) < 0
            radii = np.where(turned, _length(last) / 2, np.maximum(radii, 2 * _length(last)))
            last = _within(step, radii)
            size = np.maximum(rms(at.controls[valid], 0), NEAR_ZERO).astype(np.float32)
            # At a kink the steps close in from both sides, though the gradient does not vanish.
            left = np.abs(np.where(refusals[:, None, None] > 0, step, last) / size).max(2)
            worst, free = (
                left.max(1),
                valid & ((refusals < REFUSALS) | (radii.min((1, 2)) > PINNED)),
            )
            before, most = most, float(np.quantile(worst * free, 1 - STRAGGLERS))
            slow = most > before / 2
            if most <= tolerance or (slow and not moved and most < ROUNDING) or taken == ITERATIONS:
                break
            trial = self._at(at.controls + last)
            good = trial.finite[:, None, None]
            refused, refusals = np.where(good, refused, trial.controls), refusals + ~trial.finite
            radii, last = np.where(good, radii, _length(last) / 4), last * good
            at = trial.otherwise(at, valid)
            moved = np.inf if slow else moved + float((rms(last, 0) / size).max())
        limit = 3 * max(tolerance, min(most, ROUNDING))
        rested, stuck = valid & (worst <= limit), valid[:, None] & (left > limit)
        falling = stuck & (_length(at.controls - start.controls)[..., 0] > ENDLESS)
        blocked = stuck & ~falling & (refusals >= REFUSALS)[:, None]
        raw = at.controls + last * rested[:, None, None] + beyond
        return Answer(raw, at.slopes, valid, rested, blocked, falling, refused)

    def linearise(self, guess: Array) -> Answer:
        """One Newton step from ``guess``, with the slopes extrapolated from close by.

        The game's functions are tried only near ``guess``, so the step may leave their domain.
        """
        start = self._at(guess)
        if not start.finite.any():
            return _untouched(start)
        step, beyond = self._step(start, self._curvature(start, np.ones(1)))
        step[start.finite] *= np.minimum(1, LONGEST / (_length(step[start.finite]).mean(0) + 1e-30))
        near = self._at(start.controls + PROBE * step).otherwise(start, start.finite)
        slopes = start.slopes + (near.slopes - start.slopes) / PROBE
        return replace(_untouched(start), raw=start.controls + step + beyond, slopes=slopes)

    def _at(self, controls: Array) -> Position:
        controls = np.clip(controls, self.low, self.high)
        gradient, slopes = self.gradients(controls)
        finite = np.isfinite(np.einsum("npj->p", slopes))
        return Position(controls, np.where(finite[:, None, None], gradient, 0), slopes, finite)

    def _curvature(self, at: Position, radii: Array) -> Curvature:
        return curvature.measure(self.rough, at.controls, self.low, self.high, radii, self.joint)

    def _step(self, at: Position, bend: Curvature) -> tuple[Array, Array]:
        """The Newton step within the bounds, and how far held controls would go without them."""
        controls, gradient, hessian, k = (
            at.controls,
            at.gradient,
            bend.hessian,
            at.controls.shape[2],
        )
        held = (controls <= self.low) & (gradient >= 0) | (controls >= self.high) & (gradient <= 0)
        if k > 1:  # a control held at a bound is coupled to no other
            hessian = hessian * (~held[..., None] & ~held[..., None, :] | np.eye(k, dtype=bool))
        alone = -curvature.solve(hessian, gradient)
        step = _coupled(alone * ~held, bend.coupling, ~held & ~bend.concave[..., None])
        # On a maximum the gradient vanishes, and any direction leads down.
        resting = bend.concave[..., None] & (_length(step) < PROBE) & ~held
        inward = np.where(step == 0, controls < self.high, step > 0)
        step = np.where(resting, np.where(inward, SMALL, -SMALL), step)
        within = np.clip(controls + step, self.low, self.high) - controls
        beyond = OVERHANG * np.tanh(np.where(held, alone, step - within) / OVERHANG)
        return within.astype(np.float32), beyond.astype(np.float32)


def _untouched(at: Position) -> Answer:
    """The answer that stays where it is."""
    never = np.zeros(at.controls.shape[:2], bool)
    return Answer(at.controls, at.slopes, at.finite, at.finite, never, never, at.controls)


def _coupled(steps: Array, coupling: Array, linked: Array) -> Array:
    """The steps at which the ``linked`` controls' best responses to each other meet."""
    if np.abs(coupling).max() < curvature.NOT_FLAT:
        return steps
    eye = np.eye(len(coupling), dtype=np.float32)
    flat, linked = steps.reshape(len(steps), -1), linked.reshape(len(steps), -1)
    result = flat @ np.linalg.inv(eye + coupling).T
    if (some := ~linked.all(1)).any():
        # Part of a regular matrix may be singular, so the diagonal is raised a little.
        system = eye * np.float32(1.0001) + coupling * (
            linked[some, :, None] & linked[some, None, :]
        )
        result[some] = np.linalg.solve(system, flat[some, :, None])[..., 0]
    return result.reshape(steps.shape)


def _length(steps: Array) -> Array:
    return np.abs(steps).max(2, keepdims=True)


def _within(steps: Array, radii: Array) -> Array:
    return (steps * np.minimum(1, radii / np.maximum(_length(steps), 1e-30))).astype(np.float32)
