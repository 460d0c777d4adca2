"""Routes for `Moments`, and for the laws of any set given an event."""

from dataclasses import replace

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
from dro_toolkit.rules.eventwise.rule import EventWise
from dro_toolkit.rules.reductions.certain_events import CertainEvent
from dro_toolkit.rules.reductions.conditioning import Unaffected, WorstPoint
from dro_toolkit.rules.reductions.cvar import Threshold, ThresholdInEvent
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.mean import Jensen
from dro_toolkit.rules.reductions.sets import Certain, Relax
from dro_toolkit.rules.reductions.splitting import Termwise
from dro_toolkit.rules.samples.conditioning import SamplesInEvent
from dro_toolkit.rules.samples.scaled import BoxWithinEvent, cuts_hull_exactly
from dro_toolkit.rules.scalar.polynomial.chords import Chords
from dro_toolkit.rules.scalar.polynomial.closed_forms import (
    ConditionalBall,
    ConditionalMean,
    ConditionalTail,
)
from dro_toolkit.rules.scalar.polynomial.rules import SumOfSquares
from dro_toolkit.rules.scalar.polynomial.trapezoid import Trapezoid

MOMENTS = {
    "expectation": Route(
        exact=[*KNOWN_MEAN, SumOfSquares(), Jensen(), Chords()],
        whole=[Jensen()],
        loose=[Trapezoid(), Chords(), Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), SumOfSquares(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), SumOfSquares(), *JOINT_EXACTLY], whole=THROUGH_CVAR, loose=[Relax()]
    ),
    "probability": Route(exact=[CertainEvent(), SumOfSquares()], loose=[Markov(), Relax()]),
    "value": worst_value(),
}

_WITHOUT_EVENT = [Unaffected(), SamplesInEvent()]
"""Where the conditional laws are an ordinary set."""

_ON_HULL = worst_value(first=[SamplesInEvent()])

CONDITIONAL = {
    "expectation": Route(
        exact=[
            Certain(), *_WITHOUT_EVENT, ConditionalMean(), ConditionalBall(), SumOfSquares(),
            EventWise(), Chords(), WorstPoint(),
        ],
        whole=[EventWise()],
        loose=[Trapezoid(), Chords(), Termwise(), Relax(), WorstPoint()],
    ),
    "cvar": Route(
        exact=[Certain(), *_WITHOUT_EVENT, SumOfSquares(), ThresholdInEvent(), WorstPoint()],
        whole=[ThresholdInEvent(Tier.WHOLE)],
        loose=[Termwise(), ThresholdInEvent(Tier.LOOSE), Relax(), WorstPoint()],
    ),
    "quantile": Route(
        exact=[Certain(), *_WITHOUT_EVENT, SumOfSquares(), *JOINT_EXACTLY, WorstPoint()],
        whole=THROUGH_CVAR,
        loose=[Relax(), WorstPoint()],
    ),
    "probability": Route(
        exact=[CertainEvent(), *_WITHOUT_EVENT, ConditionalTail(), SumOfSquares(), EventWise()],
        whole=[EventWise()],
        loose=[Markov(), Relax()],
    ),
    "value": replace(
        _ON_HULL,
        exact=[r if r.structural else Only(r, cuts_hull_exactly) for r in _ON_HULL.exact],
        tight=[BoxWithinEvent()],
    ),
}  # fmt: skip
