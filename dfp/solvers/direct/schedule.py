"""How hard each stage of the direct method trains, decided from how the last ones went.

The ``"fast"`` preset first trains the affine part of the policy alone. If that stops closing in on
the best response, the hidden layers join, and Adam's rate falls over a round of stages::

    rate = final_rate ** (position in the round, from 0 to 1) ** 2

If the result is still poor, a longer round follows. Distances and moves are relative to the size
of the controls.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

from dfp.stored import ROUNDS_SCHEDULE, Keys
from dfp.tolerances import LOCAL
from dfp.verify.deviations.residual import Distance


@dataclass(frozen=True)
class Budget:
    """What the schedule has to work with.

    Attributes:
        linear: Optimiser steps in a stage of the linear path.
        hidden: Optimiser steps in a stage of the first round.
        lms_rate: The share of its error that a whole Newton step removes.
        accuracy: The distance from a best response to aim for.
    """

    linear: int
    hidden: int
    lms_rate: float
    accuracy: float


@dataclass(frozen=True)
class StageSettings:
    """One stage's training. ``rates`` scale the Adam steps and the Newton steps."""

    stage: int
    iterations: int
    rates: tuple[float, float]
    hidden: bool
    precondition: bool


def is_unsettled(error: Distance, move: float) -> bool:
    """Whether play is far enough from where the scales were measured to measure them again."""
    return max(error.low, move) > LOCAL


def preconditioner_due(stage: int, unsettled: bool) -> bool:
    """Slow drift adds up too, so the scales are also measured whenever the stage doubles."""
    return unsettled or stage & (stage - 1) == 0


