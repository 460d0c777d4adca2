"""Sharp bounds on the tails of a scalar, and on probabilities of events."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.tails.generic import CertainEvent, Markov
from dro_toolkit.rules.tails.quantile import (
    CantelliQuantile,
    MonotoneQuantile,
    ScalarQuantile,
    SumQuantile,
)
from dro_toolkit.rules.tails.scalar import Event, EventOfSum, Payoff, PayoffOfSum, QuantileSearch
from dro_toolkit.rules.tails.threshold import Cantelli, SumTail, Tail

RULES: tuple[Rule, ...] = (
    CertainEvent(),
    ScalarQuantile(),
    MonotoneQuantile(),
    SumQuantile(),
    CantelliQuantile(),
    Tail(),
    Cantelli(),
    SumTail(),
    Payoff(),
    Event(),
    QuantileSearch(),
    PayoffOfSum(),
    Markov(),
    EventOfSum(),
)
