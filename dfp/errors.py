"""The package's exceptions and warnings."""


class DivergenceError(RuntimeError):
    """A state, a cost or a gradient became NaN or infinite."""


class RunFolderError(ValueError):
    """A run folder is foreign, damaged, in use, or holds another run."""


class TooLargeError(ValueError, MemoryError):
    """The problem needs more memory than ``Training.memory_limit`` allows."""


class WorkerLostError(ConnectionError):
    """Another worker of a multi-worker job failed or died."""


class ConvergenceWarning(UserWarning):
    """Play ended without reaching an equilibrium."""
