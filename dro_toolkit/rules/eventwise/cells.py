"""The cells of a task: convex pieces of the scenarios, each with one point of the worst law."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.scenarios import guard
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.rules.eventwise.gather import Copied, copies_of
from dro_toolkit.set_data.description import Description


@dataclass(frozen=True, eq=False)
class Cells:
    """Cell ``c`` is the part of ``scenario[c]`` within its faces, and serves ``row[c]``.

    Its payoff is the least of its affine pieces, or zero if it has none. Cells may overlap: the
    payoff of a row at a point is the largest among its cells that hold the point.
    """

    description: Description
    center: Floats
    touches: sp.csr_array
    """For each row, the coordinates that its payoffs and faces depend on."""
    row: Ints
    scenario: Ints
    inside: Mask
    """False for a cell outside the event that is given. Its mass is not part of the result."""
    affine: Form
    pieces: Copied
    """Rows of ``affine``, by cell."""
    normals: sp.csr_array
    limits: Floats
    faces: Copied
    """Rows of ``normals @ z <= limits``, by cell."""
    event_faces: int
    """So many normals are the faces of the event, and the next as many are these turned round."""

    @property
    def size(self) -> int:
        return len(self.row)

    @property
    def rows(self) -> int:
        return int(self.touches.shape[0])

    @property
    def spreads(self) -> Floats:
        """The standard unit across each face."""
        return np.linalg.norm((self.normals @ self.description.basis).toarray(), axis=1)

    def take(self, cells: Ints) -> Cells:
        """The listed cells, which may repeat."""
        each = np.arange(len(cells))

        def kept(items: Copied) -> Copied:
            copied = copies_of(items.owner, each, cells)
            return Copied(copied.owner, items.item[copied.item])

        return replace(
            self,
            row=self.row[cells],
            scenario=self.scenario[cells],
            inside=self.inside[cells],
            pieces=kept(self.pieces),
            faces=kept(self.faces),
        )

    def of_rows(self, rows: Ints) -> Cells:
        """The cells of some rows (sorted), which are numbered anew."""
        cells = self.take(np.flatnonzero(np.isin(self.row, rows)))
        return replace(cells, row=np.searchsorted(rows, cells.row), touches=self.touches[rows])

    def in_every_scenario(self) -> Cells:
        """A copy of each cell for each scenario."""
        count = self.description.scenarios
        guard(self.size * count)
        cell, scenario = np.divmod(np.arange(self.size * count), count)
        return replace(self.take(cell), scenario=scenario)

    def apart(self) -> Cells:
        """Each cell as a row of its own, which holds all the mass."""
        everywhere = np.ones(self.size, dtype=bool)
        each = np.arange(self.size)
        return replace(self, row=each, touches=self.touches[self.row], inside=everywhere)

    def with_faces(self, kept: Mask) -> Cells:
        """The larger cells with only the marked entries of ``faces``."""
        return replace(self, faces=Copied(self.faces.owner[kept], self.faces.item[kept]))

    def with_event_widened(self, distance: float) -> Cells:
        """Move the cells outside the event further out, in standard units."""
        outward = np.arange(len(self.limits)) // max(self.event_faces, 1) == 1
        return replace(self, limits=self.limits - distance * self.spreads * outward)

    def __add__(self, other: Cells) -> Cells:
        """The cells of both, which share their rows, pieces and normals."""

        def both(mine: Copied, theirs: Copied) -> Copied:
            owner = np.append(mine.owner, self.size + theirs.owner)
            return Copied(owner, np.append(mine.item, theirs.item))

        return replace(
            self,
            row=np.append(self.row, other.row),
            scenario=np.append(self.scenario, other.scenario),
            inside=np.append(self.inside, other.inside),
            pieces=both(self.pieces, other.pieces),
            faces=both(self.faces, other.faces),
        )
