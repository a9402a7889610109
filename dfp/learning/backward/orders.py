"""What passes between the parts of a sweep."""

from dataclasses import dataclass

from dfp.arrays import Array, Arrays
from dfp.learning.backward.cloud import Cloud
from dfp.learning.backward.newton import Answer
from dfp.learning.backward.sizes import Effort
from dfp.learning.quadrature import Noises


@dataclass(frozen=True)
class Orders:
    """What a sweep is to do.

    Attributes:
        players: The movers, who are also the rows of the weights that move.
        weights: Everyone's present weights.
        rivals: The belief that the movers answer, or None if all answer each other's new policies.
        unit: ``[N, k]``, the size of a meaningful change in each control.
        trunk: Everyone's hidden layers, to keep or to start training from.
        cautious: Whether to take one Newton step, rather than solve each step's game.
        reaction: The weight with which a costate passes through the rivals' policies: 1 in closed
            loop and 0 in open loop. Nothing else tells the two apart.
    """

    players: Array
    weights: Arrays
    rivals: Arrays | None
    cloud: Cloud
    noises: Noises
    effort: Effort
    unit: Array
    trunk: Arrays
    cautious: bool = False
    reaction: float = 0.0


@dataclass(frozen=True)
class Step:
    """A cloud ``[P, D]``, the movers' ``old`` raw controls ``[P, n, k]``, and their answer."""

    index: int
    states: Array
    old: Array
    answer: Answer
