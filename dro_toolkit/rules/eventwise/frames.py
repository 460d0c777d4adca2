"""Standard coordinates for the part of a set that a row and an event depend on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.piecewise import SNAP
from dro_toolkit.conic import solvers
from dro_toolkit.rules.eventwise.dispersions import (
    Conic,
    Covariance,
    Deviations,
    Dispersion,
    Variances,
)
from dro_toolkit.rules.eventwise.drifts import Drift, centre_of, drifts_of
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.joint import blocks
from dro_toolkit.set_data.mean_dispersion import DispersionData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.second_moments import ChebyshevData, DelageYeData


class Polyhedron(NamedTuple):
    """``rows @ u <= limits``."""

    rows: sp.csr_array
    limits: Floats

    def within(self, other: Polyhedron) -> Polyhedron:
        """The intersection."""
        rows = sp.vstack([self.rows, other.rows], format="csr")
        return Polyhedron(rows, np.append(self.limits, other.limits))

    def beyond(self, face: int) -> Polyhedron:
        """The closed half-space on the other side of one face."""
        return Polyhedron(-self.rows[[face]], -self.limits[[face]])

    def depth(self, within: Polyhedron) -> tuple[float, Floats]:
        """How far inside this one a point of ``within`` can lie, up to 1, and such a point."""
        u, depth = cp.Variable(self.rows.shape[1]), cp.Variable()
        constraints = [depth <= 1, 0 * u == 0]
        for own, margin in ((self, depth), (within, 0)):
            if len(own.limits):
                constraints.append(own.rows @ u + margin <= own.limits)
        return solvers.solve(cp.Problem(cp.Maximize(depth), constraints), "an event"), u.value


@dataclass(frozen=True, eq=False)
class Frame:
    """``z = centre + basis @ u`` on ``coordinates``; ``u`` has one run for each dispersion."""

    centre: Floats
    basis: sp.csr_array
    coordinates: Ints
    dispersions: list[Dispersion]
    equalities: Ints
    """The columns whose MAD has to be treated as an equality."""
    support: Polyhedron
    event: Polyhedron
    drifts: tuple[Drift, ...] = ()
    """Elsewhere ``u`` has the mean zero."""

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def kind(self) -> tuple[object, ...]:
        """Equal for frames that differ only in their centres, bases and polyhedra."""
        return tuple(self.dispersions), self.equalities.tobytes(), self.drifts

    @property
    def gaps(self) -> Floats:
        """How far inside each face of the event the mean stays, if the support is left aside."""
        if not self.drifts or not len(self.event.limits):
            return self.event.limits
        normals = cp.Constant(self.event.rows.toarray())
        return self.event.limits - sum(np.ravel(d.reach(normals).value) for d in self.drifts)

    def polyhedron(self, rows: Floats | sp.csr_array, limits: Floats) -> Polyhedron:
        """``rows @ z <= limits``, with rows of length 1, or 0 where ``rows @ z`` is certain."""
        return _standardised(self.centre, self.basis, sp.csr_array(rows), limits)


def base_of(own: SetData) -> SetData:
    """The set before any event."""
    return own.base if isinstance(own, ConditionalData) else own


def involved(own: SetData) -> Mask:
    """The coordinates of the event, if there is one."""
    return own.involved if isinstance(own, ConditionalData) else np.zeros(own.size, dtype=bool)


def has_frame(own: SetData) -> bool:
    """Whether every part of the set is given by bounds on a mean and convex dispersions."""
    return all(
        isinstance(part, ChebyshevData | DelageYeData | DispersionData)
        or (
            isinstance(part, MeanMADData | IntervalMADData)
            and not (part.independent and part.size > 1)
        )
        for part, _ in blocks(base_of(own))
    ) and all(part.name != "MeanMADBeta" for part, _ in blocks(base_of(own)))


def is_correlated(part: SetData) -> bool:
    return isinstance(part, ChebyshevData | DelageYeData) and part.cov is not None and part.size > 1


def frame_of(own: SetData, directions: sp.csr_array, sensitive: Mask) -> Frame:
    """The frame for payoffs that depend on ``directions @ z`` alone.

    More dispersion cannot lower a convex payoff, unless it moves mass across the event. So a MAD
    is an upper bound without loss, but for the ``sensitive`` coordinates.
    """
    base = base_of(own)
    faces, limits = (own.faces, own.limits) if own is not base else (np.empty((0, own.size)), [])  # type: ignore[attr-defined]
    directions = sp.vstack([directions, sp.csr_array(faces)], format="csr")
    wanted = np.isin(np.arange(own.size), directions.indices) & (base.lower < base.upper)
    centre, bases, coordinates, dispersions = np.zeros(own.size), [], [], []
    equal: list[Mask] = []
    drifts: list[Drift] = []
    for part, place in blocks(base):
        centre[place] = centre_of(part)
        steps, used, dispersion = _block(part, wanted[place], directions[:, place])
        drifts += drifts_of(part, used, sum(map(len, equal)), steps.shape[1])
        bases.append(steps)
        coordinates.append(place[used])
        dispersions += [dispersion] if dispersion else []
        exact_mad = isinstance(part, MeanMADData) and not part.at_most
        equal.append(sensitive[place[used]] if exact_mad else np.zeros(steps.shape[1], dtype=bool))
    basis, covered = sp.block_diag(bases, format="csr"), np.concatenate(coordinates)
    picks = sp.eye_array(own.size, format="csr")[covered]
    ends = np.append(base.upper[covered], -base.lower[covered])
    finite = np.flatnonzero(np.isfinite(ends))
    box = sp.vstack([picks, -picks], format="csr")[finite], ends[finite]
    support, event = (
        _cutting(_standardised(centre, basis, sp.csr_array(rows), np.asarray(values)))
        for rows, values in (box, (faces, limits))
    )
    equalities = np.flatnonzero(np.concatenate(equal))
    return Frame(
        centre, sp.csr_array(basis), covered, dispersions, equalities, support, event, tuple(drifts)
    )


def _block(
    part: SetData, wanted: Mask, directions: sp.csr_array
) -> tuple[sp.csr_array, Ints, Dispersion | None]:
    """The basis of one part, the coordinates that it covers, and its dispersion."""
    used, everything = np.flatnonzero(wanted), np.arange(part.size)
    if not used.size:
        return sp.csr_array((part.size, 0)), used, None
    if isinstance(part, DispersionData):
        moving = np.flatnonzero(part.lower < part.upper)
        return sp.diags_array(part.spread, format="csr")[:, moving], everything, Conic.of(part)
    if isinstance(part, MeanMADData):
        known = np.isfinite(part.mad)
        scale = np.where(known, part.mad, np.where(part.mean == 0, 1, np.abs(part.mean)))
        return sp.diags_array(scale, format="csr")[:, used], used, Deviations(tuple(known[used]))
    if isinstance(part, IntervalMADData):
        steps = sp.diags_array(part.mad, format="csr")[:, used]
        return steps, used, Deviations((True,) * len(used))
    assert isinstance(part, ChebyshevData | DelageYeData)
    if isinstance(part, ChebyshevData) and not is_correlated(part):
        return sp.diags_array(part.std, format="csr")[:, used], used, Variances(len(used))
    seen = np.vstack([directions @ part.factor, part.factor[part.confined]])
    lengths = np.linalg.norm(seen, axis=1, keepdims=True)
    _, sizes, axes = np.linalg.svd(seen / np.where(lengths > 0, lengths, 1), full_matrices=False)
    rank = max(1, int(np.sum(sizes > 1e-12)))
    return sp.csr_array(part.factor @ axes[:rank].T), everything, Covariance(rank)


def _standardised(
    centre: Floats, basis: sp.csr_array, rows: sp.csr_array, limits: Floats
) -> Polyhedron:
    turned, room = sp.csr_array(rows @ basis), limits - rows @ centre
    room[np.abs(room) <= 1e-14 * (abs(rows) @ np.abs(centre))] = 0
    lengths = np.sqrt(turned.multiply(turned).sum(axis=1))
    spread = abs(rows) @ np.sqrt(basis.multiply(basis).sum(axis=1))
    certain = lengths <= 1e-7 * spread
    factor = ~certain / np.where(certain, 1, lengths)
    level = np.where(np.abs(room) <= SNAP * spread, 0, np.sign(room))
    return Polyhedron(
        sp.csr_array(turned.multiply(factor[:, None])), np.where(certain, level, room * factor)
    )


def _cutting(polyhedron: Polyhedron) -> Polyhedron:
    """Without the zero rows of a polyhedron that is not empty."""
    kept = np.flatnonzero(abs(polyhedron.rows).sum(axis=1))
    return Polyhedron(polyhedron.rows[kept], polyhedron.limits[kept])
