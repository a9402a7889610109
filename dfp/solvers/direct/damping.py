"""Damps fictitious play when it oscillates.

Let d(n) be stage n's move to the best responses, and q = d(n) . d(n - 1) / |d(n - 1)|^2 the rate
at which moves repeat. Taking the share 1 / (1 - q) of each move cancels that mode, and the way that
is left after a move is |q| / (1 - q) times it (Aitken's estimate).
"""

from dataclasses import dataclass, field

import numpy as np

from dfp.arrays import Array, rms


@dataclass
class Damping:
    """Its fields are saved in checkpoints. ``size`` is always that of each player's controls.

    Attributes:
        step: The last move to the best responses, ``[P, steps, N, k]`` on a few fixed paths.
        ratio: The part of the move before it that the last move repeated.
        swings: Consecutive stages in which play oscillated.
        factor: The share of the way to a best response that players move.
    """

    step: Array = field(default_factory=lambda: np.array(0.0))
    ratio: float = 0.0
    swings: int = 0
    factor: float = 1.0

    # The errors of two stages can alone make a move of twice their size. A move of twice that is
    # real.
    noise_margin = 4
    # A move oscillates if its cosine with the last is below the first number, and it keeps more
    # than the second share of its length. It then halves in two stages at best, where damping would
    # end it in one.
    reversal = (-0.5, 0.7)
    # The same for a move that turns only a little but keeps its length: it circles the equilibrium.
    circling = (0.9, 0.95)
    # The cosine above which two moves are one drift. Noise alone gives -0.5.
    same_way = 0.6
    # Oscillating stages before damping. The first stages often overshoot once or twice unaided.
    most_swings = 3
    # With a smaller share of each move, play would not arrive within the default of 100 stages.
    least_factor = 0.01
    # The largest rate of contraction allowed for. Nearer 1, it cannot be told from noise.
    slowest = 0.95

    def take(self, step: Array, size: Array, error: float, accuracy: float) -> bool:
        """Take in a move, and return whether it carries on in the direction of the last."""
        new = _relative(step, size)
        old = _relative(self.step, size)
        length = float(rms(new))
        before = float(rms(old))
        cosine = float(np.mean(new * old)) / (length * before) if length * before else 0.0
        growth = length / before if before else 0.0
        self.step = step
        self.ratio = cosine * growth
        swinging = self.is_real(self.move(size), error, accuracy) and self.is_swing(cosine, growth)
        self.swings = self.swings + 1 if swinging else 0
        return cosine > self.same_way

    def move(self, size: Array) -> float:
        """The relative size of the last move, for the player who moved most."""
        return float(rms(_relative(self.step, size), (0, 1, 3)).max())

    def adapt(self) -> None:
        """After enough swings, shorten the moves: by the factor that cancels them, or by half."""
        if self.swings >= self.most_swings and self.factor > self.least_factor:
            self.factor = self.factor / max(2.0, 1 - self.ratio)
            self.swings = 0

    @property
    def slowness(self) -> float:
        """The whole way to the limit of a contraction, as a multiple of its last step."""
        return self.factor / (1 - min(self.ratio, self.slowest))

    @property
    def remainder(self) -> float:
        """The way that is left after the last move, as a multiple of it (Aitken's estimate)."""
        ratio = min(self.ratio, self.slowest)
        return abs(ratio) / (1 - ratio)

    def is_swing(self, cosine: float, growth: float) -> bool:
        """Whether a move oscillates, by its angle with the last and their lengths' ratio."""
        return any(
            cosine < most and growth > least for most, least in (self.reversal, self.circling)
        )

    def is_real(self, move: float, error: float, accuracy: float) -> bool:
        """Whether a move is more than the learner's own noise, and large enough to matter."""
        return move > max(self.noise_margin * error, accuracy)


def _relative(step: Array, size: Array) -> Array:
    return step / np.maximum(size, np.finfo(np.float32).tiny)[:, None]
