"""The time limit of a search."""

from __future__ import annotations

import math
from numbers import Real
from time import monotonic, time
from typing import Any

from dro_toolkit.errors import InvalidArgumentError


class OutOfTime(Exception):
    """Unwinds a search when its time is up. It never reaches the caller."""


class Clock:
    """Counts down from ``seconds``; None never runs out."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = math.inf if seconds is None else monotonic() + seconds

    @property
    def remaining(self) -> float:
        return max(self._end - monotonic(), 0.0)

    def share(self, fraction: float) -> Clock:
        """A clock for this fraction of the time that is left."""
        return Clock(fraction * self.remaining)

    def __reduce__(self) -> tuple[Any, ...]:
        return _ending_at, (time() + self.remaining,)

    def check(self) -> None:
        if self.remaining == 0:
            raise OutOfTime


def _ending_at(end: float) -> Clock:
    """Processes share the time of day, and not their monotonic clocks."""
    return Clock(end - time())


def seconds(time_limit: Any) -> float | None:
    """Read the ``time_limit`` of a public function."""
    if time_limit is None:
        return None
    is_number = isinstance(time_limit, Real) and not isinstance(time_limit, bool)
    if not is_number or not time_limit > 0:
        raise InvalidArgumentError(
            f"time_limit is {time_limit!r}, but must be a positive number of seconds, or None."
        )
    return float(time_limit)
