"""Rules for conditional laws, higher moments and general dispersion."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.conditional.chords import Chords
from dro_toolkit.rules.conditional.closed_forms import (
    ConditionalBall,
    ConditionalMean,
    ConditionalTail,
)
from dro_toolkit.rules.conditional.polyhedral import ConicDual
from dro_toolkit.rules.conditional.reductions import Unaffected, WorstPoint
from dro_toolkit.rules.conditional.sampled import SamplesInEvent
from dro_toolkit.rules.conditional.scalar import SumOfSquares
from dro_toolkit.rules.conditional.trapezoid import Trapezoid

RULES: tuple[Rule, ...] = (
    Unaffected(),
    SamplesInEvent(),
    ConditionalMean(),
    ConditionalTail(),
    ConditionalBall(),
    SumOfSquares(),
    ConicDual(),
    Chords(),
    Trapezoid(),
    WorstPoint(),
)
