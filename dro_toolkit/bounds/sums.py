"""The tail of a sum whose terms have known means, spreads and ranges, and any dependence."""

from __future__ import annotations

import numpy as np

from dro_toolkit.arrays import Floats
from dro_toolkit.bounds.marginals import MadMarginal, Marginal


def sum_tail(terms: Marginal, level: Floats, strict: bool = False) -> Floats:
    """``sup P(sum >= level)``, or ``sup P(sum > level)``, when the spreads are upper bounds.

    The worst quantile of the sum is the sum of those of its terms (Ghosal and Wiesemann 2020), and
    this is its inverse. In ``w = sqrt((1 - eps) / eps)``, a term's quantile exceeds its mean by the
    least of ``below * w^2``, a middle branch, and ``above``. So the sum is piecewise quadratic.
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


def _branches(terms: Marginal) -> tuple[Floats, Floats, Floats, Floats]:
    """Where each branch of the sum starts, and its coefficients of 1, ``w`` and ``w^2``."""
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
    return start, flat + capped, linear, square + total(below, first)
