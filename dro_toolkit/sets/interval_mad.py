"""The mean-MAD set for a mean that is only known to lie in an interval."""

from __future__ import annotations

from typing import Any

import numpy as np

from dro_toolkit.arrays import Floats, broadcast, flag
from dro_toolkit.set_data.interval_mad import IntervalMADData
from dro_toolkit.sets.base import UncertaintySet
from dro_toolkit.sets.checks import check_spread, check_support


class IntervalMAD(UncertaintySet):
    """All laws with ``mean_lower <= E z <= mean_upper`` and ``E |z - center| <= mad``, by entry.

    ``MeanMAD.from_samples(data, confidence=...)`` returns one. The deviation is measured from a
    fixed point, and not from each law's own mean, so that the set is convex and its worst cases
    have exact counterparts.

    Parameters
    ----------
    mean_lower, mean_upper, mad, lower, upper
        Scalars, arrays or pandas objects; they broadcast. ``lower <= z <= upper``.
    center
        A point of the interval and of the support; by default the middle of the interval.
    independent
        Whether the entries are mutually independent. By default their dependence is unknown.
    """

    _shown = ("mean_lower", "mean_upper", "mad", "lower", "upper", "center", "independent")
    _stated: dict[str, Floats]
    independent: bool

    def __init__(
        self,
        mean_lower: Any,
        mean_upper: Any,
        mad: Any,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        *,
        center: Any = None,
        independent: bool = False,
    ) -> None:
        given = {"mean_lower": mean_lower, "mean_upper": mean_upper, "mad": mad}
        given |= {"lower": lower, "upper": upper, "center": 0 if center is None else center}
        layout, arrays = broadcast(**given)
        low, high, mad, lower, upper, middle = arrays
        check_support(layout, lower, upper)
        check_spread(layout, "mad", mad)
        for name, end in (("mean_lower", low), ("mean_upper", high)):
            layout.require(np.isfinite(end), name, end, "must be finite.")
        layout.require(low <= high, "mean_lower", low, lambda i: f"mean_upper is {high[i]:g}.")
        layout.require(low <= upper, "mean_lower", low, lambda i: f"upper is {upper[i]:g}.")
        layout.require(high >= lower, "mean_upper", high, lambda i: f"lower is {lower[i]:g}.")
        low, high = np.maximum(low, lower), np.minimum(high, upper)
        if center is None:
            middle[:] = (low + high) / 2
        layout.require(
            (low <= middle) & (middle <= high),
            "center",
            middle,
            lambda i: f"the mean lies in [{low[i]:g}, {high[i]:g}]; move it there.",
        )
        for array in arrays:
            array.flags.writeable = False
        independent = flag("independent", independent)
        self._freeze(
            _layout=layout,
            _data=IntervalMADData.of(low, high, mad, lower, upper, middle, independent),
            _stated=dict(zip(given, arrays, strict=True)),
            independent=independent,
        )

    @property
    def mean_lower(self) -> Any:
        """The least mean of each entry."""
        return self._layout.wrap(self._stated["mean_lower"])

    @property
    def mean_upper(self) -> Any:
        """The largest mean of each entry."""
        return self._layout.wrap(self._stated["mean_upper"])

    @property
    def center(self) -> Any:
        """The point from which the deviation is measured; the sample mean of a fitted set."""
        return self._layout.wrap(self._data.center)

    @property
    def mad(self) -> Any:
        """The bound on the mean absolute deviation of each entry from its center."""
        return self._layout.wrap(self._stated["mad"])

    @property
    def lower(self) -> Any:
        """The lower end of each entry's range."""
        return self._layout.wrap(self._stated["lower"])

    @property
    def upper(self) -> Any:
        """The upper end of each entry's range."""
        return self._layout.wrap(self._stated["upper"])
