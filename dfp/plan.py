"""Chooses a task's method from the registry, or says why none will do."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from pkgutil import resolve_name
from typing import Any

from dfp import checks
from dfp.arrays import Arrays
from dfp.devices.cluster import Cluster
from dfp.errors import RunFolderError
from dfp.memory import require_memory
from dfp.methods import AUTO, METHODS
from dfp.policies.policy import Policy
from dfp.policies.warm import WarmStart
from dfp.probes.game import opening, probe
from dfp.probes.symmetry import asymmetry
from dfp.problem.base import BaseGame, check_game
from dfp.problem.grid import Grid
from dfp.problem.options import Play, Training
from dfp.runs.checkpoint import Checkpoint
from dfp.runs.formats import older_policy
from dfp.runs.identity import describe_run
from dfp.solvers.cooperation import Cooperation
from dfp.solvers.direct.sizes import Sizes
from dfp.solvers.solver import Solver
from dfp.stored import TRAINING, by_field
from dfp.task import Feature, Task
from dfp.tolerances import GIB
from dfp.verify.values.valuation import Valuation


def solver_class(method: str) -> type[Solver[Any]]:
    """The class of the method with that name."""
    entry = METHODS[checks.choice("method", method, METHODS)]
    return resolve_name(entry) if isinstance(entry, str) else entry


class Plan(Task):
    """A task, with the choice of its method."""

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
        cost_weights: tuple[float, ...] | None = None,
    ) -> "Plan":
        """The plan for a caller's arguments."""
        check_game(game)
        checks.instance("play", play, Play)
        checks.instance("training", training, Training)
        grid = replace(Grid.checked(game, steps, dt), jit=training.jit)
        plan = cls(grid, play, training, checks.integer("seed", seed, 0), cost_weights)
        if may_share and game.symmetric and game.players > 1 and not plan.unsharing:
            plan = replace(plan, grid=replace(grid, shared=True))
        plan._require(plan._methods)
        return plan

    @staticmethod
    def stored_options(settings: dict[str, Any]) -> tuple[Play, Training]:
        """Those of a run with these ``settings``, as far as its solution needs them."""
        names = "information", "order", "tolerance", "accuracy"
        play = Play(**{name: settings["play"][name] for name in names})
        return play, Training(**by_field(settings["training"], TRAINING))

    @classmethod
    def stored(cls, settings: dict[str, Any], game: BaseGame) -> "Plan":
        """The plan of that run."""
        if game.stationary != (settings["steps"] is None):
            raise RunFolderError("`game` is not the game that was solved: it differs in horizon.")
        if (game.groups and list(game.groups)) != settings.get("groups"):
            raise RunFolderError(
                "`game` is not the game that was solved: it differs in `symmetric`."
            )
        grid = Grid.checked(game, settings["steps"], settings["dt"], settings["symmetric"])
        play, training = cls.stored_options(settings)
        weights = settings["weights"] and tuple(settings["weights"])
        return cls(replace(grid, jit=training.jit), play, training, settings["seed"], weights)

    def started_from(self, earlier: Policy, solver_state: Arrays) -> "Plan":
        """With a warm start from an ``earlier`` policy, and the state that its solver stored.

        A method with no start of its own takes the policy as its initial belief.
        """
        warm = WarmStart.of(earlier, solver_state, self.grid, planner=bool(self.cost_weights))
        if self._own_start:
            return replace(self, warm=warm)
        initial = self.information.as_initial(warm.policy)
        if not warm.policy.reads_state:
            initial = self.grid.user_play(warm.policy.controls(self.grid.fixed_noise(0)[:1]))[0]
        return replace(self, rules=replace(self.rules, initial=initial))

    def _named(self, features: Iterable[Feature]) -> Iterable[str]:
        """The methods that come into question for those features."""
        return [self.training.method] if "method" in features else AUTO

    def _serving(self, features: dict[Feature, str]) -> list[str]:
        """Those that support the ``features``, best first. If none does, a ValueError says why."""
        named = self._named(features)
        if methods := [name for name in named if not solver_class(name).refusal(features)]:
            return [name for name in methods if solver_class(name).suits(self)] or methods
        pair = next(
            (pair for pair in combinations(features, 2) if self._clash(pair)), tuple(features)
        )
        first, *others = (features[each] for each in pair)
        text = f"{first} cannot be combined with {' and '.join(others)}: {self._clash(pair)}."
        if pair[0] == "method":
            able = ["auto", *(name for name in AUTO if not solver_class(name).refusal(pair))]
            expected = " or ".join(map(repr, able))
            raise ValueError(
                f"`method` must be {expected}, since {text} Received: {self.training.method!r}"
            )
        if pair[0] == "constraints":
            raise ValueError(
                f"{text} Use `bounds`, which may be a function of the state, or add a penalty to "
                "the costs."
            )
        raise ValueError(f"{text} Use the default.")

    def _clash(self, features: tuple[Feature, ...]) -> str | None:
        """Why no method serves those features together, by the one that comes nearest."""
        kinds = list(map(solver_class, self._named(features)))
        if not all(kind.refusal(features) for kind in kinds):
            return None
        return max(kinds, key=lambda kind: [each in kind.supports for each in features]).refusal(
            features
        )

    @property
    def _methods(self) -> list[str]:
        return self._serving(self.features)

    @property
    def _own_start(self) -> bool:
        return solver_class(self._methods[0]).own_start

    @property
    def unsharing(self) -> str | None:
        """What keeps like players from sharing a policy, if anything does."""
        clashes = (text for each, text in self.features.items() if self._clash((each, "crowd")))
        return next(clashes, None)

    def _memory(self, methods: list[str]) -> int:
        """An estimate of the peak in bytes, for the least needy of the ``methods``."""
        return min(solver_class(name).memory(self) for name in methods)

    @property
    def fits(self) -> bool:
        """Whether the run is expected to stay within the memory limit."""
        return self._memory(self._methods) <= self.training.memory_limit * GIB

    def _require(self, methods: list[str]) -> str:
        """The first of the ``methods`` that fits in memory."""
        limit = self.training.memory_limit
        if not (fitting := [name for name in methods if self._memory([name]) <= limit * GIB]):
            paths = f" with paths={self.training.paths}" * bool(self.training.paths)
            require_memory(
                what=f"{self.grid.players} players on {self.grid.steps} steps{paths}",
                size=self._memory(methods),
                limit=limit,
                cure=f"Use fewer players{', paths' * bool(paths)} or steps",
                more=self._sharing_advice(),
            )
        return fitting[0]

    def _sharing_advice(self) -> str:
        """Whether one policy for all would fit, if the players are alike."""
        game = self.grid.game
        training = Training(memory_limit=self.training.memory_limit)
        crowd = Plan(replace(self.grid, shared=True), Play(), training, 0)
        needs = ["Game(symmetric=True), or --symmetric"] * (not game.symmetric)
        needs += [f"the default in place of {self.unsharing}"] * bool(self.unsharing)
        if self.cost_weights:  # a planner sets each player's controls apart
            return ""
        try:
            if not (needs and game.owned and game.players > 1 and crowd.fits) or asymmetry(
                self.grid, opening(self.information)
            ):
                return ""
        except Exception:  # the probe will name that fault, once the problem fits
            return ""
        return (
            " These players are alike, and one policy for all would need "
            f"{crowd._memory(crowd._methods) / GIB:.1f} GiB. That takes {', and '.join(needs)}."
        )

    @property
    def parting_advice(self) -> str:
        """What to add when a shared policy has failed, if separate ones would fit."""
        if not (self.grid.shared and replace(self, grid=replace(self.grid, shared=False)).fits):
            return ""
        return " The players shared one policy. Without `symmetric`, each can have her own."

    @cached_property
    def method(self) -> str:
        """The first that supports the game, suits it and fits in memory."""
        methods = self._methods
        # Only a trace of the game shows whether a weight that is a function ever acts.
        if "noise" not in solver_class(methods[0]).supports and len(self.model.noises):
            methods = self._serving(self.features | {"noise": "noise"})
        while len(methods) > 1 and not solver_class(methods[0]).preferred(self):
            methods = methods[1:]
        return self._require(methods)

    @cached_property
    def probed(self) -> type[Solver[Any]]:
        """Its class, once the game's functions have been tried."""
        probe(self.information, self.rules, guessing=self._own_start)
        kind = solver_class(self.method)
        kind.probe(self)
        return kind

    def solver(self, method: str, cluster: Cluster) -> Solver[Any]:
        """That method, in the form that the task needs."""
        kind = solver_class(method)
        wrapped = self.cost_weights and not kind.plans
        return Cooperation(self, cluster, kind) if wrapped else kind.of(self, cluster)

    def policy(self, saved: Checkpoint) -> Policy:
        """Everyone's in a checkpoint."""
        older = older_policy(self.grid, saved, self.training.jit)
        return older or solver_class(saved.method).policy(self, saved.weights)

    def valuation(self, saved: Checkpoint, cluster: Cluster) -> Valuation:
        """The costs and values of that policy."""
        kind = solver_class(saved.method)
        return kind.valuation(self, self.policy(saved), saved.solver_state, cluster)

    def settings(self) -> dict[str, Any]:
        """Its description in the run folder, which has the direct method's sizes filled in."""
        sizes = Sizes.of(self)
        training = replace(self.training, widths=sizes.networks.widths, batch_size=sizes.batch)
        return describe_run(replace(self, training=training))
