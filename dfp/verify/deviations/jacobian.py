"""The best-response Jacobian T, by which the rivals' errors move a player's best response too.

Let r be the step to everyone's best response. The way to the equilibrium is::

    r + T r + T T r + ... = r + T (I - T)^-1 r

which is long if play contracts slowly. T is measured by shifting controls alike on all paths, on a
Krylov space of a few shifts. All sizes are relative to each player's controls.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.tolerances import SIGNIFICANCE
from dfp.verify.deviations.evaluator import DeviationEvaluator
from dfp.verify.deviations.residual import Report


class BestResponseJacobian:
    """Works on the sample's paths, with everyone's ``inverse_root`` from a preconditioner.

    Attributes:
        size: ``[N]``, the size of each player's controls, raised where they nearly cancel.
    """

    # The relative size of a shift for a first derivative, and for a second. Single precision then
    # gives slopes to about 1e-4.
    shifts = (0.02, 0.05)
    # A control below this share of its answer to the rivals' is a difference of larger terms.
    cancelling = 0.1
    # The steps at which feedback is tried, spaced geometrically since early errors reach furthest.
    cuts = 4

    def __init__(
        self,
        evaluator: DeviationEvaluator,
        placement: Placement,
        sample: PathSample,
        inverse_root: Array,
        size: Array,
    ) -> None:
        self._evaluator = evaluator
        self._placement = placement
        self.grid = evaluator.grid
        self.size = size
        half = sample.rows(slice(len(sample.paths["noise"]) // 2))
        self._twice = sample.rows(np.tile(np.arange(len(half.paths["noise"])), 2))
        found = placement.map(partial(evaluator.respond, sample=half))
        controls = found["controls"]
        self._gradient = found["gradient"]
        low, high = (side[:, None, :, None] for side in self.grid.limits)
        self._free = (controls > low) & (controls < high)
        self._newton = inverse_root.astype(np.float64) @ inverse_root.mT
        # A control that fades over time is shifted by less where it is small.
        self._local = np.maximum(rms(controls, 3), Report.resolved_control * size[:, None, None])
        self._local = np.maximum(self._local, np.finfo(np.float32).tiny)  # for one who does nothing

    def _steps(self, shift: Array, own: bool, share: float = shifts[0]) -> tuple[Array, Array]:
        """The change in each path's Newton step ``[N, steps, k, P]`` under ``shift``.

        It is given to first and to second order, from a ``share`` of the shift either way. With
        ``own``, a player's own controls shift too. Paths that leave the domain are left out.
        """
        scale = share / max(float(np.abs(shift / self._local).max()) / 3, 1.0)
        moves = scale * shift[..., None] * self._free
        moves = np.concatenate([moves, -moves], 3, dtype=np.float32)
        sample = self._twice.rows(slice(None), shift=moves.transpose(3, 1, 0, 2))

        def respond(shard: Shard) -> Arrays:
            return self._evaluator.respond(shard, sample, moves[shard.players] * own, ["gradient"])

        def step(change: Array) -> Array:
            steps = self._newton @ (change * self._free).reshape(len(shift), -1, up.shape[3])
            inside = np.isfinite(steps).all((0, 1))
            return -steps.reshape(up.shape)[..., inside if inside.any() else slice(None)]

        with np.errstate(all="ignore"):
            up, down = np.split(self._placement.map(respond)["gradient"].astype(np.float64), 2, 3)
            odd = (up - down) / 2
            even = (up + down) / 2 - self._gradient
            return step(odd / scale), step(even / scale**2)

    def _pattern(self, rng: np.random.Generator) -> Array:
        """A shift ``[N, steps, k]`` as large as the controls, and of one sign over time."""
        shape = (self.grid.players, 1, self.grid.control_dim)
        return self._local * rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)

    def answers(self, shift: Array) -> Array:
        """``[N, k]``: the size of each player's answer when her rivals move by ``shift``."""
        return rms(self._steps(shift, own=False)[0].mean(3), 1)

    def factors(self, rng: np.random.Generator) -> tuple[float, float, bool]:
        """`amplifications`: ``T r + T T r + ...`` as a multiple of r."""
        start = self._pattern(rng) + self._local * rng.normal(0.5, 0.5, self._local.shape)
        self.size = np.maximum(self.size, self.cancelling * rms(self.answers(start), 1))
        size = np.maximum(self.size, np.finfo(np.float32).tiny)[:, None, None]

        def slope(vector: Array) -> Array:
            length = len(vector) ** 0.5
            shift = length * size * vector.reshape(start.shape)
            return (self._steps(shift, own=False)[0].mean(3) / size).ravel() / length

        return amplifications(slope, (start / size).ravel())

    def feedback(self, rng: np.random.Generator) -> Array:
        """The errors in the policies' first and second derivatives, which narrow play hides.

        In closed loop a control must be a best response at any state. So the Newton step must not
        change when all play differently until then. The result is its change for a whole shift,
        to first and to second order.
        """
        steps = self.grid.steps
        squares = np.zeros((2, self.grid.players))
        cuts = np.unique(np.geomspace(1, steps, self.cuts + 1).round().astype(int))
        for cut, end in zip(cuts, cuts[1:], strict=False):
            shift = self._pattern(rng) * (np.arange(steps) < cut)[:, None]
            change = np.stack(self._steps(shift, True, self.shifts[1]))[:, :, cut:end]
            error = change.std(4) / change.shape[4] ** 0.5
            squares += np.square(np.maximum(np.abs(change.mean(4)) - SIGNIFICANCE * error, 0)).sum(
                (2, 3)
            )
        misses = np.sqrt(squares / (steps * self.grid.control_dim))
        return (misses / np.maximum(self.size, np.finfo(np.float32).tiny)).max(1)


def amplifications(
    slope: Callable[[Array], Array],
    start: Array,
    # The Krylov space's size. Slow modes lie at an end of the spectrum, which it finds first.
    directions: int = 10,
    # A singular value of I - T below this is within ten times the error of the slopes. The
    # equilibrium may then not be isolated.
    least_slope: float = 1e-3,
) -> tuple[float, float, bool]:
    """The largest gain of ``T / (I - T)`` on the Krylov space of ``start``, its gain on ``start``
    itself, and whether those could be measured."""
    basis = np.zeros((0, len(start)))
    images = []
    vector = start
    while len(basis) < min(directions, len(start)) and (length := np.linalg.norm(vector)) > 1e-5:
        basis = np.vstack([basis, vector / length])
        images.append(vector := slope(basis[-1]))
        for _ in range(2):  # once leaves rounding that a short vector would magnify
            vector = vector - basis.T @ (basis @ vector)
    if not images or not np.isfinite(images).all():
        return 0.0, 0.0, not images and bool(np.isfinite(start).all())
    left, values, right = np.linalg.svd(basis - images, full_matrices=False)
    series = (left / np.maximum(values, least_slope)).T @ images
    worst = np.linalg.norm(series, 2)
    typical = np.linalg.norm(right @ basis[0] @ series)
    return float(worst), float(typical), bool(values.min() >= least_slope)
