"""The rules for breakpoints, events and products with a rule, which join the route of every set."""

from __future__ import annotations

from dataclasses import replace

from dro_toolkit.planning.route import Route, Routes
from dro_toolkit.planning.rule import Rule
from dro_toolkit.rules.decision_rules.envelope import Envelope, EnvelopeOnBudget, EnvelopeOnMeanMAD
from dro_toolkit.rules.decision_rules.events import EachEvent, EachPoint, NumberedPoints
from dro_toolkit.rules.decision_rules.knots import (
    KnotsOnBox,
    MarkovBetweenKnots,
    MomentsOnKnots,
    ThreePointBetweenKnots,
)
from dro_toolkit.rules.decision_rules.prices import WorstPrices
from dro_toolkit.rules.decision_rules.transport import TransportBySample
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.mean_mad import MeanMADData
from dro_toolkit.set_data.samples import DivergenceData
from dro_toolkit.set_data.supports import BudgetData
from dro_toolkit.set_data.transport import WassersteinData

_Place = tuple[type[SetData] | None, str]

_FIRST: dict[_Place, list[Rule]] = {
    (MeanMADData, "expectation"): [EnvelopeOnMeanMAD()],
    (WassersteinData, "expectation"): [TransportBySample()],
}
"""Exact rules that come before the set's own."""

_LAST: dict[_Place, list[Rule]] = {
    (MeanMADData, "expectation"): [ThreePointBetweenKnots(), MomentsOnKnots()],
    (BudgetData, "value"): [EnvelopeOnBudget()],
    (None, "value"): [EachPoint()],
}
"""Exact rules that wait until the set's own have split the row."""

_SAFE: dict[_Place, list[Rule]] = {(WassersteinData, "expectation"): [TransportBySample()]}


def with_decision_rules(routes: Routes) -> Routes:
    """The routes with these rules in their places."""
    return {
        kind: {operator: _joined(route, (kind, operator)) for operator, route in listed.items()}
        for kind, listed in routes.items()
    }


def _joined(route: Route, place: _Place) -> Route:
    (kind, operator), first, last = place, _FIRST.get(place, []), _LAST.get(place, [])
    if kind in (WassersteinData, DivergenceData, ConditionalData):
        first = [NumberedPoints(), *first]
    if operator == "value":
        first, last = [*first, EachEvent()], [KnotsOnBox(), *last, WorstPrices()]
    route = replace(route, exact=[*first, *route.exact, *last])
    if operator == "probability":
        return replace(route, loose=[*route.loose, MarkovBetweenKnots()])
    return replace(route, tight=[*_SAFE.get(place, []), Envelope(), *route.tight])
