"""Policy networks, each in two forms over the same weights: stacked, and as Keras subnets.

Weights are a dict of arrays whose first axis runs over players, in the game's own units.
A stacked network returns controls before clipping, ``[n, steps, k, P]``: with paths last, the
small layers run as wide matrix products.
"""

from dfp.networks.feedforward import FeedForward
from dfp.networks.recurrent import Recurrent
from dfp.plan import Plan

Network = FeedForward | Recurrent


def network_for(plan: Plan) -> Network:
    """The network that a plan asks for."""
    return Recurrent(plan) if plan.recurrent else FeedForward(plan)
