"""Chooses a run's information structure, policy and method.

Other modules are handed those objects, and read at most their flags.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from dfp import checks
from dfp.analysis.evaluation import evaluate
from dfp.analysis.valuation import Valuation
from dfp.arrays import Array, Arrays, section
from dfp.devices.cluster import Cluster
from dfp.errors import TooLargeError
from dfp.information.closed_loop import ClosedLoop
from dfp.information.information import Information
from dfp.information.open_loop import OpenLoop
from dfp.learning.backward.method import Backward
from dfp.learning.cooperation import Cooperation, planner_initial
from dfp.learning.direct.fast import FastLearner
from dfp.learning.direct.learner import Learner
from dfp.learning.direct.paper import PaperLearner
from dfp.learning.method import Method, Task
from dfp.learning.newton.constrained import Constrained
from dfp.learning.newton.method import Newton
from dfp.learning.stationary.method import Stationary
from dfp.learning.warm import WarmStart
from dfp.model.derived import OnePlayer
from dfp.model.model import Model
from dfp.play.checkpoint import Archive, Checkpoint, Evaluation
from dfp.play.combinations import (
    beyond_direct,
    beyond_newton,
    refusal_of_newton,
    refuse_combinations,
    unsharing,
)
from dfp.play.iteration import Iteration
from dfp.play.probe import opening, probe
from dfp.play.run import Run
from dfp.play.stages import Stages
from dfp.play.symmetry import asymmetry
from dfp.policies.feedback import Feedback
from dfp.policies.history import History
from dfp.policies.policy import Policy, Profile
from dfp.policies.published import Published
from dfp.policies.recurrent import GRU, LSTM
from dfp.policies.simulation import Trajectories
from dfp.problem.base import BaseGame, check_game
from dfp.problem.delegates import MOST
from dfp.problem.grid import Grid
from dfp.problem.options import Play, Training
from dfp.runs.formats import older_policy
from dfp.tolerances import GIB

METHODS: dict[str, type[Method[Any]]] = {"newton": Newton, "backward": Backward}
INFORMATION: dict[str, type[Information]] = {"open-loop": OpenLoop, "closed-loop": ClosedLoop}
CELLS: dict[str, type[Policy]] = {"gru": GRU, "lstm": LSTM}
OPEN_LOOP_SUBNETS: dict[str, type[Policy]] = {"fast": History, "paper": Published}
LEARNERS: dict[str, type[FastLearner | PaperLearner]] = {"fast": FastLearner, "paper": PaperLearner}


@dataclass(frozen=True)
class Plan:
    """Everything fixed about a run. With ``weights`` on the players' costs, they cooperate."""

    grid: Grid
    play: Play
    training: Training
    seed: int
    weights: tuple[float, ...] | None = None
    warm: WarmStart | None = None

    @classmethod
    def checked(
        cls,
        game: BaseGame,
        steps: int | None,
        play: Play,
        training: Training,
        seed: int,
        may_share: bool = True,
        dt: float | None = None,
        weights: tuple[float, ...] | None = None,
    ) -> "Plan":
        """The plan for a caller's arguments."""
        check_game(game)
        checks.instance("play", play, Play)
        checks.instance("training", training, Training)
        shared = may_share and game.symmetric and game.players > 1 and not unsharing(play, training)
        shared = shared and not game.constrained and not weights
        grid = Grid.checked(game, steps, dt, shared)
        plan = cls(grid, play, training, checks.integer("seed", seed, 0), weights)
        refuse_combinations(game, play, training, bool(weights))
        plan._require(plan.memory)
        return plan

    def started_from(self, earlier: Profile, stored: Arrays) -> "Plan":
        """With a warm start from an ``earlier`` policy, and the state that its solver ``stored``.

        The direct method takes the policy as its initial belief.
        """
        warm = WarmStart.of(earlier, section("solver", stored), self.grid, bool(self.weights))
        if self._methods != ["direct"]:
            return replace(self, warm=warm)
        return replace(self, play=replace(self.play, initial=warm.belief(self.information)))

    def _require(self, memory: int) -> None:
        limit = self.training.memory_limit
        if memory > limit * GIB:
            raise TooLargeError(
                f"{self.grid.players} players on {self.grid.steps} steps need an estimated "
                f"{memory / GIB:,.1f} GiB of memory, above the limit of {limit:g} GiB. Use fewer "
                "players or steps, or raise the limit: Training(memory_limit=...) in Python, "
                "--memory-limit on the command line." + self._advice()
            )

    def _advice(self) -> str:
        """Whether one policy for all would fit, if the players are alike."""
        game, training = self.grid.game, Training(memory_limit=self.training.memory_limit)
        crowd = Plan(replace(self.grid, shared=True), Play(), training, 0)
        if self.grid.shared or not game.owned or game.players == 1 or not crowd.fits:
            return ""
        if not game.symmetric:
            try:
                if asymmetry(self.grid, opening(self.information)):
                    return ""
            except Exception:  # the probe will name that fault, once the problem fits
                return ""
        option = unsharing(self.play, self.training)
        needs = ["Game(symmetric=True), or --symmetric"] * (not game.symmetric)
        needs += [f"the default in place of {option}"] * bool(option)
        return (
            f" These players are alike, and one policy for all would need {crowd.memory / GIB:.1f} "
            f"GiB. That takes {', and '.join(needs)}."
        )

    @property
    def parting_advice(self) -> str:
        """What to add when a shared policy has failed, if separate ones would fit."""
        separate = replace(self, grid=replace(self.grid, shared=False))
        if not (self.grid.shared and separate.fits):
            return ""
        return " The players shared one policy. Without `symmetric`, each can have her own."

    @property
    def fits(self) -> bool:
        """Whether the run is expected to stay within the memory limit."""
        return self.memory <= self.training.memory_limit * GIB

    @property
    def memory(self) -> int:
        """An estimate of the peak memory in bytes, for the least needy method that may serve."""
        return min(map(self._memory, self._methods))

    def _memory(self, method: str) -> int:
        return (
            self.direct().sizes.memory if method == "direct" else METHODS[method].memory(self.grid)
        )

    @property
    def _methods(self) -> list[str]:
        """Those that the options allow, in order of preference."""
        game, training, shared = self.grid.game, self.training, self.grid.shared
        if game.stationary:
            return ["backward"]
        if training.method != "auto":
            return [training.method]
        if training._direct_only:
            return ["direct"]
        if game.constrained:
            return ["newton"]
        one_path = not (beyond_newton(game, self.play, training) or game.moving_bounds)
        one_path &= not (shared and game.players > MOST)
        direct = not (shared or self.weights or beyond_direct(game))
        return ["newton"] * one_path + ["backward"] + ["direct"] * direct

    @cached_property
    def model(self) -> Model:
        return Model(self.grid)

    @cached_property
    def method(self) -> str:
        """The first of those that suits the game and fits in memory."""
        methods = [m for m in self._methods if m != "newton" or not len(self.model.noises)]
        if not methods:
            raise refusal_of_newton(self.grid.game, "noise")
        self._require(min(map(self._memory, methods)))
        method = next(m for m in methods if self._memory(m) <= self.training.memory_limit * GIB)
        if method == "direct":
            self.direct().require_paths()
        return method

    @cached_property
    def probed(self) -> str:
        """The method that will solve the game, once its functions have been tried."""
        probe(self.information, self.play, guessing=self._methods != ["direct"])
        if self.method == "backward":
            with np.errstate(all="ignore"):
                _ = self.model.jumps  # which refuses what derivatives cannot see
        return self.method

    def run(self, cluster: Cluster, saved: Checkpoint) -> Run:
        """At the checkpoint. The direct method cannot go on from another's policy."""
        if self.method == "direct" and (not saved.stage or saved.method == "direct"):
            run: Run = Stages(self.direct(), self.play, cluster)
        else:
            past = Archive()
            run = Iteration(self.solver(self.method, cluster, past), self.play, past, self.profile)
        if saved.stage:
            run.restore(saved)
        return run

    def solver(self, method: str, cluster: Cluster, past: Archive | None = None) -> Method[Any]:
        """Newton's or the backward ``method``, in the form that the game needs."""
        game, task = self.grid.game, self.task(cluster, past)
        if self.weights:
            return Cooperation(task, self._planner.solver(method, cluster.here()))
        if method == "newton":
            return Constrained(task) if game.constrained or game.moving_bounds else Newton(task)
        return Stationary(task) if game.stationary else Backward(task)

    @property
    def _planner(self) -> "Plan":
        """Of the game in which one player has all controls, side by side."""
        model = self.model
        game = OnePlayer(model, np.arange(model.controls), np.array(self.weights)).game()
        initial = planner_initial(self.information, self.play.initial, self.seed)
        play, hers = replace(self.play, initial=initial), replace(self.grid, game=game)
        return Plan(hers, play, self.training, self.seed, warm=self.warm)

    def task(self, cluster: Cluster, past: Archive | None = None) -> Task:
        given = self.information, self.play, self.training, self.seed
        return Task(self.model, *given, cluster, Archive() if past is None else past, self.warm)

    def profile(self, saved: Checkpoint) -> Profile:
        """Everyone's policy in a checkpoint."""
        method, jit = checks.choice("method", saved.method, ("direct", *METHODS)), self.training.jit
        if method == "direct":
            return Profile(self.policy, saved.weights)
        older = older_policy(self.grid, saved, jit)
        return Profile(
            older or METHODS[method].policy(self.grid, saved.weights, jit), saved.weights
        )

    def valuation(self, saved: Checkpoint, cluster: Cluster) -> Valuation:
        """The costs-to-go of a checkpoint's policy, which must read the state."""
        stored = section("solver", saved.state)
        return Valuation(self.task(cluster.here()), self.profile(saved), stored)

    def costs(
        self, saved: Checkpoint, cluster: Cluster, nearby: Profile | None = None
    ) -> Evaluation:
        """Those of a checkpoint's policy. ``nearby`` is as in `Run.nearby`."""
        paths = self.training.evaluation_paths
        if self.grid.game.stationary:
            return self.valuation(saved, cluster).costs(paths)
        profile = self.profile(saved)
        return evaluate(self.model, profile, saved.stage, paths, self.seed, cluster, nearby)

    def outline(self, saved: Checkpoint, cluster: Cluster, noise: Array) -> Trajectories:
        """Where a checkpoint's play goes: on the ``noise`` or, with no end, on as many paths."""
        if self.grid.game.stationary:
            return self.valuation(saved, cluster).outline(len(noise))
        return self.profile(saved).simulate(noise)

    @cached_property
    def information(self) -> Information:
        return INFORMATION[self.play.information](self.grid, self.play.initial)

    @cached_property
    def policy(self) -> Policy:
        training = self.training
        subnets = Feedback if self.information.reactive else OPEN_LOOP_SUBNETS[training.preset]
        return CELLS.get(training.network, subnets)(self.grid, training.widths)

    def direct(self) -> Learner:
        """A direct learner that has yet to start."""
        kind = LEARNERS[self.training.preset]
        return kind(self.information, self.policy, self.play, self.training, self.seed)

    @property
    def sized_training(self) -> Training:
        """The training options, with the sizes that were left open filled in."""
        batch = self.direct().sizes.batch
        return replace(self.training, widths=self.policy.widths, batch_size=batch)
