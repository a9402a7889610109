"""What the backward method carries from stage to stage."""

from dataclasses import dataclass
from enum import IntEnum

from dfp.arrays import Array
from dfp.induction.functions import Controls, Costates


class Failure(IntEnum):
    """Why a move was refused. Run folders store the values."""

    NONE = 0
    OUTSIDE = 1
    RESTLESS = 2
    REGRET = 3
    SADDLE = 4
    UNSETTLED = 5


FAILURES: dict[int, str] = {
    Failure.NONE: "",
    Failure.OUTSIDE: "Play presses on the edge of the game's domain, and a best response may lie "
    "beyond it. Add a cost that keeps play inside.",
    Failure.RESTLESS: "The players' best responses to each other within one step do not come to "
    "rest, as at a kink of a cost. Smooth any abs or maximum, or try more steps.",
    Failure.REGRET: "Each sweep's answer left some player worse off than her last controls. Try "
    "more steps, or another Play(initial=...).",
    Failure.SADDLE: "Some player is not at a minimum of her cost, and gains by a shift of her "
    "controls. Try a Play(initial=...) that breaks the symmetry.",
    Failure.UNSETTLED: "The equilibria of ever longer finite games do not settle on one policy. "
    "A cost may grow faster than it is discounted. Try a higher discount, or a finite horizon.",
}


@dataclass(frozen=True)
class Record:
    """What the stages so far have shown.

    Attributes:
        sizes: ``[N]``, against which changes in each player's controls are measured.
        units: ``[K]``, the typical size of each control.
        move: The worst player's relative move in the last stage, times 1 + mu.
        line: The misfit of affine fits in the last sweep.
        swept: Whether any sweep has been kept.
        weight: mu, for the next stage.
        plain: Whether the last sweep had no proximal weight.
        precise: Whether its fits were as close as they will be made.
        after_lines: Whether the sweep before it was a plain one with affine fits that fell short.
        wide: Whether the last sweep was on a wider sample, with no proximal weight.
        after_wide: Whether the sweep before it was.
        near: Whether play has come near enough for neurons, which extrapolate worse than lines.
            Only a warm start is near before any sweep.
        narrow: Whether it is closed loop with so little noise that the fits are quadratics. Each
            step differentiates the rivals' fits, and only noise keeps finer detail from growing.
        doublings: Of the sample so far, and last of the neurons.
        first: The stage after which this solver began.
        escapes: How often play has been led off a saddle.
        failure: The `Failure` of the last move that the last stage refused.
    """

    costs: Array
    spread: Array
    sizes: Array
    units: Array
    move: float = 1.0
    line: float = 0.0
    swept: bool = False
    weight: float = 0.0
    plain: bool = False
    precise: bool = False
    after_lines: bool = False
    wide: bool = False
    after_wide: bool = False
    near: bool = False
    narrow: bool = False
    doublings: int = 0
    first: int = 0
    escapes: int = 0
    failure: int = 0
    settled: bool = False


@dataclass(frozen=True)
class SweepState:
    """The ``policy`` and the ``costates`` of each step. ``origin`` is the initial belief."""

    policy: list[Controls]
    costates: list[Costates]
    origin: list[Controls]
    record: Record

    @property
    def costs(self) -> Array:
        return self.record.costs

    @property
    def spread(self) -> Array:
        return self.record.spread

    @property
    def residual(self) -> float:
        return self.record.move

    @property
    def settled(self) -> bool:
        return self.record.settled
