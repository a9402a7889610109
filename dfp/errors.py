"""The package's exceptions and warnings."""


class DivergenceError(RuntimeError):
    """A state, a cost or a gradient became NaN or infinite."""


class RunFolderError(ValueError):
    """A run folder is foreign, damaged, in use, or holds another run."""


class TooLargeError(ValueError, MemoryError):
    """The problem needs more memory than ``Training.memory_limit`` allows."""


class WorkerLostError(ConnectionError):
    """Another worker of a multi-worker job failed or died."""


class OutOfTime(Exception):
    """``Play.max_seconds`` has passed. Whoever began the work catches this."""


class ConvergenceWarning(UserWarning):
    """Play ended without reaching an equilibrium."""


def wrong_backend(name: str) -> ValueError:
    """The error for a Keras that does not run on TensorFlow."""
    return ValueError(
        f"`KERAS_BACKEND` must be 'tensorflow'. Received: {name!r}. Set that environment variable "
        "before Keras is first imported. If it is unset, the choice comes from ~/.keras/keras.json."
    )
