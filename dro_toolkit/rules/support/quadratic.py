"""A Euclidean norm or a quadratic over one ellipsoid, by the S-lemma."""

from __future__ import annotations

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.conic import Kind, product, support
from dro_toolkit.analysis.form import Form, Term
from dro_toolkit.analysis.functions import Norm, Product, Square
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.bounds.trust_region import maximize_on_ball
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import point_mass
from dro_toolkit.set_data.supports import EllipsoidData


class _Ball(NamedTuple):
    """``center + basis @ u`` with ``norm(u) <= 1``."""

    center: Floats
    basis: sp.csr_array


class QuadraticOnEllipsoid(Rule):
    """``w @ Q @ w + norm(H @ w)**2 <= t`` for all ``w = (1, u)`` with ``norm(u) <= 1``. Exact.

    By the S-lemma and a Schur complement this holds exactly if, for some ``s >= 0``,
    ``[[diag(t - s, s I) - Q, H.T], [H, I]]`` is positive semidefinite (El Ghaoui and Lebret 1997;
    Ben-Tal and Nemirovski 1998). ``Q`` may be indefinite. For ``norm(H @ w) <= t`` the last block
    is ``t I``. A row of numbers is a trust-region problem, which takes an eigendecomposition.
    """

    name = "s-lemma"
    reference = "El Ghaoui and Lebret (1997)"
    needs = "a quadratic, or a 2-norm with no other uncertain term, on one ellipsoid"
    limit = SizeLimit(150, "rows of semidefinite constraints", free=30)

    def applies(self, task: Task) -> Rows:
        form = task.form
        usable = ~form.is_affine & (form.every(_is_quadratic) | is_norm(form))
        return usable.any() and ball_of(task.space) is not None and usable

    def size(self, task: Task) -> Floats:
        form, legs = task.form, np.zeros(task.size)
        for weights, term in form.terms:
            rows, entries, _ = weights.entries
            open_entries = ~term.every(lambda arg: arg.numeric)[entries]
            legs += np.bincount(rows, open_entries * term.function.widths[0], task.size)
        known = np.where(is_norm(form), legs == 0, form.without_offset.numeric)
        return (1 + form.dimension + legs) * ~known

    def build(self, task: Task) -> Counterpart:
        rows = [BallRow.of(row).counterpart() for row in task.single_rows()]
        placed = list(zip(np.arange(task.size)[:, None], rows, strict=True))
        return Counterpart.gather(task.size, placed) + task.form.offset

    def law(self, task: Task) -> Law:
        row = BallRow.of(task)
        point = row.ball.center + row.ball.basis @ row.maximum()[1]
        return point_mass(np.arange(task.space.size), point)


