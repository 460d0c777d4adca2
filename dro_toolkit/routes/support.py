"""Routes for the sets that state only a support."""

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import JOINT_EXACTLY, LOOSE_CVAR, THROUGH_CVAR, worst_value
from dro_toolkit.rules.reductions.certain_events import CertainEvent, ReachableEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.marginals import Marginals
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.sets import Certain
from dro_toolkit.rules.reductions.splitting import Components, Termwise
from dro_toolkit.rules.support.affine import AffineOnBudget, AffineOnEllipsoid
from dro_toolkit.rules.support.frobenius import FrobeniusBall
from dro_toolkit.rules.support.quadratic import QuadraticOnEllipsoid
from dro_toolkit.rules.support.separable_budget import SeparableOnBudget
from dro_toolkit.rules.support.structure import WorstValue
from dro_toolkit.rules.support.tilted_norm import TiltedNormOnEllipsoid

SUPPORT = {
    "expectation": Route(
        exact=[Certain(), WorstValue(), Components(), Marginals()], loose=[Termwise()]
    ),
    "cvar": Route(
        exact=[Certain(), WorstValue(), Components(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(exact=[Certain(), WorstValue(), *JOINT_EXACTLY], whole=THROUGH_CVAR),
    "probability": Route(
        exact=[CertainEvent(), ReachableEvent()], whole=[ReachableEvent()], loose=[Markov()]
    ),
    "value": worst_value(),
}

_ON_ELLIPSOID = [FrobeniusBall(), QuadraticOnEllipsoid(), TiltedNormOnEllipsoid()]

BUDGET = SUPPORT | {
    "value": worst_value(affine=[AffineOnBudget()], nonlinear=[SeparableOnBudget()])
}
ELLIPSOID = SUPPORT | {"value": worst_value(affine=[AffineOnEllipsoid()], quadratic=_ON_ELLIPSOID)}
CONIC = SUPPORT | {"value": worst_value(quadratic=_ON_ELLIPSOID)}
