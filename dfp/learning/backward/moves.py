"""The moves that may be made towards a sweep's answer, longest first."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dfp.arrays import Array, Arrays, rms
from dfp.learning.backward.cloud import Cloud
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile
from dfp.policies.simulation import Trajectories

TRUST = 0.5
"""A linear fit's error grows as the square of the distance. Play may move until it is this."""
SHARES = 0.5 ** np.arange(10)
"""The shares of a cautious sweep's answer that are tried."""
BOLD_SHARES = SHARES[:3]
"""The same for any other sweep. If it is further off than that, it points the wrong way too."""
MARGIN = 2
"""A move must stay finite if made this many times as long, so it ends well inside the domain."""
PATHS = 512
"""Paths on which a move is tried."""


@dataclass(frozen=True)
class Move:
    """New ``weights``, the ``share`` of the way to a sweep's answer, whose play is finite.

    Attributes:
        trusted: Whether play stays where the fits hold.
        length: ``[N]``, the root mean square change in each player's controls.
        size: ``[N]``, the size of her new controls.
    """

    weights: Arrays
    share: float
    trusted: bool
    length: Array
    size: Array


def moves(
    policy: Feedback, old: Arrays, new: Arrays, cloud: Cloud, misfit: float, cautious: bool
) -> Iterator[Move]:
    """The whole move, trusted or not, then the shorter ones that are. ``misfit`` is a line's."""
    states, controls = cloud.played.states[:PATHS], cloud.played.controls[:PATHS]
    reach = max(1.0, math.sqrt(TRUST / max(misfit, 1e-12)))

    def play(weights: Arrays) -> Trajectories | None:
        played = Profile(policy, weights).simulate(cloud.noise[:PATHS])
        return played if np.isfinite(played.costs).all() else None

    for shares, towards in _ways(policy, old, new, states, cautious):
        for share in shares:
            if play(towards(MARGIN * share)) and (played := play(weights := towards(share))):
                strayed = np.median(np.abs(played.states - states), 0)
                trusted = bool((strayed <= reach * cloud.width).all())
                if trusted or share == 1:
                    length, size = (
                        rms(v, (0, 1, 3)) for v in (played.controls - controls, played.controls)
                    )
                    yield Move(weights, float(share), trusted, length, size)


def _ways(
    policy: Feedback, old: Arrays, new: Arrays, states: Array, cautious: bool
) -> Iterator[tuple[Array, Callable[[float], Arrays]]]:
    """Each way from ``old`` to ``new``, as the shares to try and the weights at a share."""
    if cautious:  # a damped Newton step keeps the new feedback, and shortens the mean change
        before, after = (
            policy.level(Profile(policy, w).weights, states[:128, :-1]) for w in (old, new)
        )
        back = before - after
        yield SHARES, lambda share: new | {"bias": policy.shifted(new["bias"], (1 - share) * back)}
    yield (
        SHARES[1:] if cautious else BOLD_SHARES,
        lambda s: policy.between(old, new, np.float32(1 - s)),
    )
