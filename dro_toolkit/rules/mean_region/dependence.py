"""Where the independence of an `IntervalMAD` does not matter."""

from __future__ import annotations

from dro_toolkit.arrays import Mask
from dro_toolkit.planning.task import Task


def any_dependence(task: Task) -> Mask:
    """Which rows have a worst case that independence does not lower."""
    return (task.form.dimension == 1) | (not task.set.independent)
