"""Runs bursts on the devices. Each trains its own players, against copies of the rivals' actors.

Actors are exchanged after every burst. Critics and moments stay on their device for a whole stage.
"""

from dataclasses import replace

import numpy as np
import tensorflow as tf

from dfp.adjoints.futures import random_keys
from dfp.adjoints.step import AdjointStep
from dfp.arrays import Array, Arrays, Tensors, prefixed, section, select
from dfp.devices.cluster import Cluster
from dfp.devices.compiled import Compiled
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.policies.deep_network import trained_names
from dfp.problem.grid import Stream, generator
from dfp.solvers.deep.burst import Burst
from dfp.solvers.deep.soap import Soap
from dfp.solvers.deep.state import DeepState
from dfp.task import Task


def trained(actors: Arrays, critics: Arrays) -> Arrays:
    """The weights that gradient steps move, as a burst files them."""
    pairs = (("actor", actors), ("critic", critics))
    return {f"{kind}/{name}": each[name] for kind, each in pairs for name in trained_names(each)}


class DeepTrainer:
    """It has the ``widths`` of the hidden layers, and the ``paths`` of one iteration."""

    # Iterations in one compiled call. Between calls, the optimiser finds new eigenvectors.
    burst = 25
    # The share of the paths that explore.
    exploring = 1 / 3
    # Steps of all paths in an iteration, if the networks have so many weights in all. Smaller games
    # get more, since their time goes mostly to overhead.
    rows = 240
    weights = 88_000
    path_range = (10, 48)
    default_widths = (32, 32)

    def __init__(self, task: Task, cluster: Cluster, adjoint: AdjointStep) -> None:
        self.task = task
        self.widths = tuple(task.training.widths or self.default_widths)
        self.paths = self.paths_of(task)
        self.optimizer = Soap(widest=max(self.widths) + 2)
        self.placement = Placement(cluster, len(adjoint.actors.inputs.members), lambda _: 1)
        self._bursts = {
            shard: Burst(adjoint, self.optimizer, shard.players, self.paths)
            for shard in self.placement.shards
        }
        jit = task.training.jit
        self._compiled = {shard: Compiled(burst, jit) for shard, burst in self._bursts.items()}
        self._realign = Compiled(self.optimizer.realigned, jit=False)

    @classmethod
    def paths_of(cls, task: Task) -> int:
        grid = task.grid
        each = 3000 + min(grid.state_size, 100) * (min(grid.state_size, 100) + grid.control_dim)
        rows = cls.rows * (cls.weights / (grid.players * each)) ** 0.5
        usual = grid.thinned(int(np.clip(round(rows / grid.steps), *cls.path_range)), most=4)
        return task.training.batch_size or usual

    @property
    def learners(self) -> int:
        """How many adjoints an iteration carries, on all devices."""
        return sum(len(burst.learners) for burst in self._bursts.values())

    @property
    def seconds(self) -> float:
        return sum(each.seconds for each in self._compiled.values())

    def _orders(
        self, rates: Array, done: int, exploring: float, rng: np.random.Generator
    ) -> Arrays:
        """For a burst at these ``rates``, after ``done`` iterations."""
        grid = self.task.grid
        keys = random_keys(rng, self.burst)
        generators = [rng] * self.burst
        if fixed := self.task.training.paths:
            batches = (done + np.arange(self.burst)) % max(1, fixed // self.paths)
            generators = [generator(self.task.seed, Stream.TRAINING, 0, int(b)) for b in batches]
            keys = np.array([random_keys(each) for each in generators])
        draw = grid.game.random_start
        return {
            "iterations": np.int32(len(rates)),
            "rates": np.resize(rates, (self.burst, 2)).astype(np.float32),
            "counts": np.arange(1, self.burst + 1, dtype=np.float32) + done,
            "keys": keys,
            "starts": np.vstack([draw(each, self.paths) for each in generators])
            if draw
            else grid.start[None],
            "exploring": np.float32(exploring),
        }

    def _load(self, state: DeepState, shard: Shard) -> tuple[Tensors, Tensors]:
        """The shard's rows of what a burst changes, and of its scales."""
        changing = trained(state.actors, state.critics) | prefixed("moments", state.moments)
        scales = state.scales | {n: v for n, v in state.critics.items() if n in ("unit", "sign")}
        parts = select(changing, shard.players), select(scales, shard.players)
        return tf.nest.map_structure(tf.identity, parts)

    def _by_row(self, shard: Shard, report: Tensors) -> Arrays:
        """The report with a row for each policy. ``slopes`` are those of its first learner."""
        learners = self._bursts[shard].learners
        members = learners == np.arange(len(shard.players))[:, None]
        shares = members / members.sum(1, keepdims=True)
        means = {n: np.nan_to_num(report[n], posinf=0, neginf=0) for n in ("prices", "adjoints")}
        found = {name: shares @ value for name, value in means.items()}
        return found | {"slopes": report["slopes"].numpy()[members.argmax(1)]}

    def probe(self, state: DeepState, exploring: float = 0.0) -> Arrays:
        """The report of one iteration, always on the same paths, which changes nothing."""
        rng = generator(self.task.seed, Stream.PRECONDITIONER)
        orders = self._orders(np.zeros((1, 2)), 0, exploring, rng)

        def work(shard: Shard) -> Arrays:
            found = self._compiled[shard](
                shard.device, state.actors, *self._load(state, shard), orders
            )
            return self._by_row(shard, found[1])

        return self.placement.map(work)

    def train(
        self,
        state: DeepState,
        rates: Array,
        rng: np.random.Generator,
    ) -> tuple[DeepState, Arrays]:
        """An iteration for each row of ``rates``: the actors', and the critics'.

        It also gives the last burst's report.
        """
        actors = state.actors
        held: dict[Shard, tuple[Tensors, Tensors]] = {}

        def work(shard: Shard) -> Arrays:
            changing, scales = held.get(shard) or self._load(state, shard)
            changing, report = self._compiled[shard](shard.device, actors, changing, scales, orders)
            moments = self._realign(shard.device, section("moments", changing))
            held[shard] = changing | prefixed("moments", moments), scales
            own = {name: value.numpy() for name, value in section("actor", changing).items()}
            return prefixed("actor", own) | self._by_row(shard, report)

        for done in range(0, len(rates), self.burst):
            count = state.schedule.count + done
            orders = self._orders(rates[done : done + self.burst], count, self.exploring, rng)
            report = self.placement.map(work)
            actors = actors | section("actor", report)
            self.task.deadline.check(min(1.0, (done + self.burst) / len(rates)))
        found = self.placement.map(lambda s: {n: v.numpy() for n, v in held[s][0].items()})
        new = replace(
            state,
            actors=actors,
            critics=state.critics | section("critic", found),
            moments=section("moments", found),
            schedule=replace(state.schedule, count=state.schedule.count + len(rates)),
        )
        return new, report
