"""Jacobians at many points, in as few reverse passes as their sparsity allows.

Outputs that share no input are seeded together (Curtis, Powell and Reid). So one pass serves if
each player's state depends only on her own state and control.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array
from dfp.core.function import Differentiable


@dataclass(frozen=True)
class Jacobians:
    """Each of the ``outputs`` depends on its ``columns`` of the inputs, with its ``entries``."""

    outputs: Array
    columns: list[Array]
    entries: list[Array]

    # The points from which the pattern is taken. It is then verified at all.
    tried_points = 64

    @classmethod
    def of(
        cls, function: Differentiable, t: float, z: Array, inputs: int, wanted: Array
    ) -> "Jacobians":
        """Of the ``wanted`` outputs, in the first ``inputs`` of the points ``z``."""
        outputs = np.flatnonzero(wanted)
        seeds = np.eye(function.outputs)[outputs]
        if len(outputs) > 2:  # fewer take no more than one pass and its check
            flat = z.reshape(-1, z.shape[-1])
            tried = flat[np.linspace(0, len(flat) - 1, cls.tried_points).astype(int)]
            pattern = np.nan_to_num(function.gradient(t, tried[:, None], seeds))[..., :inputs].any(
                0
            )
            if len(groups := _groups(pattern)) + 1 < len(outputs):
                weights = np.linspace(1, 2, len(outputs)) ** 0.5
                *passes, check = (
                    function.gradient(t, z, each @ seeds)[..., :inputs]
                    for each in (*groups, weights)
                )
                rebuilt = sum(
                    each * (group * weights @ pattern)
                    for each, group in zip(passes, groups, strict=True)
                )
                slack = function.precision**0.5 * np.abs(passes).max(0)
                if not (np.abs(rebuilt - check) > slack).any():
                    columns = [np.flatnonzero(row) for row in pattern]
                    homes = zip(groups.argmax(0), columns, strict=True)
                    return cls(outputs, columns, [passes[g][..., c] for g, c in homes])
        rows = [function.gradient(t, z, seed)[..., :inputs] for seed in seeds]
        return cls(outputs, [np.arange(inputs)] * len(outputs), rows)

    def __iter__(self) -> Iterator[tuple[int, Array, Array]]:
        """Each output, with its columns and entries."""
        return zip(self.outputs.tolist(), self.columns, self.entries, strict=True)


def _groups(pattern: Array) -> Array:
    """``[groups, outputs]``: each output joins the first group with which it shares no input."""
    groups = np.zeros((len(pattern), len(pattern)))
    for output, row in enumerate(pattern):
        groups[(groups @ (pattern @ row) == 0).argmax(), output] = 1
    return groups[groups.any(1)]
