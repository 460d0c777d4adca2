"""The price with the least worst-case relative regret (van Eekelen 2024, Section 3.2).

A seller who posts the price ``p`` earns ``p P(X >= p)`` from a buyer whose valuation ``X >= 0`` has
a known mean and standard deviation. The regret ratio of ``p`` is the supremum, over all such laws,
of the best revenue that the law allows divided by the revenue at ``p``.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Layout, broadcast
from dro_toolkit.errors import InvalidArgumentError


class RegretPrice(NamedTuple):
    """A price, and its worst-case ratio of the best revenue to its own."""

    price: Any
    ratio: Any


def regret_ratio(price: Any, mean: Any, std: Any) -> Any:
    """The worst-case regret ratio of ``price``; the arguments broadcast. Exact.

    With ``s = mean - price`` it is ``max(1 + std^2 / s^2, (mean + std^2 / s) / price)``: either
    most buyers sit just below the price, or those above it would have paid much more. It is
    infinite at zero and from the mean on.
    """
    layout, (price, mean, std) = broadcast(InvalidArgumentError, price=price, mean=mean, std=std)
    _check(layout, mean, std)
    layout.require(price >= 0, "price", price, "must be >= 0.", InvalidArgumentError)
    gap = mean - price
    sells = (price > 0) & ((gap > 0) | ((gap == 0) & (std == 0)))
    odds = std / np.where(gap > 0, gap, 1)
    ratio = np.maximum(1 + odds**2, (mean + std * odds) / np.where(price > 0, price, 1))
    return layout.wrap(np.where(sells, ratio, np.inf))


def regret_price(mean: Any, std: Any) -> RegretPrice:
    """The price that minimises `regret_ratio`, and that ratio; the arguments broadcast. Exact.

    The two branches meet at ``mean - k * std``, where ``k^3 + 2 k = mean / std``.
    """
    layout, (mean, std) = broadcast(InvalidArgumentError, mean=mean, std=std)
    _check(layout, mean, std)
    steadiness = mean / np.where(std > 0, std, mean)
    k = np.sqrt(8 / 3) * np.sinh(np.arcsinh(steadiness * np.sqrt(27 / 32)) / 3)
    price = np.where(std > 0, mean * (k**2 + 1) / (k**2 + 2), mean)
    return RegretPrice(layout.wrap(price), layout.wrap(np.where(std > 0, 1 + 1 / k**2, 1.0)))


def _check(layout: Layout, mean: Floats, std: Floats) -> None:
    problem = "the mean of a valuation must be finite and positive."
    layout.require(np.isfinite(mean) & (mean > 0), "mean", mean, problem, InvalidArgumentError)
    problem = "must be finite and >= 0."
    layout.require(np.isfinite(std) & (std >= 0), "std", std, problem, InvalidArgumentError)
