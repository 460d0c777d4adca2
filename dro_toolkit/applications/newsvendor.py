"""How much to order before a demand of which only a few statistics are known.

A unit costs ``cost``, sells for ``price``, and fetches ``salvage`` if it is left over. The critical
ratio is ``(price - cost) / (price - salvage)``. The arguments broadcast against the demand, with
one newsvendor an entry.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.applications._scalar import Decision, Interval, checked_set, require
from dro_toolkit.arrays import Floats, Layout, broadcast
from dro_toolkit.atoms.expectation import inf_expectation, sup_expectation
from dro_toolkit.atoms.probability import sup_quantile
from dro_toolkit.conic import solvers
from dro_toolkit.errors import InvalidArgumentError, UnboundedError
from dro_toolkit.sets.base import layout_of

_JUST_BELOW = 1 - 1e-11
"""The factor on the critical ratio that breaks a tie towards the lower order."""


def order_interval(demand: Any, price: Any, cost: Any, salvage: Any = 0) -> Interval:
    """The range of the best order over all laws of the set ``demand``.

    For a known law the best order is the least ``q`` with ``P(demand <= q)`` at least the critical
    ratio. The interval is that of Roos et al. (2022): Theorem 5 for `MeanMAD`, and Theorem 12 for
    `MeanMADBeta`. No order is negative.
    """
    layout, z, ratio, _ = _read(demand, price, cost, salvage)
    upper = sup_quantile(z, 1 - ratio).value
    # At a tie, a law whose distribution function just reaches the ratio has the lower order.
    lower = -sup_quantile(-z, ratio * _JUST_BELOW).value
    return Interval(*(layout.wrap(np.maximum(end, 0.0)) for end in (lower, upper)))


def max_min_order(demand: Any, price: Any, cost: Any, salvage: Any = 0) -> Decision:
    """The order with the largest worst-case expected profit over the set ``demand``; and that."""
    layout, z, ratio, margin = _read(demand, price, cost, salvage)
    unit = np.abs(sup_expectation(z).value) + sup_expectation(cp.pos(-z)).value
    unit = np.where((unit > 0) & np.isfinite(unit), unit, 1.0)
    order = cp.Variable(layout.size, nonneg=True)
    sales = inf_expectation(cp.minimum(order, z / unit))
    profit = sales - cp.multiply(1 - ratio, order)
    if np.isinf(solvers.solve(cp.Problem(cp.Maximize(cp.sum(profit))), "the max-min order")):
        raise UnboundedError("The worst expected profit is infinite; give demand a lower end.")
    quantity = np.maximum(order.value, 0) * unit
    return Decision(layout.wrap(quantity), layout.wrap(profit.value * unit * margin))


def scarf_order(mean: Any, std: Any, price: Any, cost: Any, salvage: Any = 0) -> Decision:
    """The max-min order for a nonnegative demand with this mean and standard deviation.

    This is the closed form of Scarf (1958). Nothing is ordered if the critical ratio is below
    ``std^2 / (mean^2 + std^2)``.
    """
    layout, (mean, std, *prices) = broadcast(
        InvalidArgumentError, mean=mean, std=std, price=price, cost=cost, salvage=salvage
    )
    require(layout, (mean > 0) & np.isfinite(mean), "mean", mean, "must be positive and finite.")
    require(layout, (std >= 0) & np.isfinite(std), "std", std, "must be finite and at least 0.")
    ratio, margin = _critical_ratio(layout, *prices)
    root = np.sqrt(ratio * (1 - ratio))
    profit = ratio * mean - std * root
    quantity = np.where(profit >= 0, mean + std * (ratio - 0.5) / root, 0.0)
    return Decision(layout.wrap(quantity), layout.wrap(margin * np.maximum(profit, 0)))


class _Newsvendors(NamedTuple):
    """The layout of the result, and flat data with one newsvendor an entry."""

    layout: Layout
    demand: cp.Expression
    critical_ratio: Floats
    margin: Floats
    """``price - salvage``."""


def _read(demand: Any, price: Any, cost: Any, salvage: Any) -> _Newsvendors:
    ambiguity = checked_set("demand", demand)
    positions = layout_of(ambiguity).labelled(np.arange(ambiguity.size, dtype=float))
    layout, (entries, *prices) = broadcast(
        InvalidArgumentError, demand=positions, price=price, cost=cost, salvage=salvage
    )
    z = cp.vec(Uncertain(ambiguity), order="C")[entries.astype(int)]
    return _Newsvendors(layout, z, *_critical_ratio(layout, *prices))


def _critical_ratio(
    layout: Layout, price: Floats, cost: Floats, salvage: Floats
) -> tuple[Floats, Floats]:
    for name, values in (("price", price), ("cost", cost), ("salvage", salvage)):
        require(layout, np.isfinite(values), name, values, "must be finite.")
    require(layout, price > cost, "price", price, "must exceed cost, or no order pays.")
    require(layout, cost > salvage, "cost", cost, "must exceed salvage, or every order pays.")
    return (price - cost) / (price - salvage), price - salvage
