"""Rules that use independence past the size of enumeration."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.independent.convolution import Convolution, ConvolutionCVaR
from dro_toolkit.rules.independent.envelopes import Envelopes, NormalEnvelope
from dro_toolkit.rules.independent.routes import CVaROfAggregate, QuantileOfAggregate

RULES: tuple[Rule, ...] = (
    Convolution(),
    ConvolutionCVaR(),
    Envelopes(),
    NormalEnvelope(),
    CVaROfAggregate(),
    QuantileOfAggregate(),
)
