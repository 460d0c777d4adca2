"""Bring a conic set to standard units, with the origin inside it."""

from __future__ import annotations

from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.errors import InvalidSetError, SolveError

_NEGLIGIBLE = 1e-7


def standardised(support: ConicRegion, name: str) -> ConicRegion:
    """The same set, with entries near 1 and ``v = 0`` inside. ``name`` is for the message."""
    # The second pass sees the set from nearby, so it also finds a small set far out empty.
    noise = np.zeros(support.cones.size)
    for _ in range(2):
        support = balanced(support, noise)
        origin = _inner_point(support, name)
        noise = _NEGLIGIBLE * (0.1 + abs(support.matrix) @ np.abs(origin))
        support = support.shifted(origin)
    # What is left of an equation, or of an inequality that is always tight, is the solver's error.
    linear = support.cones.kinds[support.cones.owner] <= Kind.NONNEG
    tight = support.cones.rows_of(Kind.ZERO) | (linear & (support.offset < 0))
    return replace(support, offset=np.where(tight, 0.0, support.offset))


def without_epigraphs(support: ConicRegion) -> ConicRegion:
    """Put an auxiliary entry at its one upper limit if raising it loosens all else that holds it.

    CVXPY writes ``norm(z) <= 1`` as ``norm(z) <= t, t <= 1``; this takes ``t`` out again.
    """
    matrix, cones, width = support.matrix.tocoo(), support.cones, support.width
    inequality = cones.rows_of(Kind.NONNEG)
    alone = inequality & (np.diff(support.matrix.indptr) == 1)
    limits = alone[matrix.row] & (matrix.data > 0)
    # The part of a column in a cone loosens it if its negative lies in the cone.
    cone = cones.owner[matrix.row]
    is_first = matrix.row == cones.first[cone]
    _, part = np.unique(cone * width + matrix.col, return_inverse=True)
    height = np.bincount(part, -matrix.data * is_first)
    legs = np.sqrt(np.bincount(part, matrix.data**2 * ~is_first))
    loosens = (height >= legs)[part] & np.isin(cones.kinds, [Kind.NONNEG, Kind.SECOND_ORDER])[cone]
    settled = np.bincount(matrix.col[limits], minlength=width) == 1
    settled[matrix.col[~limits & ~loosens]] = False
    settled[support.basis.indices] = False
    used = limits & settled[matrix.col]
    origin = np.zeros(width)
    origin[matrix.col[used]] = support.offset[matrix.row[used]] / matrix.data[used]
    left, rows = cones.take(np.delete(np.arange(len(cones.sizes)), cones.owner[matrix.row[used]]))
    moved, kept = support.shifted(origin), np.flatnonzero(~settled)
    return ConicRegion(
        moved.center, moved.basis[:, kept], moved.matrix[rows][:, kept], moved.offset[rows], left
    )


def _inner_point(support: ConicRegion, name: str) -> Floats:
    """An interior-point method without an objective ends in the relative interior."""
    if not support.cones.size:
        return np.zeros(support.width)
    v = cp.Variable(support.width)
    problem = cp.Problem(cp.Minimize(0 * cp.sum(v)), support.constraints(v))
    try:
        value = solvers.solve(problem, f"a point of the {name}", cp.CLARABEL)
    except SolveError:
        value = solvers.solve(problem, f"a point of the {name}")
    if value == np.inf:
        raise InvalidSetError(
            f"This {name} is empty: no point satisfies all its constraints. Remove or loosen one."
        )
    return np.asarray(v.value)


def balanced(support: ConicRegion, noise: Floats | float = 0.0) -> ConicRegion:
    """Scale cones and columns so that the logarithms of the entries are small (Curtis and Reid).

    Entries of the offset that are no larger than ``noise`` do not count.
    """
    cones, width, telling = support.cones, support.width, np.abs(support.offset) > noise
    whole = sp.hstack([support.matrix, sp.csr_array((support.offset * telling)[:, None])]).tocoo()
    whole.eliminate_zeros()
    if not whole.nnz:
        return support
    # Each cone counts with its largest entry in each column.
    keys, position = np.unique(
        cones.owner[whole.row] * (width + 1) + whole.col, return_inverse=True
    )
    logs = np.full(len(keys), -np.inf)
    np.maximum.at(logs, position, np.log2(np.abs(whole.data)))
    cone, column = np.divmod(keys, width + 1)
    count, counted = len(cones.sizes), np.ones(len(keys))
    by_cone, by_column = np.zeros(count), np.zeros(width + 1)
    for sweep in range(60):
        by_cone = -_means(cone, logs + by_column[column], counted, count)
        by_column = -_means(column, logs + by_cone[cone], counted, width + 1)
        scaled = logs + by_cone[cone] + by_column[column]
        top = np.full(count, -np.inf)
        np.maximum.at(top, cone, scaled)
        if sweep % 20 == 19:  # An entry that stays far below its cone's others is noise.
            counted = np.where(scaled - top[cone] < np.log2(_NEGLIGIBLE), 1e-6, 1.0)
    rows = np.exp2(np.round(by_cone + by_column[-1] - np.nan_to_num(top, neginf=0)))[cones.owner]
    columns = sp.diags_array(np.exp2(np.round(by_column[:-1] - by_column[-1])))
    matrix = sp.csr_array(sp.diags_array(rows) @ support.matrix @ columns)
    basis = sp.csr_array(support.basis @ columns)
    return ConicRegion(support.center, basis, matrix, rows * support.offset, cones)


def _means(labels: Ints, values: Floats, weights: Floats, size: int) -> Floats:
    totals = np.bincount(labels, weights, minlength=size)
    return np.bincount(labels, weights * values, minlength=size) / np.maximum(totals, 1e-300)
