"""A box in which only so many entries deviate at once."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from dro_toolkit.arrays import Floats, as_floats, broadcast
from dro_toolkit.errors import InvalidSetError
from dro_toolkit.sets.checks import check_spread
from dro_toolkit.sets.supports.base import SupportSet


class Budget(SupportSet):
    """``center + deviation * u`` with ``abs(u) <= 1`` and ``sum(abs(u)) <= gamma``.

    This is the set of Bertsimas and Sim (2004). ``gamma`` is one number >= 0, which need not be
    whole. It bounds the sum over the entire array; but each row of a robust constraint has its own
    worst case, so each gets all of the budget.
    """

    _shown = ("center", "deviation", "gamma")
    _deviation: Floats
    gamma: float

    def __init__(self, center: Any, deviation: Any, gamma: float) -> None:
        layout, (middle, spread) = broadcast(center=center, deviation=deviation)
        layout.require(np.isfinite(middle), "center", middle, "must be finite.")
        check_spread(layout, "deviation", spread)
        budget = as_floats("gamma", gamma, InvalidSetError)
        if budget.shape:
            raise InvalidSetError(
                f"gamma has shape {budget.shape}, but must be one number. For several budgets, "
                "use an Uncertain for each."
            )
        if budget < 0:
            raise InvalidSetError(f"gamma is {budget:g}, but must be >= 0.")
        reach = spread * min(float(budget), 1.0)
        moving = np.count_nonzero(reach)
        self._freeze(
            _layout=layout,
            _center=middle,
            _deviation=spread,
            _lower=middle - reach,
            _upper=middle + reach,
            _is_box=bool(moving <= max(float(budget), 1)),
            gamma=float(budget),
        )

    @property
    def center(self) -> Any:
        """The nominal value of each entry."""
        return self._layout.wrap(self._center)

    @property
    def deviation(self) -> Any:
        """How far each entry moves for one unit of the budget."""
        return self._layout.wrap(self._deviation)

    def _constraints(self, z: Any) -> list[Any]:
        if self._is_box:
            return []
        u = cp.Variable(self.size)
        moved = z == self._center + cp.multiply(self._deviation, u)
        return [moved, cp.abs(u) <= 1, cp.norm1(u) <= self.gamma]
