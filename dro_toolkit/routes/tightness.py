"""The safe rules that keep what a set knows, which join the routes of many sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dro_toolkit.planning.route import Route, Routes
from dro_toolkit.planning.rule import Only, Rows, Rule
from dro_toolkit.planning.task import Task, Tier
from dro_toolkit.rules.covariance.norm_pieces import NormPieces
from dro_toolkit.rules.eventwise.any_curvature import Regions
from dro_toolkit.rules.reductions.majorant import Majorant
from dro_toolkit.rules.reductions.quantile import QuantileByCVaR
from dro_toolkit.rules.reductions.rising import RisingQuantile
from dro_toolkit.rules.reductions.splitting import Termwise
from dro_toolkit.set_data.base import SetData
from dro_toolkit.set_data.conditional import ConditionalData
from dro_toolkit.set_data.second_moments import ChebyshevData, DelageYeData
from dro_toolkit.set_data.shape import ShapeData


def _is_beyond_chords(task: Task) -> Rows:
    """A bounded scalar has finer rules of its own, given an event."""
    return task.space.size > 1 or not np.isfinite(task.space.upper - task.space.lower).all()


_MAJORANTS: dict[type[SetData] | None, Rule] = {
    None: Majorant(),
    SetData: Majorant(),
    ChebyshevData: Majorant(),
    DelageYeData: Majorant(),
    ConditionalData: Only(Majorant(), _is_beyond_chords),
}
"""For a smooth loss, over the sets whose own rules need affine pieces."""


def with_tight_bounds(routes: Routes) -> Routes:
    """The routes with these rules in their places."""
    return {
        kind: {operator: _joined(route, kind, operator) for operator, route in listed.items()}
        for kind, listed in routes.items()
    }


def _joined(route: Route, kind: type[SetData] | None, operator: str) -> Route:
    exact, whole, loose = list(route.exact), list(route.whole), list(route.loose)
    rivals: list[Rule] = [Regions()]
    if operator == "expectation" and kind in (ChebyshevData, DelageYeData):
        whole.append(NormPieces())
    if operator == "expectation" and kind in _MAJORANTS:
        loose.insert(list(map(type, loose)).index(Termwise), _MAJORANTS[kind])
    if operator == "cvar" and kind in _MAJORANTS:
        whole.append(_MAJORANTS[kind])
    if operator in ("expectation", "cvar") and kind is ShapeData:
        # With decisions, the rules for a shape take few pieces only.
        rivals.append(Majorant())
    if operator == "quantile" and QuantileByCVaR in (kinds := list(map(type, whole))):
        exact.append(RisingQuantile())
        whole.insert(kinds.index(QuantileByCVaR), RisingQuantile(Tier.WHOLE))
    return replace(route, exact=exact, whole=whole, loose=loose, rivals=rivals)
