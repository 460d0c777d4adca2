"""Closed forms for a scalar with mean 0 and dispersion 1, given ``x >= t`` (van Eekelen 2024).

Propositions 4 to 6 are misprinted in the paper; these are the forms that agree with the primal
linear programme.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from dro_toolkit.tolerances import ROUNDING


def mean_given_variance(t: float) -> float:
    """``sup E[x | x >= t]`` on a support without an upper end (Proposition 1)."""
    return -1 / t if t < 0 else np.inf


def mean_given_mad(t: float, upper: float) -> float:
    """The same for a mean absolute deviation of 1 and ``x <= upper`` (Proposition 2)."""
    return min(t / (2 * t + 1), upper) if t < -0.5 else upper


def mean_given_symmetry(t: float) -> float:
    """The same for a symmetric law on the line with variance 1 (Proposition 4)."""
    return -t / (2 * t**2 - 1) if t < -1 else 1.0 if t <= 0 else np.inf


def mean_given_unimodality(t: float) -> float:
    """The same for a symmetric unimodal law (Proposition 5)."""
    s, root3 = -t, np.sqrt(3)
    if s <= 3 * root3 / 5:
        return (root3 - s) / 2 if s >= 0 else np.inf

    def slope(x: float) -> float:
        return 2 * x**2 * (3 * s**2 - x**2) - 3 * (s - x) ** 2

    start = max(root3, s)
    x = brentq(slope, start, root3 * s, xtol=ROUNDING) if slope(start) > 0 else start
    return 3 * (x**2 - s**2) / (4 * x**3 - 6 * (x - s))


def tail_given_variance(t: float, level: float) -> float:
    """``sup P(x >= level | x >= t)`` on a support without an upper end (Proposition 6)."""
    s = -t
    if s <= 0 or level * s <= 1:
        return 1.0
    if s > 1 and level >= 2 * s / (s**2 - 1):
        return 1 / (1 + level**2)
    return ((s**2 + 1) / (s**2 - 1 + 2 * s * level)) ** 2
