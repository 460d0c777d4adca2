"""Cut the range of a scalar into cells on which a payoff, or an indicator, is linear."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.hinges import NOISE, Hinges, Segments
from dro_toolkit.bounds.marginals import Marginal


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

    def take(self, at: Ints) -> Cells:
        return Cells(*(column[at] for column in self))

    def joined(self, *others: Cells) -> Cells:
        return Cells(*map(np.concatenate, zip(self, *others, strict=True)))

    def at(self, points: Floats) -> Cells:
        """One point of each cell, as a cell of its own."""
        value = self.value + self.slope * (points - self.near)
        return self._replace(near=points, far=points, value=value)


def payoff_cells(payoff: Hinges, sets: Marginal) -> Cells:
    """The intervals between the kinks, and the points where they meet the mean or an end."""
    parts = _inside(payoff, sets)
    intervals, points = _intervals(parts, sets), _knots(parts, sets)[0]
    return _possible(intervals.joined(points.take(_is_special(points, sets))), sets)


def event_cells(function: Hinges, sets: Marginal, strict: bool) -> Cells:
    """Open intervals and points, worth 1 where the function is nonnegative, or positive."""
    parts = _inside(function, sets)
    with np.errstate(all="ignore"):
        root = -parts.intercept / parts.slope
    crossing = _sign(parts, parts.left) * _sign(parts, parts.right) < 0
    parts = _inside(function.with_knots(parts.owner[crossing], root[crossing]), sets)
    least = 1 if strict else 0
    signs = np.sign(_sign(parts, parts.left) + _sign(parts, parts.right))
    intervals = _intervals(parts, sets)._replace(value=1.0 * (signs >= least))
    points, signs = _knots(parts, sets)
    # A kink that is a rounding error away from the mean or an end is the same point.
    blurred = _is_blurred(intervals.near, intervals.far)
    twin = _is_special(points, sets, blurred=True) & ~_is_special(points, sets)
    cells = intervals.take(~blurred).joined(
        points._replace(value=1.0 * (signs >= least)).take(~twin)
    )
    return _possible(cells._replace(slope=np.zeros(len(cells.owner))), sets)


def _inside(function: Hinges, sets: Marginal) -> Segments:
    """The segments within the range, cut at the mean."""
    knots = np.concatenate([sets.lower, sets.mean, sets.upper])
    parts = function.with_knots(np.tile(np.arange(function.size), 3), knots).segments()
    kept = (parts.left >= sets.lower[parts.owner]) & (parts.right <= sets.upper[parts.owner])
    return Segments(*(column[kept] for column in parts))


def _intervals(parts: Segments, sets: Marginal) -> Cells:
    upper = parts.left >= sets.mean[parts.owner]
    near, far = np.where(upper, parts.left, parts.right), np.where(upper, parts.right, parts.left)
    return Cells(parts.owner, near, far, parts.intercept + parts.slope * near, parts.slope, upper)


def _knots(parts: Segments, sets: Marginal) -> tuple[Cells, Floats]:
    """The finite ends of the segments, once each, and the sign of the function there."""
    last = np.flatnonzero(parts.right == sets.upper[parts.owner])
    at, points = (
        np.append(np.arange(len(parts.left)), last),
        np.append(parts.left, parts.right[last]),
    )
    finite = np.isfinite(points)
    own, points = Segments(*(column[at[finite]] for column in parts)), points[finite]
    value, upper = own.intercept + own.slope * points, points >= sets.mean[own.owner]
    return Cells(own.owner, points, points, value, own.slope, upper), _sign(own, points)


def _sign(parts: Segments, points: Floats) -> Floats:
    """The sign of each line at a point, which is 0 within rounding."""
    rise = parts.slope * np.where(parts.slope == 0, 0, points)
    noise = parts.noise + NOISE * np.abs(np.where(np.isinf(rise), 0, rise))
    value = parts.intercept + rise
    return np.sign(value) * (np.abs(value) > noise)


def _is_blurred(first: Floats, second: Floats) -> Mask:
    return np.abs(first - second) <= NOISE * np.minimum(np.abs(first), np.abs(second))


def _is_special(points: Cells, sets: Marginal, blurred: bool = False) -> Mask:
    special = np.array([sets.lower, sets.mean, sets.upper])[:, points.owner]
    same = _is_blurred(special, points.near) if blurred else special == points.near
    return np.asarray(same.any(axis=0))


def _possible(cells: Cells, sets: Marginal) -> Cells:
    """Drop the cells that an extreme spread or beta leaves without mass."""
    low, high = (side[cells.owner] for side in sets.pinned)
    end = np.where(cells.upper, sets.upper[cells.owner], sets.lower[cells.owner])
    return cells.take(~np.where(cells.upper, high, low) | (cells.near == end))
