"""Measures a shard's present weights: their costs, their scales and their residuals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, rms, select
from dfp.core.diagnosis import diagnose
from dfp.devices.compiled import Compiled
from dfp.devices.placement import Placement
from dfp.devices.shard import Shard
from dfp.information.beliefs import PathSample
from dfp.information.information import Information
from dfp.information.rollout import Costate
from dfp.policies.architecture import Networks, clipped_play
from dfp.problem.grid import Grid, Stream, generator
from dfp.verify.deviations import residual, saddles
from dfp.verify.deviations.preconditioner import Preconditioner
from dfp.verify.deviations.saddles import SaddleSearch

# From noise to the sample in which the players are tried.
Setting = Callable[[Array], PathSample]


def probing_paths(grid: Grid) -> int:
    """Paths behind a curvature or an amplification, which take a rollout for each direction."""
    small = grid.players * grid.state_size * grid.steps <= 4000
    return 4 * DeviationEvaluator.least_batch if small else _least_batch(grid)


def _least_batch(grid: Grid) -> int:
    return grid.thinned(DeviationEvaluator.least_batch, most=4)


@dataclass(frozen=True)
class Exploration:
    """What a search for lower costs found, with a row for each player.

    Attributes:
        push: ``[n, steps, k]``, a change in her controls that lowers her cost by ``gain``.
        far: Whether it leads to another local minimum, and not just off a saddle.
        unit, inverse_root, unevenness: As in `Preconditioner.measure`, on the same paths.
    """

    push: Array
    gain: Array
    far: Array
    unit: Array
    inverse_root: Array
    unevenness: Array


class DeviationEvaluator:
    """Works in calls of ``batch`` paths. Shards of one size share its compiled functions.

    Attributes:
        stage: The stage in play, for random streams and error messages.
    """

    # Paths in one compiled call, however small the batches of training are.
    least_batch = 128

    def __init__(
        self, information: Information, networks: Networks, batch: int, seed: int, jit: bool
    ) -> None:
        self.information = information
        self.networks = networks
        self.grid = networks.grid
        self.batch = max(batch, _least_batch(self.grid))
        self.seed = seed
        self.jit = jit
        self.stage = 0
        self.branching = residual.Branching.of(self.grid)
        wanted = ["cost", "controls", "gradient"] + ["states"] * networks.whitens
        self._respond = Compiled(
            lambda weights, players, batch, rivals: _only(
                wanted, self.deviate(weights, players, batch, rivals)
            ),
            jit,
        )
        self._raw = Compiled(lambda weights, noise: networks.stacked(weights, noise)[0], jit)

    @property
    def seconds(self) -> float:
        """Time spent so far on tracing and compiling."""
        return self._respond.seconds + self._raw.seconds

    def place_blank(self, placement: Placement) -> None:
        """Give its shards weights of zero, for deviations from controls that the paths hold."""
        blank = self.networks.initial(generator(0, Stream.WEIGHTS), hidden=False)

        def store(shard: Shard) -> None:
            count = len(shard.players)
            zeros = {name: np.zeros((count, *v.shape), np.float32) for name, v in blank.items()}
            shard.store(prefixed("weights", zeros))

        placement.map(store)

    def deviate(
        self,
        weights: Tensors,
        players: Tensor,
        batch: Tensors,
        rivals: Tensors,
        costate: Costate | None = None,
    ) -> Tensors:
        """The players' deviations from the belief, with their networks in inference mode."""
        own = self.networks.acting(weights, players, batch["noise"])
        return self.information.deviate(self.networks, own, players, batch, rivals, costate)

    def respond(
        self,
        shard: Shard,
        sample: PathSample,
        nudge: Array | None = None,
        names: Sequence[str] = ("cost", "controls", "gradient"),
    ) -> Arrays:
        """Parts of the shard's deviations. Only nudged ones may be non-finite."""

        def call(weights: Tensors, batch: Arrays) -> Tensors:
            result = self.batch_response(shard, weights, batch, sample.rivals, nudge is None)
            return _only(names, result)

        return self.in_batches(shard, call, sample.paths, nudge)

    def batch_response(
        self, shard: Shard, weights: Tensors, batch: Arrays, rivals: Arrays, strict: bool = True
    ) -> Tensors:
        """One compiled call. If ``strict``, a result that is not finite raises an error."""
        paths = len(batch["noise"])
        steps, _, k = self.grid.play_shape
        calm = {
            "shift": np.zeros((paths, *self.grid.play_shape), np.float32),
            "nudge": np.zeros((len(shard.players), steps, k, paths), np.float32),
        }
        result = self._respond(shard.device, weights, shard.players, calm | batch, rivals)
        if strict:
            finite = np.isfinite(result["cost"]).all(1)
            finite &= np.isfinite(result["gradient"]).all((1, 2, 3))
            if not finite.all():
                self.diverge(shard, weights, batch, rivals, finite)
        return result

    def in_batches(
        self,
        shard: Shard,
        call: Callable[[Tensors, Arrays], Tensors],
        paths: Arrays,
        nudge: Array | None = None,
    ) -> Arrays:
        """The results of `rollout.deviate`, from a ``call`` with weights for each full batch.

        If the paths have ``held`` controls ``[P, steps, N, k]``, a deviating player plays her own
        column of those, in place of her policy.
        """
        count = len(paths["noise"])
        weights = shard.tensors("weights")
        parts = []
        shape = (len(shard.players), self.grid.steps, self.grid.control_dim, count)
        paths = dict(paths)
        nudge = np.zeros(1, np.float32) if nudge is None else nudge
        if "held" in paths:  # as a nudge to a policy of zero, which needs no other graph
            own = (paths.pop("held") - np.clip(0, *self.grid.limits))[:, :, shard.players]
            weights = {name: tf.zeros_like(value) for name, value in weights.items()}
            nudge = nudge + own.transpose(2, 1, 3, 0)
        nudge = np.broadcast_to(nudge.astype(np.float32, copy=False), shape)
        for start in range(0, count, self.batch):
            shard.check_halt()
            stop = start + self.batch
            rows = slice(start, stop) if stop <= count else np.arange(start, stop) % count
            parts.append(call(weights, select(paths, rows) | {"nudge": nudge[..., rows]}))

        def joined(name: str) -> Array:
            axis = -2 if name in ("states", "adjoints") else -1
            whole = np.concatenate([part[name].numpy() for part in parts], axis)
            return np.split(whole, [count], axis)[0]

        return {name: joined(name) for name in parts[0]}

    def assess(self, shard: Shard, validation: PathSample) -> residual.Report:
        """Costs on the validation paths, and the distance from a best response to their belief."""
        result = self.respond(shard, validation)
        scales = shard.section("scales")
        return residual.assess(self.grid, self.branching, shard.players, result, scales)

    def scales(
        self, shard: Shard, sample: PathSample, rng: np.random.Generator
    ) -> tuple[Arrays, Array]:
        """`Preconditioner.measure` on the sample's paths, which are an even number."""
        half = len(sample.paths["noise"]) // 2
        twice = sample.rows(np.tile(np.arange(half), 2))
        signs = rng.choice([-1.0, 1.0], (self.grid.steps, self.grid.control_dim, half))
        names = ["cost", "controls", "gradient"] + ["states"] * self.networks.whitens
        base = self.respond(shard, sample, names=names)
        with np.errstate(all="ignore"):
            scales, falling = Preconditioner(partial(self.respond, shard, twice)).measure(
                self.grid,
                shard.players,
                base,
                signs,
                shard.section("scales").get("unit"),
                coupled=not self.information.reactive or "held" in sample.paths,
            )
            scales |= self.networks.input_scales(base)
            return {name: value.astype(np.float32) for name, value in scales.items()}, falling

    def precondition(self, shard: Shard, sample: PathSample) -> Array:
        """Store the shard's scales, measured on the sample's first batch.

        Returns ``[n]``, whether each player's cost seemed to curve down in some direction.
        """
        rng = generator(self.seed, Stream.PRECONDITIONER, self.stage)
        first = sample.rows(slice(min(self.batch, len(sample.paths["noise"])) // 2 * 2))
        scales, falling = self.scales(shard, first, rng)
        shard.store(prefixed("scales", scales))
        return rms(falling, (1, 2)) > 0

    def explore(self, shard: Shard, sample: PathSample, far: bool) -> Exploration:
        """With ``far``, other local minima are sought too.

        In closed loop they are not, since the rivals' policies are only extrapolations there.
        """
        rng = generator(self.seed, Stream.CHECK, self.stage, 0, 1)
        draws = rng.random(self.grid.players)
        respond = partial(self.respond, shard, sample)
        scales, falling = self.scales(shard, sample, rng)
        with np.errstate(all="ignore"):
            found = SaddleSearch(respond).step_off(falling, draws[shard.players], far)
            other = saddles.nothing(falling.shape)
            if far and not self.information.reactive:
                low, high = (side[shard.players] for side in self.grid.limits)
                other = SaddleSearch(respond).search(scales, (low, high), rng)
        hops = (other["gain"] > 0) & (found["gain"] == 0)
        for name in found:
            found[name][hops] = other[name][hops]
        return Exploration(
            far=hops, **found, **_only(("unit", "inverse_root", "unevenness"), scales)
        )

    def survey(
        self, placement: Placement, setting: Setting, far: bool
    ) -> tuple[PathSample, Exploration]:
        """A sample on fresh paths, and what `explore` finds in it for everyone."""
        rng = generator(self.seed, Stream.CHECK, self.stage, 0)
        sample = setting(self.grid.noise(rng, probing_paths(self.grid)))
        return sample, placement.gather(Exploration, partial(self.explore, sample=sample, far=far))

    def play(self, shard: Shard, weights: Arrays, noise: Array) -> Array:
        """The shard's controls ``[n, P, steps, k]`` under everyone's noise-reading ``weights``."""
        own = tf.nest.map_structure(tf.convert_to_tensor, select(weights, shard.players))
        hidden = self.networks.has_hidden(own)
        chunk = self.batch * (4 if self.batch <= 512 else 1) if hidden else self.grid.chunk

        def raw(part: Array) -> Tensor:
            shard.check_halt()
            if not hidden:  # one matrix product, which compiling would not speed up
                return self.networks.stacked(own, tf.constant(part))[0]
            full = np.resize(part, (chunk, *part.shape[1:])) if len(part) < chunk else part
            return self._raw(shard.device, own, full).numpy()[..., : len(part)]

        return np.moveaxis(clipped_play(self.grid, raw, shard.players, noise, chunk), 2, 0)

    def diverge(
        self, shard: Shard, weights: Tensors, batch: Arrays, rivals: Arrays, finite: Array
    ) -> NoReturn:
        """Raise the `DivergenceError` of the first player who is not ``finite`` on the batch."""
        row = int(np.argmin(finite))
        player = int(shard.players[row])
        tensors = partial(tf.nest.map_structure, tf.convert_to_tensor)
        found = self.deviate(weights, tensors(shard.players), tensors(batch), tensors(rivals))
        own = found["controls"][row].numpy()
        believed = self.information.believed(self.networks, batch, rivals)

        def react(step: int, states: Tensor) -> Array:
            play = np.array(believed(step, states))
            play[:, player] = own[step].T
            return self.grid.side_by_side(play)

        when = f"In stage {self.stage}"
        raise diagnose(self.grid, when, player, batch["noise"], react, batch.get("start"))


def _only(names: Sequence[str], tensors: Tensors) -> Tensors:
    return {name: tensors[name] for name in names}
