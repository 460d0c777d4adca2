"""A maximum of Euclidean norms and squares over second moments, by a quadratic above it."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Max, Norm, Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.second_moments import SecondMomentData, covariance_factor


class NormPieces(Rule):
    """The cheapest quadratic above every piece, with ``|y| <= s / 2 + |y|^2 / (2 s)``. Safe.

    That holds for every ``s > 0``, and each norm has an ``s`` of its own as a variable. With
    ``u = (whitened z, 1)``, a quadratic ``u @ Q @ u`` lies above such a piece if one matrix
    inequality holds, by Schur's complement; it is linear in ``s`` and in the decisions. The piece
    is convex, so the leading block of ``Q`` is positive semidefinite, and the expectation is at
    most ``trace(Q)`` plus what the drift of the mean gains. So the CVaR of a norm is bounded by the
    root of that of its square. The support is not used.
    """

    name = "norm-pieces"
    reference = "Zymler, Kuhn and Rustem (2013), with a quadratic above each norm"
    needs = "a maximum of norms and squares with fixed weights, on an unbounded support"
    exact = False
    limit = SizeLimit(100, "rows in matrix inequalities", free=12)

    def applies(self, task: Task) -> Rows:
        form = task.form
        rows = (form.summand_counts == 1) & _has_positive_weights(form) & form.every(_is_maximum)
        rows &= np.isinf(piece_counts(form))
        rows &= form.touching(np.isinf(task.space.upper - task.space.lower))
        # Open solvers do not take integers beside semidefinite cones.
        return rows.any() and not (task.method == "auto" and task.has_integers) and rows

    def size(self, task: Task) -> Floats:
        rows = [_pieces(row.form) for row in task.single_rows()]
        legs = [sum(len(w.vals) * t.function.widths[0] for w, t in row.terms) for row in rows]
        return np.array([row.size for row in rows]) * (task.form.dimension + 1.0) + legs

    def build(self, task: Task) -> Counterpart:
        rows = [_above(_pieces(row.form), task.set) for row in task.single_rows()]
        return Counterpart.gather(
            task.size, list(zip(np.arange(task.size)[:, None], rows, strict=True))
        )


def _has_positive_weights(form: Form) -> Mask:
    positive = (w.numeric & ~w.rows_with(w.vals < 0) for w, _ in form.terms)
    return np.logical_and.reduce([np.ones(form.size, dtype=bool), *positive])


def _is_maximum(term: Term) -> Mask:
    def is_conic(inner: Term) -> Mask:
        return inner.every(lambda arg: arg.is_affine) & isinstance(inner.function, Norm | Square)

    conic = term.every(lambda arg: arg.every(is_conic) & _has_positive_weights(arg))
    return conic & isinstance(term.function, Max)


def _pieces(row: Form) -> Form:
    ((weights, term),) = row.terms
    pieces = term.take(weights.cols).args[0] * weights.vals[0]
    return pieces + row.affine_part.take(np.zeros(pieces.size, dtype=np.int64))


def _above(pieces: Form, moments: SecondMomentData) -> Counterpart:
    used = np.unique(pieces.touches.indices).astype(np.int64)
    marginal = moments.cov is None
    cov = np.diag(moments.std**2) if moments.cov is None else moments.cov
    factor = covariance_factor(cov[np.ix_(used, used)])
    order, bounds = factor.shape[1], UpperBounds()

    def whitened(linear: Matrix, level: Vector) -> Any:
        return cp.hstack([linear.expr(used) @ factor, level.expr((level.size, 1))])

    above, last = cp.Variable((order + 1, order + 1), symmetric=True), np.eye(1, order + 1, order)
    constraints = [cp.upper_tri(above[:order, :order]) == 0] if marginal and order > 1 else []
    affine = whitened(pieces.linear, bounds.affine(at_point(pieces.affine_part, moments.center)))
    for k in range(pieces.size):
        line = last.T @ affine[k : k + 1] / 2
        room, legs, diagonal = above - line - line.T, [], []
        for weights, term in pieces.take(np.array([k])).terms:
            (arg,), (width,) = term.take(weights.cols).args, term.function.widths
            if isinstance(term.function, Norm):
                lengths = cp.Variable(len(weights.vals))
                room = room - cp.sum(lengths) / 2 * (last.T @ last)
                legs.append(arg * np.repeat(weights.vals, width))
                diagonal.append(2 * lengths[np.arange(arg.size) // width])
            else:
                legs.append(arg * np.sqrt(weights.vals))
                diagonal.append(np.ones(arg.size))
        if legs:
            stacked = Form.stack(legs)
            side = whitened(stacked.linear, at_point(stacked, moments.center))
            room = cp.bmat([[room, side.T], [side, cp.diag(cp.hstack(diagonal))]])
        constraints.append(room >> 0)
    value = cp.trace(above)
    if moments.drift:
        value = value + 2 * moments.drift * cp.norm(above[order, :order])
    return bounds.attach(Vector.of(value)).subject_to(constraints)
