"""Routes for the sets whose mean is not fixed: `IntervalMAD` and `DelageYe`."""

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import JOINT_EXACTLY, LOOSE_CVAR, THROUGH_CVAR, worst_value
from dro_toolkit.rules.covariance.cone import Cone, ConeWithoutSupport
from dro_toolkit.rules.eventwise.entries import PRICED_PIECES, SEMIDEFINITE_WITH_DRIFT
from dro_toolkit.rules.eventwise.rule import EventWise
from dro_toolkit.rules.mean_region.affine import (
    EllipsoidTail,
    IntervalTail,
    QuantileIsCVaR,
    SquareOfAffine,
)
from dro_toolkit.rules.mean_region.events import WorstProbability
from dro_toolkit.rules.mean_region.means import BestMean, LargestMean
from dro_toolkit.rules.mean_region.prices import (
    PricedScalar,
    PricedScenarios,
    SeparateTerms,
)
from dro_toolkit.rules.mean_region.shift import OnSupport, ShiftEllipsoid, ShiftIndependent
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.marginals import Marginals
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.sets import Certain, Relax
from dro_toolkit.rules.reductions.splitting import Components, Termwise

INTERVAL_MAD = {
    "expectation": Route(
        exact=[
            Certain(), LargestMean(), BestMean(), SeparateTerms(), Components(),
            PricedScalar(), EventWise(PRICED_PIECES), Marginals(), PricedScenarios(),
        ],
        whole=[ShiftIndependent(), EventWise(PRICED_PIECES), PricedScenarios()],
        loose=[Termwise(), Relax(), OnSupport()],
    ),
    "cvar": Route(
        exact=[Certain(), IntervalTail(), Components(), Threshold()],
        whole=[ShiftIndependent(), IntervalTail(), Threshold(Tier.WHOLE)],
        loose=[*LOOSE_CVAR, OnSupport()],
    ),
    "quantile": Route(
        exact=[Certain(), IntervalTail(), *JOINT_EXACTLY],
        whole=[ShiftIndependent(), IntervalTail(), *THROUGH_CVAR],
        loose=[Relax()],
    ),
    "probability": Route(
        exact=[CertainEvent(), WorstProbability()],
        whole=[WorstProbability()],
        loose=[Markov(), Relax()],
    ),
    "value": worst_value(),
}  # fmt: skip

_DELAGE_YE = "Delage and Ye (2010), Lemma 1, on one aggregate"

DELAGE_YE = {
    "expectation": Route(
        exact=[
            Certain(), LargestMean(), BestMean(), SquareOfAffine(), Cone(_DELAGE_YE),
            EventWise(SEMIDEFINITE_WITH_DRIFT),
        ],
        whole=[SquareOfAffine(), Cone(_DELAGE_YE), ConeWithoutSupport(_DELAGE_YE)],
        loose=[Termwise(), ShiftEllipsoid(), Relax(), OnSupport()],
    ),
    "cvar": Route(
        exact=[Certain(), EllipsoidTail(), Threshold()],
        whole=[EllipsoidTail(), Threshold(Tier.WHOLE)],
        loose=[Termwise(), Threshold(Tier.LOOSE), ShiftEllipsoid(), Relax(), OnSupport()],
    ),
    "quantile": Route(
        exact=[Certain(), EllipsoidTail(), QuantileIsCVaR(), *JOINT_EXACTLY],
        whole=[EllipsoidTail(), *THROUGH_CVAR],
        loose=[ShiftEllipsoid(), Relax()],
    ),
    "probability": Route(exact=[CertainEvent(), WorstProbability()], loose=[Markov(), Relax()]),
    "value": worst_value(),
}  # fmt: skip
