"""What both presets of the direct method share: weights on devices, and batches of descent."""

from abc import abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Arrays, Tensors, prefixed, section, select, with_rows
from dfp.devices.cluster import Cluster
from dfp.devices.group import Group
from dfp.devices.team import Team
from dfp.information.beliefs import Arena, Belief, Memory
from dfp.information.information import Information
from dfp.learning.direct.engines import ENGINES
from dfp.learning.direct.lines import LineSteps
from dfp.learning.direct.optimizer import Adam
from dfp.learning.direct.schedule import Lesson
from dfp.learning.direct.sizes import Sizes
from dfp.learning.examiner import Examiner
from dfp.learning.learner import Learner
from dfp.problem.grid import Stream, generator
from dfp.problem.options import Play


class DirectLearner(Learner):
    """A group's variables are filed under ``weights/``, ``optimizer/`` and ``scales/``.

    Attributes:
        least_batches: The fewest batches that a fixed set of paths must hold.
        schedule: A dataclass, whose fields are saved in checkpoints.
    """

    method = "direct"
    least_batches = 1
    schedule: Any

    def __init__(
        self, information: Information, sizes: Sizes, optimizer: Adam, rules: Play, seed: int
    ) -> None:
        self.information, self.policy, self.grid = information, sizes.policy, sizes.policy.grid
        self.sizes, self.optimizer, self.rules, self.seed = sizes, optimizer, rules, seed
        training = sizes.training
        needed = sizes.batch * self.least_batches
        if training.paths is not None and training.paths < needed:
            expected = f"at least {needed} with batch_size={sizes.batch}"
            raise ValueError(checks.complaint("paths", expected, training.paths))
        self.examiner = Examiner(information, self.policy, sizes.batch, seed, training.jit)
        self._bursts = ENGINES[training.engine](information, optimizer, training.jit)
        self._lines = LineSteps(self.examiner, optimizer)

    @abstractmethod
    def _lesson(self, stage: int) -> Lesson:
        """The orders for a stage."""

    @abstractmethod
    def _train(self, group: Group, arena: Arena, rng: np.random.Generator) -> None:
        """Carry out the stage's lesson."""

    @property
    def memory(self) -> int:
        return self.sizes.memory

    @property
    def seconds(self) -> float:
        return self.examiner.seconds + self._bursts.seconds + self._lines.update.seconds

    def groups(self, players: int) -> int:
        """Into how many groups a device's players are split."""
        together = self._bursts.stacks_players and self.rules.order == "simultaneous"
        return self.sizes.groups(players) if together else players

    def start(self, cluster: Cluster, memory: Memory) -> Belief:
        self.team = Team(cluster, self.grid.players, self.groups)
        initial = self.information.initial_play(self.grid.monitor(self.seed))
        level = initial.mean(0, dtype=np.float64).swapaxes(0, 1)

        def start(group: Group) -> None:
            self._add(group, self._drawn(group, hidden=not self.policy.linear_path))
            bias = self.policy.shifted(group.section("weights")["bias"], level[group.players])
            group.store({"weights/bias": bias})

        self.team.map(start)
        self._collect()
        validation = self.examiner.validation_noise()
        return self.information.belief(memory, validation, self._playback, self.seed)

    def _playback(self, weights: Arrays, noise: Array, players: Array | None) -> Array:
        def play(group: Group) -> Arrays:
            return {"play": self.examiner.play(group, weights, noise)}

        return np.moveaxis(self.team.map(play, players)["play"], 0, 2)

    def _drawn(self, group: Group, hidden: bool) -> Arrays:
        rngs = [generator(self.seed, Stream.WEIGHTS, int(player)) for player in group.players]
        each = [self.policy.initial(rng, hidden) for rng in rngs]
        return {name: np.stack([one[name] for one in each]).astype(np.float32) for name in each[0]}

    def _add(self, group: Group, weights: Arrays) -> None:
        state = self.optimizer.initial_state(weights)
        arrays = prefixed("weights", weights) | prefixed("optimizer", state)
        group.store({name: value for name, value in arrays.items() if name not in group.variables})

    def _collect(self, players: Array | None = None) -> None:
        """Fetch the weights of ``players`` from their devices."""
        new = section("weights", self.team.map(lambda group: group.arrays("weights"), players))
        self.weights = new if players is None else with_rows(self.weights, players, new)

    def begin(self, stage: int, belief: Belief) -> None:
        self.lesson, self.examiner.stage = self._lesson(stage), stage
        fixed = self.sizes.fixed_paths
        if not (fixed and belief.drawn):
            rng = generator(self.seed, Stream.TRAINING, 0 if fixed else stage)
            belief.draw(rng, self.sizes.pool(self.lesson.iterations))

    def respond(self, belief: Belief, players: Array) -> Arrays:
        lesson, training = self.lesson, belief.arena("training")
        validation = belief.arena("validation")

        def learn(group: Group) -> Arrays:
            concave = np.zeros(len(group.players), bool)
            if lesson.calibrate:
                concave = self.examiner.calibrate(group, training)
            if lesson.hidden and not self.policy.has_hidden(section("weights", group.variables)):
                drawn = self._drawn(group, hidden=True)
                self._add(group, self.policy.restate(drawn, group.section("scales")))
            self._train(group, training, generator(self.seed, Stream.SHUFFLE, lesson.stage))
            return self.examiner.assess(group, validation) | {"concave": concave}

        report = self.team.map(learn, players)
        self._collect(players)
        return report

    def fit(self, group: Group, arena: Arena, order: Array, rates: tuple[float, float]) -> None:
        """One optimiser step on each batch of the paths listed in ``order``."""
        hidden = self.policy.has_hidden(section("weights", group.variables))
        steps = self._in_bursts if hidden or not self._bursts.stacks_players else self._lines
        batches = order.reshape(-1, self.sizes.batch)
        weights, state = steps(group, arena, batches, np.array(rates, np.float32))
        group.store(prefixed("weights", weights) | prefixed("optimizer", state))

    def _in_bursts(
        self, group: Group, arena: Arena, batches: Array, rates: Array
    ) -> tuple[Tensors, Tensors]:
        weights, state = group.tensors("weights"), group.tensors("optimizer")
        burst = self._bursts.get(int(group.players[0]), self.policy.has_hidden(weights))
        fixed, length = (group.tensors("scales"), group.players), self.sizes.burst
        for start in range(0, len(batches), length):
            group.check_halt()
            rows = batches[start : start + length]
            data = select(arena.paths, np.resize(rows, (length, self.sizes.batch)))
            orders = {"count": np.int32(len(rows)), "rates": rates}
            given = (group.device, weights, state, *fixed, data, arena.rivals)
            taken, weights, state, finite = burst(*given, orders)
            if not finite.numpy().all():
                good = burst(*given, orders | {"count": taken - 1})[1]
                batch = select(data, int(taken) - 1)
                self.examiner.diverge(group, good, batch, arena.rivals, finite.numpy())
        return weights, state

    def state(self) -> Arrays:
        fields = {name: np.asarray(value) for name, value in asdict(self.schedule).items()}
        state = self.team.map(lambda group: group.arrays("optimizer", "scales"))
        return state | prefixed("schedule", fields)

    def restore(self, weights: Arrays, state: Arrays) -> None:
        self.weights = weights
        for name in asdict(self.schedule):
            setattr(self.schedule, name, state[f"schedule/{name}"].tolist())
        own = {n: v for n, v in state.items() if n.startswith(("optimizer/", "scales/"))}
        self.team.place(own | prefixed("weights", weights))
