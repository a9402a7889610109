"""The Keras layers of the paper's architecture.

Importing this module registers them with Keras, and every other part of a player's model too.
"""

from dfp.core.cost_layers import Rcost, Tcost
from dfp.core.inputs import ConcatenateState
from dfp.policies import agent_model, feedforward, model, recurrent  # noqa: F401

__all__ = ["ConcatenateState", "Rcost", "Tcost"]
