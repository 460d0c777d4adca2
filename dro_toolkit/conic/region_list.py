"""Many convex sets in one space, kept as one block-diagonal conic system."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.enclosure import implied_box, largest_terms
from dro_toolkit.conic.equilibration import balancing_factors
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.conic.standard import epigraphs, with_balanced_squares
from dro_toolkit.conic.templates import Batch
from dro_toolkit.tolerances import ROUNDING

_CONTRADICTION = 1e-12
"""Relative to its terms, by how much a row may fail on the whole box through rounding."""


class Boxes(NamedTuple):
    """For each set, one a row: a box around it, and what its rows show without a solve."""

    lower: Floats
    upper: Floats
    is_box: Mask
    empty: Mask


@dataclass(frozen=True, eq=False)
class RegionList:
    """Set ``k`` has the points ``origin[k] + unit * v[columns[k]]``, for ``v`` in ``system``.

    Each cone and each column belongs to one set. The columns that are not listed are auxiliary.
    """

    system: ConicSystem
    cone_owner: Ints
    column_owner: Ints
    columns: Ints
    origin: Floats
    unit: Floats

    @classmethod
    def of(cls, size: int, batches: Iterable[Batch]) -> RegionList:
        """Compiled sets of ``size`` coordinates, without the variables that CVXPY need not add."""
        regions = cls._side_by_side(size, list(batches))
        region = regions.region
        if not region.cones.polyhedral:
            region = with_balanced_squares(region, largest_terms(region))
            regions = replace(
                regions, system=ConicSystem(region.matrix, region.offset, region.cones)
            )
        settled = epigraphs(region)
        return regions.shifted(settled.origin)._kept(settled.cones, settled.columns)

    @classmethod
    def of_boxes(cls, lower: Floats, upper: Floats) -> RegionList:
        """Bounded boxes, one a row."""
        eye = sp.eye_array(lower.shape[1])
        rows = sp.kron(sp.eye_array(len(lower)), sp.vstack([eye, -eye]), format="csr")
        system = ConicSystem.linear(Kind.NONNEG, rows, np.hstack([upper, -lower]).ravel())
        boxes = cls._side_by_side(lower.shape[1], [Batch(np.arange(len(lower)), system)])
        return boxes.with_plain_boxes()

    @classmethod
    def _side_by_side(cls, size: int, batches: Sequence[Batch]) -> RegionList:
        nothing = ConicSystem.linear(Kind.NONNEG, sp.csr_array((0, 0)), np.empty(0))
        system = ConicSystem.product([nothing, *(batch.system for batch in batches)])
        cones, columns = [np.empty(0, dtype=np.int64)], [np.empty(0, dtype=np.int64)]
        for members, block in batches:
            cones.append(np.repeat(members, len(block.cones.sizes) // len(members)))
            columns.append(np.repeat(members, block.width // len(members)))
        owner = np.concatenate(columns)
        named = np.unique(owner, return_index=True)[1][:, None] + np.arange(size)
        return cls(
            system, np.concatenate(cones), owner, named, np.zeros(named.shape), np.ones(size)
        )

    def __len__(self) -> int:
        return len(self.columns)

    @property
    def row_owner(self) -> Ints:
        return self.cone_owner[self.system.cones.owner]

    @property
    def entry(self) -> Ints:
        """The coordinate that each column is; -1 for an auxiliary one."""
        entry = np.full(self.system.width, -1)
        entry[self.columns] = np.arange(len(self.unit))
        return entry

    @property
    def selector(self) -> sp.csr_array:
        """Takes ``v`` to ``v[columns]``, flat."""
        return sp.eye_array(self.system.width, format="csr")[self.columns.ravel()]

    @property
    def region(self) -> ConicRegion:
        """The product of the sets."""
        basis = sp.diags_array(np.tile(self.unit, len(self))) @ self.selector
        return ConicRegion(self.origin.ravel(), sp.csr_array(basis), *self.system)

    @property
    def perspective(self) -> ConicSystem:
        """``m b - A y in K`` for each set ``b - A v in K``, over all ``m`` and then all ``y``."""
        matrix, offset, cones = self.system
        rows = np.arange(cones.size)
        masses = sp.csr_array((-offset, (rows, self.row_owner)), (cones.size, len(self)))
        return ConicSystem(sp.hstack([masses, matrix], format="csr"), 0 * offset, cones)

    @cached_property
    def boxes(self) -> Boxes:
        (matrix, offset, cones), count = self.system, len(self)
        every = ConicRegion(
            np.empty(0), sp.eye_array(self.system.width, format="csr"), *self.system
        )
        low, high = implied_box(every)
        terms, fails = matrix.tocoo(), np.zeros(cones.size, dtype=bool)
        equation = cones.rows_of(Kind.ZERO)
        linear = equation | cones.rows_of(Kind.NONNEG)
        for sign, rows in ((1.0, linear), (-1.0, equation)):
            slopes = sign * terms.data
            least = slopes * np.where(slopes > 0, low[terms.col], high[terms.col])
            sizes = np.abs(offset) + np.bincount(terms.row, np.abs(least), cones.size)
            excess = np.bincount(terms.row, least, cones.size) - sign * offset
            fails |= rows & (excess > _CONTRADICTION * sizes)
        simple = linear & (np.diff(matrix.indptr) <= 1)
        is_box = np.bincount(self.row_owner[~simple], minlength=count) == 0
        is_box &= np.bincount(self.column_owner, minlength=count) == len(self.unit)
        lower, upper = (self.origin + self.unit * end[self.columns] for end in (low, high))
        return Boxes(lower, upper, is_box, np.bincount(self.row_owner[fails], minlength=count) > 0)

    def take(self, chosen: Mask) -> RegionList:
        """The marked sets, numbered anew."""
        number = np.cumsum(chosen) - 1
        fewer = replace(self, columns=self.columns[chosen], origin=self.origin[chosen])._kept(
            np.flatnonzero(chosen[self.cone_owner]), np.flatnonzero(chosen[self.column_owner])
        )
        return replace(
            fewer, cone_owner=number[fewer.cone_owner], column_owner=number[fewer.column_owner]
        )

    def cut(self, faces: Floats, limits: Floats) -> RegionList:
        """The part of each set with ``faces @ z <= limits``."""
        rows = sp.kron(sp.eye_array(len(self)), sp.csr_array(faces * self.unit), format="csr")
        room = (limits - self.origin @ faces.T).ravel()
        owner = np.repeat(np.arange(len(self)), len(limits))
        return self._with(ConicSystem.linear(Kind.NONNEG, rows @ self.selector, room), owner)

    def with_plain_boxes(self) -> RegionList:
        """Each box as one row for each finite end, and one equation for a fixed coordinate."""
        lower, upper, is_box, _ = self.boxes
        regions = self._kept(np.flatnonzero(~is_box[self.cone_owner]), np.arange(self.system.width))
        fixed, selector = lower == upper, self.selector
        for kind, sign, ends, wanted in (
            (Kind.ZERO, 1.0, upper, fixed),
            (Kind.NONNEG, 1.0, upper, ~fixed),
            (Kind.NONNEG, -1.0, lower, ~fixed),
        ):
            at = np.flatnonzero(wanted & np.isfinite(ends) & is_box[:, None])
            room = sign * ((ends - self.origin) / self.unit).ravel()[at]
            rows = ConicSystem.linear(kind, sign * selector[at], room)
            regions = regions._with(rows, at // len(self.unit))
        return regions

    def shifted(self, v: Floats) -> RegionList:
        """The same sets, with the columns measured from ``v``."""
        matrix, offset, cones = self.system
        moved = offset - matrix @ v
        moved *= np.abs(moved) > ROUNDING * np.abs(offset)
        origin = self.origin + self.unit * v[self.columns]
        return replace(self, system=ConicSystem(matrix, moved, cones), origin=origin)

    def moved_to(self, points: Floats) -> RegionList:
        """The same sets, with these origins."""
        return self.shifted(self.selector.T @ ((points - self.origin) / self.unit).ravel())

    def rescaled(self, factors: Floats) -> RegionList:
        """The same sets with each column in a unit that is so many times larger.

        All sets have the same factor for a coordinate. The largest entry of each cone becomes 1.
        """
        matrix, offset, cones = self.system
        matrix = sp.csr_array(matrix @ sp.diags_array(factors))
        entries, largest = matrix.tocoo(), np.zeros(len(cones.sizes))
        np.maximum.at(largest, cones.owner[entries.row], np.abs(entries.data))
        rows = 1 / np.where(largest > 0, largest, 1)[cones.owner]
        system = ConicSystem(sp.csr_array(sp.diags_array(rows) @ matrix), rows * offset, cones)
        unit = self.unit * factors[self.columns[0]] if len(self) else self.unit
        return replace(self, system=system, unit=unit)

    def _with(self, rows: ConicSystem, owner: Ints) -> RegionList:
        system = ConicSystem.stack([self.system, rows])
        return replace(self, system=system, cone_owner=np.append(self.cone_owner, owner))

    def _kept(self, cones: Ints, columns: Ints) -> RegionList:
        """With only these cones and these columns (sorted), among which are all named ones."""
        product, rows = self.system.cones.take(cones)
        return replace(
            self,
            system=ConicSystem(
                self.system.matrix[rows][:, columns], self.system.offset[rows], product
            ),
            cone_owner=self.cone_owner[cones],
            column_owner=self.column_owner[columns],
            columns=np.searchsorted(columns, self.columns),
        )


def column_sizes(lists: Sequence[RegionList], noise: float) -> tuple[Floats, list[Floats]]:
    """How far the rows let the columns go, in geometric mean over lists with the same unit.

    The result has one size for each coordinate, 0 if no row tells; and for each list one for each
    column, which is meant for the auxiliary ones. An offset up to ``noise`` does not count.
    """
    size, places = len(lists[0].unit), []
    width = size
    for regions in lists:
        place = regions.entry
        count = int(np.sum(place < 0))
        place[place < 0] = width + np.arange(count)
        places.append(place)
        width += count
    matrix, offset, cones = ConicSystem.stack(
        [regions.system.moved(place, width) for regions, place in zip(lists, places, strict=True)]
    )
    if not matrix.nnz:
        return np.zeros(size), [np.ones(len(place)) for place in places]
    offset = offset * (np.abs(offset) > noise) * ~cones.rows_of(Kind.ZERO)
    sizes = balancing_factors(matrix, offset, cones.owner).columns
    entries, nodes = matrix.tocoo(), width + len(cones.sizes)
    links = (np.ones(matrix.nnz), (entries.col, width + cones.owner[entries.row]))
    labels = connected_components(sp.coo_array(links, (nodes, nodes)), directed=False)[1]
    told = np.isin(labels[:width], labels[width + cones.owner[offset != 0]])
    return (sizes * told)[:size], [np.where(told, sizes, 1.0)[place] for place in places]
