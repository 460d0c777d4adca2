"""What the rules for second moments share: the spread of linear rows, and the effect of a box."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import owners
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.arrays import Mask
from dro_toolkit.planning.task import Task
from dro_toolkit.set_data.second_moments import SecondMomentData, covariance_factor


def deviation(linear: Matrix, moments: SecondMomentData) -> Vector:
    """The largest root mean square of each ``linear[i] @ (z - center)``, convex in the decisions.

    That is ``norm(linear[i] @ factor)``, or ``abs(linear[i]) @ std`` for unknown correlations.
    """
    row, cols, values = linear.entries
    simple = (np.bincount(row, minlength=linear.size) <= 1) | (moments.cov is None)
    spreads = [(row, (values * (moments.std[cols] * simple[row])).abs())]
    if (rows := np.flatnonzero(~simple & linear.numeric)).size:
        lengths = np.linalg.norm(linear.take(rows).value @ moments.factor, axis=1)
        spreads.append((rows, Vector.of(lengths)))
    if (rows := np.flatnonzero(~simple & ~linear.numeric)).size:
        spreads.append((rows, Vector.of(cp.norm(whitened(linear.take(rows), moments), 2, axis=1))))
    return Vector.scatter(linear.size, spreads)


def whitened(linear: Matrix, moments: SecondMomentData) -> cp.Expression:
    """The rows as functions of uncorrelated coordinates with unit variance, as few as will do."""
    used = np.unique(linear.cols)
    if len(used) == moments.size:
        return linear.expr(used) @ moments.factor
    return linear.expr(used) @ covariance_factor(np.asarray(moments.cov)[np.ix_(used, used)])


def is_free(task: Task) -> Mask:
    """Which rows have a worst case that the support does not affect."""
    if task.set.cov is None:
        return ~task.form.touching(task.set.confined)
    return np.full(task.size, task.set.is_free)


def is_scalar(task: Task) -> Mask:
    """Which rows are functions of one coordinate that no other coordinate tells anything about."""
    return (task.form.dimension == 1) & (not task.set.is_correlated)


def raised(affine: Form, coordinates: sp.csr_array | None = None) -> Form:
    """Each row plus multipliers times the distances to the finite ends of some ranges.

    A convex function lies above a row on the box exactly if it lies above such a row everywhere. So
    a rule for a free support, minimised over the multipliers, bounds the worst case on the box.
    ``coordinates`` marks the ranges for each row; by default those of all that vary.
    """
    space = affine.space
    if coordinates is None:
        varying = np.flatnonzero(space.lower < space.upper)
        row, cols = owners(np.full(affine.size, len(varying))), np.tile(varying, affine.size)
    else:
        row, cols = owners(np.diff(coordinates.indptr)), coordinates.indices.astype(np.int64)
    ends = np.column_stack([space.lower, space.upper])[cols]
    item, side = np.nonzero(np.isfinite(ends))
    if not item.size:
        return affine
    scale = (1 - 2 * side) / space.spread[cols[item]]
    linear = Matrix.selector(cols[item], space.size) * scale
    distances = Form(space, Vector.of(-ends[item, side] * scale), linear)
    multipliers = Vector.of(cp.Variable(len(item), nonneg=True))
    return affine + distances.times(multipliers).add_up(row[item], affine.size)
