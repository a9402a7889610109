"""Learns best responses by descent on each player's cost over whole paths.

Her policy a(theta) is trained on the mean cost over a batch of paths w::

    theta <- theta - step * mean of (da / dtheta)' dJ(a, belief; w) / da

The two presets differ in the step (`optimizer.py`), the paths (`sizes.py`) and the schedule.
Weights and optimiser moments stay on their devices, and change in place.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from dfp.arrays import Array, Arrays, Tensors, prefixed, section, select, with_rows
from dfp.devices.cluster import Cluster
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.information.beliefs import Belief, Memory, PathSample
from dfp.problem.grid import Stream, generator
from dfp.solvers.direct.affine import AffineSteps
from dfp.solvers.direct.engines import ENGINES
from dfp.solvers.direct.optimizer import Adam
from dfp.solvers.direct.schedule import Schedule
from dfp.solvers.direct.sizes import Sizes
from dfp.stored import by_field, packed
from dfp.task import Task
from dfp.verify.deviations.evaluator import DeviationEvaluator
from dfp.verify.deviations.residual import Report, validation_noise


class Learner(ABC):
    """Making one allocates nothing until `start`.

    A shard's variables are filed under ``weights/``, ``optimizer/`` and ``scales/``.

    Attributes:
        dampable: Whether its moves may be shortened.
        weights: Everyone's newest weights.
    """

    dampable = True
    schedule: Schedule
    weights: Arrays

    def __init__(self, task: Task, sizes: Sizes, optimizer: Adam) -> None:
        self.task = task
        self.grid = task.grid
        self.networks = sizes.networks
        self.sizes = sizes
        self.optimizer = optimizer
        jit = task.training.jit
        self.evaluator = DeviationEvaluator(
            task.information, self.networks, sizes.batch, task.seed, jit
        )
        self._bursts = ENGINES[task.training.engine](task.information, optimizer, jit)
        self._affine = AffineSteps(self.evaluator, optimizer, task.deadline)

    @abstractmethod
    def _train(self, shard: Shard, sample: PathSample, rng: np.random.Generator) -> None:
        """Train the shard's players for one stage."""

    @property
    def seconds(self) -> float:
        return self.evaluator.seconds + self._bursts.seconds + self._affine.update.seconds

    def shards(self, players: int, on_gpu: bool = False) -> int:
        """Into how many shards a device's players are split."""
        together = self._bursts.stacks_players and self.task.rules.order == "simultaneous"
        return self.sizes.shards(players, on_gpu) if together else players

    def start(self, cluster: Cluster, memory: Memory) -> Belief:
        """Place the players, give them their first weights, and return the belief to answer."""
        self._on_gpu = cluster.on_gpu
        self.placement = Placement(
            cluster, self.grid.players, partial(self.shards, on_gpu=self._on_gpu)
        )
        initial = self.grid.batched(
            self.task.information.initial_play(self.grid.fixed_noise(self.task.seed))
        )
        level = initial.mean(0, dtype=np.float64).swapaxes(0, 1)

        def start(shard: Shard) -> None:
            self._add(shard, self._drawn(shard, hidden=not self.networks.linear_path))
            bias = self.networks.shifted(shard.section("weights")["bias"], level[shard.players])
            shard.store({"weights/bias": bias})

        self.placement.map(start)
        self._collect()
        validation = validation_noise(self.grid, self.task.seed)
        return self.task.information.belief(memory, validation, self._playback, self.task.seed)

    def _playback(self, weights: Arrays, noise: Array, players: Array | None) -> Array:
        def play(shard: Shard) -> Arrays:
            return {"play": self.evaluator.play(shard, weights, noise)}

        return np.moveaxis(self.placement.map(play, players)["play"], 0, 2)

    def _drawn(self, shard: Shard, hidden: bool) -> Arrays:
        rngs = [generator(self.task.seed, Stream.WEIGHTS, int(player)) for player in shard.players]
        each = [self.networks.initial(rng, hidden) for rng in rngs]
        return {name: np.stack([one[name] for one in each]).astype(np.float32) for name in each[0]}

    def _add(self, shard: Shard, weights: Arrays) -> None:
        state = self.optimizer.initial_state(weights)
        arrays = prefixed("weights", weights) | prefixed("optimizer", state)
        shard.store({name: value for name, value in arrays.items() if name not in shard.variables})

    def _collect(self, players: Array | None = None) -> None:
        """Fetch the weights of ``players`` from their devices."""
        new = section("weights", self.placement.map(lambda shard: shard.arrays("weights"), players))
        self.weights = new if players is None else with_rows(self.weights, players, new)

    def begin(self, stage: int, belief: Belief) -> None:
        """Choose the stage's settings and training paths."""
        self.settings = self.schedule.settings(stage)
        self.evaluator.stage = stage
        fixed = self.sizes.fixed_paths
        if not (fixed and belief.drawn):
            rng = generator(self.task.seed, Stream.TRAINING, 0 if fixed else stage)
            belief.draw(rng, self.sizes.pool(self.settings.iterations))

    def respond(self, belief: Belief, players: Array) -> Report:
        """Move the weights of ``players`` to a best response to the belief."""
        training = belief.sample("training")
        validation = belief.sample("validation")

        def learn(shard: Shard) -> Report:
            concave = np.zeros(len(shard.players), bool)
            if self.settings.precondition:
                concave = self.evaluator.precondition(shard, training)
            if self.settings.hidden and not self.networks.has_hidden(
                section("weights", shard.variables)
            ):
                drawn = self._drawn(shard, hidden=True)
                self._add(shard, self.networks.restate(drawn, shard.section("scales")))
            self._train(
                shard, training, generator(self.task.seed, Stream.SHUFFLE, self.settings.stage)
            )
            return replace(self.evaluator.assess(shard, validation), concave=concave)

        report = self.placement.gather(Report, learn, players)
        self._collect(players)
        return report

    def check(self, stage: int, belief: Belief) -> Report:
        """On everyone's weights against each other's."""
        self.evaluator.stage = stage
        sample = belief.against(self.weights)
        return self.placement.gather(Report, lambda shard: self.evaluator.assess(shard, sample))

    def step_off(self, push: Array) -> None:
        """Add ``push`` ``[N, steps, k]`` to the controls, and train from there as from a start."""
        self.set_weights(self.weights | {"bias": self.networks.shifted(self.weights["bias"], push)})
        self.schedule.restart()

    def set_weights(self, weights: Arrays) -> None:
        """Replace everyone's weights, on their devices too."""
        self.weights = weights
        self.placement.place(prefixed("weights", weights))

    def fit(
        self, shard: Shard, sample: PathSample, order: Array, rates: tuple[float, float]
    ) -> None:
        """One optimiser step on each batch of the paths listed in ``order``."""
        hidden = self.networks.has_hidden(section("weights", shard.variables))
        # Steps on the host compile sooner, but would wait for a GPU at every batch.
        compiled = hidden or self._on_gpu or not self._bursts.stacks_players
        steps = self._in_bursts if compiled else self._affine
        batches = order.reshape(-1, self.sizes.batch)
        weights, state = steps(shard, sample, batches, np.array(rates, np.float32))
        shard.store(prefixed("weights", weights) | prefixed("optimizer", state))

    def _in_bursts(
        self, shard: Shard, sample: PathSample, batches: Array, rates: Array
    ) -> tuple[Tensors, Tensors]:
        weights = shard.tensors("weights")
        state = shard.tensors("optimizer")
        burst = self._bursts.get(int(shard.players[0]), self.networks.has_hidden(weights))
        scales = shard.tensors("scales")
        length = self.sizes.burst
        for start in range(0, len(batches), length):
            shard.check_halt()
            if self.task.deadline.passed:  # weights change in place, so the stage is only shortened
                break
            rows = batches[start : start + length]
            data = select(sample.paths, np.resize(rows, (length, self.sizes.batch)))
            settings = {"count": np.int32(len(rows)), "rates": rates}
            run = partial(
                burst, shard.device, weights, state, scales, shard.players, data, sample.rivals
            )
            taken, weights, state, finite = run(settings)
            if not finite.numpy().all():
                good = run(settings | {"count": taken - 1})[1]
                batch = select(data, int(taken) - 1)
                self.evaluator.diverge(shard, good, batch, sample.rivals, finite.numpy())
        return weights, state

    def state(self) -> Arrays:
        """Everything but the weights that a later stage depends on."""
        state = self.placement.map(lambda shard: shard.arrays("optimizer", "scales"))
        return state | prefixed("schedule", packed(self.schedule, self.schedule.keys))

    def restore(self, weights: Arrays, state: Arrays) -> None:
        self.weights = weights
        for name, value in by_field(section("schedule", state), self.schedule.keys).items():
            setattr(self.schedule, name, value.tolist())
        own = {n: v for n, v in state.items() if n.startswith(("optimizer/", "scales/"))}
        self.placement.place(own | prefixed("weights", weights))
