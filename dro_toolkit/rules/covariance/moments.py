"""What the Chebyshev rules share: the spread of linear rows, and the effect of a support."""

from __future__ import annotations

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners, ranges, starts
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.pieces import Pieces, pieces
from dro_toolkit.arrays import Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.second_moments import ChebyshevData, covariance_factor


def deviation(linear: Matrix, own: ChebyshevData) -> Vector:
    """The largest standard deviation of each ``linear[i] @ z``, convex in the decisions."""
    row, cols, values = linear.entries
    simple = (np.bincount(row, minlength=linear.size) <= 1) | (own.cov is None)
    parts = [(row, (values * (own.std[cols] * simple[row])).abs())]
    if (rows := np.flatnonzero(~simple & linear.numeric)).size:
        parts.append(
            (rows, Vector.of(np.linalg.norm(linear.take(rows).value @ own.factor, axis=1)))
        )
    if (rows := np.flatnonzero(~simple & ~linear.numeric)).size:
        parts.append((rows, Vector.of(cp.norm(whitened(linear.take(rows), own), 2, axis=1))))
    return Vector.scatter(linear.size, parts)


def whitened(linear: Matrix, own: ChebyshevData) -> cp.Expression:
    """The rows as functions of uncorrelated coordinates with unit variance, as few as will do."""
    used = np.unique(linear.cols)
    cov = np.asarray(own.cov)
    factor = own.factor if len(used) == own.size else covariance_factor(cov[np.ix_(used, used)])
    return linear.expr(used) @ factor


def is_free(task: Task) -> Mask:
    """Which rows have a worst case that the support does not affect."""
    if task.set.cov is None:
        return ~task.form.touching(task.set.confined)
    return np.full(task.size, not task.set.confined.any())


def is_scalar(task: Task) -> Mask:
    """Which rows are functions of one coordinate that no other coordinate tells anything about."""
    return (task.form.dimension == 1) & (task.set.cov is None or task.set.size == 1)


def supported_pieces(task: Task) -> Pieces:
    """The pieces, each raised by multipliers times the distances to the ends of the ranges.

    A convex quadratic lies above a piece on the box exactly if it lies above some such raised piece
    everywhere. So a rule for free support, minimised over the multipliers, bounds the worst case
    on the box. It is exact for a scalar, whose variance can be raised to the given one.
    """
    found, space = pieces(task.form), task.space
    count = task.form.dimension[found.owner]
    cols = task.form.touches.indices[ranges(starts(task.form.dimension)[found.owner], count)]
    ends = np.column_stack([space.lower, space.upper])[cols]
    item, side = np.nonzero(np.isfinite(ends))
    if not item.size:
        return found
    scale = (1 - 2 * side) / task.set.std[cols[item]]
    linear = Matrix.selector(cols[item].astype(np.int64), space.size) * scale
    distances = Form(space, Vector.of(-ends[item, side] * scale), linear)
    raised = distances.times(Vector.of(cp.Variable(len(item), nonneg=True)))
    return Pieces(found.form + raised.add_up(owners(count)[item], found.form.size), found.counts)
