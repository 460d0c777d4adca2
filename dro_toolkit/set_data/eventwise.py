"""A set that the user states scenario by scenario (Chen, Sim and Xiong 2020)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dro_toolkit.arrays import Floats, Ints
from dro_toolkit.conic.maximise import constraints_on
from dro_toolkit.conic.region_list import RegionList
from dro_toolkit.distributions.base import Discrete, Law
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.description import Description, DescriptionSize, Exactness, Focus
from dro_toolkit.set_data.knowledge import Knowledge, without_noise
from dro_toolkit.set_data.scenario_supports import ScenarioSupports


@dataclass(frozen=True, eq=False, kw_only=True)
class EventWiseData(SetData):
    """The support is the union of ``supports``, of which only those in ``knowledge`` have mass."""

    name: str = "EventWise"
    supports: RegionList
    knowledge: Knowledge

    @classmethod
    def of(cls, supports: RegionList, knowledge: Knowledge) -> EventWiseData:
        lower, upper, _, empty = supports.boxes
        lower, upper = lower[~empty].min(axis=0), upper[~empty].max(axis=0)
        center = np.clip(knowledge.center, lower, upper)
        return cls(supports=supports, knowledge=knowledge, lower=lower, upper=upper, center=center)

    @cached_property
    def apart(self) -> ScenarioSupports:
        """The supports, each over coordinates of its own."""
        return ScenarioSupports.of(self.supports, self.spread)

    @property
    def has_gaps(self) -> bool:
        return True

    @property
    def points(self) -> Floats:
        """The means of a law of the set, one for each scenario that can occur."""
        lower, upper = (end[self.knowledge.scenarios] for end in self.supports.boxes[:2])
        return np.clip(self.knowledge.supports.origin, lower, upper)

    def deviation_scale(self) -> Floats:
        return np.minimum(self.knowledge.supports.unit, self.upper - self.lower)

    def constraints(self, z: cp.Expression) -> list[cp.Constraint]:
        """The closed convex hull of the union (Balas 1998)."""
        supports = self.supports.take(~self.supports.boxes.empty)
        count, v = len(supports), cp.Variable(len(supports) + supports.system.width)
        summed = sp.kron(np.ones((1, count)), sp.diags_array(supports.unit)) @ supports.selector
        return [
            *constraints_on(supports.perspective, v),
            v[:count] >= 0,
            cp.sum(v[:count]) == 1,
            z == v[:count] @ supports.origin + summed @ v[count:],
        ]

    def describe(self, focus: Focus) -> list[Description]:
        return [self._description]

    @cached_property
    def _description(self) -> Description:
        knowledge, supports = self.knowledge, self.knowledge.supports
        known = knowledge.probabilities is None
        return Description(
            scenarios=len(supports),
            supports=supports.system,
            cone_scenario=supports.cone_owner,
            column_scenario=supports.column_owner,
            entry=supports.entry,
            lifts=np.zeros(len(supports.cone_owner), dtype=bool),
            moments=knowledge.moments,
            covariances=(),
            order=0,
            differs=np.ones(self.size, dtype=bool),
            basis=sp.diags_array(supports.unit, format="csr"),
            shifts=sp.csr_array(
                without_noise((supports.origin - self.center) / supports.unit) * supports.unit
            ),
            weights=knowledge.shares if known else None,
            ranged=np.zeros(self.size, dtype=bool),
            pliant=known and knowledge.interior,
        )

    def exactness(self) -> Ints:
        """Mass that the means force onto an edge cannot be on either side of it at will."""
        interior = self.knowledge.interior
        return np.full(self.size, Exactness.ALWAYS if interior else Exactness.CONTINUOUS)

    def description_size(self, touched: Floats, rank: Floats, nonconvex: Floats) -> DescriptionSize:
        supports = self.knowledge.supports
        width = max(1.0, supports.system.cones.size / len(supports))
        return DescriptionSize(np.where(touched > 0, len(supports), 1.0), (touched > 0) * width)

    def member(self, coordinates: Ints) -> Law:
        return Discrete(coordinates, self.points[:, coordinates], self.knowledge.shares)
