"""Cut the range of a scalar into cells on which a payoff, or an indicator, is linear."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.marginals import Marginal
from dro_toolkit.bounds.piecewise import NOISE, Piecewise


class Cells(NamedTuple):
    """Points and intervals, each on one side of the mean of its row ``owner``."""

    owner: Ints
    near: Floats
    """The end nearer to the mean."""
    far: Floats
    """The other end: the same for a point, and possibly infinite."""
    value: Floats
    """The payoff at the near end, as a limit from inside."""
    slope: Floats
    upper: Mask
    """Whether the cell counts towards ``P(z >= mean)``."""

    def take(self, at: Ints | Mask) -> Cells:
        return Cells(*(column[at] for column in self))

    def joined(self, *others: Cells) -> Cells:
        return Cells(*map(np.concatenate, zip(self, *others, strict=True)))

    def at(self, points: Floats) -> Cells:
        """One point of each cell, as a cell of its own."""
        value = self.value + self.slope * (points - self.near)
        return self._replace(near=points, far=points, value=value)


def payoff_cells(payoff: Piecewise, sets: Marginal) -> Cells:
    """The intervals between the kinks, and the points where they meet the mean or an end."""
    intervals, points = _within_range(payoff, sets)
    return _possible(intervals.joined(points.take(_is_special(points, sets))), sets)


def event_cells(function: Piecewise, sets: Marginal, strict: bool) -> Cells:
    """Open intervals and points, worth 1 where the function is nonnegative, or positive."""
    # Cut first, so that a root within rounding of the mean or an end is at it.
    intervals, points = _within_range(_cut(function, sets).nonnegative(strict), sets)
    # A kink that is a rounding error away from the mean or an end is the same point.
    blurred = _is_blurred(intervals.near, intervals.far)
    twin = _is_special(points, sets, blurred=True) & ~_is_special(points, sets)
    return _possible(intervals.take(~blurred).joined(points.take(~twin)), sets)


def _cut(function: Piecewise, sets: Marginal) -> Piecewise:
    """The same functions with knots at the mean and at the ends of the range."""
    knots = np.concatenate([sets.lower, sets.mean, sets.upper])
    return function.with_knots(np.tile(np.arange(function.size), 3), knots)


def _within_range(function: Piecewise, sets: Marginal) -> tuple[Cells, Cells]:
    """The segments and the knots that lie in the range, once it is cut at the mean."""
    function = _cut(function, sets)
    owner, left, right, slope = function.owner, function.left, function.right, function.slopes
    lower, upper, above = sets.lower[owner], sets.upper[owner], left >= sets.mean[owner]
    near, far = np.where(above, left, right), np.where(above, right, left)
    intervals = Cells(owner, near, far, function.intercepts + slope * near, slope, above)
    points = Cells(owner, left, left, function.values, np.zeros(len(owner)), above)
    return (
        intervals.take((lower <= left) & (right <= upper)),
        points.take(np.isfinite(left) & (lower <= left) & (left <= upper)),
    )


def _is_blurred(first: Floats, second: Floats) -> Mask:
    """Which pairs of points differ by rounding alone."""
    return np.abs(first - second) <= NOISE * np.minimum(np.abs(first), np.abs(second))


def _is_special(points: Cells, sets: Marginal, blurred: bool = False) -> Mask:
    """Which points are the mean or an end of the range; if ``blurred``, within rounding."""
    special = np.array([sets.lower, sets.mean, sets.upper])[:, points.owner]
    same = _is_blurred(special, points.near) if blurred else special == points.near
    return np.asarray(same.any(axis=0))


def _possible(cells: Cells, sets: Marginal) -> Cells:
    """Drop the cells that an extreme spread or beta leaves without mass."""
    low, high = (side[cells.owner] for side in sets.pinned)
    end = np.where(cells.upper, sets.upper[cells.owner], sets.lower[cells.owner])
    return cells.take(~np.where(cells.upper, high, low) | (cells.near == end))
