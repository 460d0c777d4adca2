"""Rules for the expectation and CVaR over `MeanMAD` and `MeanMADBeta`."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.mean_mad.aggregate_bounds import (
    AggregateByDependence,
    AggregateByIndependence,
    AggregateByTriangle,
    AggregateByVariance,
)
from dro_toolkit.rules.mean_mad.comonotone import AffineCVaR, Comonotone
from dro_toolkit.rules.mean_mad.coupling import Coupling
from dro_toolkit.rules.mean_mad.loose import DropIndependence, Spread
from dro_toolkit.rules.mean_mad.orthants import Orthants
from dro_toolkit.rules.mean_mad.product_forms import Exponential, Quadratic
from dro_toolkit.rules.mean_mad.three_point import (
    CommonLaw,
    SeparableThreePoint,
    ThreePoint,
    ThreePointCVaR,
)
from dro_toolkit.rules.mean_mad.two_point import TwoPoint, TwoPointSearch

RULES: tuple[Rule, ...] = (
    AffineCVaR(),
    Quadratic(),
    CommonLaw(),
    Exponential(),
    SeparableThreePoint(),
    ThreePoint(),
    ThreePointCVaR(),
    TwoPoint(),
    TwoPointSearch(),
    Comonotone(),
    Coupling(),
    Orthants(),
    DropIndependence(),
    AggregateByTriangle(),
    AggregateByDependence(),
    AggregateByIndependence(),
    AggregateByVariance(),
    Spread(),
)
