"""Sets that state only where ``z`` lies."""

from __future__ import annotations

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats
from dro_toolkit.conic.cones import ConicForm
from dro_toolkit.conic.enclosure import implied_box, largest_terms, tightened
from dro_toolkit.conic.region import ConicRegion
from dro_toolkit.conic.standard import standardised, with_balanced_squares, without_epigraphs
from dro_toolkit.set_data.base import SetData


@dataclass(frozen=True, eq=False, kw_only=True)
class SupportData(SetData):
    """Every law on a closed convex set, with ``center`` well inside it."""

    is_box: bool
    """Whether the set is all of its box."""

    @classmethod
    def box(cls, lower: Floats, upper: Floats) -> SupportData:
        """``lower <= z <= upper``."""
        center = middle_of(lower, upper)
        return SupportData(name="Box", lower=lower, upper=upper, center=center, is_box=True)

    @property
    def may_be_constant(self) -> bool:
        return True

    @property
    def by_coordinate(self) -> bool:
        return self.is_box


@dataclass(frozen=True, eq=False, kw_only=True)
class BudgetData(SupportData):
    """``center + deviation * u`` with ``abs(u) <= 1`` and ``sum(abs(u)) <= gamma``."""

    name: str = "Budget"
    deviation: Floats
    gamma: float

    @classmethod
    def of(cls, center: Floats, deviation: Floats, gamma: float) -> BudgetData:
        reach = deviation * min(gamma, 1.0)
        return cls(
            center=center,
            deviation=deviation,
            gamma=gamma,
            lower=center - reach,
            upper=center + reach,
            is_box=bool(np.count_nonzero(reach) <= max(gamma, 1)),
        )

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.is_box:
            return []
        u = cp.Variable(self.size)
        moved = z == self.center + cp.multiply(self.deviation, u)
        return [moved, cp.abs(u) <= 1, cp.norm1(u) <= self.gamma]


@dataclass(frozen=True, eq=False, kw_only=True)
class EllipsoidData(SupportData):
    """``center + basis @ u`` with ``norm(u) <= 1``."""

    name: str = "Ellipsoid"
    basis: sp.csr_array

    @classmethod
    def of(cls, center: Floats, matrix: Floats | sp.sparray) -> EllipsoidData:
        basis = sp.csr_array(matrix)
        basis.eliminate_zeros()
        reach = np.sqrt(basis.power(2).sum(axis=1))
        return cls(
            center=center,
            basis=basis,
            lower=center - reach,
            upper=center + reach,
            is_box=bool(np.count_nonzero(reach) <= 1),
        )

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        if self.is_box:
            return []
        u = cp.Variable(self.basis.shape[1])
        return [z == self.center + self.basis @ u, cp.norm(u) <= 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class ConicData(SupportData):
    """A set that was given by constraints, and is kept in conic form."""

    support: ConicRegion

    @classmethod
    def of(cls, name: str, form: ConicForm) -> ConicData:
        """Bring the constraints to standard units, and find a point and a box for them."""
        stated = ConicRegion.of(form)
        if not stated.cones.polyhedral:
            stated = with_balanced_squares(stated, largest_terms(stated))
        stated = without_epigraphs(stated)
        support = standardised(stated, name)
        lower, upper = implied_box(stated)
        is_box = (
            stated.cones.polyhedral
            and stated.width == len(form.columns)
            and bool((np.diff(stated.matrix.indptr) <= 1).all())
        )
        if not is_box:
            lower, upper = tightened(support, lower, upper)
        center = np.clip(support.center, lower, upper)
        return cls(
            name=name, support=support, center=center, lower=lower, upper=upper, is_box=is_box
        )

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        return [] if self.is_box else self.support.containing(z)


def middle_of(lower: Floats, upper: Floats) -> Floats:
    """The middle of each interval; the finite end of a half-line, and 0 on the whole line."""
    low = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, 0.0))
    return low / 2 + np.where(np.isfinite(upper), upper, low) / 2
