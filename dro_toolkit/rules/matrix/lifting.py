"""Make a quadratic form affine in z: its coefficients are products, or a matrix above them."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.quadratic_form import QuadraticForm
from dro_toolkit.analysis.rewriting import holding, widened
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart, Pin
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.matrix.definite import AffineMatrix, shortfall

_INDEFINITE = (
    "The matrix of a quadratic form cannot be shown to be positive semidefinite on the whole "
    "support, so its worst case may not be convex. Narrow the set, or state it as a ConvexSet that "
    "holds the constraint S >> 0."
)
_NOT_CONVEX = (
    "its quadratic form has no convex counterpart. That needs a vector that is affine in the "
    "variables, a matrix that is affine in the uncertain data and positive semidefinite on the "
    "support, and a size within max_size. Bound the support, or add S >> 0 to a ConvexSet."
)


class KnownVector(Rule):
    """For a given ``x`` the form is affine in its matrix, and goes to the rules for that. Exact."""

    name = "known-vector"
    reference = "linearity in the matrix"
    needs = "a quadratic form without variables"
    structural = True

    def applies(self, task: Task) -> Rows:
        rows = holding(task.form, QuadraticForm)
        return rows.any() and rows & (task.form.fixed | task.value_only)

    def build(self, task: Task) -> Counterpart:
        counterpart = task.on(_multiplied_out(task.form)).counterpart()
        return counterpart if counterpart.disciplined else replace(counterpart, refusal=_NOT_CONVEX)

    def law(self, task: Task) -> Law:
        return task.on(_multiplied_out(task.form)).law()


class MatrixLifting(Rule):
    """``x @ S @ x`` is the least ``trace(S @ X)`` over ``X >> outer(x, x)``, if ``S >> 0``.

    One ``X`` is best for every ``S`` and every law, so a row that rises with its forms becomes
    affine in their matrices, with a matrix inequality for each (Lobo and Boyd 2000). Exact if
    each ``S`` is shown to be positive semidefinite on the support. Without that it could fall below
    the worst case. Unless ``exact``, a diagonal is added until it is, which is safe.
    """

    name = "matrix-lifting"
    reference = "Lobo and Boyd (2000)"
    needs = "sums and maxima that hold quadratic forms with uncertain matrices"
    limit = SizeLimit(100, "rows in matrix inequalities", free=12)

    def __init__(self, exact: bool = True) -> None:
        self.exact = exact

    def applies(self, task: Task) -> Rows:
        rows = holding(task.form, QuadraticForm)
        return rows.any() and rows & _rises(task.form)

    def size(self, task: Task) -> Floats:
        return _orders(task.form)

    def build(self, task: Task) -> Counterpart:
        lifter = _Lifter(self.exact)
        form = lifter.lifted(task.form)
        bound = (task.exactly() if self.exact else task).on(form).counterpart()
        note = "" if not lifter.shifted else "A diagonal is added to make the matrix semidefinite."
        return replace(
            bound.subject_to(lifter.constraints), pins=(*bound.pins, *lifter.pins), note=note
        )


def is_plain_form(term: Term) -> Mask:
    """Which entries are forms of an affine ``x``, with a matrix of numbers that is affine in z."""
    if not isinstance(term.function, QuadraticForm):
        return np.zeros(term.size, dtype=bool)
    x, matrix = term.args
    plain = x.offset.affine, matrix.is_affine & matrix.numeric
    return np.logical_and.reduce([rows.reshape(term.size, -1).all(axis=1) for rows in plain])


def _rises(form: Form) -> Mask:
    """Which rows have their forms only in sums and maxima, with weights of a known sign."""
    result = np.ones(form.size, dtype=bool)
    for weights, term in form.terms:
        rows, entries, values = weights.entries
        if isinstance(term.function, QuadraticForm):
            usable = is_plain_form(term)[entries] & (
                values.numeric | values.signs[0] & ~values.decided
            )
        else:
            usable = ~holding(Form.of_term(term), QuadraticForm)[entries]
            if isinstance(term.function, Max):
                usable |= term.every(_rises)[entries] & values.signs[0]
        result[rows[~usable]] = False
    return result


def _orders(form: Form) -> Floats:
    """For each row, the orders of its matrix inequalities together."""
    total = np.zeros(form.size)
    for weights, term in form.terms:
        inner = sum(_orders(arg).reshape(term.size, -1).sum(axis=1) for arg in term.args)
        if isinstance(term.function, QuadraticForm):
            inner = inner + 1 + term.function.order
        rows, entries, _ = weights.entries
        total += np.bincount(rows, np.asarray(inner)[entries], form.size)
    return total


def _multiplied_out(form: Form) -> Form:
    def affine(term: Term) -> Form | None:
        if not isinstance(term.function, QuadraticForm):
            return None
        x, matrix = term.args
        products = _multiplied_out(matrix).times(term.function.products(x.offset))
        return products.add_up(np.arange(matrix.size) // term.function.widths[1], term.size)

    return without_constant_entries(widened(form, form.space, affine))


class _Lifter:
    """Puts ``trace(S @ X)`` in the place of each form, and collects what ties ``X`` to ``x``."""

    def __init__(self, exact: bool) -> None:
        self.exact, self.shifted = exact, False
        self.constraints: list[cp.Constraint] = []
        self.pins: list[Pin] = []

    def lifted(self, form: Form) -> Form:
        summands = [form.affine_part]
        for weights, whole in form.terms:
            rows, entries, values = weights.entries
            term = whole.take(entries)
            if isinstance(term.function, QuadraticForm):
                signs = np.where(values.signs[0], 1.0, -1.0)
                each = (term.take(np.array([k])).args for k in range(term.size))
                traces = [
                    self._trace(x.offset, S * sign)
                    for (x, S), sign in zip(each, signs, strict=True)
                ]
                new, values = Form.stack(traces), values * signs
            else:
                new = Form.of_term(replace(term, args=tuple(map(self.lifted, term.args))))
            summands.append(new.times(values).add_up(rows, form.size))
        return Form.sum(summands)

    def _trace(self, x: Vector, entries: Form) -> Form:
        matrix, order = AffineMatrix.of(entries), x.size
        missing = shortfall(matrix)
        if missing == np.inf or (missing and self.exact):
            raise UnsupportedError(_INDEFINITE)
        self.shifted |= missing > 0
        # The lifted matrix is that of x in the units in which the diagonal of S is even.
        scale = np.sqrt(matrix.units / matrix.units.max())
        column, above = (x * scale).expr((order, 1)), cp.Variable(order * (order + 1) // 2)
        place = np.zeros((order, order), dtype=np.int64)
        place[np.triu_indices(order)] = np.arange(above.size)
        lifted = Vector.of(above).take(np.maximum(place, place.T).ravel())
        corner = np.ones((1, 1))
        self.constraints.append(
            cp.bmat([[lifted.expr((order, order)), column], [column.T, corner]]) >> 0
        )
        self.pins.append((above, x * scale, _outer_product))
        entries += Vector.of(missing * np.diag(matrix.units))
        products = entries.times(lifted * (1 / np.outer(scale, scale).ravel()))
        return products.add_up(np.zeros(entries.size, dtype=np.int64), 1)


def _outer_product(x: Floats) -> Floats:
    return np.outer(x, x)[np.triu_indices(len(x))]
