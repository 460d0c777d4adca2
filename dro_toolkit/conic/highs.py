"""Keep the package's own runs of HiGHS from fixing its number of threads."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import highspy


@contextmanager
def threads_left_open() -> Iterator[None]:
    """Stop the scheduler of HiGHS on leaving, unless it was running on entry.

    The first run in a thread starts a scheduler, and any later run that asks for another number
    of threads fails. A run that asks for none, as the package's do, takes the scheduler it finds.
    Where HiGHS cannot tell whether one is running, it is stopped: the next run starts another.
    """
    threads = getattr(highspy.Highs, "getThreadSchedulerNumThreads", None)
    running = threads is not None and threads() > 0
    try:
        yield
    finally:
        if not running:
            highspy.Highs.resetGlobalScheduler(True)