@dataclass
class Schedule(ABC):
    """A learner's memory between stages. Checkpoints hold its fields under the ``keys``."""

    keys: ClassVar[Keys]

    # Stages in a round. It is the paper's count for a whole run.
    round_stages = 10

    @abstractmethod
    def settings(self, stage: int) -> StageSettings: ...

    @abstractmethod
    def update(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        """Take in a stage's ``error``, how far play moved, and the error to aim for."""

    @property
    @abstractmethod
    def exhausted(self) -> bool:
        """Whether more training is not expected to improve the best responses."""

    @abstractmethod
    def stages_left(self, error: Distance) -> int:
        """A guess, for the progress bar."""

    @property
    def hidden(self) -> bool:
        """Whether the hidden layers train."""
        return True

    def next_round(self) -> bool:
        """Begin a longer round of training, if one is left."""
        return False

    def restart(self) -> None:
        """Forget the stages so far, after play has been moved."""
        return


@dataclass
class Rounds(Schedule):
    """The ``"fast"`` preset's.

    Attributes:
        round: -1 while the linear path trains alone; then the round's number.
        position: Stages played in this round.
        errors: Upper limit of each stage's distance from a best response.
        trained: Optimiser steps taken in all rounds.
        drifting: Whether play is still moving in one direction.
        strikes: Consecutive stages in which the linear path made little progress.
        unsettled: Whether play moved enough to need a new preconditioner.
        brake: A further factor on the rate once the last round is over.
    """

    keys = ROUNDS_SCHEDULE

    budget: Budget
    round: int = -1
    position: int = 0
    errors: list[float] = field(default_factory=list)
    trained: int = 0
    drifting: bool = False
    strikes: int = 0
    unsettled: bool = True
    brake: float = 1.0

    # The length of each round's stages, relative to the first round's. Each round costs more than
    # all those before it, so an early one that falls short wastes little.
    efforts = (1, 3, 6)
    # Adam's rate at a round's end. Its noise is then a tenth of what it was at the start.
    final_rate = 0.01
    # Newton steps stay whole for this many of their time constants, by which the first error has
    # died out. Then they shrink as 1 / t, which averages their noise.
    averaging = 8
    # If the best response is affine, a stage cuts the error about tenfold. A stage that leaves more
    # than this share has met a floor.
    gaining = 0.75
    # An error below this share of play's move comes from the moving belief, and not from the
    # policy's form. The second share holds while play drifts one way, when the lag adds up.
    keeping_up = (0.2, 0.5)
    # Stages without progress before the hidden layers join. One alone can be the check's noise.
    most_strikes = 2
    # Only a small game is given more steps a stage than this, so its further rounds are cheap.
    cheap_iterations = 100
    # The error, as a multiple of the accuracy, that is worth another round: a dear one, or a cheap
    # one. By default the first is just above the promised 2%.
    worth_a_round = (25, 10)
    # The error that noisy training leaves is about this many times the move from stage to stage.
    error_per_move = 2
    # After the last round the rate halves about every two stages, so that the costs come to rest.
    braking = 0.7
    # It stops falling at this factor, so that play can still follow a slow drift.
    firmest_brake = 0.1

    def restart(self) -> None:
        vars(self).update(vars(Rounds(self.budget, self.round)))

    def stages_left(self, error: Distance) -> int:
        """Before the first round, the error falls about threefold in a stage."""
        tries = math.log(min(1, error.high + 1e-9) / self.budget.accuracy, 3)
        return self.round_stages - self.position if self.hidden else math.ceil(tries)

    @property
    def hidden(self) -> bool:
        return self.round >= 0

    @property
    def exhausted(self) -> bool:
        return self.hidden and self.position >= self.round_stages

    def settings(self, stage: int) -> StageSettings:
        precondition = preconditioner_due(stage, self.unsettled)
        if not self.hidden:
            return StageSettings(stage, self.budget.linear, (1.0, 1.0), False, precondition)
        rate = self.brake * self.final_rate ** (
            min(self.position / (self.round_stages - 1), 1.0) ** 2
        )
        iterations = self._iterations()
        # Steps that shrink as 1 / t average all steps so far; under drift, only two stages.
        behind = iterations * 2 if self.drifting else self.trained + iterations / 2
        newton = min(1.0, self.averaging / (self.budget.lms_rate * behind))
        # New scales would shake the fine steps of a round's second half.
        precondition = self.position == 0 or (
            precondition and self.position < self.round_stages // 2
        )
        return StageSettings(stage, iterations, (rate, newton), True, precondition)

    def _iterations(self) -> int:
        return self.budget.hidden * (
            self.efforts[self.round] if self.position < self.round_stages else 1
        )

    def update(self, error: Distance, move: float, drifting: bool, aim: float) -> None:
        self.errors.append(error.high)
        self.unsettled = is_unsettled(error, move)
        self.drifting = drifting
        if not self.hidden:
            fine = error.high < aim or self.keeps_up(error, move, drifting)
            self.strikes = 0 if fine or self.is_gaining(self.errors) else self.strikes + 1
            if self.strikes >= self.most_strikes:
                self.round = 0
            return
        self.trained += self._iterations()
        self.position += 1
        if self.position == self.round_stages and self._deserves_another_round(error, move, aim):
            self.next_round()
        elif self.position > self.round_stages and not drifting:
            self.brake = max(self.firmest_brake, self.braking * self.brake)

    def next_round(self) -> bool:
        if self.round + 1 == len(self.efforts):
            return False
        self.round = self.round + 1
        self.position = 0
        self.brake = 1.0
        return True

    def _deserves_another_round(self, error: Distance, move: float, aim: float) -> bool:
        """Whether a longer round is left, and the error is large enough to pay for it."""
        cheap = self.budget.hidden > self.cheap_iterations
        # Noise can hide an error from the check, but then it also shakes the controls.
        doubt = max(error.low, 0 if self.drifting else self.error_per_move * move)
        worth = aim * self.worth_a_round[cheap]
        return self.round + 1 < len(self.efforts) and doubt > worth

    def is_gaining(self, errors: list[float]) -> bool:
        """Whether the newest error is clearly the smallest so far."""
        return len(errors) < 2 or errors[-1] < self.gaining * min(errors[:-1])

    def keeps_up(self, error: Distance, move: float, drifting: bool) -> bool:
        """Whether the error is small beside the move that the belief asked for."""
        return error.high < move * self.keeping_up[drifting]
