"""A price in a box, times something that depends on other coordinates."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.form import Form
from dro_toolkit.analysis.prices import Priced, has_products, priced
from dro_toolkit.analysis.scenarios import at_point
from dro_toolkit.analysis.simplify import without_constant_entries
from dro_toolkit.distributions.base import Law
from dro_toolkit.errors import UnsupportedError
from dro_toolkit.planning.counterpart import Counterpart
from dro_toolkit.planning.rule import Rows, Rule
from dro_toolkit.planning.task import Task
from dro_toolkit.rules.support.base import center_of, point_mass


class WorstPrices(Rule):
    """``p * c(z)`` is at most ``max(l c(z), u c(z))`` for ``l <= p <= u``. Exact.

    The bound is reached since ``c`` does not depend on ``p``. For a rule ``c`` it is convex in the
    other coordinates, and goes to their rules.
    """

    name = "prices"
    reference = "a bilinear function is largest at an end of each range"
    needs = "a product whose one factor is affine in coordinates of a box that nothing else bends"

    def applies(self, task: Task) -> Rows:
        return has_products(task.form).any() and priced(task.form).holds

    def build(self, task: Task) -> Counterpart:
        prices = priced(task.form)
        if not prices.holds.all():
            raise UnsupportedError(
                "The rows disagree on which factor of a product is the price; give each an "
                "operator of its own."
            )
        return task.on(_at_worst_prices(prices)).counterpart()

    def law(self, task: Task) -> Law:
        prices, space = priced(task.form), task.space
        others, point = task.on(_at_worst_prices(prices)).law().listed(), center_of(space).copy()
        point[others.coordinates] = others.points[0]
        rising = at_point(prices.amounts, point).constant > 0
        point[prices.price] = np.where(rising, space.upper[prices.price], space.lower[prices.price])
        touched = np.union1d(task.form.touches.indices, others.coordinates).astype(np.int64)
        return point_mass(touched, point[touched])


def _at_worst_prices(prices: Priced) -> Form:
    space, count = prices.rest.space, len(prices.price)
    if not count:
        return prices.rest
    ends = np.column_stack([space.lower, space.upper])[prices.price].ravel()
    both = prices.amounts.take(np.repeat(np.arange(count), 2)) * ends
    worst = without_constant_entries(both.largest(np.full(count, 2)))
    return prices.rest + worst.add_up(prices.row, prices.rest.size)
