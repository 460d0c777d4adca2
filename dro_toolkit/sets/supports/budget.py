"""A box in which only so many entries deviate at once."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from dro_toolkit.arrays import as_floats, broadcast
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.set_data.supports import BudgetData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_spread
from dro_toolkit.sets.family import sized


class Budget(UncertaintySet):
    """``center + deviation * u`` with ``abs(u) <= 1`` and ``sum(abs(u)) <= gamma``.

    This is the set of Bertsimas and Sim (2004). ``gamma`` is one number >= 0, which need not be
    whole. It bounds the sum over the entire array; but each row of a robust constraint has its own
    worst case, so each gets all of the budget. It may be a ``cp.Parameter``.
    """

    _shown = ("center", "deviation", "gamma")
    _data: BudgetData
    gamma: Any

    def __init__(self, center: Any, deviation: Any, gamma: Any) -> None:
        layout, (middle, spread) = broadcast(center=center, deviation=deviation)
        layout.require(np.isfinite(middle), "center", middle, "must be finite.")
        check_spread(layout, "deviation", spread)
        build = partial(BudgetData.of, middle, spread)
        self._freeze(_layout=layout, **sized("gamma", gamma, build, 1.0, _read_gamma))

    @property
    def center(self) -> Any:
        """The nominal value of each entry."""
        return self._layout.wrap(self._data.center)

    @property
    def deviation(self) -> Any:
        """How far each entry moves for one unit of the budget."""
        return self._layout.wrap(self._data.deviation)


def _read_gamma(gamma: Any) -> float:
    budget = as_floats("gamma", gamma, InvalidSetError)
    if budget.shape:
        raise InvalidSetError(
            f"gamma has shape {budget.shape}, but must be one number. For several budgets, "
            "use an Uncertain for each."
        )
    if budget < 0:
        raise InvalidSetError(f"gamma is {budget:g}, but must be >= 0.")
    return float(budget)
