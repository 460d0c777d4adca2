"""The laws of a set, given an event."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, Ints, Mask
from dro_toolkit.bounds.three_point import largest_mad
from dro_toolkit.conic import solvers
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.sets.balls import Ball
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.chebyshev import Chebyshev
from dro_toolkit.sets.delage_ye import DelageYe
from dro_toolkit.sets.formulas import largest_on, read_event
from dro_toolkit.sets.interval_mad import IntervalMAD
from dro_toolkit.sets.joint import Joint, blocks, joined
from dro_toolkit.sets.mean_mad import MeanMADFamily
from dro_toolkit.sets.moments import Moments
from dro_toolkit.sets.shape import Shaped

_ROUNDING = 1e-13


class Conditional(UncertaintySet):
    """The laws of ``z`` given an event, for all laws of ``base`` under which it is possible.

    Parameters
    ----------
    base
        What is known of ``z`` before the event.
    event
        A function from a CVXPY expression of the shape of ``base`` to a list of linear
        constraints, all of which hold: ``lambda z: [z[1] >= 4]``. They hold numbers, but no
        variables or parameters. An event that no law of ``base`` allows is refused.
    """

    _shown = ("base", "event")
    base: UncertaintySet
    _faces: Floats
    _limits: Floats
    """The event is ``faces @ z <= limits``, without the rows that the box of ``base`` implies."""

    def __init__(self, base: UncertaintySet, event: Callable[[Any], Any]) -> None:
        if not isinstance(base, UncertaintySet):
            raise InvalidSetError(
                f"base is of type {type(base).__name__}, but must be a set such as "
                "Chebyshev(mean, cov). For an Uncertain, pass given= to the operator."
            )
        self._store(base, *read_event(event, base.shape))

    @classmethod
    def _of(cls, base: UncertaintySet, faces: Floats, limits: Floats) -> Conditional:
        """The set for the event ``faces @ z <= limits``."""
        result = object.__new__(cls)
        result._store(base, faces, limits)
        return result

    def _store(self, base: UncertaintySet, faces: Floats, limits: Floats) -> None:
        layout = base._layout
        if isinstance(base, Conditional):
            faces, limits = np.vstack([base._faces, faces]), np.append(base._limits, limits)
            base = base.base
        faces, limits = _binding(faces, limits, base._lower, base._upper)
        lower, upper = _narrowed(faces, limits, base._lower, base._upper)
        self._freeze(
            base=base, _layout=layout, _faces=faces, _limits=limits, _lower=lower, _upper=upper
        )
        for part, own in blocks(base):
            if isinstance(part, Ball) and part._on_samples:
                kept = self._kept_samples(part, own)
                lower, upper = lower.copy(), upper.copy()
                lower[own], upper[own] = kept.min(axis=0), kept.max(axis=0)
            else:
                _require_mass(part, lower[own], upper[own])
        self._freeze(_lower=lower, _upper=upper)
        self._require_possible()

    def _kept_samples(self, ball: Ball, own: Ints) -> Floats:
        """The samples of one part that meet the faces which involve no other part."""
        alone = ~np.delete(self._faces, own, axis=1).any(axis=1)
        faces, samples = self._faces[alone][:, own], ball._samples
        rounding = _ROUNDING * np.abs(samples) @ np.abs(faces).T
        kept = samples[(samples @ faces.T - rounding <= self._limits[alone]).all(axis=1)]
        if not len(kept):
            raise impossible("the set lives on its samples, and none of them lies in the event")
        return kept

    @property
    def event(self) -> Callable[[Any], list[cp.Constraint]]:
        """The event, as a function that returns linear constraints."""
        return _Event(self._faces, self._limits)

    @property
    def _involved(self) -> Mask:
        """The coordinates that the event depends on."""
        return np.any(self._faces != 0, axis=0)

    @property
    def _oblique(self) -> Mask:
        """The faces that the box does not express."""
        return np.count_nonzero(self._faces, axis=1) > 1

    def _constraints(self, z: Any) -> list[Any]:
        rows = self._oblique
        own = [self._faces[rows] @ z <= self._limits[rows]] if rows.any() else []
        return [*self.base._constraints(z), *own]

    def _relaxed(self) -> tuple[UncertaintySet, str] | None:
        parts = [part for part, _ in blocks(self.base)]
        # A part that the rules do not take goes first; the others then need not lose anything.
        unusual = [part for part in parts if not _is_plain(part)]
        larger = {id(part): found for part in unusual or parts if (found := part._relaxed())}
        if not larger:
            return None
        base = joined([larger.get(id(part), (part,))[0] for part in parts])
        forgotten = " and ".join(dict.fromkeys(what for _, what in larger.values() if what))
        return Conditional._of(base, self._faces, self._limits), forgotten

    def _member(self, coordinates: Ints) -> Law:
        labels = self.base._components()
        if np.isin(labels[coordinates], labels[self._involved]).any() and not (
            getattr(self.base, "independent", False) and not self._involved[coordinates].any()
        ):
            return super()._member(coordinates)
        return self.base._member(coordinates)

    def _require_possible(self) -> None:
        """Refuse an event that misses the support, as far as the set's data show it."""
        if not len(self._limits) or (isinstance(self.base, Ball) and self.base._on_samples):
            return
        lower, upper = self._lower, self._upper
        if isinstance(self.base, Moments) and self.base.unimodal and lower == upper:
            if lower[0] != self.base._centre:
                raise impossible("it is one point, and a unimodal law has no atom off its mode")
            return
        unit = np.nan_to_num(np.abs([lower, upper]), posinf=0).max(axis=0)
        unit = np.maximum(unit, np.abs(self._limits).max()) + 1e-300
        z = cp.multiply(unit, scaled := cp.Variable(self.size))
        rows, size = self._oblique, np.abs(self._faces) @ unit
        constraints = self.base._constraints(z)
        if rows.any():
            constraints += [(self._faces / size[:, None])[rows] @ z <= (self._limits / size)[rows]]
        for part, own in blocks(self.base):
            if isinstance(part, Chebyshev) and part._cov is not None and part.size > 1:
                rank = part._factor.shape[1]
                if 0 < rank < part.size:
                    steps = part._factor / unit[own, None]
                    span = steps / np.abs(steps).max() @ cp.Variable(rank)
                    constraints.append(scaled[own] == part._mean / unit[own] + span)
        if constraints:
            for sign, end in ((-1, lower), (1, upper)):
                if (at := np.flatnonzero(np.isfinite(end))).size:
                    constraints.append(sign * scaled[at] <= sign * (end / unit)[at])
            if solvers.solve(cp.Problem(cp.Minimize(0), constraints), "the event") == np.inf:
                raise impossible()


