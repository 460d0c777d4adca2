"""Bounds for an insurer whose total claim is known through a few statistics.

``claims`` is the set of the total, or of a vector of claims, which are then added up. The bounds
on a scalar are sharp. Those on a sum enclose the truth, and are not always attained.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.applications._scalar import Interval, checked_set, require
from dro_toolkit.arrays import Floats, Layout, broadcast
from dro_toolkit.atoms.expectation import inf_expectation, sup_expectation
from dro_toolkit.atoms.probability import inf_probability, sup_probability
from dro_toolkit.errors import InvalidArgumentError


def retained_claim(claims: Any, retention: Any) -> Interval:
    """The range of ``E min(S, retention)``: what the insurer pays under a stop-loss contract.

    For `MeanMAD` the upper end is Proposition 2 of Roos et al. (2022).
    """
    layout, (retention,) = _read(retention=retention)
    return Interval(*map(layout.wrap, _expectations(cp.minimum(_total(claims), retention))))


def layer_payment(claims: Any, retention: Any, limit: Any = np.inf) -> Interval:
    """The range of ``E min((S - retention)^+, limit)``: what the reinsurer pays.

    For `MeanMAD` the upper end is Theorem 7 of Roos et al. (2022), and for a sum Theorem 9.
    """
    layout, (retention, limit) = _read(retention=retention, limit=limit)
    require(layout, limit >= 0, "limit", limit, "must be at least 0.")
    total, ends = _total(claims), np.empty((2, layout.size))
    if (capped := np.isfinite(limit)).any():
        ends[:, capped] = _expectations(
            cp.minimum(cp.pos(total - retention[capped]), limit[capped])
        )
    if not capped.all():
        ends[:, ~capped] = _expectations(cp.pos(total - retention[~capped]))
    return Interval(*map(layout.wrap, ends))


def ruin_probability(claims: Any, capital: Any) -> Interval:
    """The range of ``P(S > capital)``.

    For a sum under unknown dependence, the upper end is at most Theorem 8 of Roos et al. (2022).
    """
    layout, (capital,) = _read(capital=capital)
    event = _total(claims) >= capital
    bounds = (bound(event, strict=True) for bound in (inf_probability, sup_probability))
    return Interval(*(layout.wrap(bound.value) for bound in bounds))


def _read(**named: Any) -> tuple[Layout, list[Floats]]:
    """Broadcast the arguments, of which the first must be finite."""
    layout, arrays = broadcast(InvalidArgumentError, **named)
    require(layout, np.isfinite(arrays[0]), next(iter(named)), arrays[0], "must be finite.")
    return layout, arrays


def _total(claims: Any) -> cp.Expression:
    return cp.sum(Uncertain(checked_set("claims", claims)))


def _expectations(payoff: cp.Expression) -> tuple[Floats, Floats]:
    return inf_expectation(payoff).value, sup_expectation(payoff).value
