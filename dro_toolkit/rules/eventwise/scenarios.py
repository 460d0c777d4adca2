"""One description for all the sets of a task, with their ranges."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.arrays import Ints
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.rules.eventwise.faces import standard_faces
from dro_toolkit.rules.eventwise.gather import Copied, copies_of, gathered
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.description import Description, Focus
from dro_toolkit.set_data.joint import blocks


def base_of(data: SetData) -> SetData:
    """The set before any event."""
    return data.base if isinstance(data, ConditionalData) else data


def described(data: SetData, focus: Focus) -> Description:
    """The description of a set before any event: the product of the factors of its blocks."""
    base, factors = base_of(data), []
    for block, place in blocks(base):
        within = Focus(focus.directions[:, place], focus.nonconvex[place], focus.ranges[place])
        if within.directions.nnz:
            embedding = incidence(place, np.arange(block.size), (base.size, block.size))
            factors += [_embedded(_repeated(f), embedding) for f in block.describe(within)]
    return _with_ranges(reduce(_product, factors), base)


class Parts(NamedTuple):
    """Labels such that no constraint links two of them. A row needs only those that it touches."""

    support_cones: Ints
    moment_cones: Ints
    columns: Ints
    """For the columns of the moments: the probabilities, those of the supports, and the rest."""
    entries: Ints

    @classmethod
    def of(cls, description: Description) -> Parts:
        """What differs between the scenarios is linked with their probabilities."""
        supports, moments, count = description.supports, description.moments, description.scenarios
        sizes = [len(supports.cones.sizes), len(moments.cones.sizes), moments.width]
        _, moment_cone, column, entry, size = np.cumsum([0, *sizes, len(description.differs)])
        inner, outer = supports.matrix.tocoo(), moments.matrix.tocoo()
        named, differs = np.flatnonzero(description.entry >= 0), np.flatnonzero(description.differs)
        links = [
            (supports.cones.owner[inner.row], column + count + inner.col),
            (moment_cone + moments.cones.owner[outer.row], column + outer.col),
            (column + count + named, entry + description.entry[named]),
            (np.full(count, column), column + np.arange(count)),
            (np.full(len(differs), column), entry + differs),
            *((entry + run[:-1], entry + run[1:]) for run in description.covariances),
        ]
        tails, heads = map(np.concatenate, zip(*links, strict=True))
        graph = incidence(tails, heads, (size, size))
        labels = connected_components(graph, directed=False)[1].astype(np.int64)
        return cls(*np.split(labels, [moment_cone, column, entry]))


def _split(description: Description, scenario: Ints) -> Description:
    """Scenario ``k`` of the result is a piece of ``scenario[k]``; the pieces share its moments."""
    each, supports, moments = np.arange(len(scenario)), description.supports, description.moments
    cones = copies_of(description.cone_scenario, each, scenario)
    columns = copies_of(description.column_scenario, each, scenario)
    product, rows = cones.rows(supports.cones)
    named = description.scenarios + supports.width
    order = [scenario, description.scenarios + columns.item, np.arange(named, moments.width)]
    return replace(
        description,
        scenarios=len(scenario),
        supports=ConicSystem(
            gathered(supports.matrix, rows, columns), supports.offset[rows.item], product
        ),
        cone_scenario=cones.owner,
        column_scenario=columns.owner,
        entry=description.entry[columns.item],
        lifts=description.lifts[cones.item],
        moments=moments._replace(matrix=moments.matrix[:, np.concatenate(order)]),
    )


def _repeated(factor: Description) -> Description:
    """Give a description with shifts one scenario for each, with its weight."""
    if factor.shifts is None or factor.shifts.shape[0] == factor.scenarios:
        return factor
    count = factor.shifts.shape[0]
    split = _split(factor, np.zeros(count, dtype=np.int64))
    rows = count * sp.eye_array(count - 1, split.moments.width)
    known = ConicSystem.linear(Kind.ZERO, rows, count * np.asarray(factor.weights)[:-1])
    moments = ConicSystem.stack([split.moments, known])
    differs = np.ones_like(factor.differs)
    return replace(split, moments=moments, differs=differs)


def _embedded(factor: Description, embedding: sp.csr_array) -> Description:
    """The factor in the coordinates of the whole set, with every optional field filled in."""
    basis = sp.csr_array(embedding @ factor.basis)
    basis.eliminate_zeros()
    ranged = np.diff(basis.indptr) > 0
    if factor.ranged is not None:
        ranged &= embedding @ factor.ranged > 0
    shifts = sp.csr_array((factor.scenarios, embedding.shape[0]))
    if factor.shifts is not None:
        shifts = sp.csr_array(factor.shifts @ embedding.T)
    return replace(factor, basis=basis, shifts=shifts, ranged=ranged)


def _product(first: Description, second: Description) -> Description:
    """All couplings of two factors: a scenario for each pair of theirs."""
    left, right = np.divmod(np.arange(first.scenarios * second.scenarios), second.scenarios)
    one, other, count = _split(first, left), _split(second, right), len(left)
    width, named = first.basis.shape[1], count + one.supports.width
    # `sharing` leaves the first factor's own columns before the second's expectations.
    moments = ConicSystem.sharing(count, [one.moments, other.moments])
    order = np.arange(moments.width)
    middle = slice(named, one.moments.width + other.supports.width)
    order[middle] = np.roll(order[middle], other.supports.width)
    assert first.shifts is not None and second.shifts is not None
    known = min(first.scenarios, second.scenarios) == 1
    known &= first.weights is not None and second.weights is not None
    return Description(
        scenarios=count,
        supports=ConicSystem.product([one.supports, other.supports]),
        cone_scenario=np.append(one.cone_scenario, other.cone_scenario),
        column_scenario=np.append(one.column_scenario, other.column_scenario),
        entry=np.append(one.entry, np.where(other.entry < 0, -1, other.entry + width)),
        lifts=np.append(one.lifts, other.lifts),
        moments=moments._replace(matrix=moments.matrix[:, order]),
        covariances=(*first.covariances, *(run + width for run in second.covariances)),
        differs=np.append(first.differs, second.differs),
        order=min(first.order, second.order),
        basis=sp.hstack([first.basis, second.basis], format="csr"),
        shifts=first.shifts[left] + second.shifts[right],
        weights=np.asarray(first.weights) * second.weights if known else None,
        ranged=np.asarray(first.ranged) | second.ranged,
        completions=first.completions + second.completions,
        filling=first.filling or second.filling,  # Given an event, it is only a mark.
        pliant=first.pliant and second.pliant,
    )


def _with_ranges(description: Description, base: SetData) -> Description:
    """Add the finite ends of the ranges to the support of every scenario."""
    ends = np.append(base.upper, -base.lower)
    finite = np.flatnonzero(np.isfinite(ends) & np.tile(np.asarray(description.ranged), 2))
    if not finite.size:
        return description
    unit = sp.eye_array(base.size, format="csr")
    normals = sp.vstack([unit, -unit], format="csr")[finite]
    scenario, face = np.divmod(np.arange(description.scenarios * len(finite)), len(finite))
    standard, limits = standard_faces(
        description, base.center, normals, ends[finite], face, scenario
    )
    columns = Copied(description.column_scenario, description.entry)
    box = ConicSystem.linear(
        Kind.NONNEG, gathered(standard, Copied(scenario, face), columns), limits
    )
    return replace(
        description,
        supports=ConicSystem.stack([description.supports, box]),
        cone_scenario=np.append(description.cone_scenario, scenario),
        lifts=np.append(description.lifts, np.zeros(len(face), dtype=bool)),
    )
