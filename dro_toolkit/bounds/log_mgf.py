"""The log-moment-generating function of three-point laws, and the bounds on sums that it gives.

``exp(t f(z))`` is convex for convex ``f`` and ``t >= 0``, so over a mean-MAD set its expectation is
largest under the three-point law (Postek et al. 2018, equation 43). Here a law is one row of
``values`` and of ``weights``, and ``row`` says to which sum of independent terms it belongs.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dro_toolkit.arrays import Floats, Ints

SMALLEST_SCALE = 1e-11
"""The least ``alpha`` that is tried, as a share of the largest."""
_LEAST_UPPER_END = 1e-100
"""Keeps the logarithm of the largest ``alpha`` finite for a sum that is constant."""


class Entropic(NamedTuple):
    """A bound for each sum, with the ``alpha`` of each sum and the ``excess`` of each value."""

    bound: Floats
    alpha: Floats
    excess: Floats


def log_mean_exp(values: Floats, weights: Floats, alpha: Floats) -> Floats:
    """``alpha * log E exp(value / alpha)`` for each law: the perspective of its log-mgf."""
    values = np.where(weights > 0, values, -np.inf)
    top = values.max(axis=1)
    scaled = (values - top[:, None]) / alpha[:, None]
    return top + alpha * np.log((weights * np.exp(scaled)).sum(axis=1))


def entropic_bound(
    values: Floats, weights: Floats, row: Ints, eps: Floats, *, capped: bool = False
) -> Entropic:
    """The least ``alpha log(1/eps) + sum of log_mean_exp``, which bounds each sum's CVaR.

    This is the Bernstein bound of Nemirovski and Shapiro (2006). If ``capped``, an excess
    ``u >= 0`` may be taken off each value at the price ``E u / eps``. The result then also
    stays below the sum of the terms' CVaRs, which it becomes at ``alpha = 0``.
    """
    order = np.argsort(np.where(weights > 0, -values, np.inf), axis=1)
    mass, level = np.take_along_axis(weights, order, axis=1), -np.log(eps)
    ordered = np.take_along_axis(values, order, axis=1)
    drops = np.where(mass > 0, ordered - ordered[:, :1], 0)
    cap = level[row, None] if capped else np.full((len(row), 1), np.inf)

    def log_ratios(alpha: Floats) -> Floats:
        """The log-density of the worst tilted law, before it is cut off at ``cap``."""
        shift = log_mean_exp(drops, mass, alpha[row])
        for cut in range(1, values.shape[1]) if capped else ():
            left = 1 - mass[:, :cut].sum(axis=1) / eps[row]
            laws = np.flatnonzero(left > 0)
            rest = log_mean_exp(
                drops[laws, cut:], mass[laws, cut:] / left[laws, None], alpha[row[laws]]
            )
            shift[laws] = np.minimum(shift[laws], rest)
        return np.where(mass > 0, drops - shift[:, None], 0) / alpha[row, None]

    def divergence(alpha: Floats) -> Floats:
        ratios = np.minimum(log_ratios(alpha), cap)
        return np.bincount(row, (mass * np.exp(ratios) * ratios).sum(axis=1), len(eps))

    # By Hoeffding's lemma the divergence is below the level from here on.
    widest = np.sqrt(np.bincount(row, drops.min(axis=1) ** 2, len(eps)) / (8 * level))
    alpha = best_scale(divergence, level, widest)
    excess = np.empty(values.shape)
    np.put_along_axis(excess, order, np.maximum(log_ratios(alpha) - cap, 0), axis=1)
    excess *= alpha[row, None]
    terms = log_mean_exp(values - excess, weights, alpha[row])
    terms += (weights * excess).sum(axis=1) / eps[row]
    return Entropic(alpha * level + np.bincount(row, terms, len(eps)), alpha, excess)


def best_scale(divergence: Callable[[Floats], Floats], level: Floats, largest: Floats) -> Floats:
    """The ``alpha`` up to ``largest`` at which the decreasing ``divergence`` meets ``level``."""
    high = np.log(np.maximum(largest, _LEAST_UPPER_END))
    low = high + np.log(SMALLEST_SCALE)
    for _ in range(34):
        middle = (low + high) / 2
        too_small = divergence(np.exp(middle)) > level
        low, high = np.where(too_small, middle, low), np.where(too_small, high, middle)
    return np.exp(high)
