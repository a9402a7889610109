"""Newton's method, as the registry knows it."""

from typing import Any

from dfp.devices.cluster import Cluster
from dfp.solvers.newton.constrained import Constrained
from dfp.solvers.newton.free import FreeNewton
from dfp.solvers.newton.one_path import OnePath
from dfp.task import Task


class Newton(OnePath[Any]):
    """Only its two forms are ever made."""

    @classmethod
    def of(cls, task: Task, cluster: Cluster) -> OnePath[Any]:
        priced = "constraints" in task.features or task.model.bounds_read_state
        return (Constrained if priced else FreeNewton)(task, cluster)
