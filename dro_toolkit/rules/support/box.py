"""The largest value of linear rows over a box."""

from __future__ import annotations

import numpy as np

from dro_toolkit.analysis.linear import Matrix
from dro_toolkit.analysis.recession import Slopes
from dro_toolkit.arrays import Floats
from dro_toolkit.planning.counterpart import Counterpart


def largest_on_box(linear: Matrix, lower: Floats, upper: Floats) -> Counterpart:
    """``sum of max(a * lower, a * upper)`` over each row, with ends for each of ``linear.entries``.

    An infinite end asks for a coefficient of the right sign.
    """
    rows, _, values = linear.entries
    slopes, below, above = Slopes(), np.isfinite(lower), np.isfinite(upper)
    steep = slopes.nonpositive(values * ~above) | slopes.nonpositive(-values * ~below)
    low = np.where(below, lower, np.where(above, upper, 0))
    high = np.where(above, upper, low)
    nonneg, nonpos = values.signs
    middle = np.where(nonneg, high, np.where(nonpos, low, (low + high) / 2))
    value = values * middle + (values * ((high - low) / 2 * ~(nonneg | nonpos))).abs()
    return Counterpart.of(
        value.add_up(rows, linear.size),
        slopes.constraints,
        infinite=np.bincount(rows[steep], minlength=linear.size) > 0,
        why="the expression grows along an unbounded side of the support; give the set finite "
        "lower and upper ends.",
    )
