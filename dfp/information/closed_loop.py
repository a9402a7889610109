"""Closed loop: the rivals keep their policies, and so react to one player's deviation.

A belief is ``rivals``: C frozen profiles stacked under ``weights/``, and ``shares``
``[C + 1, N]``, the weight of the initial belief and of each profile for each player. A batch
holds its initial states ``start``.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from dfp.arrays import Array, Arrays, Tensor, Tensors, prefixed, rms, section
from dfp.core.rollout import (
    Reaction,
    bounded,
    clip,
    owned_play,
    replay,
    side_by_side,
    simulate,
    time_at,
    user_states,
)
from dfp.information.beliefs import Belief, Memory, PathSample, Playback
from dfp.information.information import Information
from dfp.information.rollout import Deviation
from dfp.policies.architecture import Controller, Networks
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Policy
from dfp.problem.grid import Stream, generator
from dfp.problem.promotion import call


class ClosedLoop(Information):
    """Controls are functions of time and the whole state."""

    reactive = True
    state_copies = 1

    # A spread below this share of the state is too little to learn feedback from.
    still = 0.03

    @property
    def arguments(self) -> tuple[str, ...]:
        return "t", "x"

    @property
    def initial_feedback(self) -> Reaction | None:
        return self.initial_reaction if callable(self.initial) else None

    @property
    def initial_rivals(self) -> Arrays:
        return {"shares": np.ones((1, self.grid.players), np.float32)}

    def as_initial(self, policy: Policy) -> Any:
        return policy.feedback

    def planner_initial(self, seed: int) -> Any:
        def joint(t: Tensor, x: Tensor) -> Tensor:
            play = call(self.initial, t, user_states(self.grid, x))
            return tf.reshape(play, [-1, len(self.grid.slots)])

        return joint if callable(self.initial) else super().planner_initial(seed)

    def initial_reaction(self, step: Tensor, states: Tensor) -> Tensor:
        return bounded(self.grid, self._given)(step, states)

    def _given(self, step: Tensor, states: Tensor) -> Tensor:
        grid = self.grid
        if not callable(self.initial):
            return tf.gather(grid.fixed_play("initial", self.initial), step)
        play = call(self.initial, time_at(grid, step), user_states(grid, states))
        return side_by_side(grid, clip(grid, owned_play(grid, play)))

    def _play_policy(self, noise: Array) -> Array:
        return simulate(self.grid, noise, self.initial_reaction).controls

    def belief(self, memory: Memory, validation: Array, playback: Playback, seed: int) -> Belief:
        return PolicyBelief(self, memory, validation, self._exploration(seed))

    def _early_states(self, seed: int, paths: int) -> Array:
        """``[paths, D]``, after the first quarter of the game under the initial belief."""
        noise = self.grid.noise(generator(seed, Stream.EXPLORATION), paths)
        states = replay(self.grid, noise, self.initial_play(noise)).states
        return np.nan_to_num(states[min(self.grid.steps, max(2, self.grid.steps // 4))])

    def _exploration(self, seed: int) -> Array:
        """How far each coordinate moves early on, or a stand-in."""
        early = self._early_states(seed, 256)
        x0 = self.grid.start
        spread = np.maximum(0.5 * early.std(0), 0.1 * rms(early - x0, 0))
        # Where little noise arrives, this is all that identifies the feedback, so it must be wide.
        still = early.std(0) <= self.still * np.abs(x0)
        spread = np.maximum(spread, np.where(still, 0.3, 0.02) * np.abs(x0))
        spread = np.where(spread > 0, spread, spread.max() or 0.1).astype(np.float32)
        drawn = self.grid.game.random_start  # what is random is spread already
        return spread * (drawn.spread == 0) if drawn else spread

    def initial_batch(self, noise: Array) -> Arrays:
        return {"noise": noise, "start": self.grid.starts(noise)}

    def _act(
        self, networks: Networks, own: Controller, batch: Tensors, rivals: Tensors
    ) -> Deviation:
        react = self.believed(networks, batch, rivals)

        def act(step: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            count, paths, size = states.shape
            belief = react(step, tf.reshape(states, [count * paths, size]))
            return own(step, states), tf.reshape(belief, [count, paths, *belief.shape[1:]])

        return act

    def believed(self, networks: Networks, batch: Tensors, rivals: Tensors) -> Reaction:
        assert isinstance(networks, Feedback)

        def react(step: Tensor, states: Tensor) -> Tensor:
            shares = rivals["shares"][..., None]
            first = self.initial_reaction(step, states)
            first = owned_play(self.grid, tf.reshape(first, [-1, len(self.grid.slots)]))
            if shares.shape[0] == 1:
                return first
            past = networks.profiles(section("weights", rivals), step, states)
            return shares[0] * first + tf.reduce_sum(shares[1:] * past, axis=1)

        return react


class PolicyBelief(Belief):
    """Training paths start within ``spread`` of x0, so that feedback is learned off the path too.

    An opponent's reaction to a deviation matters even where equilibrium play never goes.
    """

    def __init__(
        self, information: ClosedLoop, memory: Memory, validation: Array, spread: Array
    ) -> None:
        super().__init__(information.grid, memory, validation)
        self._information = information
        self._spread = spread
        self._newest: Arrays = {}

    def draw(self, rng: np.random.Generator, paths: int) -> None:
        super().draw(rng, paths)
        jitter = rng.standard_normal((paths, self.grid.state_size), dtype=np.float32)
        starts = self.grid.starts(self._noise["training"])
        self._starts = starts + self._spread * np.clip(jitter, -3, 3)

    def _update(self, shares: Array, weights: Arrays, players: Array) -> None:
        self._newest = weights

    def sample(self, name: str) -> PathSample:
        newest = max(map(len, self._shares)) - 1
        table = np.stack([np.pad(s, (0, newest + 1 - len(s))) for s in self._shares], axis=1)
        paths = self._information.initial_batch(self._noise[name])
        if name == "training":
            paths["start"] = self._starts
        if self.memory.last_only and newest:  # one slot: each player's newest policy
            return self._sample(paths, np.stack([table[0], 1 - table[0]]), [self._newest])
        stages = [stage for stage in range(1, newest + 1) if table[stage].any()]
        profiles = [self._newest if s == newest else self.memory.past[s] for s in stages]
        return self._sample(paths, table[[0, *stages]], profiles)

    def _against(self, weights: Arrays, noise: Array) -> PathSample:
        self._newest = weights
        shares = np.array([[0.0], [1.0]]).repeat(self.grid.players, axis=1)
        return self._sample(self._information.initial_batch(noise), shares, [weights])

    def _sample(self, paths: Arrays, shares: Array, profiles: list[Arrays]) -> PathSample:
        slots = 1
        while slots < len(profiles):  # few sizes, since each is compiled anew
            slots *= 4
        profiles = profiles + [{}] * (slots - len(profiles))
        weights = {
            key: np.concatenate([profile.get(key, 0 * like) for profile in profiles])
            for key, like in self._newest.items()
        }
        shares = np.pad(shares, [(0, slots + 1 - len(shares)), (0, 0)]).astype(np.float32)
        return PathSample(paths, prefixed("weights", weights) | {"shares": shares})
