"""What an information structure provides."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from dfp.arrays import Array, Arrays, Tensor, Tensors
from dfp.core.rollout import Reaction
from dfp.information.beliefs import Belief, Memory, Playback
from dfp.information.rollout import Costate, Deviation, deviate
from dfp.policies.architecture import Controller, Networks
from dfp.policies.policy import Policy
from dfp.problem.grid import Grid


class Information(ABC):
    """What the players know, and so how the rivals behave while one of them deviates.

    A batch and its ``rivals`` are rows of a `PathSample` of this structure's `Belief`. Every batch
    has ``noise``; `rollout.deviate` says what else it may have.

    Attributes:
        initial: The initial belief, as in `Play`.
        reactive: Whether controls answer the state. Then later feedback absorbs a change in a
            control, and the rivals' part of it enters each player's gradient.
        state_copies: How many copies of the state a lone player's game needs. Rivals who do not
            react read a second, which moves as if she kept to the policy.
    """

    reactive: bool
    state_copies: int

    def __init__(self, grid: Grid, initial: Any = 0.0) -> None:
        self.grid = grid
        self.initial = initial

    @property
    @abstractmethod
    def arguments(self) -> tuple[str, ...]:
        """What a policy given by the user takes."""

    @property
    def initial_feedback(self) -> Reaction | None:
        """The initial belief, if it is a function of the state."""
        return None

    @property
    def initial_rivals(self) -> Arrays:
        """The ``rivals`` of a batch, when all play the initial belief."""
        return {}

    @abstractmethod
    def as_initial(self, policy: Policy) -> Any:
        """A policy as a user would give it for ``Play.initial``."""

    def believing(self, policy: Policy) -> Self:
        """The same structure, with the policy as its initial belief."""
        return type(self)(self.grid, self.as_initial(policy))

    def planner_initial(self, seed: int) -> Any:
        """The initial belief of one player who has all the controls."""
        if callable(self.initial):
            return self.initial_play(self.grid.fixed_noise(seed)).mean(1)
        return self.grid.fixed_play("initial", self.initial)[: self.grid.policy_steps]

    def require_feedback(self, method: str) -> None:
        """Refuse a ``method`` of `Solution` that takes states, unless controls read them."""
        return

    def require_seen(self, starts: Array, x0: Any) -> None:
        """Refuse ``starts`` ``[P, D]`` that controls could not answer. ``x0`` is the argument."""
        return

    def initial_play(self, noise: Array) -> Array:
        """The initial belief's controls ``[steps, P, K]`` along the given paths."""
        if callable(self.initial):
            return self._play_policy(noise)
        play = self.grid.fixed_play("initial", self.initial)
        return np.broadcast_to(play[:, None], (len(play), len(noise), play.shape[1]))

    @abstractmethod
    def _play_policy(self, noise: Array) -> Array:
        """`initial_play`, when the initial belief is a policy."""

    @abstractmethod
    def belief(self, memory: Memory, validation: Array, playback: Playback, seed: int) -> Belief:
        """A belief that has yet to observe anything."""

    @abstractmethod
    def initial_batch(self, noise: Array) -> Arrays:
        """The batch in which everyone holds to the initial belief."""

    def deviate(
        self,
        networks: Networks,
        own: Controller,
        players: Tensor,
        batch: Tensors,
        rivals: Tensors,
        costate: Costate | None = None,
    ) -> Tensors:
        """`rollout.deviate`, with each of ``players`` acting by ``own`` against the belief."""
        return deviate(self.grid, players, self._act(networks, own, batch, rivals), batch, costate)

    @abstractmethod
    def _act(
        self, networks: Networks, own: Controller, batch: Tensors, rivals: Tensors
    ) -> Deviation:
        """What a deviating player and her rivals do at each step."""

    @abstractmethod
    def believed(self, networks: Networks, batch: Tensors, rivals: Tensors) -> Reaction:
        """Everyone's controls ``[P, N, k]`` under the belief, on the batch's paths."""
