"""Theorem 3.4 of Roos (2021): bound a concave transform of a row, and transform the bound back."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Function, LogSumExp, Norm, Square, Stock
from dro_toolkit.analysis.indexing import groups, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.rules.support.adjustable.recession import exponent, kind_of


class Root(NamedTuple):
    """Rows ``rows`` of a form are their offset plus ``weights * outer(inner)``.

    ``outer`` is convex, and rises from the least value of the convex ``inner`` onwards.
    """

    rows: Ints
    weights: Vector
    outer: Function
    inner: Form

    def restored(self, bound: Vector, units: Floats) -> Vector:
        """The rows less their offset, bounded through ``units * bound`` on ``inner``."""
        power = exponent(self.outer)
        inside, outside = (units, 1.0) if power is None else (1.0, units**power)
        return Vector.of(self.outer([(bound * inside).expr()])).times(self.weights) * outside


def roots(form: Form, squares_only: bool = False) -> Iterator[Root]:
    """Find sums of squares, powers or exponentials, and rising functions of one convex term.

    ``squares_only`` keeps to sums of squares of affine rows, which are steep in every direction.
    """
    for weights, term in form.terms:
        function = term.function
        if function.widths != (1,) or (squares_only and not isinstance(function, Square)):
            continue
        row, entries, values = weights.entries
        counts = np.bincount(row, minlength=form.size)
        whole = (counts > 0) & (counts == form.summand_counts) & (form.linear.counts == 0)
        plain = term.args[0].is_affine
        summed = (
            whole & weights.numeric & _all(weights, _adds_up(term) & (plain | (not squares_only)))
        )
        summed &= ~weights.rows_with(weights.vals < 0)
        for width, rows in groups(counts * summed):
            if width:
                at = ranges(starts(counts)[rows], counts[rows])
                inner = _joined(term.take(entries[at]), values.constant[at], width)
                yield Root(rows, Vector.of(np.ones(len(rows))), function, inner)
        single = whole & (counts == 1) & ~summed & ~weights.decided
        single &= _all(weights, ~plain & term.args[0].convex & term.traits.convex)
        if (rows := np.flatnonzero(single)).size and not squares_only:
            at = starts(counts)[rows]
            yield Root(rows, values.take(at), function, term.args[0].take(entries[at]))


def _all(weights: Matrix, entries: Mask) -> Mask:
    """Which rows weigh only the marked entries."""
    return ~weights.rows_with(~entries[weights.cols])


def _power(function: Function) -> float:
    """The exponent of a power, inf for the exponential, and 0 for any other function."""
    return np.inf if kind_of(function) is AtomKind.EXP else exponent(function) or 0.0


def _adds_up(term: Term) -> Mask:
    """Which entries may join a norm or a log-sum-exp."""
    power = _power(term.function)
    # An odd power is infinite below zero, where a norm is not.
    allowed = term.args[0].traits.nonneg | (power == np.inf or power % 2 == 0)
    return allowed & (power in (2, np.inf) or (power > 1 and power.is_integer()))


def _joined(term: Term, weights: Floats, width: int) -> Form:
    """The norm or log-sum-exp whose image is the weighted sum of each ``width`` entries."""
    power, (arg,), source = _power(term.function), term.args, term.sources[0]
    if power == np.inf:
        return Form.call(LogSumExp(width), [arg + Vector.of(np.log(weights))], source)
    norm = Norm(width) if power == 2 else Stock(cp.pnorm(cp.Variable(width), int(power)), [True])
    return Form.call(norm, [arg * weights ** (1 / power)], source)
