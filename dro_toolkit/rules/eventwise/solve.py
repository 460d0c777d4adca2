"""The two sides of the moment problem: the primal for numbers, and the dual for decisions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.supports import Copies
from dro_toolkit.arrays import Floats, Mask
from dro_toolkit.conic import solvers
from dro_toolkit.conic.cones import ConicSystem, picker
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.errors import SolveError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.rules.duality import support_function
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.programme import Payoff, Programme

_ACCURATE = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-9, "tol_feas": 1e-9}
"""Clarabel's settings for a first attempt; a programme in standard units mostly allows them."""
_ACCURATE_SIMPLEX = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}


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
    v = cp.Variable(system.width)
    constraints = constraints_on(system, v)
    constraints += [v[c] == mass / programmes[0].scale[c] for c, mass in (masses or {}).items()]
    paying, position = np.unique(cell, return_inverse=True)
    if len(paying) == len(cell):
        objective = gains.sum(axis=0) @ v
    else:
        least = cp.Variable(len(paying))
        objective, constraints = cp.sum(least), [*constraints, least[position] <= gains @ v]
    value = solved(cp.Problem(cp.Maximize(objective), constraints), "a worst-case value")
    if value == np.inf:
        return None
    if value == -np.inf:
        raise SolveError("No law was found that fits the data of the set; rescale and try again.")
    paid = np.full(first[-1], np.inf)
    np.minimum.at(paid, cell, gains @ v.value)
    by_programme = np.split(np.where(np.isinf(paid), 0, paid), first[1:-1])
    values = [
        payoff.level + payoff.unit * np.bincount(p.cells.row, by_cell, p.cells.rows)
        for p, payoff, by_cell in zip(programmes, payoffs, by_programme, strict=True)
    ]
    return Optimum(np.concatenate(values), v.value)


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
    system = programme.system
    v, depth = cp.Variable(system.width), cp.Variable(cells.size)
    pushed = incidence(rows, cells.faces.owner[rows], (system.cones.size, cells.size)) @ depth
    constraints = [*constraints_on(system, v, -pushed), depth <= 1]
    if np.isinf(solved(cp.Problem(cp.Maximize(cp.sum(depth)), constraints), "an event")):
        raise SolveError("No point of the support was found in the event; rescale and try again.")
    noise = 0.0 if system.cones.polyhedral else tolerances.SOLVER_NOISE
    return Depths(depth.value * (np.abs(depth.value) > noise), programme.law(v.value)[1])


def constraints_on(system: ConicSystem, v: cp.Expression, slack: Any = 0) -> list[cp.Constraint]:
    """``offset - matrix @ v + slack`` in the cones."""
    return system.cones.constraints(picker(system.offset - system.matrix @ v + slack))


def solved(problem: cp.Problem, what: str) -> float:
    """The optimal value: to nine digits if the solver can, and else to its usual accuracy."""
    solver, settings = (
        (cp.HIGHS, _ACCURATE_SIMPLEX) if problem.is_lp() else (cp.CLARABEL, _ACCURATE)
    )
    with suppress(SolveError):
        return solvers.solve(problem, what, solver, **settings)
    return solvers.solve(cp.Problem(problem.objective, problem.constraints), what)


def _summed(payoff: Payoff) -> Vector:
    """The slope of the total gain in each column."""
    _, columns, values = payoff.gains.entries
    return values.add_up(columns, payoff.gains.width)
