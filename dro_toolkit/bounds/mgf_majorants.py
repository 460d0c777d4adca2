"""Quadratics above the log-moment-generating function ``L`` of three-point laws, for ``t >= 0``.

A law is one row of ``values`` and of ``weights``. It has mean zero, and its last value is its
largest and equal to one.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints

_SHORTEST_STEP = 1e-4
"""The share of a segment after which it is first compared with ``L``."""
_LEAST_BEND = 1e-9
"""The least second derivative of a segment, as a share of the variance: it is a divisor."""
_KNOT_SLACK = 1e-9
"""Lets a running share that ends at 1, but for rounding, reach the last knot."""
_QUADRATIC_UP_TO = 1e-3
"""While ``|t value|`` stays below this, ``L`` is taken to be quadratic."""


class Spline(NamedTuple):
    """By law and segment: the length, the slope at its start, and the second derivative on it."""

    length: Floats
    slope: Floats
    bend: Floats


def sub_gaussian_variance(values: Floats, weights: Floats) -> Floats:
    """The least ``s`` with ``L(t) <= s t^2 / 2``: one side of Postek et al. (2018), (45)."""
    values, weights, position = _distinct(values, weights)

    def ratio(log_t: Floats) -> Floats:
        return 2 * _log_mgf(values, weights, np.exp(log_t)) * np.exp(-2 * log_t)

    # Past the upper end the ratio is below 2 / t, and so below its value halfway.
    low, high = (
        np.log(_earliest(values) / 100),
        np.log(np.clip(-4 * np.log(weights[:, -1]), 4, 600)),
    )
    return np.maximum(_supremum(ratio, low, high, 64), (weights * values**2).sum(axis=1))[position]


def quadratic_spline(values: Floats, weights: Floats, steepest: Floats, count: int = 5) -> Spline:
    """A smooth convex spline from the origin that stays above ``L`` until it is ``steepest``.

    Each of ``count`` segments bends as little as keeps it above ``L`` and leaves it at least as
    steep. The spline ends early where ``L`` is all but linear, and says nothing beyond its end.
    """
    values, weights, position = _distinct(values, np.column_stack([weights, steepest]))
    weights, steepest = weights[:, :-1], weights[:, -1]
    knots, variance = _knots(values, weights, steepest, count), (weights * values**2).sum(axis=1)
    height, slope, segments = np.zeros(len(values)), np.zeros(len(values)), []
    for k in range(count):
        start, length = knots[:, k], knots[:, k + 1] - knots[:, k]
        needed = _bend_needed(values, weights, start, height, slope)
        bend = _supremum(needed, _SHORTEST_STEP * length, length, 24)
        end_slope = _tilted_moments(values, weights, knots[:, k + 1 : k + 2])[0][:, 0]
        least = variance * (1 if k == 0 else _LEAST_BEND)
        bend = np.maximum.reduce([bend, (end_slope - slope) / length, least])
        segments.append((np.clip((steepest - slope) / bend, 0, length), slope, bend))
        height, slope = height + length * (slope + bend * length / 2), slope + bend * length
    return Spline(*(np.column_stack(field)[position] for field in zip(*segments, strict=True)))


def _bend_needed(
    values: Floats, weights: Floats, start: Floats, height: Floats, slope: Floats
) -> Callable[[Floats], Floats]:
    """The second derivative with which a segment would meet ``L`` after each step."""

    def needed(step: Floats) -> Floats:
        tangent = height[:, None] + slope[:, None] * step
        return 2 * (_log_mgf(values, weights, start[:, None] + step) - tangent) / step**2

    return needed


def _knots(values: Floats, weights: Floats, steepest: Floats, count: int) -> Floats:
    """Knots that even out the relative error, which is about ``length^3 |L'''| / L``."""
    t = np.geomspace(_earliest(values), 10 - np.log(weights[:, -1]), 100, axis=1)
    slope, third = _tilted_moments(values, weights, t)
    density = np.cbrt(np.abs(third) / _log_mgf(values, weights, t)) * t
    density[:, count:] *= slope[:, count - 1 : -1] < np.minimum(steepest, 0.99)[:, None]
    share = density.cumsum(axis=1) / density.sum(axis=1, keepdims=True)
    targets = np.arange(1, count + 1) / count - _KNOT_SLACK
    index = (share[:, None, :] < targets[:, None]).sum(axis=2)
    offset = np.arange(count)
    index = np.minimum(np.maximum.accumulate(index - offset, axis=1), 100 - count) + offset
    return np.column_stack([np.zeros(len(t)), np.take_along_axis(t, index, axis=1)])


def _tilted_moments(values: Floats, weights: Floats, t: Floats) -> tuple[Floats, Floats]:
    """The first and the third derivative of ``L`` at several points a law."""
    tilted = weights[:, None, :] * np.exp(t[:, :, None] * (values[:, None, :] - 1))
    tilted /= tilted.sum(axis=2, keepdims=True)
    mean = (tilted * values[:, None, :]).sum(axis=2)
    return mean, (tilted * (values[:, None, :] - mean[:, :, None]) ** 3).sum(axis=2)


def _log_mgf(values: Floats, weights: Floats, t: Floats) -> Floats:
    """``L`` at several points a law, accurate near zero."""
    powers = t[:, :, None] * values[:, None, :]
    return np.log1p(np.einsum("jk,jtk->jt", weights, np.expm1(powers) - powers))


def _supremum(function: Callable[[Floats], Floats], low: Floats, high: Floats, n: int) -> Floats:
    """The largest value of a smooth function on each interval, by zooming in from ``n`` points.

    It zooms in on the highest point, and on the last local peak, which may be narrow.
    """
    law, grid = np.arange(len(low)), np.linspace(low, high, n, axis=1)
    first = function(grid)
    rising = np.column_stack([np.ones(len(low), dtype=bool), first[:, 1:] > first[:, :-1]])
    best, highest, last = first.max(axis=1), first.argmax(axis=1), rising[:, ::-1].argmax(axis=1)
    for peak in (highest,) if (highest == n - 1 - last).all() else (highest, n - 1 - last):
        points = grid
        for _ in range(6):
            ends = (points[law, np.clip(peak + s, 0, points.shape[1] - 1)] for s in (-1, 1))
            points = np.linspace(next(ends), next(ends), 9, axis=1)
            heights = function(points)
            best, peak = np.maximum(best, heights.max(axis=1)), heights.argmax(axis=1)
    return best


def _earliest(values: Floats) -> Floats:
    """Below this ``t``, ``L`` is its own second-order expansion."""
    return _QUADRATIC_UP_TO / np.abs(values).max(axis=1)


def _distinct(values: Floats, weights: Floats) -> tuple[Floats, Floats, Ints]:
    """The distinct laws, and the position of each law among them."""
    both = np.hstack([values, weights])
    order = np.lexsort(both.T)
    new = np.append(True, (both[order[1:]] != both[order[:-1]]).any(axis=1))
    position = np.empty(len(both), dtype=np.int64)
    position[order] = np.cumsum(new) - 1
    return values[order[new]], weights[order[new]], position
