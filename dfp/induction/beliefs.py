"""A weighted belief, as one function of the state: a mixture of earlier stages' controls."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.model import Model
from dfp.induction.functions import Controls


@dataclass(frozen=True)
class Mixture(Controls):
    """``shares`` ``[C, K]`` is the weight of each of C ``parts`` in each control."""

    model: Model
    parts: Sequence[Controls]
    shares: Array
    step: int

    def raw(self, x: Array) -> Array:
        pairs = zip(self.parts, self.shares, strict=True)
        return np.sum([share * part(x) for part, share in pairs if share.any()], 0)

    def pull_back(self, x: Array, seeds: Array) -> Array:
        pairs = zip(self.parts, self.shares, strict=True)
        return np.sum([part.pull_back(x, seeds * share) for part, share in pairs if share.any()], 0)


def mixed(model: Model, policies: Sequence[Sequence[Controls]], shares: Array) -> list[Controls]:
    """The mixture at each step."""
    return [Mixture(model, parts, shares, parts[0].step) for parts in zip(*policies, strict=True)]
