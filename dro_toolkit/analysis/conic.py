"""Conic forms for the rules: stacked copies of cones and their duals, and the support of a space.

`conic_form` compiles CVXPY constraints to ``offset - matrix @ v in cones``. The functions here
state many copies of such cones as a few matrix constraints, and `support` gives the set over
which ``z`` ranges in the same form.
"""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.indexing import owners, pairs, ranges
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.supports import boxed, support, supports
from dro_toolkit.conic.cones import Cones, ConicForm, Kind, conic_form
from dro_toolkit.conic.region import ConicRegion

__all__ = [
    "Cones",
    "ConicForm",
    "ConicRegion",
    "Kind",
    "boxed",
    "conic_form",
    "dual_variables",
    "in_cones",
    "product",
    "support",
    "supports",
]


def in_cones(slack: Vector, cones: Cones, dual: bool = False) -> list[cp.Constraint]:
    """Put each run of ``cones.size`` entries of an affine vector in the cones, or in their duals.

    The dual of the zero cone is the whole line. The constraints may go into a `Counterpart`.
    """
    if not slack.size:
        return []
    stacked = cones.repeated(slack.size // cones.size)
    return stacked.constraints(lambda rows: slack.take(rows.ravel()).expr(rows.shape), dual)


def dual_variables(cones: Cones, copies: int = 1) -> tuple[Vector, list[cp.Constraint]]:
    """New variables in ``copies`` copies of the dual cones, one copy after the other."""
    stacked = cones.repeated(copies)
    signed = stacked.rows_of(Kind.NONNEG)
    variables = [
        (np.flatnonzero(rows), Vector.of(cp.Variable(int(rows.sum()), nonneg=nonneg)))
        for rows, nonneg in ((signed, True), (~signed, False))
        if rows.any()
    ]
    multipliers = Vector.scatter(stacked.size, variables)
    curved, rows = stacked.take(np.flatnonzero(stacked.kinds > Kind.NONNEG))
    return multipliers, in_cones(multipliers.take(rows), curved, dual=True)


def product(left: Matrix, right: sp.csr_array) -> Matrix:
    """``left @ right`` for a matrix of numbers on the right."""
    rows, cols, values = left.entries
    counts = np.diff(right.indptr)[cols]
    guard(counts @ values.counts)
    at, entry = ranges(right.indptr[cols], counts), owners(counts)
    row, col, place = pairs(rows[entry], right.indices[at])
    weights = sp.csr_array((right.data[at], (place, entry)), shape=(len(row), values.size))
    return Matrix.of((left.size, right.shape[1]), row, col, values.apply(weights))