class BallRow:
    """The part of one row that depends on z, in terms of ``w = (1, u)``.

    It is the sum of ``weights[k] * (left[k] @ w) * (right[k] @ w)``; for a norm, ``factor`` times
    the root of that. If the row is ``tilted``, the last product is its linear term.
    """

    def __init__(self, form: Form, ball: _Ball) -> None:
        # Only the directions of u that move the row's coordinates matter.
        touched = ball.basis[form.touches.indices]
        used = np.unique(touched.indices)
        guard(3 * touched.shape[0] * len(used))
        directions = sp.csr_array(np.linalg.qr(touched[:, used].toarray().T)[0])
        self.ball = _Ball(ball.center, ball.basis[:, used] @ directions)
        self.factor: Vector | None = None
        left, right, weights = [], [], []
        for table, term in form.terms:
            _, entries, values = table.entries
            args = term.take(entries).args
            if isinstance(term.function, Norm):
                self.factor, values = values, Vector.of(np.ones(args[0].size))
            left.append(args[0])
            right.append(args[-1])
            weights.append(values)
        self.tilted = len(form.linear.vals) > 0
        if self.tilted:
            left.append(form.affine_part.without_offset)
            right.append(Form.free(form.space, 1.0))
            weights.append(Vector.of(1.0))
        self.left, self.right = (self._in_w(Form.stack(side)) for side in (left, right))
        self.weights = Vector.stack(weights)

    @classmethod
    def of(cls, task: Task) -> BallRow:
        """The one row of a task whose support is a ball."""
        ball = ball_of(task.space)
        assert ball is not None
        return cls(task.form, ball)

    def _in_w(self, affine: Form) -> Matrix:
        """The coefficients of ``w`` in affine rows."""
        along = product(affine.linear, self.ball.basis)
        both = along.beside(affine.offset + affine.linear.dot(self.ball.center))
        return both.moved(np.roll(np.arange(both.width), -1), both.width)

    def maximum(self) -> tuple[float, Floats]:
        """The largest sum and its ``u``, for a row of numbers."""
        left, right = self.left.value.toarray(), self.right.value.toarray()
        whole = left.T @ (self.weights.value[:, None] * right)
        whole = (whole + whole.T) / 2
        slope, curvature = whole[0, 1:], whole[1:, 1:]
        # The maximum lies on the sphere, or where the gradient vanishes.
        level = -np.linalg.lstsq(curvature, slope)[0]
        candidates = [maximize_on_ball(slope, curvature, 1.0), level]
        candidates = [u / max(np.linalg.norm(u), 1.0) for u in candidates]
        lifted = np.column_stack([np.ones(2), candidates]).T
        values = self.weights.value @ ((left @ lifted) * (right @ lifted))
        return float(values.max()), candidates[int(values.argmax())]

    def counterpart(self) -> Counterpart:
        if (self.left.numeric & self.right.numeric & self.weights.numeric).all():
            total = self.maximum()[0]
            return Counterpart.of(total if self.factor is None else self.factor * np.sqrt(total))
        square = ((self.left - self.right).counts == 0) & self.weights.numeric
        square &= self.weights.constant > 0
        roots = self.left * np.sqrt(self.weights.constant * square)
        t = cp.Variable()
        if square.all():
            constraint = _semidefinite(t, 0.0, roots, t)
            value = (
                Vector.of(cp.square(t)) if self.factor is None else self.factor.times(Vector.of(t))
            )
            return Counterpart.of(value, [constraint])
        square &= ~self.left.numeric
        rest = np.flatnonzero(~square)
        left, right, weights = self.left.take(rest), self.right.take(rest), self.weights.take(rest)
        # Put the side with variables on the left, so that the product is affine.
        swap = ~right.numeric
        open_side = (left * ~swap + right * swap).times(weights)
        known_side = right * ~swap + left * swap
        if not known_side.numeric.all():
            raise UnsupportedError(
                "A product of two terms that both hold variables or parameters, other than a "
                "square times a positive number, is not convex."
            )
        whole = known_side.value.T @ open_side.expr()
        legs = roots.take(np.flatnonzero(square))
        return Counterpart.of(t, [_semidefinite(t, (whole + whole.T) / 2, legs, 1.0)])


def _semidefinite(
    t: cp.Variable, quadratic: cp.Expression | float, legs: Matrix, last: cp.Variable | float
) -> cp.Constraint:
    """``[[diag(t - s, s I) - quadratic, legs.T], [legs, last I]] >> 0`` for a new ``s >= 0``."""
    s, corner = cp.Variable(nonneg=True), np.zeros((legs.width, legs.width))
    corner[0, 0] = 1
    top = t * corner + s * (np.eye(legs.width) - 2 * corner) - quadratic
    if not legs.size:
        return top >> 0
    side = legs.expr()
    return cp.bmat([[top, side.T], [side, last * np.eye(legs.size)]]) >> 0


def _is_quadratic(term: Term) -> Mask:
    return term.every(lambda arg: arg.is_affine) & isinstance(term.function, Square | Product)


def is_norm(form: Form) -> Mask:
    """Which rows are an offset plus a nonnegative multiple of one norm of affine entries."""
    norms = form.every(lambda t: t.every(lambda arg: arg.is_affine) & isinstance(t.function, Norm))
    return norms & form.convex & (form.summand_counts == 1) & (form.linear.counts == 0)


def ball_of(space: Space) -> _Ball | None:
    """The support as the image of a ball, if its conic form is one second-order cone."""
    region = support(space)
    if region.cones.kinds.tolist() != [Kind.SECOND_ORDER] or region.matrix[[0]].nnz:
        return None
    if isinstance(space.sets[0], EllipsoidData):
        return _Ball(region.center, region.basis)
    legs, shift = region.matrix[1:].toarray(), region.offset[1:]
    middle, _, rank, _ = np.linalg.lstsq(legs, shift)
    if rank < region.width:
        return None
    radius = np.sqrt(max(region.offset[0] ** 2 - np.sum((shift - legs @ middle) ** 2), 0.0))
    axes = radius * np.linalg.inv(np.linalg.qr(legs, mode="r"))
    return _Ball(region.center + region.basis @ middle, sp.csr_array(region.basis @ axes))
