"""Out-of-sample costs, in chunks, so that memory does not depend on the number of paths."""

import numpy as np

from dfp.arrays import Array, Mean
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


def evaluate(profile: Profile, stage: int, paths: int, seed: int) -> dict[str, list[float]]:
    """The ``costs`` on fresh paths, and their standard errors ``cost_errors``."""
    costs = Mean()
    for noise in profile.grid.chunks(generator(seed, Stream.EVALUATION), paths):
        costs.add(path_costs(profile, noise, stage))
    return {"costs": costs.value.tolist(), "cost_errors": costs.error.tolist()}
