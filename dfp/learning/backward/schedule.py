"""Which fits a sweep makes, decided from how the last ones went.

Linear fits come first: they are quick, they extrapolate well while play is still far off, and they
are exact on a linear-quadratic game. On the narrow clouds of a game with little noise, quadratics
follow. Otherwise the hidden layers train, harder in each sweep, until play stops moving.
"""

from dataclasses import dataclass

from dfp.learning.backward.approach import NEAR

LINEAR, QUADRATIC, TRAINED, TOP = 0, 1, 2, 4
"""The levels. Those from `TRAINED` to `TOP` differ only in their sizes."""
ROUNDING = 5e-7
"""The misfit that single precision leaves on a linear function."""
NEARLY_LINEAR = 0.02
"""A quadratic's misfit is about the square of a line's, so below this it is within the accuracy."""
GAINING = 0.75
"""A move above this share of the last one is not closing in."""
PATIENCE = 3
"""Sweeps that do not close in, after which more of the same is not expected to."""
STILL = 5
"""A trained sweep's error is about its move. Within this multiple of the accuracy, the next sweep
would cost as much as all before it, and only halve that."""


@dataclass
class Schedule:
    """Its fields are saved in checkpoints. Misfits and moves are relative.

    Attributes:
        level: From `LINEAR` to `TOP`.
        misfit: The error of the last linear fits.
        scatter: The error of the last fits of any kind.
        move: How far play last moved.
        strikes: Sweeps at this level that did not close in.
        arrived: Whether the last sweep solved the game itself, and its answer was taken whole.
        exhausted: Whether further sweeps are not expected to do better.
    """

    level: int = LINEAR
    misfit: float = 0.0
    scatter: float = 0.0
    move: float = 1e9
    strikes: int = 0
    arrived: bool = False
    exhausted: bool = False

    @property
    def is_bent(self) -> bool:
        """Whether linear fits miss by too much for quadratics to be enough."""
        return self.misfit > NEARLY_LINEAR

    def is_still(self, limit: float) -> bool:
        return self.arrived and self.move <= limit

    def is_ready(self) -> bool:
        """Whether the cloud is where the answer is, so that a higher level would not be wasted.

        Fits that are bent move by about their misfit for ever. Quadratics extrapolate worst.
        """
        bent = max(NEAR, 2 * min(self.misfit, 2 * NEAR))
        return self.is_still(bent if self.is_bent or self.level >= TRAINED else NEAR / 5)

    def is_unstable(self, misfit: float) -> bool:
        """Whether hidden layers fit far worse than a line did, so the sweep fed on its errors."""
        return self.level > LINEAR and misfit > 2 * max(self.misfit, NEAR)

    def suffices(self, accuracy: float) -> bool:
        """Whether the last fits leave nothing for a higher level to find.

        On a narrow cloud a line misses little, yet in closed loop the bend that it misses is felt.
        So for a line, only rounding will do.
        """
        return self.level < TRAINED and self.scatter <= (accuracy if self.level else ROUNDING)

    def note_fit(self, misfit: float) -> None:
        self.scatter = misfit
        if self.level == LINEAR:
            self.misfit = misfit

    def update(
        self, accuracy: float, move: float, arrived: bool, drifting: bool, kinked: bool = False
    ) -> None:
        """Take in a stage's move, and whether it carried on in the direction of the last.

        Sweeps miss a ``kinked`` function in the same way, so there a small move proves little.
        """
        gaining, self.move, self.arrived = move < GAINING * self.move, move, arrived
        # Play that drifts, or is held back, is still on its way, however slowly it goes.
        travelling = move > accuracy and (not arrived or (drifting and not gaining))
        if self.level == LINEAR and self.is_bent and not arrived:
            travelling = False  # it may be the lines that hold it back
        self.strikes += not travelling and not (gaining and arrived)
        weary = self.strikes >= PATIENCE
        ready = weary or (self.is_ready() and not (travelling and self.level >= TRAINED))
        if self.level >= TRAINED:
            still = self.is_still(accuracy if kinked else STILL * accuracy)
            self.exhausted = still or (ready and self.level == TOP)
        elif self.suffices(accuracy) or not (arrived or self.is_bent):
            self.exhausted, ready = self.is_still(accuracy) or weary, False
        else:
            self.exhausted = False
        if ready and not self.exhausted:
            self.raise_level()

    def raise_level(self) -> bool:
        """Go on to the next level that can help, if there is one."""
        if self.level == TOP:
            return False
        self.level = max(self.level + 1, TRAINED * self.is_bent)
        self.strikes, self.exhausted = 0, False
        return True
