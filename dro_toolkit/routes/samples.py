"""Routes for the balls around observations."""

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.task import Tier
from dro_toolkit.routes.general import JOINT_EXACTLY, KNOWN_MEAN, LOOSE_CVAR, worst_value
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
from dro_toolkit.rules.samples.transport import Transport

_CONCAVE = OnePointEach("wasserstein", "Mohajerin Esfahani and Kuhn (2018), Theorem 4.4")
_JOINT_THEN_SAMPLES = [JointByCVaR(), Bonferroni(), SampleTail(), QuantileByCVaR()]

WASSERSTEIN = {
    "expectation": Route(
        exact=[*KNOWN_MEAN, SampleAverage(), Lipschitz(), Transport(), _CONCAVE],
        whole=[Lipschitz(), Jensen()],
        loose=[Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), SampleCVaR(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), SampleQuantile(), NearestSamplesQuantile(), *JOINT_EXACTLY, SampleTail()],
        whole=_JOINT_THEN_SAMPLES,
        loose=[Relax()],
    ),
    "probability": Route(
        exact=[CertainEvent(), SampleEvent(), NearestSamples()], loose=[Markov(), Relax()]
    ),
    "value": worst_value(first=[LargestSample()]),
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
        exact=[Certain(), SampleQuantile(), *JOINT_EXACTLY, SampleTail()], whole=_JOINT_THEN_SAMPLES
    ),
    "probability": Route(exact=[CertainEvent(), SampleEvent()], loose=[Markov()]),
    "value": worst_value(first=[LargestSample()]),
}
