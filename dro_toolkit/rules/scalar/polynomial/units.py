"""Units for the dual on a `Line` when the event is nearly avoidable.

With a margin ``d`` to laws that avoid the event, the worst conditional law sits about ``1 / d``
from the centre and the event has probability about ``d`` to the power of the last moment. In plain
units a solver then fails, or worse, reports a bound that is too low.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from dro_toolkit.rules.scalar.polynomial.cells import Cell, least_margin
from dro_toolkit.rules.scalar.polynomial.line import Line
from dro_toolkit.rules.scalar.polynomial.nonnegative import nonnegative

_LEAST_MARGIN = 1e-12
"""A smaller margin gets the units of this one."""


@dataclass(frozen=True)
class Units:
    """The sizes to expect of the worst point, of the bound, and of the multipliers."""

    point: float = 1.0
    bound: float = 1.0
    prices: float = 1.0

    @classmethod
    def of(cls, line: Line, payoff: Callable[[float], float]) -> Units:
        """For a payoff that has about these values at far points."""
        order, gap = line.features(1.0).shape[1] - 1, 2 if line.symmetric else 1
        if order < 2 or np.isfinite(line.event).sum() != 1:
            return cls()
        side = 1.0 if np.isinf(line.event[1]) else -1.0
        room = max(least_margin(line), _LEAST_MARGIN)
        point = min((2 * room) ** (-1 / gap), max(side * line.lower, side * line.upper))
        bound = payoff(side * point)
        if point < 2 or bound < max(1, 1.5 * payoff(side * point / 2)):
            return cls()
        return cls(
            side * point if not line.symmetric else point, bound, bound * point ** (gap - order)
        )

    def nonnegative(
        self, slack: cp.Expression, cell: Cell, lower: float, upper: float
    ) -> list[cp.Constraint]:
        """`nonnegative` for polynomials on part of a cell, in the units that suit it."""
        size, zoom = self.prices, 1.0
        if cell.weight.any():
            far = max(lower / self.point, upper / self.point) > 0.5
            zoom = abs(self.point) if far else 1.0
            size = self.bound * zoom ** (len(cell.weight) - 1)
        factors = zoom ** np.arange(slack.shape[-1]) / size
        return nonnegative(slack @ np.diag(factors), lower / zoom, upper / zoom)
