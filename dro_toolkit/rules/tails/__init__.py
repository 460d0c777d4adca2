"""Sharp bounds on the tails of a scalar, and on probabilities of events."""

from dro_toolkit.rules.base import Rule
from dro_toolkit.rules.tails.boxes import BoxEvent
from dro_toolkit.rules.tails.certain import CertainEvent, ReachableEvent
from dro_toolkit.rules.tails.markov import Markov, SharpMarkov
from dro_toolkit.rules.tails.polytope import InsidePolytope, OutsidePolytope
from dro_toolkit.rules.tails.quantile import (
    CantelliQuantile,
    MonotoneQuantile,
    ScalarQuantile,
    SumQuantile,
)
from dro_toolkit.rules.tails.scalar import Event, EventOfSum, Payoff, PayoffOfSum, QuantileSearch
from dro_toolkit.rules.tails.smooth import MonotoneEvent, SquareEvent
from dro_toolkit.rules.tails.threshold import Cantelli, IndependentTail, SumTail, Tail
from dro_toolkit.rules.tails.weighted import WeightedPayoff

RULES: tuple[Rule, ...] = (
    CertainEvent(),
    ReachableEvent(),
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
    WeightedPayoff(),
    BoxEvent(),
    InsidePolytope(),
    OutsidePolytope(),
    SharpMarkov(),
    SquareEvent(),
    MonotoneEvent(),
    IndependentTail(),
    PayoffOfSum(),
    Markov(),
    EventOfSum(),
)
