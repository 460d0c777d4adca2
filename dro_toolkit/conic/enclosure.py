"""A box around a conic set, infinite only where the set is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.tolerances import TINY

TIGHT_UP_TO = 30
"""With more coordinates, a finite end that follows from single rows is not tightened by a solve."""
_SWEEPS = 20
_SIMPLEX_MARGIN = 1e-10
"""In standard units, how far an end from the simplex method is moved out, to be safe."""
_CONIC_MARGIN = 1e-6
"""The same for an end from an interior-point method."""
_RAY_STEP = 1e-4
"""A ray of length 1, in standard units, moves a coordinate if it does so by more than this."""


def implied_box(support: ConicRegion) -> tuple[Floats, Floats]:
    """The ends that follow from one row at a time. The basis must select columns."""
    matrix, offset = _linear_consequences(support)
    row, column, a = matrix.row, matrix.col, matrix.data
    lower, upper = np.full(support.width, -np.inf), np.full(support.width, np.inf)
    for _ in range(_SWEEPS):
        least = a * np.where(a > 0, lower[column], upper[column])
        endless = np.isinf(least)
        least[endless] = 0
        others = np.bincount(row, least, minlength=len(offset))[row] - least
        limit = (offset[row] - others) / a + 0.0
        # Ends that are already finite stay, so that rounding errors cannot eat into them.
        usable = np.bincount(row, endless, minlength=len(offset))[row] == endless
        above = usable & (a > 0) & np.isinf(upper[column])
        below = usable & (a < 0) & np.isinf(lower[column])
        if not (above | below).any():
            break
        np.minimum.at(upper, column[above], limit[above])
        np.maximum.at(lower, column[below], limit[below])
    lower, upper = lower[support.basis.indices], upper[support.basis.indices]
    return np.minimum(lower, upper), upper


def largest_terms(support: ConicRegion) -> Floats:
    """The most that ``-matrix @ v`` can be in each row, by `implied_box`; it may be infinite."""
    lower, upper = implied_box(replace(support, basis=sp.eye_array(support.width, format="csr")))
    terms = support.matrix.tocoo()
    ends = np.where(terms.data < 0, upper[terms.col], lower[terms.col])
    return np.bincount(terms.row, -terms.data * ends, support.cones.size)


def tightened(support: ConicRegion, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Move the ends of a box around a standardised support in, with a margin for the solver."""
    size = len(lower)
    ends, signs = np.concatenate([-lower, upper]), np.repeat([-1.0, 1.0], size)
    open_ends = np.isinf(ends)
    if support.cones.polyhedral and open_ends.any():
        open_ends &= ~_along_rays(support)
    chosen = np.flatnonzero(open_ends | (np.isfinite(ends) & (size <= TIGHT_UP_TO)))
    coordinates, at = chosen % size, np.arange(len(chosen))
    directions = np.zeros((len(chosen), size))
    directions[at, coordinates] = signs[chosen]
    extremes = support.maximizers(directions)[at, coordinates]
    reach = (
        np.abs(extremes - support.center[coordinates]) + abs(support.basis).sum(axis=1)[coordinates]
    )
    margin = (_SIMPLEX_MARGIN if support.cones.polyhedral else _CONIC_MARGIN) * reach
    # An end at 0 gives the coordinate a sign, which a margin would take away.
    extremes = np.where(np.abs(extremes) <= margin / 10, 0.0, signs[chosen] * extremes + margin)
    ends[chosen] = np.fmin(ends[chosen], extremes)
    return -ends[:size] + 0.0, ends[size:]


def _along_rays(support: ConicRegion) -> Mask:
    """The lower and upper ends that some random rays show to be infinite, which spares solves."""
    size, rng = len(support.center), np.random.default_rng(0)
    units = np.maximum(abs(support.basis).sum(axis=1), TINY)
    rays = replace(support, center=np.zeros(size), offset=0 * support.offset).near_center(1.0)
    endless = np.zeros(2 * size, dtype=bool)
    while True:
        directions = rng.standard_normal(size) / units
        extremes = rays.maximizers(np.array([directions, -directions])) / units
        seen = endless | (np.hstack([-extremes, extremes]) > _RAY_STEP).any(axis=0)
        if seen.all() or seen.sum() == endless.sum():
            return seen
        endless = seen


def _linear_consequences(support: ConicRegion) -> tuple[sp.coo_array, Floats]:
    """Rows ``matrix @ v <= offset``: the linear ones, and the faces of a box around each ball."""
    cones = support.cones
    whole = sp.csr_array(sp.hstack([support.matrix, support.offset[:, None]]))
    zero, nonneg = (np.flatnonzero(cones.rows_of(kind)) for kind in (Kind.ZERO, Kind.NONNEG))
    legs = np.setdiff1d(np.flatnonzero(cones.rows_of(Kind.SECOND_ORDER)), cones.first)
    heights = whole[cones.first[cones.owner[legs]]]
    blocks = [
        whole[nonneg],
        whole[zero],
        -whole[zero],
        heights + whole[legs],
        heights - whole[legs],
    ]
    rows = sp.csr_array(sp.vstack(blocks))
    rows.eliminate_zeros()
    return rows[:, :-1].tocoo(), rows[:, [-1]].toarray().ravel()
