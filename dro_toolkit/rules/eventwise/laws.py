"""The worst law: each cell's mass, at the mean that its first moments give it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.arrays import Floats
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.errors import SolveError, UnboundedError, UnsupportedError
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.conditioning import Rarity, conditioned, rarity
from dro_toolkit.rules.eventwise.faces import CLEAR_OF_EDGE, standard_faces
from dro_toolkit.rules.eventwise.gather import Copied
from dro_toolkit.rules.eventwise.payoffs import cells_of
from dro_toolkit.rules.eventwise.programme import Programme
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.eventwise.solve import Optimum, depths, maximum
from dro_toolkit.set_data.description import Exactness
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.units.rows import largest_by_row

_FAR_MASS = 1e-6
"""The mass that is sent far away when the worst case is only approached."""
_NO_MOMENT = 1e-5
"""A first moment that a cell without mass may have through the solver's error."""
_INSIDE = 1e-10
"""How far inside its cell a point is put, in standard units, so that rounding leaves it there."""


class _Points(NamedTuple):
    """One point ``u`` in each of these cells."""

    cells: Cells
    masses: Floats
    u: Floats
    attained: bool


def worst_law(task: Task) -> Law:
    """The worst law of one numeric row, given the event if there is one."""
    how_rare = rarity(task)
    cells, informed = conditioned(cells_of(task, for_law=True), how_rare)
    points = _worst_points(cells, informed)
    attained = points.attained and how_rare is Rarity.BOUNDED and not task.options.strict
    return _law(task, points._replace(attained=attained))


def tail_law(task: Task) -> Law:
    """The worst law for the CVaR of an affine row: one cell with the mass ``eps``, and the rest.

    For a quantile the tail needs a little more mass, so the law only approaches the supremum.
    """
    reached, eps = task.operator == "cvar", float(task.eps[0])
    cells = cells_of(task.on(task.form, operator="expectation"), for_law=True)
    rest = replace(cells, pieces=Copied(cells.pieces.owner[:0], cells.pieces.item[:0]))
    centred = replace(cells, affine=cells.affine - at_point(cells.affine, cells.center))
    share = eps if reached else eps + _FAR_MASS * min(eps, 1 - eps)
    programme = Programme(centred + rest)
    points = _points(programme, _maximum(programme, {0: share}).solution)
    return _law(task, points._replace(attained=points.attained and reached))


def _maximum(programme: Programme, masses: dict[int, float] | None = None) -> Optimum:
    if (optimum := maximum([programme], masses)) is None:
        raise UnboundedError("The worst case is infinite, so no law attains it.")
    return optimum


def _worst_points(cells: Cells, informed: bool) -> _Points:
    """Among the worst laws, prefer one that is in the set and not only a limit of such laws.

    A moment without mass lies at infinity, and mass outside the event may sit on its edge. Often
    the value is the same without the empty cells, and with the outside moved off the edge.
    """
    programme = Programme(cells, informed)
    best = _maximum(programme)
    least = best.values[0] - tolerances.SOLVER_NOISE * programme.payoff().unit[0]
    heavy = cells.take(np.flatnonzero(best.solution[: cells.size] > tolerances.SOLVER_NOISE))
    candidates = [heavy] if heavy.size < cells.size else []
    if not heavy.inside.all():
        candidates.insert(0, heavy.with_event_widened(2 * CLEAR_OF_EDGE))
    for candidate in candidates:
        with suppress(SolveError):
            narrower = Programme(candidate, informed)
            if (second := _maximum(narrower)).values[0] >= least:
                points = _points(narrower, second.solution)
                return points._replace(cells=replace(points.cells, limits=cells.limits))
    return _points(programme, best.solution)


