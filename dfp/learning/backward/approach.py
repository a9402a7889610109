"""How sweeps get from a poor start to where they work.

A sweep solves each step against fits made around the present play. From far off, that reads the
fits far from their data, and can fail. Newton's method on the open-loop game cannot, as it uses
only what holds nearby. So a failed sweep gives way to those cautious steps. In closed loop, the
rivals' reactions are then brought in by degrees, each game starting from the last one's answer.
"""

from dataclasses import dataclass

NEAR = 0.1
"""After a relative move below this, play is near the answer that it is heading for."""
FIRST_STRIDE, LEAST_STRIDE = 0.25, 0.02
"""The weight added to the reactions at a time. A failure halves it, down to the second."""
PATIENCE = 40
"""Cautious sweeps that may pass. Each can double a control, so half cover a millionfold."""


@dataclass
class Approach:
    """Its fields are saved in checkpoints.

    Attributes:
        cautious: Whether a sweep is one Newton step of the open-loop game.
        reaction: The weight, from 0 to 1, of the rivals' reactions in closed loop.
        stride: How much that weight grows at a time.
        detours: Cautious sweeps so far.
    """

    cautious: bool = False
    reaction: float = 1.0
    stride: float = FIRST_STRIDE
    detours: int = 0

    @property
    def direct(self) -> bool:
        """Whether sweeps aim at the game itself."""
        return not self.cautious and self.reaction == 1

    def succeed(self, move: float, taken: float, reactive: bool) -> None:
        """Take in a stage's move, which was the share ``taken`` of the sweep's answer."""
        self.detours += self.cautious
        if self.direct or taken < 1 or move > NEAR:
            return
        self.reaction = min(1.0, self.reaction + self.stride) if reactive else 1.0
        self.cautious = False

    def fail(self, reactive: bool) -> bool:
        """Fall back after a sweep that could not be used. False if there is nothing left to try."""
        if self.cautious or self.detours >= PATIENCE:
            return False
        if reactive and self.detours:
            self.stride /= 2
            self.reaction = max(0.0, self.reaction - self.stride)
            return self.stride >= LEAST_STRIDE
        self.cautious, self.reaction = True, 0.0
        return True
