"""Where the mean of standardised coordinates ``u`` may lie, for the sets that do not fix it."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.second_moments import DelageYeData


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


def centre_of(part: SetData) -> Floats | None:
    """The point that the dispersion of a set is measured from."""
    return part.center if isinstance(part, DelageYeData | IntervalMADData) else part.mean


def drifts_of(part: SetData, used: np.ndarray, start: int, width: int) -> list[Drift]:
    """For the coordinates ``used`` of a set, which fill ``width`` columns from ``start`` on."""
    if width and isinstance(part, DelageYeData) and part.drift > 0:
        return [BallDrift(start, start + width, part.drift)]
    if width and isinstance(part, IntervalMADData):
        below, above = (np.abs(end - part.center)[used] / part.mad[used] for end in part.means)
        return [BoxDrift(start, tuple(below), tuple(above))]
    return []
