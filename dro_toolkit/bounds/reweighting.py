"""The weights within a divergence of nominal ones that make the mean of some losses largest."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from dro_toolkit.arrays import Floats

_LOG_SLOPE_ACCURACY = 1e-13
"""The tolerance of the search for the logarithm of the tilt."""
_LEVEL_ACCURACY = 1e-14
"""The tolerance of the search for the quantile, as a share of the range of the losses."""


def worst_weights(losses: Floats, nominal: Floats, radius: float, kind: str) -> Floats:
    """The ``p`` that maximises ``p @ losses`` within a positive ``radius`` of ``nominal > 0``.

    For ``kind`` ``"kl"`` ``p / nominal`` is proportional to ``exp(slope * loss)``, and for
    ``"chi2"`` to the positive part of an affine function of the loss; the slope is the one that
    uses up the radius. The third kind is ``"tv"``.
    """
    top = losses == losses.max()
    if top.all() or np.isinf(losses.max()):
        return top * nominal / nominal[top].sum()
    if kind == "tv":
        # Move weight from the smallest losses to the largest.
        order = np.argsort(losses)
        weights = np.empty(len(losses))
        weights[order] = np.clip(np.cumsum(nominal[order]) - radius, 0, nominal[order])
        weights[order[-1]] += 1 - weights.sum()
        return weights

    gaps = (losses - losses.max()) / np.ptp(losses)

    def tilted(log_slope: float) -> Floats:
        slope = np.exp(log_slope)
        raw = nominal * (np.exp(slope * gaps) if kind == "kl" else np.maximum(1 + slope * gaps, 0))
        return raw / raw.sum()

    def excess(log_slope: float) -> float:
        ratio = tilted(log_slope) / nominal
        terms = xlogy(ratio, ratio) - ratio + 1 if kind == "kl" else (ratio - 1) ** 2
        return float(nominal @ terms) - radius

    if excess(60) <= 0:
        return tilted(60)
    return tilted(-60 if excess(-60) >= 0 else brentq(excess, -60, 60, xtol=_LOG_SLOPE_ACCURACY))


def worst_tail_weights(
    losses: Floats, nominal: Floats, radius: float, kind: str, eps: float
) -> Floats:
    """The same for the CVaR: the worst weights for the excess over their own quantile."""
    top = losses == losses.max()
    if kind == "tv":
        return worst_weights(losses, nominal, radius, kind)  # These make every tail heaviest.
    on_top = worst_weights(1.0 * top, nominal, radius, kind)
    if on_top[top].sum() >= eps or np.isinf(losses.max()):
        return on_top
    low, high = losses.min(), losses.max()
    scaled = (losses - low) / (high - low)

    def weights(level: float) -> Floats:
        excess = np.maximum(scaled - level, 0)
        return worst_weights(excess, nominal, radius, kind) if level < 1 else on_top

    def surplus(level: float) -> float:
        return float(weights(level)[scaled > level].sum()) - eps

    return weights(
        0 if surplus(0) <= 0 else brentq(surplus, 0, 1, xtol=_LEVEL_ACCURACY, maxiter=500)
    )
