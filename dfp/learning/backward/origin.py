"""The linear policy that the first sweep starts from."""

import numpy as np

from dfp.arrays import Array, Arrays
from dfp.information.information import Information
from dfp.policies.feedback import Feedback
from dfp.policies.policy import Profile
from dfp.policies.simulation import replay

RIDGE = 1e-3
"""Directions in which play hardly varies, beside those in which it does, get no feedback."""


def first_weights(
    information: Information, policy: Feedback, earlier: Profile | None, noise: Array
) -> Arrays:
    """Weights that play like ``earlier``, or else like the initial belief, and stay finite."""
    plays = [] if earlier is None else [earlier.simulate(noise)]
    plays.append(replay(policy.grid, noise, information.initial_play(noise)))
    for played in plays:
        for ridge in (RIDGE, np.inf):
            weights = policy.imitate(played, ridge)
            if np.isfinite(Profile(policy, weights).simulate(noise).costs).all():
                return weights
    return weights
