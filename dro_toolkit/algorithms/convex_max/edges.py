"""Points at the edge of the expression's domain, where rounding and poles look alike."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from dro_toolkit.algorithms.convex_max.region import Region
from dro_toolkit.arrays import Floats

Function = Callable[[Floats], float]
_APPROACH = (1e-6, 1e-5, 1e-4)
"""The shares of the way to the middle of the set at which a suspected pole is probed."""
_NO_RISE = 1e-12
"""A rise below this share of the value is rounding error."""


def value_inside(function: Function, region: Region, point: Floats) -> tuple[Floats, float]:
    """The point and its value, moved a hair inwards if only rounding put it outside the domain."""
    value = function(point)
    if np.isfinite(value):
        return point, value
    if not region.discrete and not is_pole(function, region, point):
        for share in np.logspace(-14, -6, 9):
            moved = point + share * (region.anchor - point)
            if np.isfinite(value := function(moved)):
                return moved, value
    return point, np.inf


def is_pole(function: Function, region: Region, point: Floats) -> bool:
    """Whether the function grows without limit towards the point, as ``1 / x`` does at 0.

    Towards a finite value, each tenfold approach gains less than the one before.
    """
    near, middle, far = (function(point + share * (region.anchor - point)) for share in _APPROACH)
    return near - middle > 0.98 * (middle - far) > _NO_RISE * (1 + abs(far))
