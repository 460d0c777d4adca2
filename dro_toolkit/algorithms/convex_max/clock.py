"""The time limit of a search."""

from __future__ import annotations

import math
from time import monotonic


class OutOfTime(Exception):
    """Unwinds a search when its time is up. It never reaches the caller."""


class Clock:
    """Counts down from ``seconds``; None never runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(self._end - monotonic(), 0.0)

    def check(self) -> None:
        if self.remaining == 0:
            raise OutOfTime
