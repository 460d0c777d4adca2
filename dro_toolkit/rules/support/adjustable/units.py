"""Bring the arguments of each function near 1, where its homogeneity allows that."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.rules.support.adjustable import perspective, recession
from dro_toolkit.rules.support.adjustable.rewrites import SumOfSquares
from dro_toolkit.set_data.supports import middle_of


def standardised(form: Form) -> tuple[Form, Floats]:
    """A form in standard units, and the factor that turns each of its rows into the given one."""
    form, sizes = _inside(form)
    units = _units(sizes, form.numeric)
    return form * (1 / units), units


def _inside(form: Form) -> tuple[Form, Floats]:
    """The same rows with standardised arguments, and the size of what varies in each."""
    space = form.space
    reach = np.nan_to_num((space.upper - space.lower) / 2, posinf=0)
    rows, cols, values = form.linear.entries
    sizes = np.zeros(form.size)
    np.maximum.at(sizes, rows, np.abs(values.constant) * values.numeric * reach[cols])
    terms = []
    for weights, term in form.terms:
        term, factors, heights = _term(term)
        rows, entries, values = weights.entries
        values = values * factors[entries]
        np.maximum.at(sizes, rows, np.abs(values.constant) * heights[entries])
        terms.append((Matrix.of((form.size, term.size), rows, entries, values), term))
    return Form(space, form.offset, form.linear, tuple(terms)), sizes


def _term(term: Term) -> tuple[Term, Floats, Floats]:
    """A standardised term, the factor that restores each entry, and the size of each."""
    function, shape = term.function, perspective.derive(term)
    args, sizes = [], np.zeros(term.size)
    for arg, free in zip(term.args, shape.free, strict=True):
        arg, own = _inside(arg)
        args.append(arg)
        # A decision may cancel the constant part, but not what varies.
        middle = arg.offset + arg.linear.dot(middle_of(arg.space.lower, arg.space.upper))
        own = np.maximum(own, np.abs(middle.constant) * arg.numeric)
        sizes = np.maximum(sizes, own.reshape(term.size, -1).max(axis=1) * free)
    units = _units(sizes, term.every(lambda arg: arg.numeric))
    degree = 1.0 if shape.homogeneous else recession.exponent(function)
    if isinstance(function, SumOfSquares):
        degree = 2.0
    elif recession.name(function) == "huber" and not function.parameters:
        assert isinstance(function, Entrywise)
        units, degree = np.full(term.size, units.max()), 2.0
        function = Entrywise(cp.huber(cp.Variable(), function.atom.M.value / units[0]), [True])
    if degree is None:
        return Term(function, tuple(args), term.sources), np.ones(term.size), np.ones(term.size)
    scaled = (
        arg * np.repeat(1 / units, width) if free else arg
        for arg, width, free in zip(args, function.widths, shape.free, strict=True)
    )
    heights = (sizes / units) ** max(degree, 0)
    return Term(function, tuple(scaled), term.sources), units**degree, heights


def _units(sizes: Floats, numeric: Mask) -> Floats:
    """Powers of 16 near the sizes. With decisions in a row, its size is only a lower estimate."""
    sizes = np.where(numeric & (sizes > 0), sizes, np.maximum(sizes, 1))
    return 16.0 ** np.trunc(np.log2(sizes) / 4)
