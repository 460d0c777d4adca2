"""A maximum of convex quadratics over a mean and second moments."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.moments import is_free
from dro_toolkit.rules.covariance.quadratic import is_square
from dro_toolkit.set_data.second_moments import ChebyshevData, covariance_factor


class QuadraticPieces(Rule):
    """The cheapest quadratic above every piece (Zymler, Kuhn and Rustem 2013).

    With ``u = (whitened z, 1)``, the value is the least ``trace(Q)`` such that
    ``u @ Q @ u >= |A_k u|^2 + c_k @ u`` for all ``u`` and ``k``: by Schur's complement, one matrix
    inequality a piece. With unknown correlations the quadratic has no cross terms. This gives the
    CVaR of a convex quadratic. Exact on free support; safe on a half-line, which it ignores.
    """

    name = "quadratic-pieces"
    reference = "Zymler, Kuhn and Rustem (2013)"
    needs = "a maximum of convex quadratics with fixed weights, on an unbounded support"
    limit = SizeLimit(200, "rows in matrix inequalities", free=12)
    exact_when = "on an unbounded support"

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = (form.summand_counts == 1) & (form.linear.counts == 0) & form.convex
        rows &= form.touching(np.isinf(task.space.upper - task.space.lower))
        return rows & _has_fixed_weights(form) & form.every(_is_maximum_of_quadratics)

    def is_exact(self, task: Task) -> Rows:
        return is_free(task)

    def size(self, task: Task) -> Floats:
        rows = (_pieces(task.form, i) for i in range(task.size))
        sizes = [(p.size, p.summand_counts.sum()) for p in rows]
        counts, squares = np.array(sizes, dtype=float).T
        return counts * (task.form.dimension + 1) + squares

    def build(self, task: Task) -> Counterpart:
        rows = [(np.array([i]), _above(_pieces(task.form, i), task.set)) for i in range(task.size)]
        return Counterpart.gather(task.size, rows) + task.form.offset


def _has_fixed_weights(form: Form) -> Mask:
    return np.logical_and.reduce([np.ones(form.size, bool), *(w.numeric for w, _ in form.terms)])


def _is_maximum_of_quadratics(term: Term) -> Mask:
    quadratic = term.every(lambda arg: arg.every(is_square) & arg.convex & _has_fixed_weights(arg))
    curved = ~term.every(lambda arg: np.isfinite(piece_counts(arg)))
    return quadratic & curved & isinstance(term.function, Max)


def _pieces(form: Form, row: int) -> Form:
    ((weights, term),) = form.take(np.array([row])).terms
    return term.take(weights.cols).args[0] * weights.vals[0]


def _above(pieces: Form, moments: ChebyshevData) -> Counterpart:
    """The counterpart of one row, in units of the steepest squared term."""
    used = np.unique(pieces.touches.indices).astype(np.int64)
    cov = (
        np.diag(moments.std[used] ** 2) if moments.cov is None else moments.cov[np.ix_(used, used)]
    )
    factor = covariance_factor(cov)
    order = factor.shape[1]
    ((weights, term),) = pieces.terms
    roots = term.args[0].take(weights.cols) * np.sqrt(weights.vals)
    unit = np.abs(roots.linear.vals * moments.std[roots.linear.cols]).max()

    def whitened(linear: Matrix, level: Vector) -> Any:
        return cp.hstack([linear.expr(used) @ factor, level.expr((level.size, 1))])

    bounds, roots = UpperBounds(), roots * (1 / unit)
    lines = pieces.affine_part * unit**-2
    squared = whitened(roots.linear, at_point(roots, moments.mean))
    affine = whitened(lines.linear, bounds.affine(at_point(lines, moments.mean)))
    above, last = cp.Variable((order + 1, order + 1), symmetric=True), np.eye(1, order + 1, order)
    constraints = []
    if moments.cov is None and order > 1:
        constraints.append(cp.upper_tri(above[:order, :order]) == 0)
    for k in range(pieces.size):
        line = last.T @ affine[k : k + 1] / 2
        room, legs = above - line - line.T, slice(*weights.indptr[k : k + 2])
        if count := weights.counts[k]:
            room = cp.bmat([[room, squared[legs].T], [squared[legs], np.eye(count)]])
        constraints.append(room >> 0)
    return bounds.attach(Vector.of(cp.trace(above)) * unit**2).subject_to(constraints)
