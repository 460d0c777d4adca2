"""The moment problem of some cells, as a conic region and a linear payoff over it.

Its variables are the mass ``m_c`` of each cell, the first moments ``y_c`` of ``(u, w)`` on it, and
the total mass ``t`` of each row. They satisfy:

- ``y_c / m_c`` lies in the cell, which is ``m_c b - A y_c in K`` if the cell is ``b - A u in K``;
- the sums over each scenario, divided by ``t``, meet the description's condition on its moments;
- the cells inside the event have the mass 1.

Without an event ``t = 1``. With one, ``1 / t`` is its probability, so that a conditional
expectation is linear too (Charnes and Cooper 1962; van Eekelen 2024, Theorem 1).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis import conic
from dro_toolkit.analysis.indexing import groups, incidence, pairs
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point, linear_at
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.covariance import covariance_bound
from dro_toolkit.rules.eventwise.faces import standard_faces
from dro_toolkit.rules.eventwise.gather import Copied, copies_of, gathered, positions
from dro_toolkit.rules.eventwise.scenarios import Parts
from dro_toolkit.units.rows import largest_by_row


class Payoff(NamedTuple):
    """Row ``i`` pays ``level[i] + unit[i] *`` the sum over its cells of their least gain."""

    gains: Matrix
    """One row for each piece of a cell, linear in the columns of the programme."""
    cell: Ints
    level: Floats
    unit: Floats


class Programme:
    """The constraints of the moment problem. The columns are ``m``, then ``y``, ``t`` and others.

    ``informed=False`` keeps only the supports, so that all mass may go to the best point.
    """

    def __init__(self, cells: Cells, informed: bool = True) -> None:
        self.cells, description = cells, cells.description
        parts = Parts.of(description)
        self._touched = _touched_parts(cells, parts)
        cones, self._columns = self._copies(parts)
        self.entries = Copied(self._columns.owner, description.entry[self._columns.item])
        """For each column of ``y``: its cell, and its entry of ``u`` or -1."""
        self._first_total = cells.size + len(self._columns.item)

        faces, room = self._faces()
        zoom = self._zoom(room) if informed else np.ones(cells.size)
        share = np.ones(cells.size)
        if informed and description.weights is not None:
            share = description.weights[cells.scenario]
        self.scale = np.concatenate([share / zoom**2, (share / zoom)[self.entries.owner]])
        """The masses and the moments are their columns times this."""
        self._zoom_of, self._share = zoom, share

        if not informed:
            cones = Copied(*(a[~description.lifts[cones.item]] for a in cones))
        limits = ConicSystem.linear(Kind.NONNEG, faces, room)
        blocks = [
            (self._within(limits, cells.faces.owner), cells.row[cells.faces.owner]),
            (self._supports(cones), cells.row[cones.owner]),
            *self._masses(),
        ]
        first_moment = sum(system.cones.size for system, _ in blocks)
        if informed:
            blocks += [self._moments(parts), *self._covariances()]
        self.system = ConicSystem.sharing(self._width, [system for system, _ in blocks])
        """Its first rows are the faces of the cells."""
        self.cone_row = np.concatenate([row for _, row in blocks])
        self.first_moment = first_moment
        """The first of the rows that come from what the set knows."""

    @property
    def totals(self) -> Ints:
        """The columns of ``t``."""
        return self._first_total + np.arange(self.cells.rows)

    @property
    def _width(self) -> int:
        return self._first_total + self.cells.rows

    def payoff(self) -> Payoff:
        """The payoffs in standard units: a level is taken off, and the largest slope is 1."""
        cells, description = self.cells, self.cells.description
        cell, piece = cells.pieces
        offsets = at_point(cells.affine, cells.center).take(piece)
        apart = np.zeros(len(cell))
        if description.shifts is not None and description.shifts.nnz:
            shifts = description.shifts.toarray()
            shifted = linear_at(cells.affine.linear, piece, shifts, cells.scenario[cell])
            offsets += shifted
            if not cells.inside.all() or not offsets.numeric.all():
                # No level takes the scenarios' differences off, and they may dwarf every slope.
                apart = largest_by_row(shifted.rows, shifted.vals, len(cell), otherwise=0)
        slopes = conic.product(cells.affine.linear, description.basis).take(piece)
        row = cells.row[cell]
        unit = largest_by_row(row[slopes.rows], slopes.vals, cells.rows, otherwise=0)
        unit = np.maximum(unit, largest_by_row(row, apart, cells.rows, otherwise=0))
        level, taken_off = self._levels(offsets, unit > 0)
        gain, entry, values = slopes.entries
        column = cells.size + positions(self.entries, cell[gain], entry)
        gain, column = np.append(np.arange(len(cell)), gain), np.append(cell, column)
        values = Vector.stack([offsets - Vector.of(taken_off), values]) * self.scale[column]
        # A row without slopes is a probability, which is measured against its likeliest cell.
        likeliest = largest_by_row(row, offsets.constant / self._zoom_of[cell] ** 2, cells.rows)
        unit = np.where(unit > 0, unit, likeliest)
        shape = (len(cell), self.system.width)
        return Payoff(
            Matrix.of(shape, gain, column, values * (1 / unit[row[gain]])), cell, level, unit
        )

    def law(self, solution: Floats) -> tuple[Floats, Floats]:
        """The mass of each cell, and the first moments of ``u`` on it, one cell a row."""
        values, size = solution[: len(self.scale)] * self.scale, self.cells.size
        named = self.entries.item >= 0
        moments = np.zeros((size, self.cells.description.basis.shape[1]))
        moments[self.entries.owner[named], self.entries.item[named]] = values[size:][named]
        return values[:size], moments

    def _levels(self, offsets: Vector, sloped: Mask) -> tuple[Floats, Floats]:
        """What is taken off each row, and off each piece: the largest offset, if all are numbers.

        Scenarios with known probabilities have a level each, since their offsets may differ by far
        more than any move within them gains.
        """
        cells, weights = self.cells, self.cells.description.weights
        cell = cells.pieces.owner
        each = weights is not None and cells.inside.all() and self._share.min() < 1
        row, _, group = pairs(cells.row[cell], cells.scenario[cell] * each)
        top = np.full(len(row), -np.inf)
        np.maximum.at(top, group, np.where(offsets.numeric, offsets.constant, np.inf))
        top = np.where(np.isfinite(top) & sloped[row], top, 0)
        share = np.ones(len(row))
        share[group] = self._share[cell] if each else 1
        return np.bincount(row, top * share, cells.rows), top[group]

    def _copies(self, parts: Parts) -> tuple[Copied, Copied]:
        """For each cell, the cones and the columns of its scenario that its row touches."""
        cells, description = self.cells, self.cells.description
        cell, touched = copies_of(self._touched.owner, np.arange(cells.size), cells.row)
        count = max(labels.max(initial=0) for labels in parts) + 1
        wanted = cells.scenario[cell] * count + self._touched.item[touched]
        columns = parts.columns[description.scenarios :][: description.supports.width]
        return (
            copies_of(description.cone_scenario * count + parts.support_cones, cell, wanted),
            copies_of(description.column_scenario * count + columns, cell, wanted),
        )

    def _faces(self) -> tuple[sp.csr_array, Floats]:
        """The faces of the cells over the columns of ``y``, and the room that each leaves."""
        cells = self.cells
        cell, face = cells.faces
        standard, room = standard_faces(
            cells.description, cells.center, cells.normals, cells.limits, face, cells.scenario[cell]
        )
        return gathered(standard, cells.faces, self.entries), room

    def _zoom(self, room: Floats) -> Floats:
        """How far out each cell lies, if a covariance is all that limits its mass.

        At the distance ``r`` the mass is about ``1 / r^2`` and the moment ``1 / r``. In these units
        a rare event is as well conditioned as a likely one.
        """
        cells, description = self.cells, self.cells.description
        covered = sum(map(len, description.covariances))
        if covered < description.supports.width or not cells.inside.all():
            return np.ones(cells.size)
        return np.maximum(largest_by_row(cells.faces.owner, np.minimum(room, 0), cells.size), 1)

    def _within(self, system: ConicSystem, cell: Ints) -> ConicSystem:
        """``m b - A y in K`` for ``b - A u in K``; ``cell`` has the cell of each row."""
        rows, size = np.arange(len(cell)), self.cells.size
        masses = sp.csr_array(
            (-system.offset / self._zoom_of[cell], (rows, cell)), (len(rows), size)
        )
        totals = sp.csr_array((len(rows), self.cells.rows))
        matrix = sp.hstack([masses, system.matrix, totals], format="csr")
        matrix.eliminate_zeros()
        return ConicSystem(matrix, np.zeros(len(rows)), system.cones)

    def _supports(self, cones: Copied) -> ConicSystem:
        supports = self.cells.description.supports
        product, rows = cones.rows(supports.cones)
        matrix = gathered(supports.matrix, rows, self._columns)
        return self._within(ConicSystem(matrix, supports.offset[rows.item], product), rows.owner)

    def _masses(self) -> list[tuple[ConicSystem, Ints]]:
        """Masses are nonnegative, sum to ``t``, and to 1 inside the event."""
        cells, each, rows = self.cells, np.arange(self.cells.size), np.arange(self.cells.rows)
        shape, masses = (cells.rows, self._width), self.scale[: cells.size]
        everywhere = sp.csr_array((masses, (cells.row, each)), shape)
        inside = sp.csr_array((masses * cells.inside, (cells.row, each)), shape)
        inside.eliminate_zeros()
        sums = sp.vstack([everywhere - incidence(rows, self.totals, shape), inside])
        signs = -sp.eye_array(cells.size, self._width)
        return [
            (ConicSystem.linear(Kind.NONNEG, signs, np.zeros(cells.size)), cells.row),
            (
                ConicSystem.linear(Kind.ZERO, sums, np.repeat([0.0, 1.0], cells.rows)),
                np.tile(rows, 2),
            ),
        ]

    def _moments(self, parts: Parts) -> tuple[ConicSystem, Ints]:
        """The description's condition, on the sums over the cells of each scenario."""
        cells, description = self.cells, self.cells.description
        moments, named = description.moments, description.scenarios + description.supports.width
        cones = copies_of(parts.moment_cones, *self._touched)
        product, rows = cones.rows(moments.cones)
        extra = copies_of(parts.columns[named:], *self._touched)
        columns = Copied(
            np.concatenate([cells.row, cells.row[self._columns.owner], extra.owner]),
            np.concatenate(
                [cells.scenario, description.scenarios + self._columns.item, named + extra.item]
            ),
        )
        scale = sp.diags_array(np.append(self.scale, np.ones(len(extra.item))))
        summed = sp.csc_array(gathered(moments.matrix.T, columns, rows).T @ scale)
        offsets = (-moments.offset[rows.item], (np.arange(product.size), rows.owner))
        totals = sp.csr_array(offsets, (product.size, cells.rows))
        split = self._first_total
        matrix = sp.hstack([summed[:, :split], totals, summed[:, split:]], format="csr")
        matrix.eliminate_zeros()
        return ConicSystem(matrix, np.zeros(product.size), product), cones.owner

    def _covariances(self) -> Iterator[tuple[ConicSystem, Ints]]:
        description = self.cells.description
        # The zoom leaves y^2 / m as it is, but the share of a scenario does not.
        shares = np.concatenate([self._share, self._share[self.entries.owner]])
        for run in description.covariances:
            for row, cells in groups(self.cells.row):
                cell, entry = np.repeat(cells, len(run)), np.tile(run, len(cells))
                moments = self.cells.size + positions(self.entries, cell, entry)
                if moments.min() < self.cells.size:
                    continue  # The row does not touch this run.
                bound = covariance_bound(
                    self.totals[row], cells, moments.reshape(len(cells), -1), self._width
                )
                scale = sp.diags_array(
                    np.pad(shares, (0, bound.width - len(shares)), constant_values=1)
                )
                bound = bound._replace(matrix=sp.csr_array(bound.matrix @ scale))
                yield bound, np.full(len(bound.cones.sizes), row)


def _touched_parts(cells: Cells, parts: Parts) -> Copied:
    """For each row, the parts of the description that it depends on, and that of the scenarios."""
    entries = (cells.touches @ abs(cells.description.basis).sign()).tocoo()
    rows = np.append(entries.row, np.arange(cells.rows))
    labels = np.append(parts.entries[entries.col], np.full(cells.rows, parts.columns[0]))
    return Copied(*pairs(rows, labels)[:2])
