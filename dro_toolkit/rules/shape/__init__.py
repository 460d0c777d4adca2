"""Rules for unimodal and monotone laws."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.shape.affine import ByChords, Centred, MonotoneInCoordinate, OneCoordinate
from dro_toolkit.rules.shape.corollaries import Corollaries
from dro_toolkit.rules.shape.discretised import (
    CVaRWhole,
    DiscretisedCones,
    DiscretisedSemidefinite,
)
from dro_toolkit.rules.shape.polytope import Gauge, Tangents
from dro_toolkit.rules.shape.reductions import (
    AtPresentValues,
    Cells,
    HalfSpace,
    SecondMoments,
    Separable,
)
from dro_toolkit.rules.shape.scalar import ConcaveOnRay, OneAggregate, OneDirection

RULES: tuple[Rule, ...] = (
    Centred(),
    ConcaveOnRay(),
    SecondMoments(),
    OneAggregate(),
    OneDirection(),
    OneCoordinate(),
    MonotoneInCoordinate(),
    Separable(),
    Gauge(),
    Corollaries(),
    Tangents(),
    ByChords(),
    DiscretisedCones(),
    DiscretisedSemidefinite(),
    AtPresentValues(),
    HalfSpace(),
    Cells(),
    CVaRWhole(),
)
