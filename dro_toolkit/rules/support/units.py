"""Rewrite powers, logarithms and exponentials so that their cones hold numbers near 1.

No scaling of rows and columns can do that, because these cones mix an argument with a constant.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Entrywise, Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.simplify import substituted
from dro_toolkit.arrays import Floats, Mask


def in_units(form: Form) -> Form:
    """The same rows, for outermost functions of one affine argument without variables."""
    for key in [term.function.key for _, term in form.terms]:
        term = next(own for _, own in form.terms if own.function.key == key)
        entries = np.flatnonzero(term.every(_has_known_range))
        if entries.size and (same := _rescaled(term.take(entries))) is not None:
            form = substituted(form, term, entries, same)
    return form


def _has_known_range(arg: Form) -> Mask:
    """The present value of an added parameter serves: any units keep the rows the same."""
    valued = all(isinstance(s, cp.Parameter) and s.value is not None for s in arg.symbols)
    return arg.is_affine & arg.linear.numeric & (arg.offset.numeric | valued)


def _rescaled(term: Term) -> Form | None:
    function, arg = term.function, term.args[0]
    atom = function.atom if isinstance(function, Entrywise) else None
    name = type(atom).__name__

    def of(argument: Form) -> Form:
        return Form.of_term(Term(function, (argument,), term.sources))

    low, high = _range(arg)
    if name == "exp":
        shift = np.clip(np.clip(0.0, low, high), -500, 500)
        return of(arg - Vector.of(shift)) * np.exp(shift)
    # A power of two leaves the signs of the arguments as they are.
    size = np.maximum(-low, high)
    size = np.exp2(np.round(np.log2(np.where(size > 1e-100, size, 1.0))))
    if isinstance(function, Square):
        return of(arg * (1 / size)) * size**2
    if atom is not None and name in ("Power", "PowerApprox"):
        return of(arg * (1 / size)) * size ** float(atom.p.value)
    if name == "log":
        return of(arg * (1 / size)) + Vector.of(np.log(size))
    if name == "entr":
        return of(arg * (1 / size)) * size - arg * np.log(size)
    return None


def _range(affine: Form) -> tuple[Floats, Floats]:
    """The range of each row on the box. An unbounded coordinate, whose units are not known, is
    held at its mean, or else as near to zero as it may be.
    """
    space, slopes = affine.space, affine.linear.value
    closed = np.isfinite(space.upper - space.lower)
    held = np.where(np.isnan(space.mean), np.clip(0.0, space.lower, space.upper), space.mean)
    lower, upper = np.where(closed, space.lower, held), np.where(closed, space.upper, held)
    middle, reach = (
        affine.offset.value + slopes @ (lower + upper) / 2,
        abs(slopes) @ (upper - lower) / 2,
    )
    # A row that is zero there, but for rounding, gives no unit.
    middle[np.abs(middle) < 1e-9 * np.abs(affine.offset.value)] = 0
    return middle - reach, middle + reach
