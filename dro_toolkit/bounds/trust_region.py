"""The largest value of a quadratic on a sphere."""

from __future__ import annotations

import numpy as np
from scipy.optimize import brentq

from dro_toolkit.arrays import Floats
from dro_toolkit.tolerances import TINY

_LEAST_LOG_SHIFT = -25.0
"""A smaller logarithm of the relative shift is the hard case: the shift is the top eigenvalue."""


def maximize_on_ball(slope: Floats, curvature: Floats, radius: float) -> Floats:
    """The global maximiser of ``slope @ u + u @ curvature @ u / 2`` on ``|u| = radius``.

    This is problem (4.7) of Roos (2021). In the eigenbasis the maximiser is
    ``slope / (shift - eigenvalues)`` for one shift at or above the largest eigenvalue, so a root
    takes the place of problem (4.9).
    """
    values, vectors = np.linalg.eigh(curvature)
    return vectors @ maximize_on_axes(vectors.T @ slope, values, radius)


def maximize_on_axes(pull: Floats, values: Floats, radius: float) -> Floats:
    """The same for a diagonal curvature, whose ``values`` are in ascending order."""
    gaps = values[-1] - values
    scale = np.linalg.norm(pull) / max(radius, TINY) + np.abs(values).max()
    if radius == 0 or scale == 0:
        return radius * (np.arange(len(pull)) == len(pull) - 1)

    def point(log_shift: float) -> Floats:
        return pull / (gaps + scale * np.exp(log_shift))

    def excess(log_shift: float) -> float:
        return float(np.linalg.norm(point(log_shift))) - radius

    if excess(_LEAST_LOG_SHIFT) > 0:
        return point(brentq(excess, _LEAST_LOG_SHIFT, 1.0))
    # The slope has no part along the top eigenvector, which takes up the rest of the radius.
    u = point(_LEAST_LOG_SHIFT)
    u[-1] = np.copysign(np.sqrt(np.maximum(radius**2 - u[:-1] @ u[:-1], 0.0)), u[-1])
    return u
