"""The laws of a set, given a polyhedral event."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np

from dro_toolkit import tolerances
from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import largest_mad
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.base import Relaxation, SetData
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.joint import blocks, joined
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.moments import MomentsData
from dro_toolkit.set_data.samples import BallData
from dro_toolkit.set_data.scenario_supports import ScenarioSupports
from dro_toolkit.set_data.second_moments import ChebyshevData
from dro_toolkit.set_data.shape import ShapeData

_ROUNDING = 1e-13
"""Relative to its terms, by how much a sum may pass a face and still count as on it."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ConditionalData(SetData):
    """The laws of ``z`` given ``faces @ z <= limits``, under the laws of ``base``."""

    name: str = "Conditional"
    base: SetData
    faces: Floats
    limits: Floats
    """Without the rows that the box of ``base`` implies."""

    @classmethod
    def of(cls, base: SetData, faces: Floats, limits: Floats) -> ConditionalData:
        """Simplify the event and narrow the box to it; refuse an event that no law allows."""
        if isinstance(base, ConditionalData):
            faces, limits = np.vstack([base.faces, faces]), np.append(base.limits, limits)
            base = base.base
        faces, limits = _binding(faces, limits, base.lower, base.upper)
        lower, upper = _narrowed(faces, limits, base.lower, base.upper)
        for data, place in blocks(base):
            if isinstance(data, BallData) and data.on_samples:
                samples_in_event(data.samples, place, faces, limits)  # Some weight must be left.
                kept = data.points[samples_in_event(data.points, place, faces, limits)]
                lower[place], upper[place] = kept.min(axis=0), kept.max(axis=0)
            else:
                _require_mass(data, lower[place], upper[place])
        conditional = cls(
            base=base, faces=faces, limits=limits, lower=lower, upper=upper, center=base.center
        )
        conditional._require_possible()
        return conditional

    @property
    def involved(self) -> Mask:
        """The coordinates that the event depends on."""
        return np.any(self.faces != 0, axis=0)

    @property
    def oblique(self) -> Mask:
        """The faces that the box does not express."""
        return np.count_nonzero(self.faces, axis=1) > 1

    def deviation_scale(self) -> Floats:
        return self.base.stated_spread

    @property
    def has_gaps(self) -> bool:
        return self.base.has_gaps

    @cached_property
    def apart(self) -> ScenarioSupports:
        """For an `EventWise`: the part of each support within the event."""
        assert isinstance(self.base, EventWiseData)
        return ScenarioSupports.of(self.base.supports.cut(self.faces, self.limits), self.spread)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        rows = self.oblique
        oblique = [self.faces[rows] @ z <= self.limits[rows]] if rows.any() else []
        return [*self.base.constraints(z), *oblique]

    def relaxed(self) -> Relaxation | None:
        sets = [block for block, _ in blocks(self.base)]
        # A block that the rules do not take goes first; the others then need not lose anything.
        unusual = [block for block in sets if not _is_plain(block)]
        larger = {
            id(block): relaxation for block in unusual or sets if (relaxation := block.relaxed())
        }
        if not larger:
            return None
        base = joined([larger.get(id(block), (block,))[0].standing_for(block) for block in sets])
        forgotten = " and ".join(dict.fromkeys(what for _, what in larger.values() if what))
        return Relaxation(ConditionalData.of(base, self.faces, self.limits), forgotten)

    def member(self, coordinates: Ints) -> Law:
        labels = self.base.components()
        if np.isin(labels[coordinates], labels[self.involved]).any() and not (
            self.base.independent and not self.involved[coordinates].any()
        ):
            return super().member(coordinates)
        return self.base.member(coordinates)

    def _require_possible(self) -> None:
        """Refuse an event that misses the support, as far as the set's data show it."""
        if not len(self.limits) or (isinstance(self.base, BallData) and self.base.on_samples):
            return
        if isinstance(self.base, EventWiseData):
            if self.apart.empty[self.base.knowledge.scenarios].all():
                raise impossible("it misses the support of every scenario that can occur")
            return
        lower, upper = self.lower, self.upper
        if isinstance(self.base, MomentsData) and self.base.unimodal and lower == upper:
            if lower[0] != self.base.center[0]:
                raise impossible("it is one point, and a unimodal law has no atom off its mode")
            return
        unit = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
        unit = np.maximum(unit, np.abs(self.limits).max()) + tolerances.TINY
        z = cp.multiply(unit, scaled := cp.Variable(self.size))
        rows, size = self.oblique, np.abs(self.faces) @ unit
        constraints = self.base.constraints(z)
        if rows.any():
            constraints += [(self.faces / size[:, None])[rows] @ z <= (self.limits / size)[rows]]
        for block, place in blocks(self.base):
            if isinstance(block, ChebyshevData) and block.is_correlated:
                rank = block.factor.shape[1]
                if 0 < rank < block.size:
                    steps = block.factor / unit[place, None]
                    span = steps / np.abs(steps).max() @ cp.Variable(rank)
                    constraints.append(scaled[place] == block.mean / unit[place] + span)
        if constraints:
            for sign, end in ((-1, lower), (1, upper)):
                if (at := np.flatnonzero(np.isfinite(end))).size:
                    constraints.append(sign * scaled[at] <= sign * (end / unit)[at])
            if solvers.solve(cp.Problem(cp.Minimize(0), constraints), "the event") == np.inf:
                raise impossible()


