"""A group of players who live on one device and learn their best responses together."""

import threading
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, section, select
from dfp.grid import Stream, generator
from dfp.plan import VALIDATION_SHARE
from dfp.policy import open_loop_play
from dfp.training import calibration, optimizer
from dfp.training.diagnosis import diagnose
from dfp.training.kernels import Kernels
from dfp.training.residual import assess
from dfp.training.schedule import Lesson


@dataclass(frozen=True)
class Arena:
    """Paths with the belief on them: a batch of any length, and the ``rivals`` of closed loop."""

    paths: Arrays
    rivals: Arrays


class Group:
    """Its ``variables`` are filed under ``weights/``, ``optimizer/`` and ``scales/``.

    The methods run on the device's own thread, outside any distribution strategy's scope. Inside
    one, TensorFlow would mirror the variables, and so mix different players.
    """

    def __init__(
        self, kernels: Kernels, players: Array, device: str, halt: threading.Event
    ) -> None:
        self.kernels, self.plan, self.network = kernels, kernels.plan, kernels.engine.network
        self.players, self.device = players.astype(np.int32), device
        self.variables: dict[str, tf.Variable] = {}
        self._halt = halt
        self._stage = 0

    def store(self, arrays: Arrays) -> None:
        """Set variables, making those that are new."""
        with tf.device(self.device):
            for name, value in arrays.items():
                if name in self.variables:
                    self.variables[name].assign(value)
                else:
                    self.variables[name] = tf.Variable(value, trainable=False, name=name)

    def arrays(self, *sections: str) -> Arrays:
        """Copies of the variables in the given sections, under their full names."""
        return {n: v.numpy() for n, v in self.variables.items() if n.split("/")[0] in sections}

    def _tensors(self, name: str) -> Tensors:
        return {n: variable.value() for n, variable in section(name, self.variables).items()}

    def start(self, hidden: bool, level: Array) -> None:
        """Make the weights, with controls that start at ``level`` ``[N, steps, k]``."""
        self._add(self._drawn(hidden))
        self._shift(level[self.players])

    def _drawn(self, hidden: bool) -> Arrays:
        rngs = [generator(self.plan.seed, Stream.WEIGHTS, int(player)) for player in self.players]
        each = [self.network.initial(rng, hidden) for rng in rngs]
        return {name: np.stack([one[name] for one in each]).astype(np.float32) for name in each[0]}

    def _add(self, weights: Arrays) -> None:
        state = optimizer.initial_state(self.plan, weights)
        arrays = prefixed("weights", weights) | prefixed("optimizer", state)
        self.store({name: value for name, value in arrays.items() if name not in self.variables})

    def learn(self, lesson: Lesson, training: Arena, validation: Arena) -> Arrays:
        """Improve the best responses for one stage, and `assess` them."""
        self._stage = lesson.stage
        if lesson.calibrate:
            self.calibrate(training)
        if lesson.hidden and "weights/out" not in self.variables:
            weights = self._drawn(hidden=True)
            if self.plan.closed:
                weights = optimizer.from_white(weights, section("scales", self.arrays("scales")))
            self._add(weights)
        rng = generator(self.plan.seed, Stream.SHUFFLE, lesson.stage)
        if self.plan.paper:
            self._fit_epochs(training, rng)
        else:
            paths, needed = len(training.paths["noise"]), lesson.iterations * self.plan.batch
            order = np.concatenate([rng.permutation(paths) for _ in range(0, needed, paths)])
            self.fit(training, order[:needed], lesson.rates)
        return self.assess(lesson.stage, validation)

    def assess(self, stage: int, validation: Arena) -> Arrays:
        """Costs on the validation paths, and the distance from a best response to their belief."""
        self._stage = stage
        size, paths = self.plan.batch, len(validation.paths["noise"])
        batches = (select(validation.paths, slice(s, s + size)) for s in range(0, paths, size))
        parts = [self.respond(batch, validation.rivals) for batch in batches]
        names = ("cost", "controls", "gradient")
        result = {name: np.concatenate([part[name] for part in parts], -1) for name in names}
        return assess(self.plan, self.players, result, section("scales", self.arrays("scales")))

    def play(self, weights: Arrays, noise: Array) -> Array:
        """The group's open-loop controls ``[n, P, steps, k]`` under everyone's ``weights``."""
        own = tf.nest.map_structure(tf.convert_to_tensor, select(weights, self.players))
        chunk = self.plan.batch * (4 if self.plan.batch <= 512 else 1)

        def raw(part: Array) -> Tensor:
            self._check_halt()
            if "out" not in own:  # one matrix product, which compiling would not speed up
                return self.network.stacked(own, tf.constant(part))[0]
            full = np.resize(part, (chunk, *part.shape[1:])) if len(part) < chunk else part
            return self.kernels.raw(self.device, own, full).numpy()[..., : len(part)]

        play = open_loop_play(
            self.plan, raw, self.players, noise, chunk if "out" in own else self.plan.grid.chunk
        )
        return np.moveaxis(play, 2, 0)

    def respond(self, batch: Arrays, rivals: Arrays, nudge: Array | None = None) -> Arrays:
        """The players' deviations on one batch. Only nudged ones may be non-finite."""
        self._check_halt()
        weights = self._tensors("weights")
        shape = (len(self.players), self.plan.grid.steps, self.plan.game.control_dim)
        zeros = np.zeros((*shape, len(batch["noise"])), np.float32)
        given = batch | {"nudge": zeros if nudge is None else nudge}
        result = self.kernels.respond(self.device, weights, self.players, given, rivals)
        result = {name: value.numpy() for name, value in result.items()}
        if nudge is None:
            finite = np.isfinite(result["cost"]).all(1)
            finite &= np.isfinite(result["gradient"]).all((1, 2, 3))
            if not finite.all():
                self._diverge(weights, batch, rivals, finite)
        return result

    def calibrate(self, arena: Arena) -> None:
        """Measure the scales on the first batch of the arena."""
        plan, half = self.plan, self.plan.batch // 2
        twice = select(arena.paths, np.tile(np.arange(half), 2))
        rng = generator(plan.seed, Stream.CALIBRATION, self._stage)
        signs = rng.choice([-1.0, 1.0], (plan.grid.steps, plan.game.control_dim, half))
        base = self.respond(select(arena.paths, slice(2 * half)), arena.rivals)
        unit = self.arrays("scales").get("scales/unit")
        with np.errstate(all="ignore"):
            scales, push = calibration.calibrate(
                plan,
                self.players,
                lambda n: self.respond(twice, arena.rivals, n),
                base,
                signs,
                unit,
            )
        self.store(prefixed("scales", scales))
        if push.any():
            self._shift(push)

    def _shift(self, level: Array) -> None:
        """Add ``level`` ``[n, steps, k]`` to the controls; a recurrent network takes its mean."""
        bias = self.variables["weights/bias"].numpy().copy()
        if self.plan.recurrent:
            bias[:, 0] += level.mean(1)
        else:
            bias += level
        self.store({"weights/bias": bias})

    def fit(self, arena: Arena, order: Array, rates: tuple[float, float]) -> None:
        """One optimiser step on each batch of the paths listed in ``order``."""
        plan = self.plan
        weights, state = self._tensors("weights"), self._tensors("optimizer")
        burst = self.kernels.trainer(int(self.players[0]), "out" in weights)
        fixed = (self._tensors("scales"), self.players)
        batches = order.reshape(-1, plan.batch)
        for start in range(0, len(batches), plan.burst):
            self._check_halt()
            rows = batches[start : start + plan.burst]
            data = select(arena.paths, np.resize(rows, (plan.burst, plan.batch)))
            orders = {"count": np.int32(len(rows)), "rates": np.array(rates, np.float32)}
            given = (self.device, weights, state, *fixed, data, arena.rivals)
            taken, weights, state, finite = burst(*given, orders)
            if not finite.numpy().all():
                good = burst(*given, orders | {"count": taken - 1})[1]
                self._diverge(good, select(data, int(taken) - 1), arena.rivals, finite.numpy())
        self.store(prefixed("weights", weights) | prefixed("optimizer", state))

    def _fit_epochs(self, arena: Arena, rng: np.random.Generator) -> None:
        """The paper's protocol: each player stops early, and returns to her best epoch."""
        size, training = self.plan.batch, self.plan.training
        paths = len(arena.paths["noise"])
        used = paths - int(paths * VALIDATION_SHARE) // size * size
        best, lowest = self.arrays("weights", "optimizer"), np.full(len(self.players), np.inf)
        waited = np.zeros(len(self.players), int)
        for _ in range(training.epochs):
            self.fit(arena, rng.permutation(used), (1.0, 1.0))
            given = (self.device, self._tensors("weights"), self.players)
            held = (select(arena.paths, slice(s, s + size)) for s in range(used, paths, size))
            costs = np.concatenate([self.kernels.cost(*given, batch, {}) for batch in held], 1)
            cost = costs.mean(1, dtype=np.float64)
            better = (waited < training.patience) & (cost < lowest)
            for name, value in self.arrays("weights", "optimizer").items():
                best[name][better] = value[better]
            lowest, waited = np.where(better, cost, lowest), np.where(better, 0, waited + 1)
            if (waited >= training.patience).all():
                break
        self.store(best)

    def _diverge(self, weights: Tensors, batch: Arrays, rivals: Arrays, finite: Array) -> NoReturn:
        row = int(np.argmin(finite))
        player, engine = int(self.players[row]), self.kernels.engine
        given = tf.nest.map_structure(tf.convert_to_tensor, (self.players, batch, rivals))
        own = engine.respond(weights, *given)["controls"][row].numpy()

        def react(step: int, states: Tensor) -> Array:
            closed = self.plan.closed
            play = np.array(
                engine.react(rivals, step, states) if closed else batch["belief"][:, step]
            )
            play[:, player] = own[step].T
            return play

        when = f"In stage {self._stage}"
        raise diagnose(self.plan.grid, when, player, batch["noise"], react, batch.get("start"))

    def _check_halt(self) -> None:
        if self._halt.is_set():
            raise InterruptedError("Training was stopped.")
