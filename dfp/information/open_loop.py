"""Open loop: the rivals keep their controls, path by path, whatever one player does.

A belief is an array of controls, ``belief`` in a batch. Only such arrays pass between devices.
"""

import contextlib
import math
import reprlib
from typing import Any

import numpy as np

from dfp import checks
from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.rollout import Reaction
from dfp.information.beliefs import Belief, Memory, PathSample, Playback
from dfp.information.information import Information
from dfp.information.rollout import Deviation, at_step
from dfp.policies.architecture import Controller, Networks
from dfp.policies.policy import Policy


class OpenLoop(Information):
    """Controls are functions of the initial state and the past noise."""

    reactive = False
    state_copies = 2

    @property
    def arguments(self) -> tuple[str, ...]:
        """It is shown a random initial state if it has an argument for one."""
        with contextlib.suppress(TypeError):
            checks.signature("initial", self.initial, both := ("noise", "x0"))
            if self.grid.drawn_size:
                return both
        return ("noise",)

    def as_initial(self, policy: Policy) -> Any:
        return policy.open_loop

    def require_feedback(self, method: str) -> None:
        raise ValueError(
            f"`{method}` needs Play(information='closed-loop'). An open-loop control is a "
            "function of the noise: use `simulate`."
        )

    def require_seen(self, starts: Array, x0: Any) -> None:
        draw = self.grid.game.random_start
        unseen = draw.spread == 0 if draw else slice(None)
        if not np.allclose(starts[:, unseen], self.grid.start[unseen], 1e-5, 0):
            raise ValueError(
                "`x0` must be the game's own wherever that is fixed, since an open-loop policy "
                "cannot see it there. Solve with a function as the game's `x0`, or in closed "
                f"loop. Received: {reprlib.repr(x0)}"
            )

    def ask(self, name: str, noise: Array) -> Array:
        """The unclipped controls of the initial policy, which errors call ``name``."""
        arguments = self.arguments
        given = {
            "noise": self.grid.user_noise(noise),
            "x0": self.grid.starts(noise).reshape(-1, *self.grid.game.x0.shape),
        }
        controls = self.initial(*(given[each].copy() for each in arguments))
        return self.grid.check_play(f"{name}({', '.join(arguments)})", controls, len(noise))

    def _play_policy(self, noise: Array) -> Array:
        parts = np.array_split(noise, math.ceil(len(noise) / self.grid.chunk))
        return self.grid.clip(np.concatenate([self.ask("initial", part) for part in parts], 1))

    def belief(self, memory: Memory, validation: Array, playback: Playback, seed: int) -> Belief:
        return PlayedBelief(self, memory, validation, playback)

    def initial_batch(self, noise: Array) -> Arrays:
        return {"noise": noise, "belief": self.grid.batched(self.initial_play(noise))}

    def _act(
        self, networks: Networks, own: Controller, batch: Tensors, rivals: Tensors
    ) -> Deviation:
        def act(step: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
            return own(step, states), at_step(batch["belief"], step)[None]

        return act

    def believed(self, networks: Networks, batch: Tensors, rivals: Tensors) -> Reaction:
        return lambda step, _: batch["belief"][:, step]


class PlayedBelief(Belief):
    """Weighted play is one running sum; weights that no recursion gives replay past stages."""

    def __init__(
        self, information: OpenLoop, memory: Memory, validation: Array, playback: Playback
    ) -> None:
        super().__init__(information.grid, memory, validation)
        self._information = information
        self._playback = playback
        self._sums: Arrays = {}

    def draw(self, rng: np.random.Generator, paths: int) -> None:
        super().draw(rng, paths)
        # Double precision makes a sum rebuilt on resuming equal to the running one.
        kind = np.float32 if self.memory.last_only else np.float64
        for name, noise in self._noise.items():
            self._sums[name] = np.zeros((len(noise), *self.grid.play_shape), kind)
        self._shares = [np.empty(0)] * self.grid.players

    def _update(self, shares: Array, weights: Arrays, players: Array) -> None:
        old = self._shares[players[0]]
        newest = len(shares) - 1
        if len(old) == len(shares):
            return
        kept = 1 - shares[-1]
        recursive = len(old) == newest and np.allclose(kept * old, shares[:-1], 0, 1e-14)
        stages = [s for s in np.flatnonzero(shares).tolist() if s == newest or not recursive]
        columns = slice(players[0], players[-1] + 1)
        for name, noise in self._noise.items():
            total = self._sums[name][:, :, columns]
            total *= kept if recursive else 0
            for stage in stages:
                if stage == 0:
                    play = self._information.initial_batch(noise)["belief"][:, :, columns]
                else:
                    played = weights if stage == newest else self.memory.past[stage]
                    play = self._playback(played, noise, players)
                total += total.dtype.type(shares[stage]) * play

    def sample(self, name: str) -> PathSample:
        belief = self._sums[name].astype(np.float32, copy=False)
        return PathSample({"noise": self._noise[name], "belief": belief}, {})

    def _against(self, weights: Arrays, noise: Array) -> PathSample:
        return PathSample({"noise": noise, "belief": self._playback(weights, noise, None)}, {})
