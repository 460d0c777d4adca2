"""Other spellings of a row, which give a rule a smaller or a tighter counterpart."""

from __future__ import annotations

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from dro_toolkit._cvxpy import AtomKind, atom_kind
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Function, Max, Norm, OfWidth, Square, Stock, Traits
from dro_toolkit.analysis.indexing import groups, ranges, starts
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.conic.homogeneity import Homogeneity
from dro_toolkit.units.atoms import homogeneity


class SumOfSquares(OfWidth):
    """The sum of the squares of ``width`` entries."""

    def __call__(self, args: Sequence[cp.Expression]) -> cp.Expression:
        return cp.square(Norm(self.widths[0])(args))

    def traits(self, signs: Sequence[int]) -> Traits:
        return Square().traits(signs)


homogeneity.register(SumOfSquares, lambda _: Homogeneity((2,)))


def is_norm(function: Function) -> bool:
    """Whether the function rises with the absolute value of each entry, as a p-norm does."""
    if isinstance(function, Stock):
        return atom_kind(function.atom) is AtomKind.PNORM and function.atom.p > 1
    return isinstance(function, Norm | SumOfSquares)


def with_squares_joined(form: Form) -> Form:
    """The form with the squares of each row, where their weights are numbers, as one term."""
    summands = [form.affine_part]
    for weights, term in form.terms:
        unjoined = Form(form.space, Vector.zeros(form.size), form.linear * 0, ((weights, term),))
        if isinstance(term.function, Square):
            rows, entries, values = weights.entries
            joined = weights.numeric[rows]
            legs = term.args[0].take(entries[joined]) * np.sqrt(values.constant[joined])
            counts = np.bincount(rows[joined], minlength=form.size)
            unjoined = unjoined * ~weights.numeric
            for width, at in groups(counts):
                if width:
                    chosen = legs.take(ranges(starts(counts)[at], counts[at]))
                    sums = Form.call(SumOfSquares(width), [chosen], term.sources[0])
                    summands.append(sums.add_up(at, form.size))
        summands.append(unjoined)
    return Form.sum(summands)


def pivoted(form: Form, kinds: type | tuple[type, ...]) -> Form:
    """Write ``f(y)`` as ``y[-1] + f(y - y[-1])`` for a maximum or a log-sum-exp of affine rows.

    The bound stays the same, and the last argument needs no copies.
    """
    summands = [form.affine_part]
    for weights, term in form.terms:
        (width, *_), pieces = term.function.widths, term.args[0]
        plain = pieces.is_affine & pieces.offset.affine & pieces.linear.affine
        if isinstance(term.function, kinds) and plain.all() and weights.numeric.all():
            last = pieces.take(np.arange(width - 1, pieces.size, width))
            function = Max(width) if isinstance(term.function, Max) else term.function
            term = Term(
                function, (pieces - last.take(np.arange(pieces.size) // width),), term.sources
            )
            summands.append(last.apply(weights.value))
        summands.append(
            Form(form.space, Vector.zeros(form.size), form.linear * 0, ((weights, term),))
        )
    return Form.sum(summands)
