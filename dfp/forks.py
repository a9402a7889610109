"""Notices that this process was forked from one in which TensorFlow had started.

Its threads are then gone, and any work that is handed to them waits for ever.
"""

import os
import sys

_started_before_fork = False


def _note() -> None:
    """TensorFlow has no public way to ask, so a release that hides this is taken not to have."""
    global _started_before_fork
    context = getattr(sys.modules.get("tensorflow.python.eager.context"), "_context", None)
    _started_before_fork = getattr(context, "_context_handle", None) is not None


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_note)


def refuse_forked() -> None:
    if _started_before_fork:
        raise RuntimeError(
            "This process was forked from one that has used TensorFlow, which would hang in it. "
            "Start workers by multiprocessing.get_context('spawn'), or by joblib."
        )