class _Event:
    def __init__(self, faces: Floats, limits: Floats) -> None:
        self.faces, self.limits = faces, limits

    def __call__(self, z: Any) -> list[cp.Constraint]:
        return [self.faces @ cp.vec(z, order="C") <= self.limits] if len(self.limits) else []

    def __repr__(self) -> str:
        shown = []
        for face, limit in zip(self.faces[:4], self.limits, strict=False):
            at = np.flatnonzero(face)
            sign = np.sign(face[at[0]])
            names = [f"z[{j}]" if len(face) > 1 else "z" for j in at[:4]]
            terms = [f"{sign * face[j]:g} {name}" for j, name in zip(at, names, strict=False)]
            left = " + ".join(term.removeprefix("1 ") for term in terms) + " ..." * (len(at) > 4)
            shown.append(f"{left} {'<=' if sign > 0 else '>='} {sign * limit + 0:g}")
        return f"[{', '.join(shown)}{', ...' * (len(self.limits) > 4)}]"


def impossible(why: str = "it misses the support") -> InvalidSetError:
    """The error for an event of probability zero under every law."""
    return InvalidSetError(
        f"The event is impossible under every law of the set: {why}. Widen the event or the set."
    )


def _require_mass(part: UncertaintySet, lower: Floats, upper: Floats) -> None:
    """Refuse a box that meets the support, but in which some coordinate can have no mass."""
    if isinstance(part, Shaped) and ((lower == upper) & (lower != part._mode)).any():
        raise impossible("it fixes a coordinate, and a law of this shape has no atom off its mode")
    if isinstance(part, MeanMADFamily) and not part.at_most:
        on_ends = part._mad >= largest_mad(part._mean, part._lower, part._upper)
        if (on_ends & (lower > part._lower) & (upper < part._upper)).any():
            raise impossible("a MAD is so large that all the mass is on the ends of its range")


def _is_plain(part: UncertaintySet) -> bool:
    """Whether the set is given by a mean and convex dispersions alone."""
    if isinstance(part, MeanMADFamily):
        return part._beta is None and not (part.independent and part.size > 1)
    if isinstance(part, IntervalMAD):
        return not (part.independent and part.size > 1)
    return isinstance(part, Chebyshev | DelageYe | Joint) or hasattr(part, "dispersion")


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
