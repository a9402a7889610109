"""Moves the direct method's play off saddles, and out of minima that a player would leave.

Where costs are not convex, whole best responses made at once can dodge each other for ever, and
Newton steps return to the saddle. So after a push, all players descend together in short steps::

    shift <- shift - rate H^-1 mean gradient

H is each player's positive definite preconditioner. The shift is the same on all paths, and the
learner goes on from where it ends.
"""

from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.devices.shard import Shard
from dfp.errors import DivergenceError
from dfp.information.beliefs import PathSample
from dfp.solvers.direct.learner import Learner
from dfp.tolerances import HOPS, LOCAL
from dfp.verify.deviations.evaluator import Exploration, Setting


@dataclass(frozen=True)
class Escape:
    """Moves a ``learner`` whose players are tried in a ``setting``."""

    learner: Learner
    setting: Setting

    # The most steps of a descent. At the longest step, `LOCAL`, they cover twenty units.
    iterations = 200
    # A descent ends with a step of this many units, which is the default accuracy.
    rest = 1e-3
    # The first step's share of a Newton step. It halves whenever play turns back.
    first_rate = 0.3
    # Otherwise it grows by this factor, up to 1. Slow growth keeps it from turning back at once.
    growth = 1.1

    def run(self, far: bool, alone: bool = False) -> bool:
        """Move the learner until no player can be pushed, and return whether it moved.

        With ``far``, other valleys are searched too. Players ``alone`` do not see each other move.
        A cost that falls without end has no valley to go to. If play overflows, it is put back.
        """
        start = self.learner.weights
        try:
            for _ in range(HOPS):
                sample, found = self.learner.evaluator.survey(
                    self.learner.placement, self.setting, far
                )
                pushed = found.push.any((1, 2))
                if not pushed.any() or (not alone and found.gain[~pushed].any()):
                    break
                if not alone:  # if all jumped to other valleys, none would find hers as she saw it
                    found.push[found.far & (np.arange(len(found.gain)) != found.gain.argmax())] = 0
                first = sample.rows(slice(self.learner.evaluator.batch))
                self.learner.step_off(self._descend(first, found, alone))
        except DivergenceError:
            self.learner.set_weights(start)
            return False
        return self.learner.weights is not start

    def _descend(self, sample: PathSample, found: Exploration, alone: bool) -> Array:
        """The shift ``[N, steps, k]`` at which everyone's steps from her push come to rest."""
        evaluator = self.learner.evaluator
        paths = len(sample.paths["noise"])
        inverse = found.inverse_root.astype(np.float64)
        unit = found.unit[:, None]
        low, high = (side[:, None, :, None] for side in evaluator.grid.limits)

        def downhill(shift: Array) -> Array:
            others = np.broadcast_to(shift.swapaxes(0, 1), (paths, *evaluator.grid.play_shape))
            shifted = sample.rows(slice(None), shift=others.astype(np.float32) * (not alone))

            def slope(shard: Shard) -> Arrays:
                return evaluator.respond(shard, shifted, shift[shard.players, ..., None])

            result = self.learner.placement.map(slope)
            gradient = result["gradient"]
            controls = result["controls"]
            held = np.where(gradient > 0, controls <= low, controls >= high)
            mean = np.where(held, 0, gradient).mean(3, np.float64)
            if not np.isfinite(result["cost"]).all():
                return np.full(mean.shape, np.nan)
            step = inverse @ (inverse.mT @ mean.reshape(len(mean), -1, 1))
            return -step.reshape(mean.shape) * ~held.all(3) / unit

        shift = found.push.astype(np.float64)
        last = 0 * found.push
        rate = self.first_rate
        with np.errstate(all="ignore"):
            for _ in range(self.iterations):
                step = downhill(shift)
                if not np.isfinite(step).all():  # the last step left the game's domain
                    return (shift - last * unit).astype(np.float32)
                if (length := rms(step, (1, 2)).max()) < self.rest:
                    break
                rate = rate / 2 if np.sum(step * last) < 0 else min(1.0, self.growth * rate)
                last = step * min(rate, LOCAL / length)
                shift += last * unit
        return shift.astype(np.float32)
