"""Out-of-sample costs, in chunks, so that memory does not depend on the number of paths."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.analysis.martingale import Martingale
from dfp.arrays import Array, Mean, rms
from dfp.devices.cluster import Cluster
from dfp.policies.diagnosis import diagnose
from dfp.policies.policy import Profile
from dfp.policies.simulation import Trajectories
from dfp.problem.grid import Grid, Stream, generator

GAIN, FEWEST = 32, 1 / 128
"""Costs are as precise as on this many times ``evaluation_paths`` plain paths, if those allow it.
At least the second share of them is used."""
LEAST_PATHS = 1024
"""With fewer, a standard error is itself uncertain."""
PLAYERS = 32
"""With more players than this, fewer paths are used in proportion."""
ROUNDING = 3e-7
"""Beside a path's cost, what single precision leaves in it, and no number of paths removes."""


class Costs:
    """Each player's cost on each path, less a control variate that is fitted on other paths.

    Attributes:
        ratio: The share of the variance that is left, for the player who gains least.
        rounding: ``[N]``, a floor under the standard errors.
    """

    def __init__(self, profile: Profile, stage: int, seed: int) -> None:
        self._profile, self._stage, self._seed = profile, stage, seed
        self._martingale, self.rounding = None, np.zeros(profile.grid.players)
        grid, rng = profile.grid, generator(seed, Stream.EVALUATION, 2)
        weights = (weight for _, weight, _ in grid.game.volatilities())
        self.ratio = float(grid.drawn_size > 0 or any(callable(w) or np.any(w) for w in weights))
        if not self.ratio or not (paths := Martingale.paths(grid)):
            return
        played = self._play(noise := grid.noise(rng, paths))
        costs = played.costs.astype(np.float64)
        if not (noisy := costs.std(0) > 3 * ROUNDING * rms(costs, 0)).any():
            return  # an event too rare for these paths may still matter, so all are used
        with np.errstate(all="ignore"):
            self._martingale = Martingale(grid, noise, played)
            explained = self._martingale(noise, played, rng)
            self.rounding = ROUNDING * rms(costs, 0) * noisy
            costs, explained = (values - values.mean(0) for values in (costs, explained))
            slopes = (costs * explained).sum(0) / np.square(explained).sum(0)
        self._shares = np.clip(np.nan_to_num(slopes, posinf=0, neginf=0), 0, 1) * noisy
        self.ratio = float(
            ((costs - self._shares * explained).var(0)[noisy] / costs.var(0)[noisy]).max()
        )

    def __call__(self, chunk: tuple[int, Array]) -> Array:
        """``[P, N]``, for a chunk's number and noise."""
        number, noise = chunk
        played = self._play(noise)
        if self._martingale is None:
            return played.costs.astype(np.float64)
        rng = generator(self._seed, Stream.EVALUATION, 3, number)
        with np.errstate(all="ignore"):
            return played.costs - self._shares * self._martingale(noise, played, rng)

    def _play(self, noise: Array) -> Trajectories:
        """A cost that is not finite raises `DivergenceError`."""
        paths = self._profile.simulate(noise)
        finite = np.isfinite(paths.costs).all(0)
        if not finite.all():
            when, player = f"In the evaluation after stage {self._stage}", int(finite.argmin())
            grid = self._profile.grid
            raise diagnose(grid, when, player, noise, lambda s, _: paths.controls[:, s])
        return paths


def affordable(grid: Grid, paths: int) -> int:
    """How many of ``paths`` to use at most."""
    return min(paths, max(grid.thinned(LEAST_PATHS), paths * PLAYERS // grid.players))


def spread(cluster: Cluster, work: Callable[[Any], Any], chunks: Iterable[Any]) -> Iterator[Any]:
    """The result of ``work`` on each chunk, in order. This worker's devices take turns."""

    def serve(device: str, chunk: Any) -> Any:
        with tf.device(device):
            return work(chunk)

    devices, chunks = list(cluster.local.values()), iter(chunks)
    with ThreadPoolExecutor(len(devices)) as pool:
        while turn := list(islice(chunks, len(devices))):
            yield from pool.map(serve, devices, turn)


def evaluate(
    profile: Profile, stage: int, paths: int, seed: int, cluster: Cluster
) -> dict[str, list[float]]:
    """The ``costs`` on at most ``paths`` fresh paths, and their standard errors ``cost_errors``.

    The number is fixed before they are drawn, since stopping on their own spread would be biased.
    """
    grid, costs = profile.grid, Mean()
    with tf.device(next(iter(cluster.local.values()))):
        quiet = Costs(profile, stage, seed)
    needed = max(
        grid.thinned(math.ceil(max(LEAST_PATHS, FEWEST * paths))), GAIN * quiet.ratio * paths
    )
    paths = min(math.ceil(needed), affordable(grid, paths))
    for part in spread(
        cluster, quiet, enumerate(grid.chunks(generator(seed, Stream.EVALUATION), paths))
    ):
        costs.add(part)
    errors = np.hypot(costs.error, quiet.rounding)
    return {"costs": costs.value.tolist(), "cost_errors": errors.tolist()}
