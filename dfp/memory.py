"""Refuses what would not fit in memory, before any of it is allocated."""

import os
from typing import Any

from dfp import checks
from dfp.errors import TooLargeError
from dfp.tolerances import GIB


def require_memory(what: str, size: float, limit: float, cure: str, more: str = "") -> None:
    """``what`` needs ``size`` bytes, and may have ``limit`` GiB. The ``cure`` opens a sentence."""
    if size > limit * GIB:
        raise TooLargeError(
            f"{what} need an estimated {size / GIB:,.1f} GiB of memory, above the limit of "
            f"{limit:g} GiB. {cure}, or raise the limit: Training(memory_limit=...) in Python, "
            f"--memory-limit on the command line.{more}"
        )


def require_room(name: str, size: float, value: Any) -> None:
    """For an argument of a game, whose arrays take ``size`` bytes before there is any limit."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    machine = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 64 * GIB
    if size > machine / 2:
        expected = f"small enough to fit in memory, where it would take {size / GIB:,.0f} GiB"
        raise TooLargeError(checks.complaint(name, expected, value))
