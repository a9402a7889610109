"""How hard each stage of the ``"fast"`` preset trains, decided from how the last ones went.

It first trains the linear path alone. If that stops closing in on the best response, the hidden
layers join, and the learning rate falls over a round of stages. If the result is still poor, a
longer round follows. Distances and moves are relative to the size of the controls.
"""

from dataclasses import dataclass, field

from dfp.learning.check.residual import Distance

ROUND = 10
"""Stages in a round: the paper's count for a whole run."""
EFFORTS = (1, 3, 6)
"""The length of each round's stages, relative to the first round's."""
FINAL_RATE = 0.01
"""Adam's rate at a round's end. Its noise is then a tenth of what it was at the start."""
AVERAGING = 8
"""Newton steps stay whole for this many of their time constants, and then shrink as 1 / t."""
UNSETTLED = 0.1
"""After an error or a move this large, the curvature may have changed, so it is measured again."""
GAINING = 0.75
"""On a linear policy a stage cuts the error about tenfold. Less than this cut is a floor."""
KEEPING_UP, KEEPING_UP_WITH_DRIFT = 0.2, 0.5
"""An error below this share of the move comes from the moving belief, not from the network."""
STRIKES = 2
"""Stages without progress before the hidden layers join. One alone can be the check's noise."""
CHEAP_ITERATIONS = 100
"""Only a small game is given more steps a stage than this, so its further rounds are cheap."""
CHEAP_DOUBT, DEAR_DOUBT = 10, 25
"""The error, as a multiple of the accuracy, that is worth another cheap or dear round."""
SHAKE = 2
"""The error that noisy training leaves is about this many times the move from stage to stage."""
BRAKING, FIRMEST_BRAKE = 0.7, 0.1
"""After the last round the rate keeps falling, to this floor, so that the costs come to rest."""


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
class Lesson:
    """The orders for one stage. ``rates`` scale the Adam steps and the Newton steps."""

    stage: int
    iterations: int
    rates: tuple[float, float]
    hidden: bool
    calibrate: bool


def is_unsettled(error: Distance, move: float) -> bool:
    """Whether play is far enough from where the scales were measured to measure them again."""
    return max(error.low, move) > UNSETTLED


def calibration_due(stage: int, unsettled: bool) -> bool:
    """Slow drift adds up too, so the scales are also measured whenever the stage doubles."""
    return unsettled or stage & (stage - 1) == 0


def is_gaining(errors: list[float]) -> bool:
    """Whether the newest error is clearly the smallest so far."""
    return len(errors) < 2 or errors[-1] < GAINING * min(errors[:-1])


def keeps_up(error: Distance, move: float, drifting: bool) -> bool:
    """Whether the error is small beside the move that the belief asked for."""
    return error.high < move * (KEEPING_UP_WITH_DRIFT if drifting else KEEPING_UP)


@dataclass
class Schedule:
    """The trainer's memory between stages. Its fields are saved in checkpoints.

    Attributes:
        round: -1 while the linear path trains alone; then the round's number.
        position: Stages played in this round.
        errors: Upper limit of each stage's distance from a best response.
        trained: Optimiser steps taken in all rounds.
        drifting: Whether play is still moving in one direction.
        strikes: Consecutive stages in which the linear path made little progress.
        unsettled: Whether play moved enough to need a new calibration.
        brake: A further factor on the rate once the last round is over.
    """

    round: int = -1
    position: int = 0
    errors: list[float] = field(default_factory=list)
    trained: int = 0
    drifting: bool = False
    strikes: int = 0
    unsettled: bool = True
    brake: float = 1.0

    @property
    def hidden(self) -> bool:
        """Whether the hidden layers train."""
        return self.round >= 0

    @property
    def exhausted(self) -> bool:
        return self.hidden and self.position >= ROUND

    def lesson(self, budget: Budget, stage: int) -> Lesson:
        """The orders for the coming stage."""
        calibrate = calibration_due(stage, self.unsettled)
        if not self.hidden:
            return Lesson(stage, budget.linear, (1.0, 1.0), False, calibrate)
        rate = self.brake * FINAL_RATE ** (min(self.position / (ROUND - 1), 1.0) ** 2)
        iterations = self._iterations(budget)
        # Steps that shrink as 1 / t average all steps so far; under drift, only two stages.
        behind = iterations * 2 if self.drifting else self.trained + iterations / 2
        newton = min(1.0, AVERAGING / (budget.lms_rate * behind))
        # New scales would shake the fine steps of a round's second half.
        calibrate = self.position == 0 or (calibrate and self.position < ROUND // 2)
        return Lesson(stage, iterations, (rate, newton), True, calibrate)

    def _iterations(self, budget: Budget) -> int:
        return budget.hidden * (EFFORTS[self.round] if self.position < ROUND else 1)

    def update(self, budget: Budget, error: Distance, move: float, drifting: bool) -> None:
        """Take in a stage's outcome: its ``error``, and how far play moved."""
        self.errors.append(error.high)
        self.unsettled, self.drifting = is_unsettled(error, move), drifting
        if not self.hidden:
            fine = error.high < budget.accuracy or keeps_up(error, move, drifting)
            self.strikes = 0 if fine or is_gaining(self.errors) else self.strikes + 1
            if self.strikes >= STRIKES:
                self.round = 0
            return
        self.trained += self._iterations(budget)
        self.position += 1
        if self.position == ROUND and self.deserves_another_round(budget, error, move):
            self.next_round()
        elif self.position > ROUND and not drifting:
            self.brake = max(FIRMEST_BRAKE, BRAKING * self.brake)

    def next_round(self) -> bool:
        """Begin a longer round, if one is left."""
        if self.round + 1 == len(EFFORTS):
            return False
        self.round, self.position, self.brake = self.round + 1, 0, 1.0
        return True

    def deserves_another_round(self, budget: Budget, error: Distance, move: float) -> bool:
        """Whether a longer round is left, and the error is large enough to pay for it."""
        cheap = budget.hidden > CHEAP_ITERATIONS
        # Noise can hide an error from the check, but then it also shakes the controls.
        doubt = max(error.low, 0 if self.drifting else SHAKE * move)
        worth = budget.accuracy * (CHEAP_DOUBT if cheap else DEAR_DOUBT)
        return self.round + 1 < len(EFFORTS) and doubt > worth
