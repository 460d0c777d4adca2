"""Any maximum of affine pieces over a mean and a covariance."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.distributions.base import Law
from dro_toolkit.planning.counterpart import Counterpart, UpperBounds
from dro_toolkit.planning.rule import Rows, Rule, SizeLimit
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.covariance.laws import best_points, with_full_covariance
from dro_toolkit.rules.covariance.moments import is_free, supported_pieces, whitened
from dro_toolkit.set_data.second_moments import ChebyshevData

_SMALLEST_COST = 100_000
"""What one matrix inequality costs at least, since each is a constraint of its own to compile."""


class Semidefinite(Rule):
    """The cheapest quadratic above every piece (Bertsimas and Popescu 2005).

    With ``u`` whitened, the value is the least ``trace(Q) + r`` such that
    ``u @ Q @ u + q @ u + r >= A_k + B_k @ u`` for all ``u`` and ``k``. That is one matrix
    inequality a piece, or a larger one for all pieces, whichever is cheaper. Exact on free support;
    safe on a box.
    """

    name = "semidefinite"
    reference = "Bertsimas and Popescu (2005)"
    needs = "a convex piecewise-linear expression"
    limit = SizeLimit(30_000_000, "entries in the solver's linear system", free=8 * _SMALLEST_COST)

    def applies(self, task: Task) -> Rows:
        return task.set.cov is not None and np.isfinite(piece_counts(task.form))

    def is_exact(self, task: Task) -> Rows:
        return is_free(task)

    def size(self, task: Task) -> Floats:
        counts, order = piece_counts(task.form), task.form.dimension
        if is_free(task).all():
            order = np.where(_has_fixed_slopes(task), np.minimum(order, counts), order)
        return np.minimum(*_costs(order, counts))

    def build(self, task: Task) -> Counterpart:
        found, bounds = supported_pieces(task), UpperBounds()
        means = bounds.affine(at_point(found.form, task.space.mean))
        values, constraints = [], []
        for first, count in zip(found.first, found.counts, strict=True):
            own = np.arange(first, first + count)
            slopes = _slopes(found.form.linear.take(own), task.set)
            value, cones = _above(means.take(own).expr(), slopes)
            values.append(Vector.of(value))
            constraints += cones
        return bounds.attach(Vector.stack(values)).subject_to(constraints)

    def law(self, task: Task) -> Law:
        self.require_size(task)
        affine, own = pieces(task.form).form, task.set
        slopes = affine.linear.value @ own.factor
        basis = _row_space(slopes - slopes[0])
        points, weights = best_points(at_point(affine, own.mean).constant, slopes @ basis.T)
        return with_full_covariance(own, points @ basis, weights)


def _has_fixed_slopes(task: Task) -> Mask:
    return task.form.rebuilt(task.space, lambda b, a: (Vector.zeros(b.size), a)).numeric


def _costs(order: Floats, pieces: Floats) -> tuple[Floats, Floats]:
    """The squared sizes of the cones: with one inequality, and with one a piece."""
    together, each = (np.minimum(n, 1e30) ** 4 / 4 for n in (order + pieces, order + 1.0))
    return np.maximum(together, _SMALLEST_COST), pieces * np.maximum(each, _SMALLEST_COST)


def _row_space(matrix: Floats) -> Floats:
    """Orthonormal rows that span those of ``matrix``; at least one."""
    _, sizes, basis = np.linalg.svd(matrix, full_matrices=False)
    return basis[: max(1, np.count_nonzero(sizes > 1e-13 * sizes[0]))]


def _slopes(linear: Matrix, own: ChebyshevData) -> cp.Expression:
    if not linear.numeric.all():
        return whitened(linear, own)
    slopes = linear.value @ own.factor
    return cp.Constant((slopes - slopes[0]) @ _row_space(slopes - slopes[0]).T)


def _above(
    offsets: cp.Expression, slopes: cp.Expression
) -> tuple[cp.Expression, list[cp.Constraint]]:
    count, order = slopes.shape
    bend, tilt, level = (
        cp.Variable((order, order), symmetric=True),
        cp.Variable((1, order)),
        cp.Variable(),
    )
    gaps, room = (np.ones((count, 1)) @ tilt - slopes) / 2, level - offsets
    together, apart = _costs(np.array(order), np.array(count))
    if together <= apart:
        corner = cp.Variable((count, count), symmetric=True)
        cones = [cp.bmat([[bend, gaps.T], [gaps, corner]]) >> 0, cp.diag(corner) <= room]
    else:
        corners = cp.reshape(room, (count, 1), order="F")
        rows = [(gaps[k : k + 1], corners[k : k + 1]) for k in range(count)]
        cones = [cp.bmat([[bend, gap.T], [gap, corner]]) >> 0 for gap, corner in rows]
    return cp.trace(bend) + level, cones
