"""Leads play off saddles, and out of valleys that a player would leave.

Where costs are not convex, whole best responses made at once can dodge each other for ever, and
Newton steps return to the saddle. Short steps downhill, made by all at once, do neither. They shift
each control alike on all paths; the learner then goes on from the valley that they end in.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.devices.group import Group
from dfp.errors import DivergenceError
from dfp.information.beliefs import Arena, Belief
from dfp.learning.examiner import probing_paths
from dfp.learning.learner import Learner
from dfp.problem.grid import Stream, generator

ROUNDS = 12
"""The most pushes in one escape."""
ITERATIONS, LONGEST, REST = 200, 0.1, 1e-3
"""The most steps downhill after each, and the longest and shortest of them, in units."""
FIRST_RATE, GROWTH = 0.3, 1.1
"""A step's share of a Newton step. It halves when play turns back, and otherwise grows to 1."""

Setting = Callable[[Array], Arena]
"""From noise to the arena in which the players are tried."""


def present(learner: Learner, belief: Belief) -> Setting:
    """Everyone against the others' newest weights."""
    return lambda noise: belief.against(learner.weights, noise)


def explore(learner: Learner, setting: Setting, far: bool) -> tuple[Arena, Arrays]:
    """An arena on fresh paths, and what `Examiner.explore` finds in it."""
    examiner = learner.examiner
    rng = generator(examiner.seed, Stream.AUDIT, examiner.stage, 0)
    arena = setting(examiner.grid.noise(rng, probing_paths(examiner.grid)))
    return arena, learner.team.map(partial(examiner.explore, arena=arena, far=far))


def escape(learner: Learner, setting: Setting, far: bool, alone: bool = False) -> bool:
    """Move the learner until no player can be pushed, and return whether it moved.

    With ``far``, other valleys are searched too. Players ``alone`` do not see each other move.
    A cost that falls without end has no valley to go to. If play overflows, it is put back.
    """
    start = learner.weights
    try:
        for _ in range(ROUNDS):
            arena, found = explore(learner, setting, far)
            pushed, gain = found["push"].any((1, 2)), found["gain"]
            if not pushed.any() or (not alone and gain[~pushed].any()):
                break
            if not alone:  # if all jumped to other valleys, none would find hers as she saw it
                found["push"][found["far"] & (np.arange(len(gain)) != gain.argmax())] = 0
            first = arena.rows(slice(learner.examiner.batch))
            learner.step_off(_descend(learner, first, found, alone))
    except DivergenceError:
        learner.set_weights(start)
        return False
    return learner.weights is not start


def _descend(learner: Learner, arena: Arena, found: Arrays, alone: bool) -> Array:
    """The shift ``[N, steps, k]`` at which everyone's steps from her push come to rest."""
    examiner, paths = learner.examiner, len(arena.paths["noise"])
    inverse, unit = found["inverse_root"].astype(np.float64), found["unit"][:, None]
    low, high = (side[:, None, :, None] for side in examiner.grid.limits)

    def downhill(shift: Array) -> Array:
        others = np.broadcast_to(shift.swapaxes(0, 1), (paths, *examiner.grid.play_shape))
        shifted = arena.rows(slice(None), shift=others.astype(np.float32) * (not alone))

        def slope(group: Group) -> Arrays:
            return examiner.respond(group, shifted, shift[group.players, ..., None])

        result = learner.team.map(slope)
        gradient, controls = result["gradient"], result["controls"]
        held = np.where(gradient > 0, controls <= low, controls >= high)
        mean = np.where(held, 0, gradient).mean(3, np.float64)
        if not np.isfinite(result["cost"]).all():
            return np.full(mean.shape, np.nan)
        step = inverse @ (inverse.mT @ mean.reshape(len(mean), -1, 1))
        return -step.reshape(mean.shape) * ~held.all(3) / unit

    shift, last, rate = found["push"].astype(np.float64), 0 * found["push"], FIRST_RATE
    with np.errstate(all="ignore"):
        for _ in range(ITERATIONS):
            step = downhill(shift)
            if not np.isfinite(step).all():  # the last step left the game's domain
                return (shift - last * unit).astype(np.float32)
            if (length := rms(step, (1, 2)).max()) < REST:
                break
            rate = rate / 2 if np.sum(step * last) < 0 else min(1.0, GROWTH * rate)
            last = step * min(rate, LONGEST / length)
            shift += last * unit
    return shift.astype(np.float32)
