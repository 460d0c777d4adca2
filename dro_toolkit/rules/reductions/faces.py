"""Events that are the inside or the outside of a polytope, as lists of affine faces."""

from __future__ import annotations

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.pieces import Pieces, multiplies_out, piece_counts, pieces
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic import solvers

MOST_FACES = 5000
"""The most faces into which a sum of maxima is multiplied out."""


def is_union(form: Form) -> Mask:
    """Which rows are nonnegative where at least one of a few affine faces is."""
    counts = piece_counts(form)
    return np.isfinite(counts) & ((counts <= MOST_FACES) | ~multiplies_out(form))


def is_intersection(form: Form) -> Mask:
    """Which rows are nonnegative where all of several affine faces are."""
    return is_union(-form) & ~form.is_affine


def faces(form: Form, union: bool) -> Pieces:
    """The faces of rows that are all unions, or all intersections."""
    affine = pieces(form if union else -form)
    return affine if union else Pieces(-affine.form, affine.counts)


def deepest_point(
    slopes: sp.csr_array, offsets: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, float]:
    """The point of a box with the largest ``min(1, slopes @ u + offsets)``, and that number."""
    point, depth = cp.Variable(slopes.shape[1], bounds=[lower, upper]), cp.Variable()
    problem = cp.Problem(cp.Maximize(depth), [slopes @ point + offsets >= depth, depth <= 1])
    best = solvers.solve(problem, "a point inside an event")
    return point.value, best
