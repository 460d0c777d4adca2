"""The one dual: the support function of a conic region."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.conic import dual_variables, product
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.supports import Copies
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.conic.cones import Kind
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.planning.counterpart import Counterpart


def support_function(copies: Copies, owner: Ints, slopes: Vector, size: int) -> Counterpart:
    """The largest value of ``slopes @ point`` over each of ``size`` owners' regions.

    ``sup {c @ v : b - A v in K} = inf {b @ y : A.T y = c, y in K*}`` (Ben-Tal, El Ghaoui and
    Nemirovski 2009, Theorem 1.3.4). A column that is only known to be nonnegative gets
    ``A.T y >= c`` in the place of a multiplier, so its slope may be convex in the decisions.
    ``owner`` has the owner of each entry of the point.
    """
    region, entries = copies.support, np.arange(slopes.size)
    one_row = Matrix.of((1, slopes.size), np.zeros_like(entries), entries, slopes)
    _, columns, costs = product(one_row, region.basis).entries
    is_sign, nonneg = _signs(region)
    kept = np.delete(np.arange(len(region.cones.sizes)), region.cones.owner[is_sign])
    cones, rows = region.cones.take(kept)
    multipliers, constraints = dual_variables(cones)
    excess = costs.add_up(columns, region.width) - multipliers.apply(region.matrix[rows].T.tocsr())
    if (free := np.flatnonzero(~nonneg & (excess.counts > 0))).size:
        constraints.append(excess.take(free).expr() == 0)
    if (signed := np.flatnonzero(nonneg & (excess.counts > 0))).size:
        constraints.append(excess.take(signed).expr() <= 0)
    value = (multipliers * region.offset[rows]).add_up(copies.cone_owner[kept][cones.owner], size)
    return Counterpart.of(value + (slopes * region.center).add_up(owner, size), constraints)


def _signs(region: ConicRegion) -> tuple[Mask, Mask]:
    """The rows that say ``v[j] >= 0`` and no more, and those columns ``j``."""
    matrix = region.matrix
    is_sign = region.cones.rows_of(Kind.NONNEG) & (region.offset == 0)
    is_sign &= np.diff(matrix.indptr) == 1
    is_sign[is_sign] = matrix.data[matrix.indptr[:-1][is_sign]] < 0
    return is_sign, np.isin(np.arange(region.width), matrix.indices[matrix.indptr[:-1][is_sign]])
