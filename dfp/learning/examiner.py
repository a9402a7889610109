"""Measures a group's present weights: their costs, their scales and their residuals."""

from typing import NoReturn

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, select
from dfp.devices.compiled import Compiled
from dfp.devices.group import Group
from dfp.information.beliefs import Arena
from dfp.information.information import Information
from dfp.learning import calibration, residual
from dfp.policies.diagnosis import diagnose
from dfp.policies.policy import Policy, clipped_play
from dfp.problem.grid import Stream, generator


class Examiner:
    """Works on batches of ``batch`` paths. Groups of one size share its compiled functions.

    Attributes:
        stage: The stage in play, for random streams and error messages.
    """

    def __init__(
        self,
        information: Information,
        policy: Policy,
        batch: int,
        branching: residual.Branching,
        seed: int,
        jit: bool,
    ) -> None:
        self.information, self.policy, self.grid = information, policy, policy.grid
        self.batch, self.branching, self.seed, self.stage = batch, branching, seed, 0
        wanted = ["cost", "controls", "gradient"] + ["states"] * policy.reads_state
        self._respond = Compiled(lambda *given: _only(wanted, self.deviate(*given)), jit)
        self._raw = Compiled(lambda *given: policy.stacked(*given)[0], jit)

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self._respond.seconds + self._raw.seconds

    def validation_noise(self) -> Array:
        return residual.validation_noise(self.grid, self.branching, self.seed)

    def deviate(
        self, weights: Tensors, players: Tensor, batch: Tensors, rivals: Tensors
    ) -> Tensors:
        """The players' deviations from the belief, with their networks in inference mode."""
        own = self.policy.controller(weights, batch["noise"])
        return self.information.deviate(self.policy, own, players, batch, rivals)

    def respond(
        self, group: Group, batch: Arrays, rivals: Arrays, nudge: Array | None = None
    ) -> Arrays:
        """The group's deviations on one batch. Only nudged ones may be non-finite."""
        group.check_halt()
        weights = group.tensors("weights")
        shape = (len(group.players), self.grid.steps, self.grid.control_dim, len(batch["noise"]))
        given = batch | {"nudge": np.zeros(shape, np.float32) if nudge is None else nudge}
        result = self._respond(group.device, weights, group.players, given, rivals)
        result = {name: value.numpy() for name, value in result.items()}
        if nudge is None:
            finite = np.isfinite(result["cost"]).all(1)
            finite &= np.isfinite(result["gradient"]).all((1, 2, 3))
            if not finite.all():
                self.diverge(group, weights, batch, rivals, finite)
        return result

    def assess(self, group: Group, validation: Arena) -> Arrays:
        """Costs on the validation paths, and the distance from a best response to their belief."""
        size, paths = self.batch, len(validation.paths["noise"])
        batches = (select(validation.paths, slice(s, s + size)) for s in range(0, paths, size))
        parts = [self.respond(group, batch, validation.rivals) for batch in batches]
        names = ("cost", "controls", "gradient")
        result = {name: np.concatenate([part[name] for part in parts], -1) for name in names}
        scales = group.section("scales")
        return residual.assess(self.grid, self.branching, group.players, result, scales)

    def calibrate(self, group: Group, arena: Arena) -> Array:
        """Store the group's scales, measured on the arena's first batch.

        Returns a push ``[n, steps, k]`` off any saddle that a player rests on.
        """
        grid, half = self.grid, self.batch // 2
        twice = select(arena.paths, np.tile(np.arange(half), 2))
        rng = generator(self.seed, Stream.CALIBRATION, self.stage)
        signs = rng.choice([-1.0, 1.0], (grid.steps, grid.control_dim, half))
        base = self.respond(group, select(arena.paths, slice(2 * half)), arena.rivals)
        with np.errstate(all="ignore"):
            scales, push = calibration.calibrate(
                grid,
                group.players,
                lambda nudge: self.respond(group, twice, arena.rivals, nudge),
                base,
                signs,
                group.section("scales").get("unit"),
                coupled=not self.information.reactive,
            )
            scales |= self.policy.input_scales(base)
            group.store(prefixed("scales", {n: v.astype(np.float32) for n, v in scales.items()}))
        return push

    def play(self, group: Group, weights: Arrays, noise: Array) -> Array:
        """The group's controls ``[n, P, steps, k]`` under everyone's noise-reading ``weights``."""
        own = tf.nest.map_structure(tf.convert_to_tensor, select(weights, group.players))
        hidden = self.policy.has_hidden(own)
        chunk = self.batch * (4 if self.batch <= 512 else 1) if hidden else self.grid.chunk

        def raw(part: Array) -> Tensor:
            group.check_halt()
            if not hidden:  # one matrix product, which compiling would not speed up
                return self.policy.stacked(own, tf.constant(part))[0]
            full = np.resize(part, (chunk, *part.shape[1:])) if len(part) < chunk else part
            return self._raw(group.device, own, full).numpy()[..., : len(part)]

        return np.moveaxis(clipped_play(self.grid, raw, group.players, noise, chunk), 2, 0)

    def diverge(
        self, group: Group, weights: Tensors, batch: Arrays, rivals: Arrays, finite: Array
    ) -> NoReturn:
        """Raise the `DivergenceError` of the first player who is not ``finite`` on the batch."""
        row = int(np.argmin(finite))
        player = int(group.players[row])
        given = tf.nest.map_structure(tf.convert_to_tensor, (group.players, batch, rivals))
        own = self.deviate(weights, *given)["controls"][row].numpy()
        believed = self.information.believed(self.policy, batch, rivals)

        def react(step: int, states: Tensor) -> Array:
            play = np.array(believed(step, states))
            play[:, player] = own[step].T
            return play

        when = f"In stage {self.stage}"
        raise diagnose(self.grid, when, player, batch["noise"], react, batch.get("start"))


def _only(names: list[str], tensors: Tensors) -> Tensors:
    return {name: tensors[name] for name in names}
