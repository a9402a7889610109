"""Out-of-sample costs, in chunks, so that memory does not depend on the number of paths."""

import math
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Mean, rms
from dfp.core.cpu import on_cpu
from dfp.core.diagnosis import diagnose
from dfp.core.model import Model
from dfp.core.paths import Paths
from dfp.deadline import Deadline
from dfp.devices.cluster import Cluster
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid, Stream, generator
from dfp.tolerances import SAMPLE_PATHS
from dfp.verify.costs.martingale import Martingale
from dfp.verify.costs.shock_martingale import ShockMartingale
from dfp.verify.costs.tails import Tails


@dataclass(frozen=True)
class Evaluation:
    """The costs on fresh paths. ``cost_floors`` is the part of the errors that is not sampling."""

    costs: list[float]
    cost_errors: list[float]
    cost_floors: list[float]


class Costs:
    """Each player's cost on each path, less a control variate that is fitted on pilot paths.

    Attributes:
        ratio: The share of the variance that is left, for the player who gains least.
        floors: ``[N]``, errors that no number of paths removes: rounding, and the way to the
            equilibrium. That is judged by the costs of a profile ``nearby``, which is as far off.
    """

    # Costs are made as precise as on this many times ``evaluation_paths`` plain paths, if that many
    # paths allow it. That is about what the control variate gains on a nonlinear game.
    gain = 32
    # At least this share of ``evaluation_paths`` is used, so that the option always has an effect.
    fewest = 1 / 128
    # With more players than this, fewer paths are used in proportion, which bounds the time.
    many_players = 32
    # The share of a path's cost that single precision leaves in doubt, however many paths there
    # are: about two machine epsilons.
    rounding = 2e-7
    # So many paths are also played in double precision. If single precision moves their costs by
    # the second share, all are.
    compared = 16
    blurred = 1e-4
    # Standard errors by which the plain mean may differ from the one less the variate. Chance does
    # not reach that, for any number of players.
    biased = 6

    def __init__(
        self, model: Model, policy: Policy, stage: int, seed: int, nearby: Policy | None = None
    ) -> None:
        self._model = model
        self._policy = policy
        self._stage = stage
        self._seed = seed
        self._martingale: Martingale | None = None
        self._simulate = policy.simulate
        grid = policy.grid
        self.floors = np.zeros(policy.grid.players)
        self.ratio = float(grid.drawn_size > 0 or bool(grid.noise_law.sources))
        if self.ratio and (paths := Martingale.paths(grid)):
            with np.errstate(all="ignore"):
                self._fit(grid.noise(generator(seed, Stream.EVALUATION, 2), paths), nearby)

    def _fit(self, noise: Array, nearby: Policy | None) -> None:
        played = self._play(noise)
        few = slice(self.compared)
        exact = self._policy.in_double(noise[few]).costs
        rounded = rms(played.costs[few] - exact, 0) > self.blurred * rms(exact, 0)
        if rounded.any():  # a cost is the difference of much larger terms
            self._simulate = self._policy.in_double
            played = self._play(noise)
        costs = played.costs.astype(np.float64)
        size = rms(costs, 0)
        if not (noisy := costs.std(0) > 5 * self.rounding * size).any():
            return  # an event too rare for these paths may still matter, so all are used
        self._fit_variate(noise, played, noisy)
        quiet = self._less_variate(noise, played, 0)
        change = Mean()
        other = self._less_variate(noise, nearby.simulate(noise), 0) if nearby else quiet
        change.add(np.nan_to_num((quiet - other) / size, posinf=0, neginf=0))
        squares = np.maximum(change.value**2 - change.error**2, 0)
        squares = np.maximum(squares, np.median(squares))  # one player's can vanish by chance
        self.floors = noisy * size * np.sqrt(self.rounding**2 + squares)

    def _fit_variate(self, noise: Array, played: Paths, noisy: Array) -> None:
        """In logarithms if the states themselves serve poorly, and logarithms serve better."""
        kind = ShockMartingale if self._model.game.shocks else Martingale
        costs = played.costs.astype(np.float64)
        for logs in self._coordinates(played):
            martingale = kind(self._model, noise, played, logs)
            explained = martingale(noise, played, self._rng(0))
            slopes = (costs * (explained - explained.mean(0))).mean(0) / explained.var(0)
            shares = np.clip(np.nan_to_num(slopes, posinf=0, neginf=0), 0, 1) * noisy
            ratio = float(((costs - shares * explained).var(0) / costs.var(0))[noisy].max())
            if self._martingale is None or ratio < self.ratio:
                self._martingale, self._shares, self.ratio = martingale, shares, ratio
            if self.ratio < 1 / self.gain:
                break

    def _coordinates(self, played: Paths) -> Iterator[Array]:
        """No logarithms, and then those of the coordinates that keep to one side of zero."""
        yield np.zeros(self._model.states)
        signs = np.sign(played.states[0, 0])
        signs = signs * (played.states * signs > 0).all((0, 1))
        # A crowd's guess averages over the players, who must then all be read alike.
        if signs.all() or (signs.any() and not self._model.grid.shared):
            yield signs

    def __call__(self, chunk: tuple[int, Array]) -> tuple[Array, Array]:
        """For a chunk's number and noise: the costs ``[P, N]`` less the variate, and plain."""
        number, noise = chunk
        played = self._play(noise)
        return self._less_variate(noise, played, 1 + number), played.costs

    def _less_variate(self, noise: Array, played: Paths, key: int) -> Array:
        if self._martingale is None:
            return played.costs.astype(np.float64)
        with np.errstate(all="ignore"):
            return played.costs - self._shares * self._martingale(noise, played, self._rng(key))

    def _rng(self, key: int) -> np.random.Generator:
        return generator(self._seed, Stream.EVALUATION, 3, key)

    def _play(self, noise: Array) -> Paths:
        """A cost that is not finite raises `DivergenceError`."""
        paths = self._simulate(noise)
        finite = np.isfinite(paths.costs).all(0)
        if not finite.all():
            when = f"In the evaluation after stage {self._stage}"
            player = int(finite.argmin())
            raise diagnose(self._policy.grid, when, player, noise, lambda s, _: paths.controls[s])
        return paths


