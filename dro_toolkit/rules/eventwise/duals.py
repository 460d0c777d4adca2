"""The dual of a conditional expectation over a mean and convex dispersions.

It is the least ``tau`` for which some ``h(u) = tilt @ u + phi(u) - cost``, with ``E h <= 0``, is at
least ``payoff - tau`` on every region inside the event and at least zero on those outside. Each of
these conditions is a concave maximisation over a polyhedron, and is replaced by its own dual.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any
from weakref import WeakKeyDictionary

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis import conic
from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Matrix, Vector
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.space import Space
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.piecewise import SNAP
from dro_toolkit.conic import solvers
from dro_toolkit.rules.eventwise.dispersions import Conic, Deviations
from dro_toolkit.rules.eventwise.frames import Frame, Polyhedron, frame_of, involved
from dro_toolkit.rules.eventwise.regions import Regions, outside
from dro_toolkit.set_data.base import SetData

_AVOIDABLE: WeakKeyDictionary[SetData, bool] = WeakKeyDictionary()


class Dual:
    """The rows of several `Regions`, whose frames have one `Frame.kind`, as one programme.

    ``informed=False`` leaves out ``h``, which gives the largest payoff on the regions.
    """

    def __init__(self, batch: Sequence[Regions], informed: bool = True) -> None:
        frame = batch[0].frame
        orthants = np.zeros((1, frame.width))
        if informed and frame.equalities.size:
            orthants = np.zeros((2**frame.equalities.size, frame.width))
            orthants[:, frame.equalities] = list(product((-1, 1), repeat=frame.equalities.size))
        batch = [r.take(np.repeat(np.arange(len(r.owner)), len(orthants))) for r in batch]
        first_rows = np.cumsum([0, *(r.rows for r in batch)])
        owner = np.concatenate([r.owner + row for r, row in zip(batch, first_rows, strict=False)])
        self.inside = np.concatenate([r.inside for r in batch])
        self.shapes = [shape for r in batch for shape in r.shapes]
        size, count = int(first_rows[-1]), len(owner)
        signs = np.tile(orthants, (count // len(orthants), 1))
        level, self.unit, offsets, slopes = _standardised(batch, owner, self.inside)

        self.tau, self.multipliers = cp.Variable(size), []
        self.value = Vector.of(self.tau) * self.unit + Vector.of(level)
        self.constraints: list[cp.Constraint] = []
        excess = offsets - cp.multiply(1.0 * self.inside, self.tau[owner])
        if sum(len(shape.limits) for shape in self.shapes):
            rows = sp.block_diag([shape.rows for shape in self.shapes], format="csr")
            limits = sp.block_diag([sp.csr_array(s.limits[None, :]) for s in self.shapes], "csr")
            pushes = cp.Variable(rows.shape[0], nonneg=True)
            slopes = slopes - cp.reshape(rows.T @ pushes, (count, frame.width), order="C")
            excess = excess + limits @ pushes
        left: Any = 0
        if informed:
            tilt, left = cp.Variable((size, frame.width)), cp.Variable((count, frame.width))
            slopes, first = slopes - tilt[owner], 0
            self.multipliers.append(tilt)
            for drift in frame.drifts:
                shift = cp.Variable(size)
                excess = excess + shift[owner]
                self.constraints.append(drift.reach(tilt) <= shift)
            for dispersion in frame.dispersions:
                own = slice(first, first := first + dispersion.width)
                penalty = dispersion.penalty(owner, left[:, own], signs[:, own])
                excess = excess + penalty.cost[owner] + penalty.conjugate
                self.constraints += penalty.constraints
                self.multipliers += penalty.multipliers
        # The multipliers of these two are the mass of each region, and its first moment.
        self.masses, self.moments = excess <= 0, slopes - left == 0
        self.constraints += [self.masses, self.moments]

    def solve(self) -> Floats | None:
        """The value of each row, for numeric payoffs; None if one is infinite."""
        problem = cp.Problem(cp.Minimize(cp.sum(self.tau)), self.constraints)
        return None if solvers.solve(problem, "a worst-case value") == np.inf else self.value.value


def dual_of(batch: Sequence[Regions], own: SetData) -> Dual:
    """The dual for regions within the event of a set."""
    if is_avoidable(own) or is_too_rare(own):
        return Dual(batch, informed=False)
    return Dual([regions.with_outside() for regions in batch])


def values_of(batch: Sequence[Regions], own: SetData) -> Floats:
    """The worst case of each row, for numeric payoffs."""
    values = dual_of(batch, own).solve()
    if values is not None:
        return values
    rows = [r.take(np.flatnonzero(r.owner == row)) for r in batch for row in range(r.rows)]
    if len(rows) == 1:
        return np.full(1, np.inf)
    return np.concatenate([values_of([row], own) for row in rows])


def is_avoidable(own: SetData) -> bool:
    """Whether the set has laws outside the event with room to spare, or on the edge of having them.

    A little mass can then go anywhere in the event, so the bound is the largest payoff there. The
    dual has no interior in that case, and if it is infeasible, no ray to show it.
    """
    if own not in _AVOIDABLE:
        _AVOIDABLE[own] = bool(involved(own).any()) and _is_avoidable(own)
    return _AVOIDABLE[own]


def is_too_rare(own: SetData) -> bool:
    """Whether the mean is so near a face that the event's probability can be below 1e-6 or so.

    A cone solver then overlooks the worst laws, so only the support can be used safely.
    """
    if not involved(own).any():
        return False
    frame = _event_frame(own)
    linear = all(
        isinstance(d, Deviations) or (isinstance(d, Conic) and d.epigraph.cones.polyhedral)
        for d in frame.dispersions
    )
    limits, gap = frame.event.limits, frame.gaps.min(initial=np.inf)
    # A mean that drifts to a face may have no dispersion left, or be held back by the support.
    doubtful = abs(gap) <= SNAP or (gap < 0 and not linear and len(frame.support.limits) > 0)
    if doubtful and limits.min() > SNAP:
        return True
    return not linear and bool(SNAP < gap < 0.99e-3)


def _event_frame(own: SetData) -> Frame:
    return frame_of(own, sp.csr_array((0, own.size)), involved(own))


def _is_avoidable(own: SetData) -> bool:
    frame = _event_frame(own)
    limits = frame.event.limits
    if not frame.equalities.size and (len(limits) <= 1 or frame.gaps.min() <= SNAP):
        return bool((frame.gaps <= SNAP).any()) and bool(outside(frame))
    # On the edge the corners of an event can still be out of reach; an interval has none.
    interval = frame.width == 1 and not isinstance(frame.dispersions[0], Conic)
    wider = replace(frame, event=Polyhedron(frame.event.rows, limits + 1e-5 * (not interval)))
    return _margin(wider, Space([own])) <= 1e-7


def _margin(frame: Frame, space: Space) -> float:
    """By how much a function ``h`` of bounded size can exceed zero outside the event."""
    shapes = outside(frame)
    if not shapes:
        return np.inf
    payoffs, owner = Form.free(space, np.zeros(len(shapes))), np.zeros(len(shapes), dtype=np.int64)
    dual = Dual([Regions(frame, owner, payoffs, shapes, owner == 0)])
    bounds = [cp.abs(multiplier) <= 1 for multiplier in dual.multipliers]
    problem = cp.Problem(cp.Maximize(-dual.tau[0]), dual.constraints + bounds)
    return solvers.solve(problem, "the probability of the event")


def _standardised(
    batch: Sequence[Regions], owner: Ints, inside: Mask
) -> tuple[Floats, Floats, cp.Expression, cp.Expression]:
    """Each row is ``level + unit * (offsets + slopes @ u)`` on its regions inside the event."""
    offsets = Vector.stack([at_point(r.payoffs, r.frame.centre) for r in batch])
    slopes = Matrix.stack([conic.product(r.payoffs.linear, r.frame.basis) for r in batch])
    level, unit = np.full(owner.max() + 1, -np.inf), np.zeros(owner.max() + 1)
    np.maximum.at(unit, owner[slopes.rows], np.abs(slopes.vals))
    known = np.where(offsets.numeric, offsets.constant, np.inf)
    np.maximum.at(level, owner[inside], known[inside])
    level = np.where(np.isfinite(level) & (unit > 0), level, 0)
    unit[unit == 0] = 1
    offsets = (offsets - Vector.of(level[owner] * inside)) * (1 / unit[owner])
    return level, unit, offsets.expr(), (slopes * (1 / unit[owner])).expr()