def _points(programme: Programme, solution: Floats) -> _Points:
    """Give the cells whose moments escape to infinity a little mass, so that they have a point."""
    cells, (masses, moments) = programme.cells, programme.law(solution)
    unit = programme.scale[: cells.size]
    light = masses <= tolerances.SOLVER_NOISE * unit
    basis = cells.description.basis
    moves = np.abs(moments @ basis.T) / np.maximum(
        abs(basis).max(axis=1).toarray(), tolerances.TINY
    )
    escapes = light & (moves.max(axis=1) > _NO_MOMENT * np.sqrt(unit))
    if escapes.any():
        # The further a cell's payoff starts below the best, the less mass it can afford.
        payoff = programme.payoff()
        regret = np.zeros(cells.size)
        regret[payoff.cell] = np.abs(payoff.gains.value[:, : cells.size].sum(axis=1))
        far = _FAR_MASS * unit / np.clip(regret / unit / 10, 1, 1 / _FAR_MASS)
        # The heavier cells of the scenario give that mass, and keep their moments.
        group = 2 * cells.scenario + cells.inside
        taken, held = np.bincount(group, far * escapes), np.bincount(group, masses * ~light)
        kept = 1 - np.minimum(taken / np.maximum(held, tolerances.TINY), 0.5)
        masses = np.where(escapes, far, masses * kept[group])
    used = np.flatnonzero(~light | escapes)
    u = moments[used] / masses[used, None]
    return _Points(cells.take(used), masses[used], u, not escapes.any())


def _law(task: Task, points: _Points) -> Law:
    cells, description, data = points.cells, points.cells.description, task.set
    u, room = _within_cells(cells, points.u)
    assert description.shifts is not None
    z = cells.center + description.shifts[cells.scenario].toarray() + u @ description.basis.T
    labels = base_of(data).components()
    coordinates = np.flatnonzero(np.isin(labels, labels[cells.touches.indices]))
    z = np.clip(z, task.space.lower, task.space.upper)[cells.inside][:, coordinates]
    masses = points.masses[cells.inside]
    # Mass that is meant to be outside the event may sit on its edge.
    attained = points.attained and bool(
        (room[~cells.inside[cells.faces.owner]] > CLEAR_OF_EDGE).all()
    )
    law = Discrete(coordinates, z, masses / masses.sum(), attained)
    if cells.event_faces and (description.completions or description.filling):
        # What the law lacks of the set's dispersion has to be added far away, outside the event.
        free = all(np.all(b.exactness() == Exactness.ALWAYS) for b, _ in blocks(base_of(data)))
        if not free:
            raise UnsupportedError(
                "No worst-case law is known given an event, for second moments that are equalities "
                "on a bounded support; state the set with at_most=True."
            )
        return replace(law, attained=False)
    spare = np.bincount(cells.faces.owner, minlength=cells.size) == 0
    if description.filling:
        flat = np.bincount(cells.pieces.owner, minlength=cells.size) <= 1
        law = description.filling(law, spare & flat, u)
    for complete in description.completions:
        law = complete(law, spare)
    return law


def _within_cells(cells: Cells, u: Floats) -> tuple[Floats, Floats]:
    """Move the points that the solver left on a face just inside; also the room at each face."""
    cell, face = cells.faces
    standard, limits = standard_faces(
        cells.description, cells.center, cells.normals, cells.limits, face, cells.scenario[cell]
    )
    normals = standard[face].toarray()
    room, cuts = limits - (normals * u[cell]).sum(axis=1), normals.any(axis=1)
    spread = abs(cells.normals) @ np.linalg.norm(cells.description.basis.toarray(), axis=1)
    rounding = abs(cells.normals) @ np.abs(cells.center) / np.maximum(spread, tolerances.TINY)
    wanted = _INSIDE + 10 * tolerances.ROUNDING * (rounding[face] + np.abs(limits))
    short = largest_by_row(cell, np.maximum(wanted - room, 0) * cuts, cells.size, otherwise=0)
    if not short.any():
        return u, room
    depth, deepest = depths(cells, cuts)
    thick = depth > np.maximum(short, _FAR_MASS)
    moved = u + (short * thick / np.where(thick, depth, 1))[:, None] * (deepest - u)
    for flat in np.flatnonzero(~thick & (short > 0)):
        tight = (cell == flat) & (room < _FAR_MASS)
        moved[flat] += np.linalg.lstsq(normals[tight], room[tight])[0]
    return moved, room
