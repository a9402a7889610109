"""The Keras layers of the paper's architecture.

Importing this module registers them with Keras, and every other part of a player's model too.
"""

from dfp.policies import feedforward, model, recurrent  # noqa: F401
from dfp.policies.costs import Rcost, Tcost
from dfp.policies.inputs import ConcatenateState

__all__ = ["ConcatenateState", "Rcost", "Tcost"]
