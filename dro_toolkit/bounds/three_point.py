"""The law with a given mean, MAD and range that is largest in the convex order.

Ben-Tal and Hochman (1972), as in Postek et al. (2018), equation 8 and Remark 3.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.tolerances import ROUNDING, TINY

FAR = 1e5
"""How many MADs from the mean a finite law places the mass that belongs at infinity."""
_NO_SURPLUS = 1e-12
"""Less mass than this need not leave the mean for a law to meet its beta."""
_JUST_BELOW = 1e-7
"""How many MADs below the mean that mass is put."""


class ThreePoint(NamedTuple):
    """``sup E f = weights @ f(points) + rays @ (slope of f to the left, to the right)``, by row.

    The columns of ``points`` are the lower end, the mean and the upper end. An infinite end has
    no weight; it has a ray of half the MAD instead.
    """

    points: Floats
    weights: Floats
    rays: Floats


def largest_mad(mean: Floats, lower: Floats, upper: Floats) -> Floats:
    """``2 (mean - lower) (upper - mean) / (upper - lower)``, with its limits at infinite ends."""
    with np.errstate(divide="ignore"):
        return 2 / (1 / np.abs(mean - lower) + 1 / np.abs(upper - mean))


def three_point(mean: Floats, mad: Floats, lower: Floats, upper: Floats) -> ThreePoint:
    """Weight ``mad / (2 |end - mean|)`` on each end of the range, and the rest on the mean."""
    ends, half = np.column_stack([lower, upper]), mad[:, None] / 2
    finite = np.isfinite(ends)
    outer = np.zeros(ends.shape)
    np.divide(half, np.abs(ends - mean[:, None]), out=outer, where=finite & (half > 0))
    middle = 1 - outer.sum(axis=1)
    middle[middle < ROUNDING] = 0
    ends = np.where(finite, ends, mean[:, None])
    return ThreePoint(
        np.column_stack([ends[:, 0], mean, ends[:, 1]]),
        np.column_stack([outer[:, 0], middle, outer[:, 1]]),
        np.where(finite, 0.0, half),
    )


def cvar_above_mean(mad: Floats, below: Floats, above: Floats, eps: Floats) -> Floats:
    """``CVaR - mean`` of the three-point law on ``[mean - below, mean + above]``.

    The three cases are that the upper ``eps`` share ends in the top, middle or bottom point.
    """
    return np.minimum.reduce([above, mad / (2 * eps), below * (1 - eps) / eps])


def extremal_member(
    mean: Floats, mad: Floats, lower: Floats, upper: Floats, *, beta: Floats | None = None
) -> tuple[Floats, Floats, Mask]:
    """Points and weights of a law in the set at or near `three_point`, and whether it is at it.

    An infinite end is replaced by a far point. With ``beta``, the mass at the mean that must not
    count as ``z >= mean`` moves just below it.
    """
    bounded = np.isfinite(upper - lower)
    mad = np.where(np.isinf(mad), 0, mad)
    most = largest_mad(mean, lower, upper)
    mad = np.where(bounded | (mad < most), mad, mad * (1 - 1 / FAR))
    spare = 1 - np.divide(mad, most, out=np.zeros(len(mad)), where=most > 0)
    if beta is not None:
        spare = np.minimum(spare, np.minimum(beta, 1 - beta))
    far = mad * np.maximum(FAR, 1 / np.maximum(spare, TINY))
    lower = np.where(np.isinf(lower), mean - far, lower)
    upper = np.where(np.isinf(upper), mean + far, upper)
    points, weights, _ = three_point(mean, mad, lower, upper)
    if beta is None:
        return points, weights, bounded

    surplus = np.where(mad > 0, 1 - beta - weights[:, 0], 0)
    surplus[surplus < _NO_SURPLUS] = 0
    step = np.maximum(_JUST_BELOW * mad, 4 * np.spacing(np.abs(mean)))
    moved = np.divide(surplus * step, mean - lower - step, out=0 * step, where=surplus > 0)
    low, high = weights[:, 0] - moved, weights[:, 2]
    middle = np.maximum(weights[:, 1] - surplus, 0)
    return (
        np.column_stack([lower, mean - step, mean, upper]),
        np.column_stack([low, surplus + moved, middle, high]),
        bounded & (surplus == 0),
    )
