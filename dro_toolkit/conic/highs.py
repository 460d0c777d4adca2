"""Keep the package's own runs of HiGHS from fixing its number of threads."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import highspy

_THREAD = threading.local()
"""HiGHS has one scheduler a thread. ``inside`` says whether this one is in the block below."""


@contextmanager
def threads_left_open() -> Iterator[None]:
    """Stop the scheduler of HiGHS on leaving, unless it was running on entry.

    The first run in a thread starts a scheduler, and any later run that asks for another number
    of threads fails. A run that asks for none, as the package's do, takes the scheduler it finds.
    Where HiGHS cannot tell whether one is running, it is stopped: the next run starts another.
    Of nested blocks only the outermost acts, so a loop of runs can share one scheduler.
    """
    if getattr(_THREAD, "inside", False):
        yield
        return
    threads = getattr(highspy.Highs, "getThreadSchedulerNumThreads", None)
    running = threads is not None and threads() > 0
    _THREAD.inside = True
    try:
        yield
    finally:
        _THREAD.inside = False
        if not running:
            highspy.Highs.resetGlobalScheduler(True)
