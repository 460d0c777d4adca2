"""Affine functions whose maximum lies above a smooth convex atom, or below it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dro_toolkit.analysis.extents import Extent
from dro_toolkit.arrays import Floats
from dro_toolkit.errors import UnsupportedError

_GRID = np.sinh(np.linspace(-10, 10, 1001))
"""The places among which the knots are chosen, in spreads from the center."""
_CLOSEST = 1e-4
"""Knots are this many spreads apart, so that rounding does not spoil the slope between them."""
_STEEPEST = 1e4
"""Beyond this multiple of the slopes near the center, a line is too steep for a solver."""


class Lines(NamedTuple):
    """The function ``max(slopes @ y + intercepts)`` of a vector ``y``."""

    slopes: Floats
    intercepts: Floats


class Curve(NamedTuple):
    """A convex function of a number, with bounds on its slope; infinite if there is none."""

    values: Callable[[Floats], Floats]
    least_slope: float
    largest_slope: float


LOGISTIC = Curve(lambda y: np.logaddexp(0, y), 0.0, 1.0)


def curve_lines(curve: Curve, extent: Extent, count: int, above: bool) -> Lines:
    """About ``count`` lines that bound a curve on the range of ``extent``.

    Above, they are the chords between some knots: the maximum of the chords of a convex function
    is its interpolant. Past the last knot towards an infinite end, the function rises no faster
    than its largest slope. Below, they are tangents.
    """
    low, high, center, spread = extent
    inner = center + spread * _GRID
    inner = inner[(inner > low + _CLOSEST * spread) & (inner < high - _CLOSEST * spread)]
    grid = np.unique([*inner, *(end for end in (low, high) if np.isfinite(end))])
    heights = curve.values(grid)
    if np.isnan(heights).any() or (above and np.isinf(heights).any()) or not grid.size:
        raise UnsupportedError("A smooth term is not finite on the whole support.")
    grid, heights = grid[np.isfinite(heights)], heights[np.isfinite(heights)]
    if low == high and grid.size:
        return Lines(np.zeros((1, 1)), heights)
    if grid.size < 4:
        raise UnsupportedError("The argument of a smooth term varies too little to place knots.")
    chords = np.diff(heights) / np.diff(grid)
    near = np.abs(chords[np.abs(grid[1:] - center) <= 3 * spread]).max(initial=0)
    if above:
        slopes, intercepts = _chords(curve, extent, grid, heights, count)
    else:
        slopes, intercepts = _tangents(curve, extent, grid, heights, count)
    if np.isinf(curve.largest_slope - curve.least_slope):
        gentle = np.abs(slopes) <= _STEEPEST * near
        if not (gentle.all() if above else gentle.any()):
            raise UnsupportedError("A smooth term grows too fast on the support for affine pieces.")
        slopes, intercepts = slopes[gentle], intercepts[gentle]
    return Lines(np.clip(slopes, curve.least_slope, curve.largest_slope)[:, None], intercepts)


def norm_lines(width: int, count: int, above: bool) -> Lines:
    """For the Euclidean norm: a regular polygon in the plane, and ``|(|y|, t)|`` beyond it.

    Every direction is within the angle ``pi / sides`` of a normal of the polygon.
    """
    sides = 2 * max(count // 2, 2)
    angles = 2 * np.pi * np.arange(sides) / sides
    normals = np.column_stack([np.cos(angles), np.sin(angles)]).round(15)
    polygon = Lines(normals / (np.cos(np.pi / sides) if above else 1), np.zeros(sides))
    rising = normals[:, 0] >= 0
    return _nested(polygon, Lines(polygon.slopes[rising], polygon.intercepts[rising]), width)


def log_sum_exp_lines(width: int, logistic: Lines) -> Lines:
    """From lines for the logistic function, since ``log(e^a + e^b) = a + logistic(b - a)``."""
    pair = Lines(np.hstack([1 - logistic.slopes, logistic.slopes]), logistic.intercepts)
    return _nested(pair, pair, width)


def _nested(first: Lines, outer: Lines, width: int) -> Lines:
    """``outer(... outer(first(y_1, y_2), y_3) ..., y_width)``; ``outer`` rises on the left."""
    lines = first
    for _ in range(width - 2):
        i, j = np.divmod(np.arange(len(outer.slopes) * len(lines.slopes)), len(lines.slopes))
        left, right = outer.slopes[i].T
        lines = Lines(
            np.column_stack([left[:, None] * lines.slopes[j], right]),
            left * lines.intercepts[j] + outer.intercepts[i],
        )
    return lines


def _knots(extent: Extent, grid: Floats, heights: Floats, count: int) -> np.ndarray:
    """Inner places of the grid between which the error is about equal, but larger far out.

    The error of a chord is its length times the change of slope along it, up to a factor.
    """
    bends = np.maximum(np.diff(np.diff(heights) / np.diff(grid)), 0)
    distance = np.abs(grid[1:-1] - extent.center) / extent.spread
    total = np.cumsum(np.sqrt(bends * (grid[2:] - grid[:-2]) / (1 + distance)))
    return 1 + np.unique(np.searchsorted(total, total[-1] * (np.arange(count) + 0.5) / count))


def _chords(
    curve: Curve, extent: Extent, grid: Floats, heights: Floats, count: int
) -> tuple[Floats, Floats]:
    closed = np.isfinite([extent.low, extent.high])
    knots = np.union1d(
        _knots(extent, grid, heights, count - 1), np.array([0, len(grid) - 1])[closed]
    )
    slopes = np.diff(heights[knots]) / np.diff(grid[knots])
    slopes = np.append(slopes, np.array([curve.least_slope, curve.largest_slope])[~closed])
    if np.isinf(slopes).any():
        raise UnsupportedError("A smooth term grows faster than linearly on an unbounded range.")
    through = np.append(knots[:-1], knots[[0, -1]][~closed])
    return slopes, heights[through] - slopes * grid[through]


def _tangents(
    curve: Curve, extent: Extent, grid: Floats, heights: Floats, count: int
) -> tuple[Floats, Floats]:
    """A chord lies below the curve outside its own short step.

    Within the step the curve lies above the previous chord, so the chord is lowered to that.
    """
    places = _knots(extent, grid, heights, max(count - 2, 2))
    if np.isfinite(curve.largest_slope - curve.least_slope):
        places = np.union1d(places, [1, len(grid) - 2])
    step = np.minimum(np.diff(grid)[places - 1], np.diff(grid)[places]) / 16
    at, middle = grid[places], heights[places]
    left, right = (
        (middle - curve.values(at - step)) / step,
        (curve.values(at + step) - middle) / step,
    )
    right = np.clip(right, curve.least_slope, curve.largest_slope)
    return right, middle - right * at - step * np.abs(right - left)