def affordable(grid: Grid, paths: int) -> int:
    """How many of ``paths`` to use at most."""
    return min(paths, max(grid.thinned(SAMPLE_PATHS), paths * Costs.many_players // grid.players))


def spread(cluster: Cluster, work: Callable[[Any], Any], chunks: Iterable[Any]) -> Iterator[Any]:
    """The result of ``work`` on each chunk, in order. This worker's devices take turns."""

    def serve(device: str, chunk: Any) -> Any:
        with tf.device(device):
            return work(chunk)

    devices = list(cluster.local.values())
    chunks = iter(chunks)
    with ThreadPoolExecutor(len(devices)) as pool:
        while turn := list(islice(chunks, len(devices))):
            yield from pool.map(serve, devices, turn)


def evaluate(
    model: Model,
    policy: Policy,
    stage: int,
    paths: int,
    seed: int,
    cluster: Cluster,
    nearby: Policy | None = None,
    deadline: Deadline | None = None,
) -> Evaluation:
    """On at most ``paths`` fresh paths.

    The number is fixed before they are drawn, since stopping on their own spread would be biased.
    Only a ``deadline`` ends them sooner.
    """
    grid = policy.grid
    costs, plain, variate = (Mean() for _ in range(3))
    if (exact := policy.architecture.exact_costs(policy.weights)) is not None:
        zeros = [0.0] * grid.players
        return Evaluation(exact.tolist(), zeros, zeros)
    with tf.device(next(iter(cluster.local.values()))):
        quiet = Costs(model, policy, stage, seed, nearby)
    needed = max(
        grid.thinned(math.ceil(max(SAMPLE_PATHS, Costs.fewest * paths))),
        Costs.gain * quiet.ratio * paths,
    )
    paths = min(math.ceil(needed), affordable(grid, paths))
    chunks = enumerate(grid.chunks(generator(seed, Stream.EVALUATION), paths))
    for part, whole in spread(cluster, quiet, chunks):
        costs.add(part)
        plain.add(whole)
        variate.add(whole - part)
        if deadline and deadline.passed:
            break
    # The variate's mean is zero only if the draws follow the law that SciPy states for them.
    if (np.abs(variate.value) > Costs.biased * variate.error + quiet.floors).any():
        costs = plain
    # On paths far beyond the pilot ones, it may also add more noise than it takes.
    helps = costs.error <= plain.error
    values, errors = np.where(helps, [costs.value, costs.error], [plain.value, plain.error])
    with on_cpu():
        unseen = np.sqrt(Tails(model, policy).unseen_variance(costs.count) / costs.count)
    errors = np.hypot(np.where(errors < unseen / 2, unseen, errors), quiet.floors)
    return Evaluation(values.tolist(), errors.tolist(), quiet.floors.tolist())
