"""A row in one coordinate as a function of the standardised ``u``, with or without decisions."""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Square
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.bounds.piecewise import STANDARD, Piecewise
from dro_toolkit.errors import TooLargeError, UnsupportedError
from dro_toolkit.rules.scalar.polynomial.line import Line
from dro_toolkit.rules.scalar.reading import MAX_DEGREE, along

MAX_PATCHES = 256


class Patch(NamedTuple):
    """A polynomial on an interval, with coefficients that may hold decisions, lowest first."""

    lower: float
    upper: float
    coefficients: Vector


def piecewise(form: Form, line: Line) -> Piecewise:
    """The one row of a form that holds numbers only, as a function of ``u``."""
    ones = np.ones(form.space.size)
    function = along(form, line.centre * ones, line.scale * ones, STANDARD)
    if function.degree > MAX_DEGREE:
        raise TooLargeError(
            f"The expression is a polynomial of degree {function.degree}, past the limit of "
            f"{MAX_DEGREE}; lower its powers."
        )
    return function


def patches(form: Form, line: Line) -> list[Patch]:
    """The one row of a form, as the maximum of the patches that cover a point."""
    return _patches(form, line)[0]


def _patches(form: Form, line: Line) -> tuple[list[Patch], bool]:
    """The patches, and whether they do not overlap."""
    if form.numeric.all():
        return patches_of(piecewise(form, line)), True
    slope = form.linear.dot(np.ones(form.space.size))
    affine = Vector.stack([form.offset + slope * line.centre, slope * line.scale])
    total, apart = [Patch(-np.inf, np.inf, affine)], True
    for weight, term in _summands(form):
        of_term, disjoint = _term_patches(term, line)
        if not (disjoint or weight.signs[0].all()):
            raise _not_convex()
        scaled = [
            Patch(lower, upper, c.times(weight.take(np.zeros(c.size, dtype=np.int64))))
            for lower, upper, c in of_term
        ]
        if len(total) * len(scaled) > MAX_PATCHES and not (apart and disjoint):
            raise too_many(len(total) * len(scaled))
        total, apart = summed(total, scaled), apart and disjoint
    return total, apart


def summed(first: list[Patch], second: list[Patch]) -> list[Patch]:
    """The patches of the sum of two functions."""
    total = []
    for one, other in product(first, second):
        lower, upper = max(one.lower, other.lower), min(one.upper, other.upper)
        if lower < upper:
            size = max(one.coefficients.size, other.coefficients.size)
            both = [padded(patch.coefficients, size) for patch in (one, other)]
            total.append(Patch(lower, upper, Vector.sum(both)))
    return total


def padded(coefficients: Vector, size: int) -> Vector:
    """The same polynomial with ``size`` coefficients."""
    return coefficients.add_up(np.arange(coefficients.size), size)


def too_many(count: int) -> TooLargeError:
    return TooLargeError(
        f"The expression multiplies out to {count:,} polynomials, past the limit of {MAX_PATCHES}; "
        "use fewer maxima in a sum."
    )


def _term_patches(term: Term, line: Line) -> tuple[list[Patch], bool]:
    if term.every(lambda arg: arg.numeric).all() and not term.function.parameters:
        return patches_of(piecewise(Form.of_term(term), line)), True
    if isinstance(term.function, Max):
        return [patch for row in _rows(term) for patch in patches(row, line)], False
    if isinstance(term.function, Square):
        (arg,) = term.args
        if arg.is_affine.all() and arg.linear.numeric.all():
            slope = arg.linear.vals.sum()
            level, slope = arg.offset + Vector.of(slope * line.centre), slope * line.scale
            # Dividing before squaring keeps the solver's cone well scaled.
            square = Vector.of(cp.square((level * (1 / (abs(slope) or 1))).expr())) * (
                slope**2 or 1
            )
            whole = Vector.stack([square, level * (2 * slope), Vector.of(slope**2)])
            return [Patch(-np.inf, np.inf, whole)], True
    raise _not_convex()


def _not_convex() -> UnsupportedError:
    return UnsupportedError(
        "With variables, a sum of squares needs a maximum of polynomials in the uncertain data "
        "whose coefficients are affine in the variables; rewrite the expression so."
    )


def patches_of(function: Piecewise) -> list[Patch]:
    """The patches of a continuous function with known coefficients."""
    segments = zip(function.left, function.right, function.polynomials, strict=True)
    return [Patch(lower, upper, Vector.of(c)) for lower, upper, c in segments]


def _summands(form: Form) -> list[tuple[Vector, Term]]:
    """The nonlinear terms of one row, one entry at a time, each with its weight."""
    return [
        (weights.entries[2].take(np.array([k])), term.take(np.array([entry])))
        for weights, term in form.terms
        for k, entry in enumerate(weights.entries[1])
    ]


def _rows(term: Term) -> list[Form]:
    return [arg.take(np.array([k])) for arg in term.args for k in range(arg.size)]
