"""All that the deep method's later stages depend on."""

from dataclasses import dataclass, field, replace

import numpy as np

from dfp.arrays import Array, Arrays


@dataclass(frozen=True)
class Annealing:
    """Training runs in rounds. In each, the rate falls to zero, and the check follows.

    Attributes:
        round: From 0. Each is twice as long as the last, at a lower rate.
        position: The stages played in this round.
        count: The iterations since the networks were made.
        brake: The share of the rate that is used, which falls if play runs away.
        restarts: How often the networks were made anew, or moved out of a valley.
        error: The most that the typical residual was at the last check.
    """

    round: int = 0
    position: int = 0
    count: int = 0
    brake: float = 1.0
    restarts: int = 0
    error: float = np.inf

    # The stages of a round, and the iterations of each in the first.
    stages = 6
    iterations = 300
    # The most rounds, and the most once the promise is kept. Each takes as long as all before it.
    rounds = 4
    polishing_rounds = 3
    # The answer is polished while its typical residual is surely above this multiple of the
    # accuracy.
    enough = 4.0
    # Another round follows only if the last one left at most this share of that residual.
    progress = 0.8
    # Each round's highest rate, beside the last one's.
    cooling = 0.6
    # Iterations over which the rates rise at the start of a round. Critics must lead their actors.
    warming = np.array([150, 15])
    # The least share of the rate. Stages after the end of a round go on at it.
    least = 0.005
    # The stage of the first round at which networks from an earlier solution join it.
    warm = 3
    # The rate falls as this power of the share of the round that is left.
    power = 1.5

    def goes_on(self, kept: bool, excess: float, error: float) -> bool:
        """Whether a round follows this one, whose check found the promise ``kept`` or not.

        The typical residual is at least ``excess`` times the accuracy, and at most ``error``.
        """
        wanted = self.round + 1 < (
            self.polishing_rounds * (excess > self.enough) if kept else self.rounds
        )
        return wanted and (error < self.progress * self.error or not self.round)

    def next_round(self, error: float) -> "Annealing":
        return replace(self, round=self.round + 1, position=0, error=error)

    def shares(self, iterations: int) -> Array:
        """``[iterations, 2]``: of the highest rate, for the next stage's actors and critics."""
        steps = np.arange(1, iterations + 1)[:, None]
        done = self.position * iterations + steps
        rising = np.minimum(done, self.count + steps) / self.warming
        falling = np.maximum(1 - done / (self.stages * iterations), 0) ** self.power
        shape = np.maximum(np.minimum(rising, falling), self.least)
        return self.cooling**self.round * shape * [self.brake, self.brake**0.5]


@dataclass(frozen=True)
class DeepState:
    """Every array has a first axis over the policies, but for the actors' scales of the state.

    Attributes:
        scales: The ``curvature`` and the ``relevance`` that a burst takes.
        moments: The optimiser's.
        residual: How far the last stage moved the controls, relatively.
        previous: The actors before that stage.
    """

    actors: Arrays
    critics: Arrays
    scales: Arrays
    moments: Arrays
    schedule: Annealing
    costs: Array
    spread: Array
    residual: float = 1.0
    previous: Arrays = field(default_factory=dict)

    @property
    def settled(self) -> bool:
        return self.schedule.position >= Annealing.stages
