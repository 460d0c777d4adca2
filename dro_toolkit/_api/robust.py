"""Public names: robust."""

from dro_toolkit.algorithms.scenario.law import worst_case_distribution
from dro_toolkit.atoms.robust import inf_value, robust, sup_value
from dro_toolkit.sets.supports.box import Box
from dro_toolkit.sets.supports.budget import Budget
from dro_toolkit.sets.supports.convex_set import ConvexSet
from dro_toolkit.sets.supports.ellipsoid import Ellipsoid
from dro_toolkit.sets.supports.polyhedron import Polyhedron

__all__ = [
    "Box",
    "Budget",
    "ConvexSet",
    "Ellipsoid",
    "Polyhedron",
    "inf_value",
    "robust",
    "sup_value",
    "worst_case_distribution",
]
