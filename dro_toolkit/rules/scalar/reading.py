"""Read rows that hold numbers only as piecewise polynomials of one scalar."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import numpy as np

from dro_toolkit._cvxpy import AtomKind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, Function, Max, Product, Square
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.piecewise import RAW, Piecewise, Precision

MAX_DEGREE = 12

_AffineParts = Callable[[Form, Ints], Piecewise]
"""Gives the affine part of each row of a form, which lies within the given row of the whole."""


def is_piecewise_linear(form: Form) -> Mask:
    """Which rows are built from sums and maxima alone."""
    return form.every(lambda t: t.every(is_piecewise_linear) & isinstance(t.function, Max))


def is_polynomial(form: Form) -> Mask:
    """Which rows are made of maxima, products, whole powers and Huber functions alone."""

    def passes(term: Term) -> Mask:
        function = term.function
        known = isinstance(function, Max | Product) or _exponent(function) > 0
        return term.every(is_polynomial) & (known or _huber_width(function) is not None)

    return form.every(passes)


def along(form: Form, start: Floats, step: Floats, precision: Precision = RAW) -> Piecewise:
    """Each row as a function of ``y``, at ``z = start + y * step``."""

    def affine_parts(inner: Form, _: Ints) -> Piecewise:
        linear, offset = inner.linear, inner.offset.constant
        shift, slope = (
            np.bincount(linear.rows, linear.vals * z[linear.cols], inner.size)
            for z in (start, step)
        )
        cancels = np.abs(offset + shift) <= precision.sums * (np.abs(offset) + np.abs(shift))
        return Piecewise.lines(np.where(cancels, 0, offset + shift), slope, precision)

    return _read(form, np.arange(form.size), affine_parts)


def of_aggregates(form: Form, lead: Floats) -> Piecewise:
    """Row ``i`` as a function of the aggregate ``a @ z`` that it depends on.

    ``lead[i]`` is the first coefficient of ``a`` that is not zero.
    """

    def affine_parts(inner: Form, row: Ints) -> Piecewise:
        linear = inner.linear
        first = np.append(linear.vals, 0.0)[linear.indptr[:-1]] * (linear.counts > 0)
        return Piecewise.lines(inner.offset.constant, first / lead[row])

    return _read(form, np.arange(form.size), affine_parts)


def _read(form: Form, row: Ints, affine_parts: _AffineParts) -> Piecewise:
    summands, targets = [affine_parts(form, row)], [np.arange(form.size)]
    for weights, term in form.terms:
        if not len(weights.cols):
            continue
        args = zip(term.take(weights.cols).args, term.function.widths, strict=True)
        inner = [_read(arg, np.repeat(row[weights.rows], k), affine_parts) for arg, k in args]
        summands.append(_applied(term.function, inner) * weights.vals)
        targets.append(weights.rows)
    if len(summands) == 1:
        return summands[0]
    target = np.concatenate(targets)
    by_row = Piecewise.stack(summands).take(np.argsort(target, kind="stable"))
    return by_row.reduced(Piecewise.__add__, np.bincount(target))


def _applied(function: Function, args: list[Piecewise]) -> Piecewise:
    first = args[0]
    if isinstance(function, Max):
        (width,) = function.widths
        return first.reduced(Piecewise.maximum, np.full(first.size // width, width))
    if isinstance(function, Product):
        return first * args[1]
    if (limit := _huber_width(function)) is not None:
        size = first.maximum(first * -1.0)
        far = (size - limit).nonnegative()
        return (size * (2 * limit) - limit**2) * far - size * size * (far - 1.0)
    return reduce(Piecewise.__mul__, [first] * _exponent(function))


def _exponent(function: Function) -> int:
    """The exponent of a whole power, which is read as a polynomial on the whole line; else 0."""
    if isinstance(function, Square):
        return 2
    if isinstance(function, Entrywise) and function.kind is AtomKind.POWER:
        exponent = float(function.atom.p.value)
        return int(exponent) if exponent.is_integer() and 0 < exponent <= MAX_DEGREE else 0
    return 0


def _huber_width(function: Function) -> float | None:
    if not isinstance(function, Entrywise) or function.kind is not AtomKind.HUBER:
        return None
    return None if function.parameters or function.widths != (1,) else float(function.atom.M.value)
