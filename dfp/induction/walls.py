"""The limits that moving bounds put on the state, as a borrowing limit does on assets.

A bound makes a wall if the control that it holds takes every state to one value of a coordinate.
No deviation goes beyond that value, and the costates there may be far steeper than any in play.
"""

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model


def walls(model: Model, step: int, x: Array, a: Array, noise: Array) -> tuple[Array, Array]:
    """The lowest and the highest next states ``[D]``, from various ``x`` with controls ``a``."""
    found = np.outer([-np.inf, np.inf], np.ones(model.states))
    low, high = model.limits(step, x)
    for held, other in ((low, high), (high, low)):
        for column in np.flatnonzero((np.abs(held) < model.far).all(0)):
            room = np.clip(other - held, -np.abs(held) - np.abs(a), np.abs(held) + np.abs(a))
            hers = np.arange(model.controls) == column
            at_bound, within = (
                model.advance(step, x, np.where(hers, held + share * room, a), noise)[0]
                for share in (0, 0.5)
            )
            inward = (within - at_bound).mean(0)
            flat = np.ptp(at_bound, 0) < model.resolution * np.abs(inward)
            found[0] = np.where(flat & (inward > 0), np.fmax(found[0], at_bound[0]), found[0])
            found[1] = np.where(flat & (inward < 0), np.fmin(found[1], at_bound[0]), found[1])
    return found[0], found[1]
