"""For each kind of set and each operator, the rules in the order in which they are tried."""

from dro_toolkit.planning.planner import Planner
from dro_toolkit.planning.route import Routes
from dro_toolkit.routes import (
    covariance,
    eventwise,
    general,
    mean_mad,
    mean_region,
    moments,
    samples,
    shape,
    support,
)
from dro_toolkit.routes.decision_rules import with_decision_rules
from dro_toolkit.routes.matrix import with_matrices
from dro_toolkit.routes.settings import FOLLOWING
from dro_toolkit.routes.tightness import with_tight_bounds
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.eventwise import EventWiseData
from dro_toolkit.set_data.gelbrich import GelbrichData
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.moments import MomentsData
from dro_toolkit.set_data.samples import DivergenceData
from dro_toolkit.set_data.second_moments import ChebyshevData, DelageYeData
from dro_toolkit.set_data.shape import ShapeData
from dro_toolkit.set_data.supports import BudgetData, ConicData, EllipsoidData, SupportData
from dro_toolkit.set_data.transport import (
    LabelledData,
    OrderTwoData,
    SampleWiseData,
    ScaledData,
    WassersteinData,
)

_BY_SET: Routes = {
    None: general.SEVERAL_SETS,
    SetData: general.ANY_SET,
    MeanMADData: mean_mad.MEAN_MAD,
    ChebyshevData: covariance.CHEBYSHEV,
    GelbrichData: covariance.GELBRICH,
    IntervalMADData: mean_region.INTERVAL_MAD,
    DelageYeData: mean_region.DELAGE_YE,
    MomentsData: moments.MOMENTS,
    ConditionalData: moments.CONDITIONAL,
    ShapeData: shape.SHAPE,
    EventWiseData: eventwise.EVENT_WISE,
    WassersteinData: samples.WASSERSTEIN,
    ScaledData: samples.SCALED,
    LabelledData: samples.LABELLED,
    OrderTwoData: samples.ORDER_TWO,
    SampleWiseData: samples.SAMPLE_WISE,
    DivergenceData: samples.DIVERGENCE,
    SupportData: support.SUPPORT,
    BudgetData: support.BUDGET,
    EllipsoidData: support.ELLIPSOID,
    ConicData: support.CONIC,
}

ROUTES = {
    kind: general.with_recourse(routes)
    for kind, routes in with_matrices(with_decision_rules(with_tight_bounds(_BY_SET))).items()
}
ROUTES[EventWiseData] = eventwise.with_scenarios_first(ROUTES[EventWiseData])

PLANNER = Planner(ROUTES, FOLLOWING)
