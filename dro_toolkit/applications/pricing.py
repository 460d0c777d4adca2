"""The price to post for one buyer, of whose valuation only a few statistics are known."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.analysis.uncertain import Uncertain
from dro_toolkit.applications._scalar import Decision, checked_set, require
from dro_toolkit.arrays import Floats, Layout, as_floats
from dro_toolkit.atoms.probability import inf_probability
from dro_toolkit.errors import InvalidArgumentError
from dro_toolkit.sets.chebyshev import Chebyshev
from dro_toolkit.sets.mean_mad import MeanMAD, MeanMADBeta

_POINTS = 1001
_PEAKS = 4
"""How many of the grid's highest local maxima are refined."""
_FIRST_STEP = 1e-12
"""The geometric grid starts this share of the way from the mean to the upper end."""
_TIE = 1e-12
"""Profits within this share of the best are equal to it."""


def max_min_price(valuation: Any, cost: float = 0) -> Decision:
    """The price ``r`` that maximises ``(r - cost) inf P(valuation >= r)``, and that profit.

    ``valuation`` is a scalar `MeanMAD`, `MeanMADBeta` or `Chebyshev`. For `MeanMAD` on ``[0, b]``
    the result is Theorem 6 of Roos et al. (2022). The profit has several local maxima, at which
    the price jumps as the spread grows, so each is refined on the closed-form tail. If no price
    guarantees a profit, the result is ``cost`` and 0.
    """
    ambiguity = checked_set("valuation", valuation)
    if not isinstance(ambiguity, MeanMAD | MeanMADBeta | Chebyshev) or ambiguity.shape:
        raise InvalidArgumentError(
            f"valuation is a {type(ambiguity).__name__} of shape {ambiguity.shape}, but must be "
            "a scalar MeanMAD, MeanMADBeta or Chebyshev; price one product at a time."
        )
    cost = float(Layout(()).align("cost", as_floats("cost", cost))[0])
    require(Layout(()), np.isfinite([cost]), "cost", np.array([cost]), "must be finite.")
    z = Uncertain(ambiguity)

    def profit(prices: Floats) -> Floats:
        return (prices - cost) * inf_probability(z >= prices).value

    # Without an upper end, a price above the mean may never sell.
    top = ambiguity.upper if np.isfinite(ambiguity.upper) else ambiguity.mean
    marks = np.clip([cost, ambiguity.lower, ambiguity.mean, top], cost, max(cost, top))
    above = marks[2] + (marks[3] - marks[2]) * np.geomspace(_FIRST_STEP, 1, _POINTS)
    even = np.linspace(marks[:-1], marks[1:], _POINTS)
    grid = np.unique(np.concatenate([marks, even.ravel(), np.minimum(above, marks[3])]))
    padded = np.pad(profit(grid), 1, constant_values=-np.inf)
    peaks = np.flatnonzero((padded[1:-1] > padded[:-2]) & (padded[1:-1] >= padded[2:]))
    peaks = peaks[np.argsort(-padded[1:-1][peaks])[:_PEAKS]]
    low, high = grid[np.maximum(peaks - 1, 0)], grid[np.minimum(peaks + 1, len(grid) - 1)]
    for _ in range(6):
        prices = np.linspace(low, high, 101)
        best, column = profit(prices).argmax(axis=0), np.arange(len(peaks))
        low, high = (prices[np.clip(best + side, 0, 100), column] for side in (-1, 1))
    candidates = np.append(marks, prices[best, column])
    profits = profit(candidates)
    chosen = int(np.argmax(profits >= profits.max() * (1 - _TIE)))
    return Decision(float(candidates[chosen]), float(profits[chosen]))
