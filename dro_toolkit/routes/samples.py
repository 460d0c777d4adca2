"""Routes for the balls around observations."""

from dataclasses import replace

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Only, Rows
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.routes.general import (
    JOINT_EXACTLY,
    KNOWN_MEAN,
    LOOSE_CVAR,
    THROUGH_CVAR,
    worst_value,
)
from dro_toolkit.rules.covariance.quadratic import is_square
from dro_toolkit.rules.eventwise.concave import OnePointEach
from dro_toolkit.rules.reductions.bonferroni import Bonferroni
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.mean import Jensen
from dro_toolkit.rules.reductions.quantile import JointByCVaR, QuantileByCVaR
from dro_toolkit.rules.reductions.sets import Certain, Relax
from dro_toolkit.rules.reductions.splitting import Termwise
from dro_toolkit.rules.samples.counts import SampleEvent, SampleQuantile, SampleTail
from dro_toolkit.rules.samples.divergence import Reweighting, SampleCVaR, TailReweighting
from dro_toolkit.rules.samples.empirical import LargestSample, SampleAverage
from dro_toolkit.rules.samples.half_spaces import NearestSamples, NearestSamplesQuantile
from dro_toolkit.rules.samples.lipschitz import Lipschitz
from dro_toolkit.rules.samples.mixed_integer import MixedInteger
from dro_toolkit.rules.samples.priced_moves import PricedMoves
from dro_toolkit.rules.samples.room import RoomToMove
from dro_toolkit.rules.samples.sample_wise import SampleWise, SampleWiseTail
from dro_toolkit.rules.samples.scaled import EachLabel, Unscaled
from dro_toolkit.rules.samples.squares import QuadraticMoves, RootMeanSquareLoss
from dro_toolkit.rules.samples.steepest import SteepestCase
from dro_toolkit.rules.samples.transport import Transport
from dro_toolkit.rules.samples.worst_chord import WorstChord


def _is_plain(task: Task) -> Rows:
    """Rows with events are not convex, and have rules of their own."""
    return task.form.convex & (task.set.radius > 0)


def _has_other_norm(task: Task) -> Rows:
    """A quadratic is better kept whole in a ball of the 2-norm than split."""
    return task.form.every(is_square) & (task.set.norm != 2)


_CONCAVE = OnePointEach("wasserstein", "Mohajerin Esfahani and Kuhn (2018), Theorem 4.4")
_OF_AGGREGATE = Only(SteepestCase(), _is_plain)
_JOINT_THEN_SAMPLES = [JointByCVaR(), Bonferroni(), SampleTail(), QuantileByCVaR()]

WASSERSTEIN = {
    "expectation": Route(
        exact=[*KNOWN_MEAN, SampleAverage(), Lipschitz(), Transport(), _OF_AGGREGATE, _CONCAVE],
        whole=[Lipschitz(), Jensen()],
        loose=[Termwise(), Relax(Tier.WHOLE), WorstChord(), Relax(), Lipschitz(restricts=True)],
    ),
    "cvar": Route(
        exact=[Certain(), SampleCVaR(), RoomToMove(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), SampleQuantile(), NearestSamplesQuantile(), *JOINT_EXACTLY, SampleTail()],
        whole=_JOINT_THEN_SAMPLES,
        loose=[Relax()],
        forced=[MixedInteger()],
    ),
    "probability": Route(
        exact=[CertainEvent(), SampleEvent(), NearestSamples()], loose=[Markov(), Relax()]
    ),
    "value": worst_value(first=[LargestSample()]),
}

SCALED = {operator: Route(exact=[Unscaled()]) for operator in WASSERSTEIN}

LABELLED = {
    "expectation": Route(
        exact=[Certain(), PricedMoves(), SteepestCase(), _CONCAVE],
        whole=[SteepestCase()],
        loose=[Termwise(), Relax()],
    ),
    "cvar": Route(exact=[Certain(), Threshold()], whole=[Threshold(Tier.WHOLE)], loose=LOOSE_CVAR),
    "quantile": Route(
        exact=[Certain(), NearestSamplesQuantile(), *JOINT_EXACTLY],
        whole=THROUGH_CVAR,
        loose=[Relax()],
        forced=[MixedInteger()],
    ),
    "probability": Route(exact=[CertainEvent(), NearestSamples()], loose=[Markov(), Relax()]),
    "value": Route(exact=[Certain(), EachLabel()]),
}

ORDER_TWO = LABELLED | {
    "expectation": Route(
        exact=[Certain(), PricedMoves(), RootMeanSquareLoss(), QuadraticMoves(), _CONCAVE],
        whole=[QuadraticMoves(), RootMeanSquareLoss(), SteepestCase()],
        loose=[Only(Relax(), _has_other_norm), Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), RootMeanSquareLoss(), Threshold()],
        whole=[RootMeanSquareLoss(), Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
}

_SAMPLE_WISE = Route(exact=[Certain(), SampleWise()], whole=[SampleWise()], loose=[Relax()])
SAMPLE_WISE = {
    "expectation": replace(_SAMPLE_WISE, exact=[Certain(), SampleWise(), _CONCAVE]),
    "cvar": _SAMPLE_WISE,
    "quantile": Route(
        exact=[Certain(), SampleWise(), *JOINT_EXACTLY, SampleWiseTail()],
        whole=[SampleWise(), JointByCVaR(), Bonferroni(), SampleWiseTail(), QuantileByCVaR()],
        loose=[Relax()],
        forced=[MixedInteger()],
    ),
    "probability": replace(_SAMPLE_WISE, exact=[CertainEvent(), SampleWise()]),
    "value": _SAMPLE_WISE,
}

DIVERGENCE = {
    "expectation": Route(
        exact=[*KNOWN_MEAN, SampleAverage(), Reweighting()], whole=[Jensen()], loose=[Termwise()]
    ),
    "cvar": Route(
        exact=[Certain(), SampleCVaR(), TailReweighting(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), SampleQuantile(), *JOINT_EXACTLY, SampleTail()],
        whole=_JOINT_THEN_SAMPLES,
        forced=[MixedInteger()],
    ),
    "probability": Route(exact=[CertainEvent(), SampleEvent()], loose=[Markov()]),
    "value": worst_value(first=[LargestSample()]),
}
