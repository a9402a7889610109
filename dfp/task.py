"""All that a solver or a check is given, and what in it a method may not support."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

from dfp.core.model import Model
from dfp.core.transition import model_of
from dfp.deadline import Deadline
from dfp.information.closed_loop import ClosedLoop
from dfp.information.information import Information
from dfp.information.open_loop import OpenLoop
from dfp.policies.warm import WarmStart
from dfp.problem.grid import Grid
from dfp.problem.options import Play, Training

INFORMATION_KINDS: dict[str, type[Information]] = {"open-loop": OpenLoop, "closed-loop": ClosedLoop}

Feature = Literal[
    "constraints",
    "method",
    "keras engine",
    "recurrent network",
    "paper preset",
    "order",
    "belief",
    "open-loop initial",
    "no end",
    "cooperation",
    "periods",
    "moving bounds",
    "closed loop",
    "random start",
    "noise",
    "crowd",
]


@dataclass(frozen=True)
class Task:
    """Everything fixed about a run. With ``cost_weights`` on the players, they cooperate."""

    grid: Grid
    rules: Play
    training: Training
    seed: int
    cost_weights: tuple[float, ...] | None = None
    warm: WarmStart | None = None
    deadline: Deadline = field(default_factory=Deadline, compare=False)

    # The defaults of ``Play.max_stages``: the paper's count under its preset, and otherwise ten
    # times that, for games that are harder.
    stage_limits = {"paper": 10, "fast": 100}

    @cached_property
    def model(self) -> Model:
        return model_of(self.grid)

    @cached_property
    def information(self) -> Information:
        return INFORMATION_KINDS[self.rules.information](self.grid, self.rules.initial)

    @property
    def stage_limit(self) -> int:
        return self.rules.max_stages or self.stage_limits[self.training.preset]

    @cached_property
    def features(self) -> dict[Feature, str]:
        """Whatever sets it apart from one open-loop path under the default options, in the user's
        words. Noise that only a trace of the game can show is left out."""
        game = self.grid.game
        constraints = "`constraints`" if game.constraints else "`terminal_constraints`"
        policy_given = callable(self.rules.initial) and not self.information.reactive
        words: dict[Feature, str] = {
            "constraints": constraints * game.constrained,
            "method": _changed(self.training, "method"),
            "keras engine": _changed(self.training, "engine"),
            "recurrent network": _changed(self.training, "network"),
            "paper preset": _changed(self.training, "preset"),
            "order": _changed(self.rules, "order"),
            "belief": _changed(self.rules, "belief"),
            "open-loop initial": "an open-loop policy as `initial`" * policy_given,
            "no end": "an infinite horizon" * game.stationary,
            "cooperation": "`cooperate`" * bool(self.cost_weights),
            "periods": "a DiscreteGame" * bool(game.transition),
            "moving bounds": "`bounds` that are a function" * bool(game.moving_bounds),
            "closed loop": _changed(self.rules, "information"),
            "random start": "a random `x0`" * bool(game.random_start),
            "noise": next(
                (source for source, acts in self.grid.noise_law.sources.items() if acts), ""
            ),
            "crowd": "a shared policy" * self.grid.shared,
        }
        return {feature: text for feature, text in words.items() if text}


def _changed(options: Play | Training, name: str) -> str:
    """The option as it was written, unless it is at its default."""
    value = getattr(options, name)
    return f"{name}={value!r}" * (value != getattr(type(options), name))
