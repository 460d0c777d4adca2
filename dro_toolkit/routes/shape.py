"""Routes for `Unimodal`, `Monotone` and `ChoquetStar`."""

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Only
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import (
    JOINT_EXACTLY,
    KNOWN_MEAN,
    LOOSE_CVAR,
    THROUGH_CVAR,
    worst_value,
)
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.mean import Jensen
from dro_toolkit.rules.reductions.same_event import MonotoneEvent, SquareEvent
from dro_toolkit.rules.reductions.sets import Certain, Relax
from dro_toolkit.rules.reductions.splitting import Termwise
from dro_toolkit.rules.shape.affine import ByChords, Centred, MonotoneInCoordinate, OneCoordinate
from dro_toolkit.rules.shape.corollaries import Corollaries
from dro_toolkit.rules.shape.discretised import (
    DiscretisedCones,
    DiscretisedSemidefinite,
    has_few_pieces,
)
from dro_toolkit.rules.shape.polytope import Gauge, Tangents
from dro_toolkit.rules.shape.reductions import (
    AtPresentValues,
    Cells,
    HalfSpace,
    SecondMoments,
    SeparableShape,
)
from dro_toolkit.rules.shape.scalar import ConcaveOnRay, OneAggregate, OneDirection

SHAPE = {
    "expectation": Route(
        exact=[
            *KNOWN_MEAN, ConcaveOnRay(), SecondMoments(), OneAggregate(), OneDirection(),
            SeparableShape(), Gauge(), Tangents(),
        ],
        whole=[SecondMoments(), DiscretisedCones(), DiscretisedSemidefinite(), Jensen()],
        loose=[Cells(), Termwise(), Relax()],
        forced=[Corollaries()],
    ),
    "cvar": Route(
        exact=[Certain(), Centred(), OneAggregate(), OneCoordinate(), Tangents(), Threshold()],
        whole=[ByChords(), Threshold(Tier.WHOLE)],
        loose=[Only(Threshold(Tier.LOOSE), has_few_pieces), *LOOSE_CVAR],
    ),
    "quantile": Route(
        exact=[
            Certain(), Centred(), OneAggregate(), OneCoordinate(), MonotoneInCoordinate(), Gauge(),
            *JOINT_EXACTLY,
        ],
        whole=[ByChords(), *THROUGH_CVAR],
        loose=[Relax()],
    ),
    "probability": Route(
        exact=[CertainEvent(), OneAggregate(), Gauge(), SquareEvent(), MonotoneEvent()],
        whole=[AtPresentValues(), HalfSpace()],
        loose=[Cells(), Markov(), Relax()],
        forced=[Corollaries()],
    ),
    "value": worst_value(),
}  # fmt: skip
