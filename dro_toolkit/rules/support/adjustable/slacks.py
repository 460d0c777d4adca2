"""The support as a decision rule sees it: affine slacks that are nonnegative, zero or in cones."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.analysis.conic import Cones, ConicRegion, Kind, boxed, support
from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.analysis.space import Space
from dro_toolkit.analysis.supports import linked_parts
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.set_data.supports import BudgetData, EllipsoidData

_MAX_INVERTED = 500
"""The most columns of a skewed ball that the static rule changes coordinates for."""
_MAX_CONDITION = 1e8
"""The largest condition number of such a change of coordinates."""


@dataclass(frozen=True, eq=False)
class Slacks:
    """Each matrix has affine functions of the set's *columns* as rows; column 0 is the number 1.

    The columns fall into groups. Leaving out a group, by setting its columns to zero, does not
    narrow the range of the others.
    """

    to_z: sp.csr_array
    facets: sp.csr_array
    """Nonnegative on the set. Facet 0 is the constant 1."""
    zeros: sp.csr_array
    curved: sp.csr_array
    """In ``cones``. Their multipliers are static."""
    cones: Cones
    group: Ints
    """The group of each column."""
    coupled: Mask
    """Which groups share a facet with others."""
    unit: Floats
    """The weights of the facets in the linear rule: ``unit @ facets`` is 1 on the set."""
    basis: sp.csr_array
    """The columns in terms of facets, for the static rule; empty for a column without bounds."""

    @property
    def width(self) -> int:
        return len(self.group)

    @cached_property
    def members(self) -> sp.csr_array:
        """A one for each group and each of its columns, but for the constant."""
        shape = (len(self.coupled), self.width)
        return incidence(self.group[1:], np.arange(1, self.width), shape)

    def groups_of(self, touches: sp.csr_array) -> sp.csr_array:
        """The groups behind the coordinates that each row touches."""
        return touches @ abs(self.to_z) @ self.members.T


def slacks_of(space: Space, coordinates: Ints, static: bool) -> Slacks:
    """The support of some coordinates, with every ball lifted so that it has facets.

    ``norm(v) <= t`` becomes ``-s <= v <= s <= t`` with ``norm(s) <= t``. Coordinates that lie
    only in other cones get the facets of their range.
    """
    region = support(space, coordinates)
    cones = region.cones
    legs = np.setdiff1d(np.flatnonzero(cones.rows_of(Kind.SECOND_ORDER)), cones.first)
    width = 1 + region.width + len(legs)
    rows = _affine(region.offset, -region.matrix, width)
    sizes = _picker(1 + region.width + np.arange(len(legs)), width)
    linear = rows[np.flatnonzero(cones.rows_of(Kind.NONNEG))]
    heights = rows[cones.first[cones.owner[legs]]]
    facets = _stack(_picker([0], width), sizes + rows[legs], sizes - rows[legs], heights - sizes)
    facets = _stack(facets, linear)
    curved, at = cones.take(np.flatnonzero(cones.kinds > Kind.NONNEG))
    lifted = rows + _picker(legs, cones.size).T @ (sizes - rows[legs])

    kinds = _Columns(space, coordinates, region, width)
    weights = _ball_weights(region, rows, legs, facets.shape[0], kinds.moving & ~kinds.cornered)
    # Of a box or a budget set, a column lies in the two facets that bound it, or in one.
    tidy = sp.diags_array(1.0 * (kinds.moving & (kinds.box | kinds.budget))) @ facets.T
    weights += sp.diags_array(1 / np.maximum((tidy != 0).sum(axis=1), 1)) @ tidy
    wanted = kinds.moving & (abs(weights).sum(axis=1) == 0) & ~kinds.box
    ends, chords = kinds.ranges(wanted & (static or not cones.polyhedral))
    facets, weights = _stack(facets, ends), sp.csr_array(sp.hstack([weights, chords]))
    first = _picker([0], facets.shape[0])
    basis = weights + (_picker([0], width).T - weights @ facets[:, [0]]) @ first

    zeros = rows[np.flatnonzero(cones.rows_of(Kind.ZERO))]
    totals = (abs(facets) @ (1.0 * kinds.budget) > 1) & (facets[:, [0]].toarray().ravel() > 0)
    by_cone = _picker(curved.owner, len(curved.sizes)).T @ abs(lifted[at])
    balls = by_cone @ sp.diags_array(1.0 * ~kinds.ellipsoid)
    group = _linked(_stack(facets[np.flatnonzero(~totals)], zeros, balls))
    coupled = np.bincount(group, kinds.budget) > 0
    to_z = _picker(coordinates, space.size).T @ _affine(region.center, region.basis, width)
    return Slacks(
        to_z=_pruned(to_z),
        facets=_pruned(facets),
        zeros=zeros,
        curved=_pruned(lifted[at]),
        cones=curved,
        group=group,
        coupled=coupled,
        unit=first.toarray().ravel(),
        basis=_pruned(basis),
    )


class _Columns:
    """What kind of set each column belongs to, and the coordinate that it moves."""

    def __init__(self, space: Space, coordinates: Ints, region: ConicRegion, width: int) -> None:
        entries, (cone_component, component) = region.basis.tocoo(), linked_parts(region)
        cones, moved = region.cones, coordinates[entries.row]
        legs = np.setdiff1d(np.flatnonzero(cones.rows_of(Kind.SECOND_ORDER)), cones.first)
        component = np.concatenate([[-1], component, cone_component[cones.owner[legs]]])
        column, box = 1 + entries.col, boxed(space)[moved]

        def linked_to(marked: Mask) -> Mask:
            return np.isin(component, component[column[marked]])

        def of_type(kind: type) -> Mask:
            flags = np.array([isinstance(s, kind) for s in space.sets])
            return linked_to(flags[space.block[moved]] & ~box)

        self.box, self.budget, self.ellipsoid = (
            linked_to(box),
            of_type(BudgetData),
            of_type(EllipsoidData),
        )
        self.moving = np.isin(np.arange(width), column)
        # In any other set a column moves one coordinate, so it has a range of its own.
        self.ends = np.zeros((2, width))
        reach = [end[moved] - region.center[entries.row] for end in (space.lower, space.upper)]
        self.ends[:, column] = np.sort(np.array(reach) / entries.data, axis=0)
        self.cornered = np.zeros(width, dtype=bool)
        self.cornered[column] = (space.lower[moved] == 0) & (entries.data > 0)
        self.cornered &= ~(self.box | self.budget | self.ellipsoid)

    def ranges(self, wanted: Mask) -> tuple[sp.csr_array, sp.csr_array]:
        """The facets of the wanted columns' ranges, and the columns in terms of them.

        A column is measured from the middle of its range, or from 0 in a nonnegative set.
        """
        width = len(wanted)
        finite = np.isfinite(self.ends) & wanted
        side, column = np.nonzero(finite)
        sign = 1.0 - 2 * side
        facets = _affine(-sign * self.ends[side, column], sp.csr_array((len(side), 0)), width)
        facets += sp.diags_array(sign) @ _picker(column, width)
        share = np.where(self.cornered[column], side == 0, 1 / finite.sum(axis=0)[column])
        return facets, _picker(column, width).T @ sp.diags_array(sign * share)


def _ball_weights(
    region: ConicRegion, rows: sp.csr_array, legs: Ints, facets: int, wanted: Mask
) -> sp.csr_array:
    """The columns in terms of the facets ``s + v`` and ``s - v`` of a ball that determines them."""
    result, pending = sp.csr_array((len(wanted), facets)), wanted.copy()
    cones = region.cones
    for cone in np.flatnonzero(cones.kinds == Kind.SECOND_ORDER):
        ball_legs = np.flatnonzero(cones.owner[legs] == cone)
        matrix = rows[legs[ball_legs]]
        columns = np.setdiff1d(matrix.indices, [0])
        matrix = matrix[:, columns]
        fixed_radius = not region.matrix[[cones.first[cone]]].nnz
        if not (fixed_radius and len(columns) == len(ball_legs) and pending[columns].all()):
            continue
        if (np.diff(matrix.indptr) == 1).all():
            inverse = matrix.T.copy()
            inverse.data = 1 / inverse.data
        elif len(ball_legs) <= _MAX_INVERTED and np.linalg.cond(matrix.toarray()) < _MAX_CONDITION:
            inverse = sp.csr_array(np.linalg.inv(matrix.toarray()))
        else:
            continue
        halves = (_picker(1 + ball_legs, facets) - _picker(1 + len(legs) + ball_legs, facets)) / 2
        result += _picker(columns, len(wanted)).T @ inverse @ halves
        pending[columns] = False
    return result


def _linked(rows: sp.csr_array) -> Ints:
    """Label the columns, alike where a row links them. The constant links nothing."""
    pattern = abs(rows) @ sp.diags_array(1.0 * (np.arange(rows.shape[1]) > 0))
    graph = sp.block_array([[None, pattern.T], [pattern, None]], format="csr")
    graph.eliminate_zeros()
    labels = connected_components(graph, directed=False)[1][: rows.shape[1]]
    return np.unique(labels, return_inverse=True)[1]


def _affine(offset: Floats, matrix: sp.csr_array, width: int) -> sp.csr_array:
    """The rows ``offset + matrix @ v``, as functions of ``width`` columns."""
    padding = sp.csr_array((len(offset), width - 1 - matrix.shape[1]))
    return _pruned(sp.hstack([sp.csr_array(offset[:, None]), matrix, padding]))


def _picker(columns: Ints | list[int], width: int) -> sp.csr_array:
    """The listed rows of the identity."""
    return incidence(np.arange(len(columns)), np.asarray(columns), (len(columns), width))


def _stack(*matrices: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(sp.vstack(matrices))


def _pruned(matrix: sp.sparray) -> sp.csr_array:
    result = sp.csr_array(matrix)
    result.eliminate_zeros()
    return result
