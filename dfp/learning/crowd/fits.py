"""Fits one step's subnets for a crowd. Weights here have no axis over players or steps."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from dfp.arrays import Array, Arrays, prefixed, section, select
from dfp.learning.backward import fits
from dfp.learning.backward.trunks import drawn_trunks
from dfp.policies.feedback import READERS, Feedback
from dfp.policies.shared import POOL, Shared
from dfp.problem.grid import Grid, Stream, generator

REACH = 2.0
"""The features' steps lie within this many deviations of the crowd's mean."""
FAINT, SOFT = 1e-4, 1e-2
"""Features nearly repeat the mean state. A mix of them whose own variance is below the first share
is left out, and one below the second is not scaled up in full."""
CHANCE = 0.1
"""A line misses a bend if hidden units explain more than this share of its held-out miss."""


class _Subnet(Feedback):
    """A subnet of one step, on any number of inputs."""

    def __init__(self, grid: Grid, widths: tuple[int, ...], inputs: int) -> None:
        super().__init__(Grid(grid.game, 1), widths)
        self._inputs = inputs

    @property
    def inputs(self) -> int:
        return self._inputs


def first_trunks(policy: Shared, seed: int, quadratic: bool) -> Arrays:
    """Hidden layers ``own/``, for her control and costate, and ``other/``, which is run N times
    as often and so is narrower. ``probe/`` is random, and shows what a line misses."""
    narrow = tuple(-(-width // 2) for width in policy.widths)
    shapes = {
        "own": (policy.widths, policy.inputs, quadratic),
        "other": (narrow, policy.inputs + policy.size, quadratic),
        "probe": ((32,) * len(narrow), policy.inputs, False),
    }
    trunks: Arrays = {}
    for key, (name, (widths, inputs, gentle)) in enumerate(shapes.items()):
        rngs = [generator(seed, Stream.WEIGHTS, key)]
        trunks |= prefixed(name, drawn_trunks(_Subnet(policy.grid, widths, inputs), rngs, gentle))
    return trunks


def pool_for(policy: Shared, states: Array) -> Arrays:
    """Features that span the players' ``states`` ``[P, D]``."""
    count, size = policy.features, policy.size
    if not count:
        return {}
    each = states[:64].reshape(-1, size).astype(np.float64)
    centre, spread = each.mean(0), each.std(0)
    directions = generator(0, Stream.WEIGHTS).standard_normal((count, size))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True) * np.sign(directions[:, :1])
    kernel = directions / np.where(spread > 0, spread, np.inf)
    shift = np.linspace(-REACH, REACH, count) - kernel @ centre
    return {name: v.astype(np.float32) for name, v in zip(POOL, (kernel, shift), strict=True)}


@dataclass(frozen=True)
class Frame:
    """Subnets are fitted on ``inputs``, which are ``(raw - centre) @ matrix``."""

    centre: Array
    matrix: Array
    inputs: Array

    @classmethod
    def of(cls, raw: Array, plain: int) -> "Frame":
        """The first ``plain`` columns are standardised. The rest keep only what those lack."""
        centre, spread = raw.mean(0, np.float64), raw.std(0, np.float64)
        scale = np.diag(1 / np.where(spread > 3e-7 * np.abs(centre), spread, np.inf))
        first, rest = np.split((raw - centre) @ scale, [plain], 1)
        slopes = np.linalg.lstsq(first, rest, rcond=1e-3)[0]
        rest = rest - first @ slopes
        values, vectors = np.linalg.eigh(rest.T @ rest / len(rest))
        white = vectors * (values > FAINT) / np.sqrt(np.abs(values) + SOFT) @ vectors.T
        matrix = scipy.linalg.block_diag(np.eye(plain), white)
        matrix[:plain, plain:] = -slopes @ white
        return cls(centre, scale @ matrix, ((raw - centre) @ scale @ matrix).astype(np.float32))

    def first(self, columns: int) -> "Frame":
        """The frame of the plain ``columns``."""
        return Frame(
            self.centre[:columns], self.matrix[:columns, :columns], self.inputs[:, :columns]
        )

    def beside(self, rivals: Array) -> "Frame":
        """The frame with a row for each of ``rivals`` ``[P, J, d]``, whose state comes first."""
        new = Frame.of(rivals.reshape(-1, rivals.shape[2]), rivals.shape[2])
        return Frame(
            np.concatenate([new.centre, self.centre]),
            scipy.linalg.block_diag(new.matrix, self.matrix),
            np.hstack([new.inputs, self.inputs.repeat(rivals.shape[1], 0)]),
        )

    def restated(self, fit: Arrays) -> Arrays:
        """A fit with one row, as weights that read the raw inputs."""
        weights = select(fit, 0)
        for kernel, bias in READERS.items():
            if kernel in weights:
                weights[kernel] = (weights[kernel] @ self.matrix.T).astype(np.float32)
                weights[bias] = (weights[bias] - weights[kernel] @ self.centre).astype(np.float32)
        return weights


class Fitter:
    """Least squares on a frame's inputs, and on the last layer of any ``trunk``."""

    def __init__(self, policy: Shared, frame: Frame, trunk: Arrays) -> None:
        self._frame, self._trunk = frame, trunk
        self._units = fits.hidden_units(policy, trunk, frame.inputs) if trunk else None

    def __call__(self, targets: Array, mass: Array) -> tuple[Arrays, float]:
        """Weights that fit ``targets`` ``[P, O]``, and their mean square miss."""
        heads, misses = fits.least_squares(self._frame.inputs, self._units, targets[None], mass)
        return self._frame.restated(self._trunk | heads), float(misses.sum())


def bend(policy: Shared, frame: Frame, trunks: Arrays, targets: Array, mass: Array) -> float:
    """The mean square of what a line misses in ``targets`` ``[P, O]``, apart from their noise.

    Sampling and rounding leave a miss that no function explains. It is no reason for hidden
    layers, which cost a large crowd dearly.
    """
    units, inputs = fits.hidden_units(policy, section("probe", trunks), frame.inputs), frame.inputs
    held, plain = np.arange(len(inputs)) >= len(inputs) // 2, inputs[:, : 2 * policy.size]
    misses = np.where(mass.T > 0, targets, 0).astype(np.float64)
    squares = []
    for given, hidden in ((plain, None), (inputs, units)):
        heads = fits.least_squares(given, hidden, misses[None], mass * ~held, ridge=1e-6)[0]
        misses = misses - heads["bias"] - given.astype(np.float64) @ heads["linear"][0].T
        if hidden is not None:
            misses -= (heads["out"][0].astype(np.float64) @ hidden[0]).T
        squares.append(float(fits.mean_square(misses[None], mass * held)[0]))
    line, curve = squares
    return line if line - curve > CHANCE * line else 0.0
