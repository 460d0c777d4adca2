"""Routes for `MeanMAD` and `MeanMADBeta`."""

from dataclasses import replace

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Only, SizeLimit
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import JOINT_EXACTLY, LOOSE_CVAR, THROUGH_CVAR, worst_value
from dro_toolkit.rules.covariance.norms import RootMeanSquare
from dro_toolkit.rules.eventwise.entries import ORTHANTS
from dro_toolkit.rules.eventwise.rule import EventWise
from dro_toolkit.rules.independent import entries
from dro_toolkit.rules.independent.ball_box import BallBox, Budget
from dro_toolkit.rules.independent.bernstein import Bernstein, SeparableBernstein
from dro_toolkit.rules.independent.bernstein_soc import QuadraticBernstein
from dro_toolkit.rules.independent.convolution import Convolution, ConvolutionCVaR
from dro_toolkit.rules.independent.envelopes import Envelopes, NormalEnvelope
from dro_toolkit.rules.independent.exp_polynomial import ExpPolynomial
from dro_toolkit.rules.independent.shares import MOST_EXPONENTIAL
from dro_toolkit.rules.mean_mad.aggregate_bounds import (
    AggregateByDependence,
    AggregateByIndependence,
    AggregateByTriangle,
    AggregateByVariance,
)
from dro_toolkit.rules.mean_mad.comonotone import Comonotone, ComonotoneCVaR
from dro_toolkit.rules.mean_mad.coupling import Coupling
from dro_toolkit.rules.mean_mad.loose import DropIndependence, Spread
from dro_toolkit.rules.mean_mad.product_forms import Exponential, IndependentQuadratic
from dro_toolkit.rules.mean_mad.shared_risk import Product, RiskSharing
from dro_toolkit.rules.mean_mad.supermodular import Supermodular
from dro_toolkit.rules.mean_mad.three_point import (
    CommonLaw,
    SeparableThreePoint,
    ThreePoint,
    ThreePointCVaR,
)
from dro_toolkit.rules.mean_mad.two_point import TwoPoint, TwoPointSearch
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.marginals import Marginals
from dro_toolkit.rules.reductions.markov import Markov, SharpMarkov
from dro_toolkit.rules.reductions.mean import AffinePart, Jensen, Mean
from dro_toolkit.rules.reductions.quantile import QuantileByCVaR
from dro_toolkit.rules.reductions.same_event import MonotoneEvent, SquareEvent
from dro_toolkit.rules.reductions.sets import Certain, Relax
from dro_toolkit.rules.reductions.splitting import Components, Termwise
from dro_toolkit.rules.scalar.boxes import BoxEvent
from dro_toolkit.rules.scalar.linear.rules import (
    Event,
    EventOfSum,
    Payoff,
    PayoffOfSum,
    QuantileSearch,
)
from dro_toolkit.rules.scalar.linear.weighted import WeightedPayoff
from dro_toolkit.rules.scalar.quantile import MonotoneQuantile, ScalarQuantile, SumQuantile
from dro_toolkit.rules.scalar.threshold import IndependentTail, SumTail, Tail

_VARIABLE = "coefficients that hold variables"

_INDEPENDENT_SUMS = [
    Only(
        Budget(),
        entries.has_integer_coefficients,
        note="Linear, because the row has integer variables; 'ball-box' and 'bernstein' are "
        "tighter.",
    ),
    Only(
        ExpPolynomial(capped=True),
        limit=SizeLimit(10_000, "coefficients"),
        size=entries.coefficients,
    ),
    Only(
        Bernstein(capped=True),
        limit=SizeLimit(MOST_EXPONENTIAL, _VARIABLE),
        size=entries.variable_coefficients,
    ),
    QuadraticBernstein(),
    BallBox(shrunk=True),
    SeparableBernstein(),
]
"""Bounds on the CVaR of a sum of independent terms, each at least as tight as published."""

_AS_PUBLISHED = [BallBox(), Bernstein(), ExpPolynomial(), Budget()]

MEAN_MAD = {
    "expectation": Route(
        exact=[
            Certain(), Mean(), SeparableThreePoint(), AffinePart(), IndependentQuadratic(),
            CommonLaw(), Components(),
            Exponential(), ThreePoint(), TwoPoint(), TwoPointSearch(), Comonotone(),
            WeightedPayoff(), Payoff(), Supermodular(), Marginals(), Jensen(),
            Coupling(), EventWise(ORTHANTS), Convolution(),
        ],
        tight=[Convolution(), Envelopes(), NormalEnvelope()],
        whole=[Jensen()],
        loose=[
            PayoffOfSum(), RootMeanSquare(), DropIndependence(), Termwise(),
            AggregateByTriangle(), Spread(), Relax(),
        ],
        forced=[AggregateByDependence(), AggregateByIndependence(), AggregateByVariance()],
    ),
    "cvar": Route(
        exact=[
            Certain(), ComonotoneCVaR(), Components(), ThreePointCVaR(), Payoff(),
            ConvolutionCVaR(), Threshold(),
        ],
        tight=[
            ConvolutionCVaR(),
            Only(
                Threshold(Tier.TIGHT), entries.is_aggregate,
                limit=Envelopes.limit, size=entries.aggregate_cost,
            ),
        ],
        whole=[*_INDEPENDENT_SUMS, Threshold(Tier.WHOLE), PayoffOfSum()],
        loose=[DropIndependence(), *LOOSE_CVAR],
        forced=_AS_PUBLISHED,
    ),
    "quantile": Route(
        exact=[
            Certain(), ScalarQuantile(), MonotoneQuantile(), SumQuantile(), QuantileSearch(),
            *JOINT_EXACTLY, Product(selective=True), RiskSharing(),
        ],
        tight=[
            ScalarQuantile(), Product(selective=True), RiskSharing(),
            # The CVaR, listed or nearly exact, beats the bounds of Postek et al. (2018), section 5.
            Only(
                QuantileByCVaR(), entries.is_convex_in_independent,
                limit=replace(ThreePointCVaR.limit, partial_share=1), size=entries.scenario_counts,
            ),
            Only(
                QuantileByCVaR(Tier.TIGHT), entries.is_aggregate,
                limit=Envelopes.limit, size=entries.aggregate_quantile_cost,
            ),
        ],
        whole=[*_INDEPENDENT_SUMS, *THROUGH_CVAR],
        loose=[Relax()],
        forced=[Product(), *_AS_PUBLISHED],
    ),
    "probability": Route(
        exact=[
            CertainEvent(), Tail(), SumTail(), BoxEvent(), Event(), SharpMarkov(),
            SquareEvent(), MonotoneEvent(),
        ],
        whole=[Tail(), SumTail()],
        loose=[IndependentTail(), Markov(), EventOfSum(), Relax()],
    ),
    "value": worst_value(),
}  # fmt: skip