def samples_in_event(samples: Floats, place: Ints, faces: Floats, limits: Floats) -> Mask:
    """Which samples of the coordinates ``place`` meet the faces which involve no others."""
    alone = ~np.delete(faces, place, axis=1).any(axis=1)
    faces = faces[alone][:, place]
    rounding = _ROUNDING * np.abs(samples) @ np.abs(faces).T
    kept = (samples @ faces.T - rounding <= limits[alone]).all(axis=1)
    if not kept.any():
        raise impossible("the set lives on its samples, and none of them lies in the event")
    return kept


def impossible(why: str = "it misses the support") -> InvalidSetError:
    """The error for an event of probability zero under every law."""
    return InvalidSetError(
        f"The event is impossible under every law of the set: {why}. Widen the event or the set."
    )


def _require_mass(block: SetData, lower: Floats, upper: Floats) -> None:
    """Refuse a box that meets the support, but in which some coordinate can have no mass."""
    if isinstance(block, ShapeData) and ((lower == upper) & (lower != block.mode)).any():
        raise impossible("it fixes a coordinate, and a law of this shape has no atom off its mode")
    if isinstance(block, MeanMADData) and not block.at_most:
        on_ends = block.mad >= largest_mad(block.mean, block.lower, block.upper)
        if (on_ends & (lower > block.lower) & (upper < block.upper)).any():
            raise impossible("a MAD is so large that all the mass is on the ends of its range")


def _is_plain(data: SetData) -> bool:
    """Whether the core can condition the set without forgetting anything."""
    return data.is_described and not (data.independent and data.size > 1)


def _binding(faces: Floats, limits: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The distinct rows that cut the box, free of certain coordinates, with largest entry 1."""
    most, rounding = largest_on(faces, lower, upper)
    least, more = largest_on(-faces, lower, upper)
    if (-least - more > limits).any():
        raise impossible()
    cuts, certain = most - rounding > limits, lower == upper
    limits = (limits - faces @ np.where(certain, lower, 0))[cuts]
    faces = faces[cuts] * ~certain
    size = np.abs(faces).max(axis=1, initial=0)
    faces, position = np.unique(faces / size[:, None] + 0.0, axis=0, return_inverse=True)
    tightest = np.full(len(faces), np.inf)
    np.minimum.at(tightest, position.ravel(), limits / size)
    return faces, tightest


def _narrowed(faces: Floats, limits: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The box within the faces that touch one coordinate."""
    low, high = lower.copy(), upper.copy()
    for k in np.flatnonzero(np.count_nonzero(faces, axis=1) == 1):
        (j,) = np.flatnonzero(faces[k])
        if faces[k, j] > 0:
            high[j] = max(limits[k], lower[j])
        else:
            low[j] = min(-limits[k] + 0.0, upper[j])
    if (low - high > _ROUNDING * np.abs(np.where(low > high, low, 0))).any():
        raise impossible("its constraints contradict each other")
    return np.minimum(low, high), high


def largest_on(rows: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The largest value of each of ``rows @ z`` on a box, and the rounding that it may hold."""
    terms = rows * np.where(rows > 0, upper, np.where(rows < 0, lower, 0))
    return terms.sum(axis=1), _ROUNDING * np.nan_to_num(np.abs(terms), posinf=0).sum(axis=1)
