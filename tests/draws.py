"""Games whose numbers can be drawn afresh, each with an answer found without dfp."""

from dataclasses import dataclass, fields, replace

import numpy as np


@dataclass(frozen=True)
class Drawable:
    """A subclass has ``game()`` and ``error(solution)``. A draw changes what is ``varied``."""

    information = "open-loop"
    varied = ()

    def drawn(self, seed):
        """Each number changed by up to a half. Seed 0 keeps them all."""
        rng, changes = np.random.default_rng(seed), {}
        for field in fields(self):
            if seed and field.name in self.varied:
                value = np.array(getattr(self, field.name))
                changes[field.name] = (value * rng.uniform(0.5, 1.5, value.shape))[()]
        return replace(self, **changes)


def relative_error(found, exact):
    """The worst player's, for controls ``[..., N, k]``."""
    found, exact = (np.reshape(v, (-1, *np.shape(exact)[-2:])) for v in (found, exact))
    return float(np.sqrt(((found - exact) ** 2).sum((0, 2)) / (exact**2).sum((0, 2))).max())
