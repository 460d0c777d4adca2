"""The support of a space in conic form, cut down to the coordinates that matter.

Auxiliary entries are never projected out: a decision rule over the lifted set can be much tighter
than one over the facets in z alone.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.analysis.indexing import groups, incidence, owners, pairs, ranges, starts
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import Cones, Kind, conic_form
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.conic.standard import standardised, without_epigraphs
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.supports import (
    BudgetData,
    ConicData,
    EllipsoidData,
    SupportData,
    middle_of,
)

_COMPILED: WeakKeyDictionary[SetData, ConicRegion | None] = WeakKeyDictionary()


class Copies(NamedTuple):
    """Separate copies of a support, as one product."""

    support: ConicRegion
    """Its point has one entry for each pair of an owner and a coordinate."""
    cone_owner: Ints
    column_owner: Ints


def boxed(space: Space) -> Mask:
    """Which coordinates belong to a set whose support is its box."""
    flags = [s.is_box if isinstance(s, SupportData) else _compiled(s) is None for s in space.sets]
    return np.array(flags, dtype=bool)[space.block]


def support(space: Space, coordinates: Ints | None = None) -> ConicRegion:
    """The set of ``z[coordinates]``, by default of all of ``z``; the coordinates must be distinct.

    A box comes as two inequalities an entry; a budget set as ``abs(u) <= s <= 1`` with
    ``sum(s) <= gamma``; an ellipsoid as one second-order cone. Of any other set the parts that
    share no constraint with the coordinates are left out.
    """
    coordinates = np.arange(space.size) if coordinates is None else coordinates
    return supports(space, np.zeros(len(coordinates), dtype=np.int64), coordinates).support


def supports(space: Space, owner: Ints, coordinates: Ints) -> Copies:
    """For each owner, a copy of the `support` of the coordinates listed with it."""
    factors, places = [], []
    for block, at in groups(np.where(boxed(space)[coordinates], -1, space.block[coordinates])):
        chosen = coordinates[at]
        if block < 0:
            factors.append(_box(owner[at], space.lower[chosen], space.upper[chosen]))
        else:
            factors.append(_of_set(space.sets[block], owner[at], chosen - space.starts[block]))
        places.append(at)
    if not factors:
        return _box(owner, np.empty(0), np.empty(0))
    region, order = (
        ConicRegion.product([factor.support for factor in factors]),
        np.argsort(np.concatenate(places)),
    )
    return Copies(
        replace(region, center=region.center[order], basis=region.basis[order]),
        np.concatenate([factor.cone_owner for factor in factors]),
        np.concatenate([factor.column_owner for factor in factors]),
    )


def linked_parts(region: ConicRegion) -> tuple[Ints, Ints]:
    """Label the cones and the columns, alike where constraints link them."""
    entries, count = region.matrix.tocoo(), len(region.cones.sizes)
    size = count + region.width
    graph = incidence(region.cones.owner[entries.row], count + entries.col, (size, size))
    labels = connected_components(graph, directed=False)[1].astype(np.int64)
    return labels[:count], labels[count:]


def _of_set(ambiguity: SetData, owner: Ints, coordinates: Ints) -> Copies:
    if isinstance(ambiguity, BudgetData):
        return _budget(ambiguity, owner, coordinates)
    if isinstance(ambiguity, EllipsoidData):
        return _ellipsoid(ambiguity, owner, coordinates)
    region = ambiguity.support if isinstance(ambiguity, ConicData) else _compiled(ambiguity)
    assert region is not None
    return _linked_copies(region, owner, coordinates)


def _compiled(ambiguity: SetData) -> ConicRegion | None:
    """The box and the constraints of an ambiguity set; None if it has no constraints."""
    if ambiguity not in _COMPILED:
        z, region = cp.Variable(ambiguity.size), None
        if constraints := list(ambiguity.constraints(z)):
            for sign, ends in ((-1, ambiguity.lower), (1, ambiguity.upper)):
                if (finite := np.flatnonzero(np.isfinite(ends))).size:
                    constraints.append(sign * z[finite] <= sign * ends[finite])
            stated = without_epigraphs(ConicRegion.of(conic_form([z], constraints)))
            region = standardised(stated, f"support of {ambiguity.name}")
        _COMPILED[ambiguity] = region
    return _COMPILED[ambiguity]


def _inequalities(
    center: Floats, basis: sp.sparray, rows: sp.sparray, offset: Floats
) -> ConicRegion:
    cones = Cones.of(Kind.NONNEG, np.ones(len(offset)))
    return ConicRegion(center, sp.csr_array(basis), sp.csr_array(rows), offset, cones)


def _box(owner: Ints, lower: Floats, upper: Floats) -> Copies:
    moving = np.flatnonzero(lower < upper)
    closed = np.isfinite(upper - lower)[moving]
    radius = np.where(closed, (upper - lower)[moving] / 2, 1.0)
    basis = sp.csr_array((radius, (moving, np.arange(len(moving)))), (len(lower), len(moving)))
    above, below = (np.flatnonzero(np.isfinite(end[moving])) for end in (upper, lower))
    column, signs = np.concatenate([above, below]), np.repeat([1.0, -1.0], [len(above), len(below)])
    rows = sp.csr_array((signs, (np.arange(len(column)), column)), (len(column), len(moving)))
    box = _inequalities(middle_of(lower, upper), basis, rows, 1.0 * closed[column])
    return Copies(box, owner[moving][column], owner[moving])


def _budget(budget: BudgetData, owner: Ints, coordinates: Ints) -> Copies:
    """The columns are ``u`` and then ``s``."""
    size = len(coordinates)
    distinct, position = np.unique(owner, return_inverse=True)
    eye, total = sp.eye_array(size), incidence(position, np.arange(size), (len(distinct), size))
    rows = sp.block_array([[eye, -eye], [-eye, -eye], [None, eye], [None, total]])
    offset = np.repeat([0.0, 1.0, max(budget.gamma, 1.0)], [2 * size, size, len(distinct)])
    reach = budget.deviation[coordinates] * min(budget.gamma, 1.0)
    basis = sp.hstack([sp.diags_array(reach), sp.csr_array((size, size))])
    lifted = _inequalities(budget.center[coordinates], basis, rows, offset)
    return Copies(lifted, np.concatenate([owner, owner, owner, distinct]), np.tile(owner, 2))


def _ellipsoid(ellipsoid: EllipsoidData, owner: Ints, coordinates: Ints) -> Copies:
    guard(np.diff(ellipsoid.basis.indptr)[coordinates].sum())
    entries = ellipsoid.basis[coordinates].tocoo()
    column_owner, _, column = pairs(owner[entries.row], entries.col)
    distinct, ball, sizes = np.unique(column_owner, return_inverse=True, return_counts=True)
    width, cones = len(column_owner), Cones.of(Kind.SECOND_ORDER, sizes + 1)
    basis = sp.csr_array((entries.data, (entries.row, column)), (len(coordinates), width))
    matrix = -incidence(np.arange(width) + ball + 1, np.arange(width), (cones.size, width))
    offset = np.zeros(cones.size)
    offset[cones.first] = 1
    balls = ConicRegion(ellipsoid.center[coordinates], basis, matrix, offset, cones)
    return Copies(balls, distinct, column_owner)


def _linked_copies(region: ConicRegion, owner: Ints, coordinates: Ints) -> Copies:
    """Each owner gets the cones and columns that are linked to its coordinates."""
    cone_component, column_component = linked_parts(region)
    entries = region.basis[coordinates].tocoo()
    copy_owner, component, copy = pairs(owner[entries.row], column_component[entries.col])
    cone_copy, cone, _ = _members(cone_component, component)
    column_copy, _, place = _members(column_component, component)
    first, width = np.searchsorted(column_copy, np.arange(len(component))), len(column_copy)

    cones, rows = region.cones.take(cone)
    guard(np.diff(region.matrix.indptr)[rows].sum())
    taken = region.matrix[rows].tocoo()
    moved = first[cone_copy[cones.owner[taken.row]]] + place[taken.col]
    matrix = sp.csr_array((taken.data, (taken.row, moved)), (cones.size, width))
    moved = first[copy] + place[entries.col]
    basis = sp.csr_array((entries.data, (entries.row, moved)), (len(coordinates), width))
    copies = ConicRegion(region.center[coordinates], basis, matrix, region.offset[rows], cones)
    return Copies(copies, copy_owner[cone_copy], copy_owner[column_copy])


def _members(labels: Ints, wanted: Ints) -> tuple[Ints, Ints, Ints]:
    """The items with each wanted label, as pairs; and the place of every item among its like."""
    order = np.argsort(labels, kind="stable")
    counts = np.bincount(labels, minlength=wanted.max(initial=0) + 1)
    first = starts(counts)
    place = np.argsort(order) - first[labels]
    return owners(counts[wanted]), order[ranges(first[wanted], counts[wanted])], place
