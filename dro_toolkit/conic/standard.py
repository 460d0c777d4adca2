"""Bring a conic set to standard units, with the origin inside it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.equilibration import balancing_factors
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.errors import InvalidSetError, SolveError
from dro_toolkit.tolerances import ROUNDING, SOLVER_NOISE


def standardised(support: ConicRegion, name: str) -> ConicRegion:
    """The same set, with entries near 1 and ``v = 0`` inside. ``name`` is for the message."""
    # The second pass sees the set from nearby, so it also finds a small set far out empty.
    noise = np.zeros(support.cones.size)
    for _ in range(2):
        support = balanced(support, noise)
        origin = _inner_point(support, name)
        noise = SOLVER_NOISE * (0.1 + abs(support.matrix) @ np.abs(origin))
        support = support.shifted(origin)
    # What is left of an equation, or of an inequality that is always tight, is the solver's error.
    linear = support.cones.kinds[support.cones.owner] <= Kind.NONNEG
    tight = support.cones.rows_of(Kind.ZERO) | (linear & (support.offset < ROUNDING))
    return replace(support, offset=np.where(tight, 0.0, support.offset))


def with_balanced_squares(support: ConicRegion, heights: Floats) -> ConicRegion:
    """The same set, with the two factors of each cone ``norm(y)^2 <= p q`` of equal size.

    CVXPY writes a square as ``(p + q, +-(p - q), 2 y)`` with ``q = 1``, which loses ``q`` if ``p``
    is large and ``p`` if it is small. No scaling of rows mends that; ``(p / s, s q)`` does.
    ``heights`` has the largest value of each row's varying term; if it is infinite, the cone stays.
    """
    cones, matrix = support.cones, support.matrix
    top = cones.first[(cones.kinds == Kind.SECOND_ORDER) & (cones.sizes > 2)]
    first, second = matrix[top], matrix[top + 1]
    same, opposite = (abs(first - sign * second).sum(axis=1) == 0 for sign in (1, -1))
    sign = np.where(same, 1.0, -1.0)
    p, q = ((support.offset[top] + s * support.offset[top + 1]) / 2 for s in (sign, -sign))
    with np.errstate(all="ignore"):
        s = np.sqrt((p + heights[top]) / q)
    chosen = (same != opposite) & (q > 0) & (s > 0) & np.isfinite(s)
    top, sign, s = top[chosen], sign[chosen], s[chosen]
    factors, offset = np.ones(cones.size), support.offset.copy()
    factors[top] = factors[top + 1] = 1 / s
    offset[top] = p[chosen] / s + q[chosen] * s
    offset[top + 1] = sign * (p[chosen] / s - q[chosen] * s)
    return replace(support, matrix=sp.csr_array(sp.diags_array(factors) @ matrix), offset=offset)


class Epigraphs(NamedTuple):
    """Where the entries that can be taken out are held, and the cones and columns that stay."""

    origin: Floats
    cones: Ints
    columns: Ints


def without_epigraphs(support: ConicRegion) -> ConicRegion:
    """Put an auxiliary entry at its one upper limit if raising it loosens all else that holds it.

    CVXPY writes ``norm(z) <= 1`` as ``norm(z) <= t, t <= 1``; this takes ``t`` out again.
    """
    origin, cones, kept = epigraphs(support)
    (left, rows), moved = support.cones.take(cones), support.shifted(origin)
    return ConicRegion(
        moved.center, moved.basis[:, kept], moved.matrix[rows][:, kept], moved.offset[rows], left
    )


def epigraphs(support: ConicRegion) -> Epigraphs:
    """What `without_epigraphs` takes out."""
    matrix, cones, width = support.matrix.tocoo(), support.cones, support.width
    inequality = cones.rows_of(Kind.NONNEG)
    alone = inequality & (np.diff(support.matrix.indptr) == 1)
    limits = alone[matrix.row] & (matrix.data > 0)
    # The segment of a column in a cone loosens that cone if its negative lies in it.
    cone = cones.owner[matrix.row]
    is_first = matrix.row == cones.first[cone]
    _, segment = np.unique(cone * width + matrix.col, return_inverse=True)
    height = np.bincount(segment, -matrix.data * is_first)
    legs = np.sqrt(np.bincount(segment, matrix.data**2 * ~is_first))
    loosens = (height >= legs)[segment] & np.isin(cones.kinds, [Kind.NONNEG, Kind.SECOND_ORDER])[
        cone
    ]
    settled = np.bincount(matrix.col[limits], minlength=width) == 1
    settled[matrix.col[~limits & ~loosens]] = False
    settled[support.basis.indices] = False
    used = limits & settled[matrix.col]
    origin = np.zeros(width)
    origin[matrix.col[used]] = support.offset[matrix.row[used]] / matrix.data[used]
    left = np.delete(np.arange(len(cones.sizes)), cones.owner[matrix.row[used]])
    return Epigraphs(origin, left, np.flatnonzero(~settled))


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
    """The same set, with the entries of its matrix and its offset near 1.

    Entries of the offset that are no larger than ``noise`` do not count.
    """
    offset = support.offset * (np.abs(support.offset) > noise)
    rows, columns = balancing_factors(support.matrix, offset, support.cones.owner)
    units = sp.diags_array(columns)
    matrix = sp.csr_array(sp.diags_array(rows) @ support.matrix @ units)
    basis = sp.csr_array(support.basis @ units)
    return ConicRegion(support.center, basis, matrix, rows * support.offset, support.cones)
