"""The mode for a set with a shape. Its default, the mean, would leave a skewed law out."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from scipy import optimize, stats

from dro_toolkit.arrays import Floats
from dro_toolkit.estimation.scipy_laws import ScipyLaw
from dro_toolkit.estimation.table import Table, warn

_LEVEL = 0.001
"""The p-value below which a column is plainly skewed."""
_TAIL = np.geomspace(1e-10, 0.004, 20)
_SHARES = np.concatenate([_TAIL, np.linspace(0.005, 0.995, 199), 1 - _TAIL[::-1]])
_FLAT = 1e-6
"""A density that changes by less than this share between two points neither rises nor falls."""
_AT_PEAK = 1e-12
"""A density within this share of the highest is as high."""
_MODE_ACCURACY = 1e-8
"""The error of the mode, as a share of the interval that is searched."""


def law_modes(law: ScipyLaw) -> Floats:
    """The mode of each entry; its mean, with a warning, if it has no single one."""
    modes = law.mean.copy()
    for j, marginal in enumerate(law.marginals):
        if not law.std[j]:
            continue
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mode = _mode(marginal, modes[j]) if hasattr(marginal, "pdf") else None
        if mode is None or (law.joint is not None and mode != modes[j]):
            warn(
                f"{law.layout.entry(law.name, j)} is not unimodal about its mean, so the set may "
                "not hold the law and a bound may be too low. Pass mode, or assume no shape."
            )
            return law.mean
        modes[j] = mode
    return modes


def doubt_mode_at_mean(table: Table) -> None:
    """Warn of a column that lies on one side of its mean far more often than on the other."""
    above, below = (table.centred > 0).sum(axis=0), (table.centred < 0).sum(axis=0)
    pvalues = 2 * stats.binom.cdf(np.minimum(above, below), above + below, 0.5)
    if pvalues.min() * len(pvalues) < _LEVEL:
        warn(
            f"{table.column(int(pvalues.argmin()))} is plainly skewed, but the set puts its mode "
            "at the mean, so a bound may be too low. Pass mode."
        )


def _mode(law: Any, mean: float) -> float | None:
    points = law.ppf(_SHARES)
    points = points[np.isfinite(points)]
    density = np.minimum(law.pdf(points), 1e300)
    top = int(density.argmax())
    steps = np.diff(density) / np.maximum(density[1:], density[:-1])
    if (steps[:top] < -_FLAT).any() or (steps[top:] > _FLAT).any():
        return None
    if law.pdf(mean) >= density[top] * (1 - _AT_PEAK) and np.isclose(law.cdf(mean), 0.5):
        return mean
    for end, at in zip(law.support(), (0, -1), strict=True):
        if np.isfinite(end) and density[at] >= density[top] * (1 - _AT_PEAK):
            return float(end)
    low, high = points[max(top - 1, 0)], points[min(top + 1, len(points) - 1)]
    peak = optimize.minimize_scalar(
        lambda share: -law.pdf(low + share * (high - low)),
        bounds=(0, 1),
        options={"xatol": _MODE_ACCURACY},
    )
    return float(low + peak.x * (high - low))
