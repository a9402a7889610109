"""The time by which work must end, under ``Play.max_seconds``, and who watches that work."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator

from dfp.errors import OutOfTime


class Deadline:
    """It belongs to a task, and never passes unless it is `running`.

    Attributes:
        watcher: It is told of each `check`, so that it can show that a long stage is alive.
    """

    # The check may go on until this multiple of the limit, and the costs until the next.
    check_share = 1.5
    costs_share = 2.0
    # No part is cut short in its first seconds, which in a small game are mostly tracing.
    least_seconds = 2.0

    def __init__(self) -> None:
        self._start = 0.0
        self._seconds = math.inf
        self._end = math.inf
        self._interrupts = False
        self.watcher: Callable[[float | None], None] | None = None

    @contextlib.contextmanager
    def running(self, start: float, seconds: float | None, interrupts: bool) -> Iterator[None]:
        """For ``seconds`` from a ``start`` by `time.perf_counter`, or for ever.

        Unless it ``interrupts``, it can be `spent` but has never `passed`. That is for several
        workers, whose clocks would stop them at different places.
        """
        self._start = start
        self._seconds = seconds or math.inf
        self._interrupts = interrupts
        try:
            with self.extended(1.0):
                yield
        finally:
            self._seconds = math.inf

    @contextlib.contextmanager
    def extended(self, share: float) -> Iterator[None]:
        """Until that multiple of the limit."""
        before = self._end
        self._end = max(
            self._start + share * self._seconds, time.perf_counter() + self.least_seconds
        )
        try:
            yield
        finally:
            self._end = before

    @property
    def is_set(self) -> bool:
        return self._seconds < math.inf

    @property
    def spent(self) -> bool:
        """Whether the limit itself has passed, so that no stage should begin."""
        return time.perf_counter() - self._start >= self._seconds

    @property
    def passed(self) -> bool:
        """Whether the present work should stop."""
        return self._interrupts and time.perf_counter() >= self._end

    def check(self, done: float | None = None) -> None:
        """Long work calls this often, with the share of the stage that is ``done``, if it knows."""
        if self.watcher:
            self.watcher(done)
        if self.passed:
            raise OutOfTime("The limit of `max_seconds` has passed.")
