"""The two sides of the moment problem: the primal for numbers, and the dual for decisions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.supports import Copies
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.maximise import maximiser
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.rules.duality import support_function
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.programme import Payoff, Programme


class Optimum(NamedTuple):
    """The worst case of each row, and the columns of the programmes there."""

    values: Floats
    solution: Floats


class Depths(NamedTuple):
    """How far inside some of its faces a point of each cell can lie, up to 1, and such a ``u``."""

    depths: Floats
    points: Floats


def counterpart(programmes: Sequence[Programme]) -> Counterpart:
    """The dual, for cells with one piece each. The programmes' rows follow each other."""
    system = ConicSystem.product([p.system for p in programmes])
    payoffs, first = (
        [p.payoff() for p in programmes],
        np.cumsum([0, *(p.cells.rows for p in programmes)]),
    )
    slopes = Vector.stack([_summed(payoff) for payoff in payoffs])
    cone_row = np.concatenate([p.cone_row + row for p, row in zip(programmes, first, strict=False)])
    basis, nobody = sp.eye_array(system.width, format="csr"), np.zeros(system.width, dtype=np.int64)
    copies = Copies(ConicRegion(np.zeros(system.width), basis, *system), cone_row, nobody)
    level, unit = (
        np.concatenate(a) for a in zip(*((p.level, p.unit) for p in payoffs), strict=True)
    )
    return support_function(copies, nobody, slopes, int(first[-1])) * unit + Vector.of(level)


def maximum(
    programmes: Sequence[Programme], masses: Mapping[int, float] | None = None
) -> Optimum | None:
    """The primal, for payoffs that are numbers; None if some row is infinite.

    ``masses`` fixes those of some cells of the first programme.
    """
    system = ConicSystem.product([p.system for p in programmes])
    payoffs, first = (
        [p.payoff() for p in programmes],
        np.cumsum([0, *(p.cells.size for p in programmes)]),
    )
    gains = sp.block_diag([payoff.gains.value for payoff in payoffs], format="csr")
    cell = np.concatenate([p.cell + start for p, start in zip(payoffs, first, strict=False)])
    width, objective = system.width, gains.sum(axis=0)
    for fixed, mass in (masses or {}).items():
        row = sp.eye_array(1, width, k=fixed) * programmes[0].scale[fixed]
        system = ConicSystem.stack([system, ConicSystem.linear(Kind.ZERO, row, np.array([mass]))])
    paying, position = np.unique(cell, return_inverse=True)
    if len(paying) < len(cell):
        # One more column for each cell, below all its gains.
        below = sp.hstack(
            [-gains, incidence(np.arange(len(cell)), position, (len(cell), len(paying)))]
        )
        least = ConicSystem.linear(Kind.NONNEG, below, np.zeros(len(cell)))
        system = ConicSystem.sharing(width, [system, least])
        objective = np.repeat([0.0, 1.0], [width, len(paying)])
    if (solution := maximiser(system, objective, "a worst-case value")) is None:
        return None
    paid = np.full(first[-1], np.inf)
    np.minimum.at(paid, cell, gains @ solution[:width])
    by_programme = np.split(np.where(np.isinf(paid), 0, paid), first[1:-1])
    values = [
        payoff.level + payoff.unit * np.bincount(p.cells.row, by_cell, p.cells.rows)
        for p, payoff, by_cell in zip(programmes, payoffs, by_programme, strict=True)
    ]
    return Optimum(np.concatenate(values), solution[:width])


def worst_values(batch: Sequence[Cells], informed: bool = True) -> Floats:
    """The worst case of each row, for payoffs that are numbers."""
    rows = sum(cells.rows for cells in batch)
    try:
        if optimum := maximum([Programme(cells, informed) for cells in batch]):
            return optimum.values
    except SolveError:
        if rows == 1:
            raise
    if rows == 1:
        return np.full(1, np.inf)
    alone = (cells.of_rows(np.array([row])) for cells in batch for row in range(cells.rows))
    return np.concatenate([worst_values([cells], informed) for cells in alone])


def depths(cells: Cells, measured: Mask) -> Depths:
    """The `Depths` within the ``measured`` entries of ``cells.faces``. The others must hold."""
    programme, rows = Programme(cells.apart(), informed=False), np.flatnonzero(measured)
    system, count = programme.system, cells.size
    pushes = incidence(rows, cells.faces.owner[rows], (system.cones.size, count))
    capped = sp.eye_array(count, system.width + count, k=system.width)
    pushed = [system.beside(pushes), ConicSystem.linear(Kind.NONNEG, capped, np.ones(count))]
    solution = maximiser(ConicSystem.stack(pushed), capped.sum(axis=0), "an event")
    assert solution is not None
    depth = solution[system.width :]
    noise = 0.0 if system.cones.polyhedral else tolerances.SOLVER_NOISE
    return Depths(depth * (np.abs(depth) > noise), programme.law(solution)[1])


def _summed(payoff: Payoff) -> Vector:
    """The slope of the total gain in each column."""
    _, columns, values = payoff.gains.entries
    return values.add_up(columns, payoff.gains.width)
