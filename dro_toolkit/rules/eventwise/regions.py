"""Cover the support with polyhedra, on each of which the payoff is at least an affine function."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.linear import Vector
from dro_toolkit.analysis.pieces import piece_counts, pieces
from dro_toolkit.arrays import Ints, Mask
from dro_toolkit.bounds.piecewise import SNAP
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.eventwise.frames import Frame, Polyhedron, frame_of, involved


@dataclass(frozen=True, eq=False)
class Regions:
    """Within the event, row ``i`` is the largest payoff of its regions that hold the point."""

    frame: Frame
    owner: Ints
    payoffs: Form
    """One affine row for each region."""
    shapes: list[Polyhedron]
    inside: Mask
    """False for a region beyond a face of the event."""

    @property
    def rows(self) -> int:
        return int(self.owner.max()) + 1

    def take(self, regions: Ints) -> Regions:
        """Some of the regions, with their rows numbered anew."""
        owner = np.unique(self.owner[regions], return_inverse=True)[1]
        shapes = [self.shapes[k] for k in regions]
        return Regions(self.frame, owner, self.payoffs.take(regions), shapes, self.inside[regions])

    def with_outside(self) -> Regions:
        """Add, for each row, the part of the support beyond each face of the event."""
        beyond = outside(self.frame)
        owner = np.repeat(np.arange(self.rows), len(beyond))
        nothing = Form.free(self.payoffs.space, Vector.zeros(len(owner)))
        return replace(
            self,
            owner=np.append(self.owner, owner),
            payoffs=Form.stack([self.payoffs, nothing]),
            shapes=self.shapes + beyond * self.rows,
            inside=np.append(self.inside, np.zeros(len(owner), dtype=bool)),
        )


def outside(frame: Frame) -> list[Polyhedron]:
    """The closure of the part of the support in which the event fails."""
    halves = [frame.event.beyond(k) for k in range(len(frame.event.limits))]
    if (np.diff(frame.support.rows.indptr) > 1).any():
        halves = [half for half in halves if half.depth(frame.support)[0] > SNAP]
    return [frame.support.within(half) for half in halves]


def is_convex_payoff(task: Task) -> Mask:
    """Which rows ask for the expectation of a maximum of affine pieces."""
    return np.isfinite(piece_counts(task.form)) & (task.operator == "expectation")


def regions_of(task: Task, all_equalities: bool = False) -> Regions:
    """The regions within the event, for rows that are all convex or all concave.

    Only the expectation of convex rows may hold decisions.
    """
    convex = bool(np.isfinite(piece_counts(task.form)).all())
    found = pieces(task.form if convex else -task.form)
    affine, owner = found.form if convex else -found.form, found.owner
    plain = convex and task.operator == "expectation"
    touched = np.isin(np.arange(task.space.size), affine.linear.cols)
    sensitive = involved(task.set) | (touched & (all_equalities or not plain))
    frame = frame_of(task.set, _directions(affine), sensitive)
    given = frame.support.within(frame.event)
    if plain:
        return Regions(frame, owner, affine, [given] * len(owner), np.ones(len(owner), dtype=bool))

    slopes, offsets = affine.linear.value, affine.offset.constant
    if task.operator == "expectation":
        shapes = []
        for k, row in enumerate(owner):
            others = np.flatnonzero((owner == row) & (np.arange(len(owner)) != k))
            gaps = slopes[np.full(len(others), k)] - slopes[others]
            shapes.append(given.within(frame.polyhedron(gaps, offsets[others] - offsets[k])))
        return Regions(frame, owner, affine, shapes, np.ones(len(owner), dtype=bool))

    owners, shapes = list(range(task.size)), [given] * task.size
    least = SNAP if task.options.strict else -SNAP
    lists = (
        np.arange(len(owner))[:, None]
        if convex
        else np.split(np.arange(len(owner)), found.first[1:])
    )
    for own in lists:
        holds = frame.polyhedron(-slopes[own], offsets[own])
        if holds.depth(given)[0] > least:
            owners.append(owner[own[0]])
            shapes.append(given.within(holds))
    payoffs = Form.free(task.space, 1.0 * (np.arange(len(owners)) >= task.size))
    return Regions(frame, np.array(owners), payoffs, shapes, np.ones(len(owners), dtype=bool))


def _directions(affine: Form) -> sp.csr_array:
    """Rows that span the slopes, whatever the decisions."""
    linear = affine.linear
    free = np.unique(linear.cols[~linear.numeric[linear.rows]])
    known = linear.take(np.flatnonzero(linear.numeric)).value
    return sp.vstack([known, sp.eye_array(linear.width, format="csr")[free]], format="csr")
