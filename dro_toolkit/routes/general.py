"""The stretches that many routes share, and the routes that know nothing particular of the set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from dro_toolkit.planning.route import Route
from dro_toolkit.planning.rule import Only, Rule
from dro_toolkit.planning.task import Tier
from dro_toolkit.rules.covariance.second_moment import SecondMoment
from dro_toolkit.rules.eventwise.concave import OnePointEach
from dro_toolkit.rules.eventwise.rule import EventWise
from dro_toolkit.rules.recourse.rule import LiftedRecourse
from dro_toolkit.rules.reductions.bonferroni import Bonferroni
from dro_toolkit.rules.reductions.certain_events import CertainEvent, ReachableEvent
from dro_toolkit.rules.reductions.cvar import Threshold
from dro_toolkit.rules.reductions.marginals import Marginals
from dro_toolkit.rules.reductions.markov import Markov
from dro_toolkit.rules.reductions.mean import AffinePart, Jensen, Mean
from dro_toolkit.rules.reductions.members import CertainMembers, NestedMembers
from dro_toolkit.rules.reductions.quantile import JointByCVaR, QuantileByCVaR, is_forced_over_sets
from dro_toolkit.rules.reductions.sets import Certain, Narrow, Relax
from dro_toolkit.rules.reductions.splitting import Components, Termwise
from dro_toolkit.rules.support.adjustable.mixed import ConvexPlusConcave
from dro_toolkit.rules.support.adjustable.rules import (
    Lifted,
    LiftedCone,
    Linear,
    QuadraticPolicy,
    Static,
)
from dro_toolkit.rules.support.affine import AffineOnBox
from dro_toolkit.rules.support.concave import Concave
from dro_toolkit.rules.support.duality import AffineByDuality
from dro_toolkit.rules.support.interval import Interval
from dro_toolkit.rules.support.maxima import MaximumPlusConcave, OneMaximum, SumOfMaxima
from dro_toolkit.rules.support.monotone import MonotoneOnBox
from dro_toolkit.rules.support.structure import Separable, TermwiseValue, WorstValue
from dro_toolkit.rules.support.vertices import Vertices, VerticesOfNumbers

KNOWN_MEAN = [Certain(), Mean(), AffinePart()]
"""The start for an expectation: what is certain or affine needs no more than the mean."""

JOINT_EXACTLY = [CertainMembers(), NestedMembers()]
"""Joint chance constraints that come apart without loss."""

THROUGH_CVAR = [JointByCVaR(), Bonferroni(), QuantileByCVaR()]
"""The safe rules for a quantile over any set."""

LOOSE_CVAR = [Termwise(), Threshold(Tier.LOOSE), Relax()]
"""The last safe rules for a CVaR."""


def worst_value(
    *,
    first: Sequence[Rule] = (),
    affine: Sequence[Rule] = (),
    nonlinear: Sequence[Rule] = (),
    quadratic: Sequence[Rule] = (),
) -> Route:
    """The route for the worst value on the support, with the places for a set's own rules."""
    return Route(
        exact=[
            Certain(), *first,
            AffineOnBox(), *affine, Separable(), MonotoneOnBox(), OneMaximum(), AffineByDuality(),
            Interval(), *nonlinear, Concave(), *quadratic,
            SumOfMaxima(), Vertices(), VerticesOfNumbers(), MaximumPlusConcave(),
        ],
        whole=[OneMaximum(exact=False), Concave()],
        loose=[
            ConvexPlusConcave(), QuadraticPolicy(), LiftedCone(), Lifted(), Linear(), Static(),
            TermwiseValue(),
        ],
    )  # fmt: skip


def with_recourse(routes: Mapping[str, Route]) -> dict[str, Route]:
    """Put the safe rule for a second stage first; quantiles and probabilities reach it in turn."""
    reached = ("expectation", "cvar", "value")
    return {
        name: replace(route, tight=[LiftedRecourse(), *route.tight]) if name in reached else route
        for name, route in routes.items()
    }


ANY_SET = {
    "expectation": Route(
        exact=[*KNOWN_MEAN, Components(), Jensen(), EventWise(), OnePointEach(), Marginals()],
        whole=[Jensen(), EventWise(), OnePointEach()],
        loose=[Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), Components(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(exact=[Certain(), *JOINT_EXACTLY], whole=THROUGH_CVAR, loose=[Relax()]),
    "probability": Route(
        exact=[CertainEvent(), EventWise()], whole=[EventWise()], loose=[Markov(), Relax()]
    ),
    "value": worst_value(),
}
"""For a set with no rules of its own. Its description gives it the event-wise core."""

SEVERAL_SETS = {
    "expectation": Route(
        exact=[
            Certain(), Narrow(), WorstValue(), Mean(), AffinePart(), Components(),
            SecondMoment(), Marginals(), Jensen(),
        ],
        whole=[SecondMoment(), Jensen()],
        loose=[Termwise(), Relax()],
    ),
    "cvar": Route(
        exact=[Certain(), Narrow(), WorstValue(), Components(), Threshold()],
        whole=[Threshold(Tier.WHOLE)],
        loose=LOOSE_CVAR,
    ),
    "quantile": Route(
        exact=[Certain(), Narrow(), WorstValue(), *JOINT_EXACTLY],
        whole=[*THROUGH_CVAR, Only(QuantileByCVaR(structural=True), is_forced_over_sets)],
        loose=[Relax()],
    ),
    "probability": Route(
        exact=[CertainEvent(), Narrow(), ReachableEvent()],
        whole=[ReachableEvent()],
        loose=[Markov(), Relax()],
    ),
    "value": worst_value(first=[Narrow()]),
}  # fmt: skip
