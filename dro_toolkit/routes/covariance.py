"""Routes for `Chebyshev` and `Gelbrich`."""

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import (
    ANY_SET,
    JOINT_EXACTLY,
    KNOWN_MEAN,
    LOOSE_CVAR,
    THROUGH_CVAR,
    worst_value,
)
from dro_toolkit.rules.covariance.closed_forms import ConcavePieces, MeanDeviation
from dro_toolkit.rules.covariance.cone import Cone, ConeWithoutSupport
from dro_toolkit.rules.covariance.gelbrich import (
    GelbrichAffine,
    GelbrichJensen,
    GelbrichPieces,
    GelbrichQuadratic,
    GelbrichSquare,
)
from dro_toolkit.rules.covariance.marginals import MarginalMoments
from dro_toolkit.rules.covariance.norms import RootMeanSquare
from dro_toolkit.rules.covariance.polytope import InsidePolytope
from dro_toolkit.rules.covariance.quadratic import Quadratic, QuadraticPart, QuadraticUncorrelated
from dro_toolkit.rules.covariance.quadratic_pieces import QuadraticPieces
from dro_toolkit.rules.covariance.second_moment import SecondMoment
from dro_toolkit.rules.eventwise.entries import OUTSIDE_POLYTOPE, SEMIDEFINITE
from dro_toolkit.rules.eventwise.rule import EventWise
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.markov import Markov, SharpMarkov
from dro_toolkit.rules.reductions.mean import Jensen
from dro_toolkit.rules.reductions.quantile import TwoSided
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
from dro_toolkit.rules.scalar.quantile import (
    CantelliQuantile,
    MonotoneQuantile,
    ScalarQuantile,
    SumQuantile,
)
from dro_toolkit.rules.scalar.threshold import Cantelli, SumTail, Tail

_SEMIDEFINITE = EventWise(SEMIDEFINITE, all_ranges=False)

CHEBYSHEV = {
    "expectation": Route(
        exact=[
            *KNOWN_MEAN, Quadratic(), QuadraticPart(), Components(), ConcavePieces(),
            WeightedPayoff(), Payoff(), Cone(), QuadraticUncorrelated(), _SEMIDEFINITE,
            QuadraticPieces(), SecondMoment(), MarginalMoments(), Jensen(),
        ],
        whole=[
            Quadratic(), Cone(), QuadraticUncorrelated(), _SEMIDEFINITE, QuadraticPieces(),
            SecondMoment(), Jensen(), ConeWithoutSupport(),
        ],
        loose=[PayoffOfSum(), RootMeanSquare(), Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), MeanDeviation(), Components(), Payoff(), Threshold()],
        whole=[Threshold(Tier.WHOLE), PayoffOfSum()],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[
            Certain(), ScalarQuantile(), MonotoneQuantile(), SumQuantile(), CantelliQuantile(),
            QuantileSearch(), *JOINT_EXACTLY, TwoSided(),
        ],
        whole=[ScalarQuantile(), *THROUGH_CVAR],
        loose=[Relax()],
    ),
    "probability": Route(
        exact=[
            CertainEvent(), Tail(), Cantelli(), SumTail(), BoxEvent(), Event(),
            InsidePolytope(), EventWise(OUTSIDE_POLYTOPE), SharpMarkov(),
            SquareEvent(), MonotoneEvent(),
        ],
        whole=[Tail(), SumTail()],
        loose=[Markov(), EventOfSum(), Relax()],
    ),
    "value": worst_value(),
}  # fmt: skip

GELBRICH = ANY_SET | {
    "expectation": Route(
        exact=[
            Certain(), GelbrichAffine(), GelbrichSquare(), GelbrichQuadratic(), GelbrichPieces(),
            GelbrichJensen(),
        ],
        whole=[GelbrichJensen()],
        loose=[Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), GelbrichAffine(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), GelbrichAffine(), *JOINT_EXACTLY], whole=THROUGH_CVAR, loose=[Relax()]
    ),
    "probability": Route(
        exact=[CertainEvent(), GelbrichAffine(), EventWise()], loose=[Markov(), Relax()]
    ),
}  # fmt: skip
