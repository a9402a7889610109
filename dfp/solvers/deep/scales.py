"""The units in which the deep method trains, all of which are measured on the game's own play."""

from dataclasses import dataclass, replace

import numpy as np
import tensorflow as tf

from dfp.adjoints.curvature import Curvature
from dfp.arrays import Array, Arrays, rms
from dfp.core.domain import Domain
from dfp.core.double_rollout import roll_out
from dfp.core.paths import Paths
from dfp.core.rollout import Act
from dfp.policies.deep import DeepNetworks
from dfp.policies.deep_network import in_units
from dfp.solvers.deep.burst import Burst
from dfp.solvers.deep.state import DeepState
from dfp.task import Task
from dfp.tolerances import NEGLIGIBLE_CONTROL, RESOLUTION


@dataclass(frozen=True)
class Scaling:
    """Measures them for a ``task``."""

    task: Task
    curvature: Curvature

    # The networks are made anew if a coordinate's spread has changed by this factor.
    tolerated = 2.5
    # A step's curvature counts as at least this share of the largest, before any discount.
    flattest = 1e-3
    # The deviation of a group's features. It is below a coordinate's, since they matter less.
    feature_size = 0.3
    # A combination of them that varies by less than this is left small.
    faint = 0.01
    # A costate keeps its sign if its mean is this share of its mean size. Later on a smaller share
    # will do, since the critic's own noise is then in the adjoints.
    one_signed = 0.999
    still_signed = 0.9

    @property
    def actors(self) -> DeepNetworks:
        return self.curvature.adjoint.actors

    def by_policy(self, values: Array) -> Array:
        """Means over each policy's users, of ``values`` with a first axis over the players."""
        members = self.actors.inputs.members
        return np.tensordot(members / members.sum(1, keepdims=True), values, 1)

    def control_sizes(self, played: Paths) -> Array:
        """``[policies, k]``. A control that she hardly uses is measured against her others."""
        controls = self.task.grid.by_owner(played.controls[:, played.inside])
        sizes = np.sqrt(self.by_policy(rms(controls, (0, 1)) ** 2))
        return np.maximum(sizes, NEGLIGIBLE_CONTROL * sizes.max(1, keepdims=True))

    def explored(self, act: Act, units: Array, noise: Array) -> Paths:
        """Play by ``act``, which on a third of the paths is disturbed as in training."""
        grid = self.task.grid
        model = self.task.model
        waves = np.random.default_rng(0).standard_normal((len(noise), *grid.play_shape[1:]))
        waves *= Burst.disturbance * units[list(self.actors.inputs.groups)]
        waves[len(noise) // 3 :] = 0
        waves = grid.side_by_side(waves)
        played = roll_out(model, Domain.everywhere(model), lambda k, x: act(k, x) + waves, noise)
        return played.on(played.moderate)

    def of_states(self, played: Paths) -> Arrays:
        """The scales of the networks' inputs, over all steps and over like players."""
        inputs = self.actors.inputs
        states = played.states.reshape(-1, inputs.states)

        def pooled(values: Array) -> Array:
            if not inputs.sharing:
                return values
            return self.by_policy(values.reshape(inputs.players, -1))[list(inputs.groups)].ravel()

        origin = pooled(states.mean(0))
        spread = np.sqrt(pooled(np.square(states - origin).mean(0)))
        varies = spread > RESOLUTION * np.abs(origin)
        precision = np.divide(1, spread, out=np.zeros(len(spread)), where=varies)
        scales = {"origin": origin.astype(np.float32), "precision": precision.astype(np.float32)}
        if inputs.shapes:
            z = inputs.standardised(scales, states.astype(np.float32))
            features = inputs.features(tf.constant(z)).numpy().astype(float)
            values, vectors = np.linalg.eigh(np.cov(features.T))
            mixing = vectors * self.feature_size / np.sqrt(values + self.faint**2) @ vectors.T
            scales["whitening"] = np.vstack([mixing, -features.mean(0) @ mixing], dtype=np.float32)
        return scales

    def outgrown(self, actors: Arrays, played: Paths) -> bool:
        """Whether play now goes where the standardised state is far from its standard size."""
        new = self.of_states(played)
        both = np.array([new["precision"], actors["precision"]])
        apart = np.abs(new["origin"] - actors["origin"]) * both.max(0)
        return bool(
            (both.max(0) > self.tolerated * both.min(0)).any() or apart.max() > self.tolerated
        )

    def priced(self, state: DeepState, report: Arrays, played: Paths) -> DeepState:
        """With the critics in units of the adjoints' mean sizes, and each output's relevance.

        Half of that goes by what the coordinate's spread is worth to her, and half by what her own
        move in it is.
        """
        prices = report["prices"]
        precision = state.actors["precision"]
        spreads = np.divide(1, precision, out=np.zeros(len(precision)), where=precision > 0)
        spreads *= ~self.task.model.exogenous  # no slope depends on the costates in those
        relevance = np.zeros(prices.shape)
        for reach in (np.tile(spreads, (len(prices), 1)), self._steering(state.actors, played)):
            firsts = self.actors.inputs.members.argmax(1)
            targets = self.curvature.adjoint.critic.targets(np.float32(reach[:, None]), firsts)
            worth = np.square(prices * np.asarray(targets)[:, 0])
            relevance += np.nan_to_num(worth / worth.sum(1, keepdims=True)) / 2
        scales = state.scales | {"relevance": np.float32(relevance)}
        return replace(state, critics=self._restated(state, report), scales=scales)

    def _restated(self, state: DeepState, report: Arrays) -> Arrays:
        """The critics in those units. An output that goes into logarithms or out starts anew."""
        critics = state.critics
        prices = report["prices"]
        if "sign" not in critics:
            return in_units(critics, prices)
        old = critics["sign"]
        leaning = report["adjoints"] / np.where(prices > 0, prices, np.inf)
        joining = (np.abs(leaning) > self.one_signed) & (not state.schedule.count)
        signs = np.where(joining | (old * leaning > self.still_signed), np.sign(leaning), 0)
        staying = signs * old > 0
        units = staying * critics["unit"] + ~staying * prices
        kept = critics | {"unit": critics["unit"] * (signs == old)}
        return in_units(kept, units) | {"sign": np.float32(signs)}

    def _steering(self, actors: Arrays, played: Paths) -> Array:
        """``[policies, D]``: how far a small move of its first user shifts the next state."""
        grid = self.task.grid
        rng = np.random.default_rng(0)
        firsts = self.actors.inputs.members.argmax(1)
        shifts = []
        for step in np.linspace(0, grid.steps - 1, 3).astype(int):
            moves = np.zeros((1 + len(firsts), *grid.play_shape[1:]))
            moves[1 + np.arange(len(firsts)), firsts] = Curvature.nudge * actors["unit"]
            moves = grid.side_by_side(moves * rng.choice([-1, 1], moves.shape))
            x = played.states[step, :1].repeat(len(moves), 0)
            noise = grid.noise_law.draw(rng, (1,))
            following = self.task.model.advance(step, x, played.controls[step, 0] + moves, noise)[0]
            shifts.append(np.nan_to_num(following[1:] - following[0]))
        return rms(np.array(shifts), 0)

    def curved(self, state: DeepState, played: Paths, rng: np.random.Generator) -> DeepState:
        """With each control's mean curvature at each step, or half the way there in logarithms."""
        grid = self.task.grid
        players = self.curvature.players
        paths = slice(max(2, self.curvature.rows // (len(players) * grid.control_dim + 1)))
        actors, critics = tf.nest.map_structure(tf.constant, (state.actors, state.critics))
        found = []
        for step in range(grid.steps):
            x = played.states[step, paths]
            matrices = self.curvature.matrices(
                actors, critics, step, x, played.controls[step, paths], rng
            )
            found.append(np.abs(np.einsum("pee->pe", matrices)).mean(0).reshape(len(players), -1))
        members = self.actors.inputs.members[:, players]
        found = np.einsum("gn,snk->gsk", members / members.sum(1, keepdims=True), np.array(found))
        discounts = self.curvature.adjoint.critic.discounts[:, None]
        found = np.maximum(
            found, self.flattest * discounts * (found / discounts).max(1, keepdims=True)
        )
        old = state.scales["curvature"]
        new = np.where(
            found > 0, np.sqrt(found * old) if state.schedule.position > 1 else found, old
        )
        return replace(state, scales=state.scales | {"curvature": np.float32(new)})
