"""Finds out which parts of a game are linear or quadratic, by trying them at scattered points."""

import numpy as np

from dfp.arrays import Array
from dfp.core.function import Differentiable
from dfp.core.model import Model


def is_linear_quadratic(model: Model) -> bool:
    """Whether the next state is affine, the costs are quadratic, and no control has a bound."""
    z = model.scattered
    degrees = np.repeat([1, 2, 1], [model.states, model.players, model.varying])
    shocked = True
    if model.game.shocks:
        examples = model.game.shocks.examples
        shocks = np.resize(examples, (*z.shape[:2], examples.shape[1]))
        shocked = _has_degrees(model.shocked, model.times, z, np.array(1), shocks)
    return (
        not model.grid.kinked
        and shocked
        and _has_degrees(model.step, model.times, z, degrees)
        and _has_degrees(model.terminal, 0.0, z[..., : model.states], np.array(2))
    )


def prices_controls(model: Model) -> bool:
    """Whether any running cost reads a control."""
    outputs = np.arange(model.step.outputs) - model.states
    return bool(model.steered((outputs >= 0) & (outputs < model.players)).any())


def _has_degrees(
    function: Differentiable, t: Array | float, z: Array, degrees: Array, fixed: Array | None = None
) -> bool:
    """Whether differences of the next order vanish, between neighbours of ``z`` ``[S, P, I]``."""
    points = z + np.linspace(0, 1, 4)[:, None, None, None] * (np.roll(z, 1, 1) - z)
    if fixed is not None:
        points = np.concatenate([points, np.broadcast_to(fixed, (4, *fixed.shape))], 3)
    values = np.array([function.value(t, each) for each in points])
    if not np.isfinite(values).all():
        return False
    bends = np.where(degrees == 1, np.diff(values, 2, 0)[0], np.diff(values, 3, 0)[0])
    return bool(
        (np.abs(bends) <= function.precision**0.5 * np.abs(values).max((0, 2))[:, None]).all()
    )


def has_types(model: Model) -> bool:
    """In a `Game`, whether the players differ in a coordinate of their state that never moves."""
    z = model.scattered
    with np.errstate(all="ignore"):
        mean, _, varying = model.split(model.step.value(model.times, z))
        moves = np.abs(np.nan_to_num(mean - z[..., : model.states])).max((0, 1)) > 0
    moves[model.rows[np.nan_to_num(model.entries(varying)).any((0, 1))]] = True
    drawn = model.game.random_start
    starts = np.concatenate(drawn.pilot) if drawn else model.game.x0
    still = ~moves.reshape(model.game.x0.shape).any(0)
    return bool((still & (np.ptp(starts, 0) > 0)).any())
