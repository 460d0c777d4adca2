"""Rules for balls around data."""

from dro_toolkit.rules.balls.concave import ConcaveTransport
from dro_toolkit.rules.balls.counts import SampleEvent, SampleQuantile, SampleTail
from dro_toolkit.rules.balls.divergence import Reweighting, SampleCVaR, TailReweighting
from dro_toolkit.rules.balls.half_spaces import NearestSamples, NearestSamplesQuantile
from dro_toolkit.rules.balls.lipschitz import Lipschitz
from dro_toolkit.rules.balls.samples import LargestSample, SampleAverage
from dro_toolkit.rules.balls.transport import Transport
from dro_toolkit.rules.base import Rule

RULES: tuple[Rule, ...] = (
    SampleAverage(),
    SampleCVaR(),
    LargestSample(),
    Reweighting(),
    TailReweighting(),
    Lipschitz(),
    Transport(),
    ConcaveTransport(),
    SampleEvent(),
    SampleQuantile(),
    SampleTail(),
    NearestSamples(),
    NearestSamplesQuantile(),
)
