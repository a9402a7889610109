"""Out-of-sample costs, in chunks, so that memory does not depend on the number of paths."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Mean
from dfp.devices.cluster import Cluster
from dfp.policies.diagnosis import diagnose
from dfp.policies.policy import Profile
from dfp.problem.grid import Stream, generator


def path_costs(profile: Profile, noise: Array, stage: int) -> Array:
    """Each player's cost on each path, ``[P, N]``. A non-finite one raises `DivergenceError`."""
    paths = profile.simulate(noise)
    finite = np.isfinite(paths.costs).all(0)
    if not finite.all():
        when, player = f"In the evaluation after stage {stage}", int(finite.argmin())
        raise diagnose(profile.grid, when, player, noise, lambda s, _: paths.controls[:, s])
    return paths.costs


def spread(
    cluster: Cluster, work: Callable[[Array], Any], chunks: Iterable[Array]
) -> Iterator[Any]:
    """The result of ``work`` on each chunk, in order. This worker's devices take turns."""

    def serve(device: str, chunk: Array) -> Any:
        with tf.device(device):
            return work(chunk)

    devices, chunks = list(cluster.local.values()), iter(chunks)
    with ThreadPoolExecutor(len(devices)) as pool:
        while turn := list(islice(chunks, len(devices))):
            yield from pool.map(serve, devices, turn)


def evaluate(
    profile: Profile, stage: int, paths: int, seed: int, cluster: Cluster
) -> dict[str, list[float]]:
    """The ``costs`` on fresh paths, and their standard errors ``cost_errors``."""
    costs, chunks = Mean(), profile.grid.chunks(generator(seed, Stream.EVALUATION), paths)
    for part in spread(cluster, lambda noise: path_costs(profile, noise, stage), chunks):
        costs.add(part)
    return {"costs": costs.value.tolist(), "cost_errors": costs.error.tolist()}
