"""The tail of a sum whose terms have known means, spreads and ranges."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.marginals import MadMarginal, Marginal
from dro_toolkit.bounds.three_point import three_point
from dro_toolkit.tolerances import TINY

_MOST_LISTED = 11
"""The most independent terms whose sum is listed. A longer sum is put on a lattice."""
_LATTICE = 2**17


class _Branches(NamedTuple):
    """From ``w = start`` on, the quantile less the mean is ``flat + linear w + square w^2``."""

    start: Floats
    flat: Floats
    linear: Floats
    square: Floats


def sum_tail(terms: Marginal, level: Floats, strict: bool = False) -> Floats:
    """``sup P(sum >= level)``, or ``sup P(sum > level)``, under any dependence.

    The spreads count as upper bounds. The worst quantile of the sum is then the sum of those of its
    terms (Ghosal and Wiesemann 2020), and this is its inverse. In ``w = sqrt((1 - eps) / eps)``, a
    term's quantile exceeds its mean by the least of ``below * w^2``, a middle branch, and
    ``above``. So the sum is piecewise quadratic.
    """
    top = terms.upper.sum()
    if np.isinf(terms.spread).any():
        return np.ones(np.shape(level))
    start, flat, linear, square = _branches(terms)
    reached = np.maximum.accumulate(flat + (linear + square * start) * start)
    excess = np.maximum(level - terms.mean.sum(), 0)
    k = np.maximum(np.searchsorted(reached, excess) - 1, 0)
    rest, linear, square = np.maximum(excess - flat[k], 0), linear[k], square[k]
    with np.errstate(all="ignore"):
        root = 2 * rest / (linear + np.sqrt(linear**2 + 4 * square * rest))
    # Past the last branch every term is at its upper end, which only rounding can exceed.
    root = np.where(linear + square > 0, np.fmax(root, start[k]), start[k])
    rounding = 2 * len(terms.mean) * np.spacing(np.abs(terms.upper).max()) if top < np.inf else 0
    beyond = level >= top - rounding if strict else level > top + rounding
    return np.where(beyond, 0.0, 1 / (1 + root**2))


def independent_tail(terms: Marginal, level: Floats, strict: bool = False) -> Floats:
    """An upper bound on the same, for independent mean-MAD terms with bounded ranges.

    ``P(S >= t) <= E (S - s)^+ / (t - s)`` for every ``s < t``, and the three-point laws make the
    numerator largest. The best ``s`` is the first point above which the mean is less than ``t``.
    """
    points, weights = _three_point_sum(terms)
    mass = np.cumsum(weights)
    stop_loss = np.append(0, np.cumsum(mass[:-1] * -np.diff(points)))
    excess = np.minimum(level - terms.mean.sum(), points[0])
    k = np.searchsorted(np.maximum.accumulate(-points - stop_loss / mass), -excess, side="right")
    k = np.minimum(k, len(points) - 1)
    gap = excess - points[k]
    bound = np.divide(stop_loss[k], gap, out=np.ones(len(k)), where=gap > 0)
    return np.minimum(bound, sum_tail(terms, level, strict))


def _three_point_sum(terms: Marginal) -> tuple[Floats, Floats]:
    """The law of the centred sum, from the largest point down, or one that is more spread out."""
    steps, shares, _ = three_point(0 * terms.mean, terms.spread, -terms.below, terms.above)
    points, weights = np.zeros(1), np.ones(1)
    if len(steps) <= _MOST_LISTED:
        for step, share in zip(steps, shares, strict=True):
            points, weights = np.add.outer(points, step).ravel(), np.outer(weights, share).ravel()
    else:
        # Each point is split between its neighbours on the lattice, which keeps the mean.
        unit = (terms.upper - terms.lower).sum() / _LATTICE
        cells, fractions = np.divmod(steps / unit, 1)
        for cell, fraction, share in zip(cells.astype(int), fractions, shares, strict=True):
            wider = np.zeros(len(weights) + cell[2] - cell[0] + 1)
            shifts = np.append(cell, cell + 1) - cell[0]
            for shift, mass in zip(
                shifts, np.append(share * (1 - fraction), share * fraction), strict=True
            ):
                wider[shift : shift + len(weights)] += mass * weights
            weights = np.where(wider > TINY, wider, 0)
        points = (cells[:, 0].sum() + np.arange(len(weights))) * unit
    order = np.argsort(-points)
    order = order[weights[order] > 0]
    return points[order], weights[order]


def _branches(terms: Marginal) -> _Branches:
    below, above, none = terms.below, terms.above, np.zeros(len(terms.mean))
    with np.errstate(divide="ignore"):
        if isinstance(terms, MadMarginal):
            half = terms.spread / 2
            middle = half, none, half
            first = np.sqrt(half / np.maximum(below - half, 0))
            last = np.sqrt(np.maximum(above / half - 1, 0))
        else:
            std = np.minimum(terms.spread, np.sqrt(below * above))
            middle, first, last = (none, std, none), std / below, above / std
    last = np.maximum(first, last)
    start = np.unique(np.concatenate([[0.0], first, last]))
    start = start[np.isfinite(start)]

    def total(values: Floats, until: Floats) -> Floats:
        """At each start, the sum of the values whose ``until`` lies beyond it."""
        order = np.argsort(until)
        sums = np.append(np.cumsum(values[order][::-1])[::-1], 0)
        return sums[np.searchsorted(until[order], start, side="right")]

    flat, linear, square = (np.maximum(total(c, last) - total(c, first), 0) for c in middle)
    order = np.argsort(last)
    capped = np.append(0, np.cumsum(above[order]))[np.searchsorted(last[order], start, "right")]
    return _Branches(start, flat + capped, linear, square + total(below, first))
