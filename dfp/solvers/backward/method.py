"""The backward method, as the registry knows it."""

from dfp.devices.cluster import Cluster
from dfp.solvers.backward.finite import FiniteBackward
from dfp.solvers.backward.stationary import Stationary
from dfp.task import Task


class Backward(FiniteBackward):
    @classmethod
    def of(cls, task: Task, cluster: Cluster) -> FiniteBackward:
        return (Stationary if task.grid.game.stationary else FiniteBackward)(task, cluster)
