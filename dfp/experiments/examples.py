"""The paper's three examples, with its published results."""

from dataclasses import dataclass
from typing import Any

from dfp.problem.options import Training


@dataclass(frozen=True)
class Example:
    """An example of the paper. Players are counted from 1, as in its captions.

    Attributes:
        traced: The players of the sample trajectory.
        panelled: The players who get a panel of errors and one of controls.
        paths: The paths behind those errors.
        published: The cost error, L1 state error, hours and K80 GPUs of the paper's table.
    """

    x0: list[float]
    steps: int
    traced: tuple[int, ...]
    panelled: tuple[int, ...]
    paths: int
    published: tuple[float, float, float, int]


EXAMPLES = {
    5: Example(
        [1, 5, 7, 3, 8], 50, (1, 2, 3, 4, 5), (1, 2, 3, 4, 5), 10**6, (0.0115, 0.0109, 2.15, 1)
    ),
    10: Example(
        [(50 + 5 * i) / 100 for i in range(10)],
        20,
        (1, 4, 7, 10),
        (1, 2, 4, 7, 8, 10),
        2**16,
        (0.0245, 0.0149, 14.03, 1),
    ),
    24: Example(
        [0.5 * i for i in range(1, 25)],
        20,
        (1, 4, 7, 10, 13, 16, 19, 22),
        (1, 4, 7, 10, 11, 13, 16, 19, 22),
        2**16,
        (0.0295, 0.0208, 12.10, 8),
    ),
}


def start(n: int) -> tuple[list[float], int]:
    """The initial states and the number of steps for ``n`` banks."""
    if n in EXAMPLES:
        return EXAMPLES[n].x0, EXAMPLES[n].steps
    return [0.5 * i for i in range(1, n + 1)], 20


def preset(name: str, **changes: Any) -> Training:
    """The training options of ``--preset``. The method is the paper's unless it is changed."""
    changes = {"method": "direct"} | changes
    return Training.paper(**changes) if name == "paper" else Training(**changes)
