"""Expectations under a scalar scipy.stats law."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import integrate

from dro_toolkit.arrays import Floats

_MOST_POINTS = 1_000_000
_DEPTH = 200.0
"""The tails are followed down to a probability of ``exp(-_DEPTH)``."""
_NEGLIGIBLE_MASS = 1e-40
"""A discrete law is summed out to points of this probability."""
_SUM_SETTLED = 1e-9
"""A sum that is cut off converges if its outer half is below this share of it."""
_INTEGRAND_SETTLED = 1e-7
"""An integral converges if its integrand has fallen to this share at the full depth."""
_QUADRATURE = 1e-11
"""The relative error that the quadrature aims for."""


def expectation(law: Any, function: Callable[[Floats], Floats]) -> Floats:
    """The mean of each column of ``function``, which takes one point a row; inf if it diverges."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _summed(law, function) if hasattr(law, "pmf") else _integrated(law, function)


def _summed(law: Any, function: Callable[[Floats], Floats]) -> Floats:
    if hasattr(law.dist, "xk"):
        points, weights = law.dist.xk + law.support()[0] - law.dist.xk[0], law.dist.pk
        return weights @ function(np.asarray(points, dtype=float)[:, None])
    middle, reach = float(law.median()), 16
    while (
        reach < _MOST_POINTS and law.pmf([middle - reach, middle + reach]).max() > _NEGLIGIBLE_MASS
    ):
        reach *= 2
    points = middle + np.arange(-reach, reach + 1)
    points = points[law.pmf(points) > 0]
    terms = law.pmf(points)[:, None] * function(points[:, None])
    total, outer = terms.sum(axis=0), terms[np.abs(points - middle) > reach / 2].sum(axis=0)
    return np.where(
        (reach < _MOST_POINTS) | (np.abs(outer) <= _SUM_SETTLED * np.abs(total)), total, np.inf
    )


def _integrated(law: Any, function: Callable[[Floats], Floats]) -> Floats:
    """Over the logarithm of the tail probability, in which heavy tails are smooth."""

    def both_tails(depth: float) -> Floats:
        level = np.exp(-depth) / 2
        points = np.array([[law.ppf(level)], [law.isf(level)]])
        return level * function(points[np.isfinite(points[:, 0])]).sum(axis=0)

    depth = _DEPTH
    while depth > 30 and not np.isfinite([law.ppf(np.exp(-depth)), law.isf(np.exp(-depth))]).all():
        depth = max(depth / 2, 30)
    sizes = np.array([np.abs(both_tails(d)) for d in (0.5, 1, 3, 10, 20, depth)])
    scale = np.where(sizes[:-1].max(axis=0) > 0, sizes[:-1].max(axis=0), 1)
    converges = np.isfinite(scale) & (sizes[-1] <= _INTEGRAND_SETTLED * scale)
    total, _ = integrate.quad_vec(
        lambda d: np.where(converges, both_tails(d) / scale, 0),
        0,
        depth,
        epsrel=_QUADRATURE,
        limit=60,
        points=[1, 5, 20],
    )
    return np.where(converges, total * scale, np.inf)
