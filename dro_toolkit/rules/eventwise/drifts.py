"""Where the mean of standardised coordinates ``u`` may lie, for the sets that do not fix it."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.interval_mad import IntervalMAD


@dataclass(frozen=True)
class BallDrift:
    """``norm(E u[start:stop]) <= radius``."""

    start: int
    stop: int
    radius: float

    def reach(self, slopes: cp.Expression) -> cp.Expression:
        """The largest ``E slopes @ u`` of each row, over these coordinates."""
        return self.radius * cp.norm(slopes[:, self.start : self.stop], 2, axis=1)


@dataclass(frozen=True)
class BoxDrift:
    """``-below <= E u <= above``, for the coordinates from ``start`` on."""

    start: int
    below: tuple[float, ...]
    above: tuple[float, ...]

    def reach(self, slopes: cp.Expression) -> cp.Expression:
        """The largest ``E slopes @ u`` of each row, over these coordinates."""
        own = slopes[:, self.start : self.start + len(self.above)]
        return cp.pos(own) @ np.array(self.above) + cp.neg(own) @ np.array(self.below)


Drift = BallDrift | BoxDrift


def centre_of(part: UncertaintySet) -> Floats | None:
    """The point that the dispersion of a set is measured from."""
    return part._center if isinstance(part, DelageYe | IntervalMAD) else part._mean


def drifts_of(part: UncertaintySet, used: np.ndarray, start: int, width: int) -> list[Drift]:
    """For the coordinates ``used`` of a set, which fill ``width`` columns from ``start`` on."""
    if width and isinstance(part, DelageYe) and part._drift > 0:
        return [BallDrift(start, start + width, part._drift)]
    if width and isinstance(part, IntervalMAD):
        below, above = (np.abs(end - part._center)[used] / part._mad[used] for end in part._means)
        return [BoxDrift(start, tuple(below), tuple(above))]
    return []
