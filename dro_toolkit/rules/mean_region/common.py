"""What the rules for estimated sets share."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, pieces
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.second_moments import DelageYeData, covariance_factor


def any_dependence(task: Task) -> Mask:
    """Which rows have a worst case that independence does not lower."""
    return (task.form.dimension == 1) | (not task.set.independent)


def scaled_pieces(form: Form, deviations: Floats) -> tuple[Pieces, Floats]:
    """The pieces of each row in units of its largest random term, and those units."""
    found, units = pieces(form), np.zeros(form.size)
    linear = found.form.linear
    np.maximum.at(units, found.owner[linear.rows], np.abs(linear.vals) * deviations[linear.cols])
    units[units == 0] = 1
    return Pieces(found.form * (1 / units[found.owner]), found.counts), units


def whitened(linear: Matrix, own: DelageYeData) -> cp.Expression:
    """The rows in coordinates whose second moments are at most the identity, as few as will do."""
    used = np.unique(linear.cols)
    if len(used) == own.size:
        return linear.expr(used) @ own.factor
    return linear.expr(used) @ covariance_factor(own.cov[np.ix_(used, used)])


def spread(linear: Matrix, own: DelageYeData) -> Vector:
    """The largest root mean square of each ``linear[i] @ (z - mean)``, convex in the decisions."""
    row, cols, values = linear.entries
    single = np.bincount(row, minlength=linear.size) <= 1
    parts = [(row, (values * (own.std[cols] * single[row])).abs())]
    if (rows := np.flatnonzero(~single & linear.numeric)).size:
        lengths = np.linalg.norm(linear.take(rows).value @ own.factor, axis=1)
        parts.append((rows, Vector.of(lengths)))
    if (rows := np.flatnonzero(~single & ~linear.numeric)).size:
        parts.append((rows, Vector.of(cp.norm(whitened(linear.take(rows), own), 2, axis=1))))
    return Vector.scatter(linear.size, parts)


def raised(affine: Form, own: DelageYeData) -> Form:
    """Each row plus multipliers times the distances to all finite ends of the support.

    A convex function lies above a row on the box exactly if it lies above such a row everywhere.
    """
    ends = np.column_stack([own.lower, own.upper])
    cols, side = np.nonzero(np.isfinite(ends) & (own.std > 0)[:, None])
    if not cols.size:
        return affine
    scale = (1 - 2 * side) / own.std[cols]
    linear = Matrix.selector(cols.astype(np.int64), own.size) * scale
    distances = Form(affine.space, Vector.of(-ends[cols, side] * scale), linear)
    row, end = np.divmod(np.arange(affine.size * len(cols)), len(cols))
    multipliers = Vector.of(cp.Variable(len(row), nonneg=True))
    return affine + distances.take(end).times(multipliers).add_up(row, affine.size)
