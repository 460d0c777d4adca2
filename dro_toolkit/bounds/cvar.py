"""Quantile and CVaR of a discrete law."""

from __future__ import annotations

import numpy as np

from dro_toolkit.arrays import Floats


def value_at_risk(values: Floats, weights: Floats, eps: float) -> float:
    """A value that the loss exceeds with probability at most ``eps``, and reaches with at least."""
    order = np.argsort(values)[::-1]
    position = int(np.searchsorted(np.cumsum(weights[order]), eps))
    return float(values[order[min(position, len(order) - 1)]])


def cvar(values: Floats, weights: Floats, eps: float) -> float:
    """The mean of the largest ``eps`` share of the loss."""
    threshold = value_at_risk(values, weights, eps)
    if np.isinf(threshold):
        return threshold
    return threshold + float(weights @ np.maximum(values - threshold, 0)) / eps
