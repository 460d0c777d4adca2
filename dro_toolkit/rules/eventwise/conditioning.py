"""Events that the set lets be arbitrarily rare, where the moment problem has no interior."""

from __future__ import annotations

from dataclasses import replace
from enum import Enum, auto
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from dro_toolkit import tolerances
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.indexing import incidence
from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import ConicSystem, Kind
from dro_toolkit.conic.maximise import maximiser
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.cells import Cells
from dro_toolkit.rules.eventwise.faces import CLEAR_OF_EDGE, ON_FACE, standard_faces
from dro_toolkit.rules.eventwise.gather import Copied
from dro_toolkit.rules.eventwise.payoffs import beyond_event, involved, whole_event
from dro_toolkit.rules.eventwise.programme import Programme
from dro_toolkit.rules.eventwise.scenarios import base_of
from dro_toolkit.rules.eventwise.solve import worst_values
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.description import two_sided
from dro_toolkit.set_data.joint import blocks

_TOO_NEAR = 0.99e-3
"""With the mean this near to a face, the event's probability can be below 1e-6 or so."""


class Rarity(Enum):
    """How unlikely the laws of the set can make the event."""

    BOUNDED = auto()
    """Its probability stays away from zero, or there is no event."""
    AVOIDABLE = auto()
    """Some laws miss it with room to spare, or nearly so. A little mass can then go anywhere in the
    event, so the worst case is the largest payoff there."""
    TOO_RARE = auto()
    """A cone solver would overlook the worst laws, so only the support can be used safely."""
    TIED = auto()
    """Some laws miss it, but the set may tie the mass in one part of it to that in another. The
    largest payoff there is then only a bound."""


_KNOWN: WeakKeyDictionary[SetData, Rarity] = WeakKeyDictionary()


def rarity(task: Task) -> Rarity:
    """The `Rarity` of the event of a task's set."""
    if not involved(task.set).any():
        return Rarity.BOUNDED
    if task.set not in _KNOWN:
        nothing = task.on(Form.free(task.space, 0.0), operator="expectation")
        event = whole_event(nothing, nothing.form.linear, convex=True)
        how_rare = _rarity(task.set, event)
        tied = how_rare is Rarity.AVOIDABLE and not event.description.pliant
        _KNOWN[task.set] = Rarity.TIED if tied else how_rare
    return _KNOWN[task.set]


def _rarity(data: SetData, event: Cells) -> Rarity:
    description, faces = event.description, np.arange(event.event_faces)
    linear = description.supports.cones.polyhedral and description.moments.cones.polyhedral
    linear &= not description.covariances
    shifted = description.shifts is not None and description.shifts.nnz > 0
    if not shifted:
        standard, room = standard_faces(
            description, event.center, event.normals, event.limits, faces, 0 * faces
        )
        cuts = np.diff(standard.indptr)[faces] > 0
        if not cuts.any():
            return Rarity.BOUNDED
        gap = (room - _largest_drifts(data, event, standard, linear))[cuts].min()
        # A mean that drifts as far as a face may have no dispersion left to spare.
        on_edge = abs(gap) <= ON_FACE < room[cuts].min()
        if on_edge or (not linear and ON_FACE < gap < _TOO_NEAR):
            return Rarity.TOO_RARE
        # With one scenario, the mean of a law outside a half-space is such a law itself.
        if description.scenarios == 1 and (cuts.sum() == 1 or gap <= ON_FACE):
            avoidable = gap <= ON_FACE and beyond_event(event).size
            return Rarity.AVOIDABLE if avoidable else Rarity.BOUNDED
    # On the edge the corners of an event can still be out of reach; an interval has none.
    one_axis = (
        min(description.basis.shape[1], np.count_nonzero(np.diff(description.basis.indptr))) == 1
    )
    interval = one_axis and (description.scenarios == 1 or description.weights is None)
    misfit = _misfit(event, 0.0 if interval else CLEAR_OF_EDGE)
    if misfit <= tolerances.SOLVER_NOISE:
        return Rarity.AVOIDABLE
    return Rarity.TOO_RARE if shifted and not linear and misfit < _TOO_NEAR else Rarity.BOUNDED


def _largest_drifts(data: SetData, event: Cells, standard: sp.csr_array, linear: bool) -> Floats:
    """How far the mean can move from the center towards each face, in standard units."""
    count, in_event = event.event_faces, involved(data)
    if all(b.mean is not None or not in_event[at].any() for b, at in blocks(base_of(data))):
        return np.zeros(count)
    normals = event.normals[:count].tocoo()
    slopes = Matrix.of(normals.shape, normals.row, normals.col, normals.data)
    affine, each = Form(event.affine.space, -slopes.dot(event.center), slopes), np.arange(count)
    anywhere = event.with_faces(event.faces.item < 0).take(0 * each).apart()
    means = replace(anywhere, affine=affine, pieces=Copied(each, each)).in_every_scenario()
    lengths = event.spreads[:count]
    drifts = worst_values([means]) / np.where(lengths > 0, lengths, 1)
    room = (event.limits - event.normals @ event.center)[:count] / np.where(lengths > 0, lengths, 1)
    return np.where(np.abs(drifts - room) <= tolerances.SOLVER_NOISE * (not linear), room, drifts)


def _misfit(event: Cells, widening: float) -> float:
    """By how little a law outside the widened event can miss the moments of the set."""
    outside = beyond_event(event.with_event_widened(widening))
    if not outside.size:
        return np.inf
    programme = Programme(replace(outside, inside=~outside.inside))
    system = programme.system
    # Only the bounds may give way. These are the rows with a total mass in them, or equations.
    bounds = (system.matrix[:, programme.totals].sum(axis=1) != 0) | system.cones.rows_of(Kind.ZERO)
    rows = np.flatnonzero(bounds & (np.arange(len(bounds)) >= programme.first_moment))
    misses = two_sided(incidence(rows, np.arange(len(rows)), (len(bounds), len(rows))))
    signs = -sp.eye_array(misses.shape[1], system.width + misses.shape[1], k=system.width)
    missed = [
        system.beside(misses),
        ConicSystem.linear(Kind.NONNEG, signs, np.zeros(2 * len(rows))),
    ]
    solution = maximiser(
        ConicSystem.stack(missed), signs.sum(axis=0), "the probability of the event"
    )
    assert solution is not None
    return float(solution[system.width :].sum())


def conditioned(cells: Cells, how_rare: Rarity) -> tuple[Cells, bool]:
    """The cells of the moment problem, and whether the moments of the set can be used."""
    if how_rare is not Rarity.BOUNDED:
        return cells, False
    return (cells + beyond_event(cells) if cells.event_faces else cells), True
