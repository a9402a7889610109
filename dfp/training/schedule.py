"""How hard each stage trains, decided from how good the last best responses were.

The ``"fast"`` preset first trains the linear path alone. If that stops closing in on the best
response, the hidden layers join, and the learning rate falls over a round of stages. If the
result is still poor, a longer round follows.
"""

from dataclasses import dataclass, field

from dfp.plan import Plan

ROUND = 10
"""Stages in a round."""
EFFORTS = (1, 3, 6)
"""The length of each round's stages, relative to the first round's."""
PAPER_STAGES = 10


@dataclass(frozen=True)
class Lesson:
    """The orders for one stage. ``rates`` scale the Adam steps and the Newton steps."""

    stage: int
    iterations: int
    rates: tuple[float, float]
    hidden: bool
    calibrate: bool


@dataclass(frozen=True)
class Distance:
    """The worst player's relative distance from a best response.

    ``low`` lies three standard errors below it, and ``high`` two above.
    """

    low: float
    value: float
    high: float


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

    def lesson(self, plan: Plan, stage: int) -> Lesson:
        """The orders for the coming stage."""
        hidden = self.round >= 0
        calibrate = self.unsettled or stage & (stage - 1) == 0
        if plan.paper or not hidden:
            return Lesson(stage, plan.iterations(hidden), (1.0, 1.0), hidden, calibrate)
        rate = self.brake * 0.01 ** (min(self.position / (ROUND - 1), 1.0) ** 2)
        iterations = self._iterations(plan)
        # Newton steps that shrink as 1 / t average out the noise of all the steps so far.
        behind = iterations * 2 if self.drifting else self.trained + iterations / 2
        newton = min(1.0, 8 / (plan.lms_rate * behind))
        calibrate = self.position == 0 or (calibrate and self.position < ROUND // 2)
        return Lesson(stage, iterations, (rate, newton), hidden, calibrate)

    def _iterations(self, plan: Plan) -> int:
        return plan.iterations(hidden=True) * (EFFORTS[self.round] if self.position < ROUND else 1)

    def exhausted(self, plan: Plan) -> bool:
        """Whether more training is not expected to improve the best responses."""
        if plan.paper:
            return len(self.errors) >= min(PAPER_STAGES, plan.max_stages)
        return self.round >= 0 and self.position >= ROUND

    def update(self, plan: Plan, error: Distance, move: float, drifting: bool) -> None:
        """Take in a stage's outcome: its ``error``, and how far play moved, relatively."""
        accuracy = plan.play.accuracy
        self.errors.append(error.high)
        self.unsettled, self.drifting = max(error.low, move) > 0.1, drifting
        if plan.paper:
            return
        if self.round < 0:
            gaining = len(self.errors) < 2 or error.high < 0.75 * min(self.errors[:-1])
            fine = error.high < accuracy or (error.high < 0.5 * move and drifting)
            self.strikes = 0 if gaining or fine or error.high < 0.2 * move else self.strikes + 1
            if self.strikes >= 2:
                self.round = 0
            return
        self.trained += self._iterations(plan)
        self.position += 1
        if self.position == ROUND and self.round + 1 < len(EFFORTS):
            cheap = plan.iterations(hidden=True) > 100
            # Noise can hide an error from the check, but then it also shakes the controls.
            doubt = max(error.low, 0 if drifting else 2 * move)
            if cheap and self.round == 0:
                doubt = error.high
            if doubt > accuracy * (10 if cheap else 25):
                self.round, self.position = self.round + 1, 0
        elif self.position > ROUND and not drifting:
            self.brake = max(0.1, 0.7 * self.brake)
