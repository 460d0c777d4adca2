"""The primal programme on a `Line`, by the simplex method with one column for every point.

A nearly avoidable event can have a probability of 1e-30 under the worst law. The tolerances of a
conic solver hide such laws, and it reports a bound that is too low. Here the basis is kept in long
decimals, and each dual inequality is tested relative to its own terms.
"""

from __future__ import annotations

from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from dro_toolkit.arrays import Floats
from dro_toolkit.errors import SolveError
from dro_toolkit.rules.scalar.polynomial.cells import Cell, widened

_DIGITS, _MOST_PIVOTS = 320, 3000
_FAR = 1e13
"""Stands for an infinite end."""
_SATISFIED = 3e-14
"""A dual inequality holds if it is broken by less than this share of its terms."""
_PENALTY, _PERTURBATION = Decimal("1e100"), Decimal("1e-60")
"""The cost of an artificial column, and the change in the right-hand side that breaks ties."""
_AT_CEILING = 1e-10
"""A value this near the known upper bound is that bound."""
_NEGLIGIBLE = 1e-30
"""A coefficient of the slack this small beside its terms is zero."""
_LEAST_NOISE = 1e-200
"""Keeps the scale of a slack above zero, also after `_NEGLIGIBLE` multiplies it."""


def primal_value(cells: list[Cell], loose: bool, ceiling: float) -> float:
    """The largest total gain of masses with total weight 1 and with features that sum to zero.

    With ``loose`` the last feature sums to at most zero. ``ceiling`` is a known upper bound.
    """
    with localcontext(prec=_DIGITS):
        tables = [_Table(cell) for cell in cells]
        size = len(cells[0].features) + 1
        # The first basis is artificial. Its right-hand side is perturbed, so that no pivot ties.
        inverse, gains = _long(np.eye(size)), np.full(size, -_PENALTY)
        masses = _long(np.eye(size)[0]) + _long(np.sqrt(np.arange(size))) * _PERTURBATION
        for _ in range(_MOST_PIVOTS):
            prices, value = gains @ inverse, float(gains @ masses)
            if value >= ceiling - _AT_CEILING:
                return ceiling
            if loose and prices[-1] < 0:
                column = _long(np.append(np.eye(size)[-1], 0))
            else:
                breach, x, table = max(((*t.worst(prices), t) for t in tables), key=lambda w: w[0])
                if breach <= _SATISFIED:
                    if value < -1e30:
                        break
                    return value
                column = table.column(x)
            step = inverse @ column[:-1]
            if not (rising := np.flatnonzero(step > 0)).size:
                return np.inf
            leaving = rising[np.argmin(masses[rising] / step[rising])]
            row, mass = inverse[leaving] / step[leaving], masses[leaving] / step[leaving]
            inverse, masses = inverse - np.outer(step, row), masses - step * mass
            inverse[leaving], masses[leaving], gains[leaving] = row, mass, column[-1]
    raise SolveError(
        "The search for a moment bound did not converge: the moments are nearly those of a single "
        "law. Use fewer moments."
    )


class _Table:
    """The polynomials of a cell: its weight, its features, and last its gain."""

    def __init__(self, cell: Cell) -> None:
        size = max(cell.features.shape[1], len(cell.gain), len(cell.weight))
        self.rows = np.array([widened(p, size) for p in (cell.weight, *cell.features, cell.gain)])
        self.long = _long(self.rows)
        self.ends = np.clip([cell.lower, cell.upper], -_FAR, _FAR)
        inner = np.sinh(np.linspace(np.arcsinh(self.ends[0]), np.arcsinh(self.ends[1]), 40))
        self.grid = np.append(self.ends, inner[1:-1])

    def worst(self, prices: Any) -> tuple[float, float]:
        """The largest relative breach of the dual inequality, and its point."""
        slack = (prices @ self.long[:-1] - self.long[-1]).astype(float)
        noise = (
            _NEGLIGIBLE * np.abs(np.append(prices.astype(float), 1)) @ np.abs(self.rows)
            + _LEAST_NOISE
        )
        slope = np.trim_zeros(
            polynomial.polyder(slack * (np.abs(slack) > _NEGLIGIBLE * noise)), "b"
        )
        points = np.append(self.grid, np.clip(_roots(slope), self.ends[0], self.ends[1]))
        powers = points[:, None] ** np.arange(len(slack))
        breaches = -(powers @ slack) / (np.abs(powers) @ (np.abs(slack) + noise))
        return float(breaches.max()), float(points[np.argmax(breaches)])

    def column(self, x: float) -> Any:
        return polynomial.polyval(Decimal(x), self.long.T)


def _roots(coefficients: Floats) -> Floats:
    """Candidates for the real roots; the small ones come best from the reversed polynomial."""
    if len(coefficients) < 2:
        return np.empty(0)
    with np.errstate(all="ignore"):
        inverted = 1 / np.roots(coefficients)
    candidates = np.append(np.roots(coefficients[::-1]), inverted).real
    return candidates[np.isfinite(candidates)]


def _long(array: Floats) -> Any:
    return np.vectorize(Decimal, otypes=[object])(array)
